"""SP-FL+'s codec against EDEN, from the srrcomp package, on one thread."""

import time

import numpy as np
import torch
from srrcomp import Eden

from spfl.channel.streams import Key
from spfl.codecs.rotated import RotatedCodec


def ours(vector, bits, seed):
    codec = RotatedCodec(len(vector))
    order = {"signs": codec.coordinates, "bits": bits - 1}
    first, second = codec.encode(vector, order, Key(seed))
    return codec.decode(first, second or None, order, Key(seed)), 8 * len(first + second)


def compare():
    torch.set_num_threads(1)
    eden = Eden(gpuacctype="torch")

    def theirs(vector, bits, seed):
        pieces = eden.compress(torch.from_numpy(vector.copy()), bits, seed)
        sent = sum(8 * piece["packed_bins"].nbytes + 32 for piece in pieces)
        return eden.decompress(pieces).numpy(), sent

    # A length that neither codec pads, so that both send the same bits.
    vector = np.random.default_rng(0).standard_t(3, 2**16).astype(np.float32)
    print("bits  error ours  error EDEN  sent ours  sent EDEN  EDEN's time over ours")
    for bits in (1, 2, 4):
        rows = np.zeros((20, 2, 3))
        for seed, row in enumerate(rows):
            for k, code in enumerate((ours, theirs)):
                started = time.perf_counter()
                decoded, sent = code(vector, bits, seed)
                row[k] = time.perf_counter() - started, np.sum((decoded - vector) ** 2), sent
        seconds, error, sent = np.median(rows, axis=0).T
        error /= np.sum(vector**2)
        print(
            f"{bits:4}  {error[0]:10.4f}  {error[1]:10.4f}  {sent[0]:9.0f}  {sent[1]:9.0f}  "
            f"{seconds[1] / seconds[0]:.1f}"
        )
