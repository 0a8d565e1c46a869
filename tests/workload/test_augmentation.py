import sys
from pathlib import Path

import numpy as np
import pytest
from loading import both, warned

import spfl
from spfl.channel.streams import Key

pytestmark = pytest.mark.usefixtures("no_picture")
DATASETS = """
import random, numpy as np, torch

shared = np.random.default_rng()

class Jitter:
    def __init__(self): self.rng = np.random.default_rng()
    def __call__(self): return self.rng.random()

DRAWS = {
    "torch": lambda: lambda: float(torch.rand(1)),
    "python": lambda: random.random,
    "transform": Jitter,
    "module": lambda: lambda: shared.random(),
    "fresh": lambda: lambda: np.random.default_rng().random(),
}

class Points(torch.utils.data.Dataset):
    '''An example's number, and noise that its label follows.'''
    classes = ["low", "high"]
    def __init__(self, draw): self.transforms = [DRAWS[draw]()]
    def __len__(self): return 40
    def __getitem__(self, i):
        noise = self.transforms[0]()
        return np.float32([i / 40, noise]), int(noise > 0.5)

def subset(draw): return torch.utils.data.Subset(Points(draw), range(40))
"""


@pytest.fixture(autouse=True)
def module():
    Path("augmenting.py").write_text(DATASETS)
    yield
    sys.modules.pop("augmenting", None)


@pytest.mark.parametrize("name", ["Points", "subset"])
@pytest.mark.parametrize("draw", ["torch", "python", "transform", "module"])
def test_each_use_draws_anew_by_its_key_and_the_test_set_stays(name, draw):
    words = f"data._target_=augmenting.{name}", f"data.args.draw={draw}"
    (loaded, train), (again, twin) = both(*words), both(*words)
    assert (loaded.test.inputs == again.test.inputs).all() and not loaded.warnings
    rows = np.arange(5, 25)
    uses = (Key(0, 1, 0), "a"), (Key(0, 2, 0), "a"), (Key(0, 1, 1), "a"), (Key(0, 1, 0), "b")
    noises = set()
    for use in uses:
        inputs, labels = train.training_batch(rows, *use)
        assert (inputs == twin.training_batch(rows, *use)[0]).all()
        assert (inputs[:, 0] == train.inputs[rows, 0]).all()
        assert (labels == (inputs[:, 1] > 0.5)).all()
        noises |= set(inputs[:, 1].tolist())
    assert len(noises) == 80


def test_a_generator_without_a_seed_is_named():
    assert warned(both("data._target_=augmenting.Points", "data.args.draw=fresh")[0], "be seeded")


def test_a_seed_gives_one_model_with_any_workers_and_on_resume():
    words = "data._target_=augmenting.Points", "data.args.draw=transform", "devices=2"
    words += "train.batch_size=4", "train.local_steps=2", "model=mlp", "model.hidden=[4]"
    whole = spfl.run(*words, rounds=4, workers=2).summary
    spfl.run(*words, rounds=2, workers=1, out="run")
    resumed = spfl.run(resume=True, out="run", rounds=4).summary
    once = spfl.run(*words, "data.safeguards=false", rounds=4, workers=1).summary
    assert whole["model_sha256"] == resumed["model_sha256"] != once["model_sha256"]
