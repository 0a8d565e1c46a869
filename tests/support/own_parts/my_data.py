from pathlib import Path

import numpy as np


def load(root, train):
    rows = np.loadtxt(Path(root, "train.txt" if train else "test.txt"), dtype=np.float32)
    return [(row[:-1], int(row[-1])) for row in rows]
