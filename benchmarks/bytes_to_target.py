"""What a byte budget costs in accuracy, and the rounds that it needs beside FedAvg.

python benchmarks/bytes_to_target.py CIFAR_FOLDER

Both sides try the same local steps, step sizes and server momenta on held-out training images.
Each then meets the test set with its best. Every finished run is a row in
docs/results/budget/trials.csv, and is not made again. wire.py measures the bytes of a round.
"""

import argparse
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from spfl.client_app.training import Trainer
from spfl.conf import compose, resume
from spfl.engines.local import LocalCohort
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.methods import build_server
from spfl.store.tail import tail_start
from spfl.strategy.round.play import play
from spfl.workload import datasets

ROWS = Path(__file__).parents[1] / "docs/results/budget/trials.csv"
TARGET, TUNING_SEED, SEEDS = 0.6, 100, (10, 11, 12)
# Without a budget, spfl_focus sends 32-bit floats and the server takes their mean: FedAvg.
SIDES = {
    "fedavg": "",
    "uplink": "channel.uplink_bytes=2000",
    "both": "channel.uplink_bytes=2000 channel.downlink_bytes=4000",
}
# Local steps, their size, and the server's momentum. The first is the benchmark's own.
RECIPES = [
    *((1, 0.03, 0.9), (4, 0.03, 0.9), (4, 0.06, 0.8), (4, 0.015, 0.9)),
    *((8, 0.015, 0.9), (8, 0.03, 0.8), (16, 0.01, 0.9), (16, 0.05, 0.7), (16, 0.05, 0.0)),
]
MOST_ROUNDS = 1000


def accuracies(root, side, recipe, seed, due):
    """The round and the accuracy of each test that is `due`, for as long as the caller wants."""
    steps, size, momentum = recipe
    words = (
        f"experiment=benchmark data=folder method=spfl_focus channel=budget {SIDES[side]} "
        f"train.local_steps={steps} train.learning_rate={size} server.momentum={momentum} "
        f"seed={seed} devices=20 workers=1"
    ).split() + ["data.holdout=0.1"] * (seed == TUNING_SEED)
    settings = resume.resolve(compose.parse(words) | {"data.root": str(root)})
    evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
    server, model = build_server(settings, evaluator.initial, []), evaluator.initial
    with closing(LocalCohort(Trainer(settings, evaluator.data.schema), 20)) as cohort:
        for number in range(1, settings.rounds + 1):
            model = play(server, cohort, number, model).model
            if due(number):
                yield number, evaluator.measure(model)["accuracy"]


def rounds_to_target(root, side, recipe, seed, most):
    """The first tested round with the target's accuracy, or NaN if none is among the `most`."""
    for number, accuracy in accuracies(root, side, recipe, seed, lambda n: n % 5 == 0):
        if accuracy >= TARGET or number >= most:
            return {"rounds": number if accuracy >= TARGET else np.nan, "accuracy": accuracy}


def tail_accuracy(root, side, recipe, seed):
    tests = accuracies(root, side, recipe, seed, lambda n: n > tail_start(2000) and n % 80 == 0)
    return {"rounds": 2000, "accuracy": np.mean([accuracy for _, accuracy in tests])}


def stored(measure, root, side, recipe, seed, *more):
    """A run's row, from the table if it is there."""
    key = {"measure": measure.__name__, "side": side, "seed": seed}
    key |= dict(zip(("local_steps", "learning_rate", "momentum"), recipe, strict=True))
    for row in pd.read_csv(ROWS).to_dict("records") if ROWS.exists() else ():
        if key.items() <= row.items():
            return row
    row = key | measure(root, side, recipe, seed, *more)
    ROWS.parent.mkdir(exist_ok=True)
    pd.DataFrame([row]).round(4).to_csv(ROWS, mode="a", header=not ROWS.exists(), index=False)
    return row


def race(root, sides):
    for side in sides:
        best, fewest = None, MOST_ROUNDS
        for recipe in RECIPES:  # A trial ends once it can no longer be the best.
            rounds = stored(rounds_to_target, root, side, recipe, TUNING_SEED, fewest)["rounds"]
            if rounds < fewest:
                best, fewest = recipe, rounds
        found = [stored(rounds_to_target, root, side, best, s, 2000)["rounds"] for s in SEEDS]
        print(f"{side}: with {best}, {TARGET:.0%} takes {found} rounds", flush=True)


def cost(root):
    for seed in SEEDS:
        rows = [stored(tail_accuracy, root, side, RECIPES[0], seed) for side in ("uplink", "both")]
        whole, coded = (100 * row["accuracy"] for row in rows)
        print(f"seed {seed}: {whole:.1f}% with the whole model, {coded:.1f}% coded", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cifar", type=Path, help="a folder with train/CLASS/ and test/CLASS/")
    parser.add_argument("--only", choices=["cost", "fedavg", "both"], help="one part")
    arguments = parser.parse_args()
    root, only = arguments.cifar.absolute(), arguments.only
    if only in (None, "cost"):
        cost(root)
    race(root, [side for side in ("fedavg", "both") if only in (None, side)])
