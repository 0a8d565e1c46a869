"""Both sides of Theorem 1 as a run records them, against plain torch."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import spfl
from spfl.channel.streams import Key
from spfl.conf.resume import resolve
from spfl.server_app.evaluation import Evaluator
from spfl.workload import datasets
from spfl.workload.local_training import LocalTraining

STEP, SMOOTHNESS = 0.1, 1.5


@pytest.mark.usefixtures("no_picture")
@pytest.mark.parametrize("batch_size", [8, None])
def test_the_bound_and_the_change_are_of_the_whole_training_loss(batch_size):
    given = {"rounds": 1, "devices": 3, "workers": 1, "diagnostics": True, "channel": "ideal"}
    given |= {
        "model": "mlp",
        "model.hidden": [],
        "partition.sizes": "unequal",
        "quantizer.bits": 16,
    }
    given |= {"train.batch_size": batch_size, "train.learning_rate": STEP}
    given |= {"allocator.smoothness": SMOOTHNESS}
    settings = resolve(given)
    data = datasets.load(settings, "train")
    shards = datasets.shards(settings, data, 3)
    initial = Evaluator(settings, datasets.checked(settings, True)).initial
    start = torch.cat([torch.as_tensor(array).flatten() for array in initial.values()]).double()

    def loss(model, rows):
        inputs, labels = map(torch.from_numpy, data.batch(rows))
        logits = inputs.flatten(1).double() @ model[:-10].view(10, -1).T + model[-10:]
        return functional.cross_entropy(logits, labels)

    def gradient(rows):
        model = start.clone().requires_grad_()
        return torch.autograd.grad(loss(model, rows), model)[0].numpy()

    everything = np.concatenate(shards)
    weights, true = np.array([len(s) for s in shards]) / len(everything), gradient(everything)
    batches = (next(LocalTraining(settings).batches(s, Key(0, 1, k))) for k, s in enumerate(shards))
    sent = np.array([gradient(batch) for batch in batches])
    mean, spread = weights @ sent, weights @ ((sent - true) ** 2).sum(axis=1)
    # With p = q = 1 and δ² = 0, the terms in ḡ cancel.
    curved = (SMOOTHNESS - 1) / 2 * weights @ (sent**2).sum(axis=1)
    change = loss(start - STEP * torch.from_numpy(mean), everything) - loss(start, everything)

    row = spfl.run(given).rounds.iloc[0]
    assert row.bound == pytest.approx(STEP * (-true @ true / 2 + spread + curved), rel=1e-4)
    assert row.loss_change == pytest.approx(change.item(), abs=1e-5)
    assert row.gradient_energy == pytest.approx(mean @ mean, rel=1e-4)
    assert np.ptp(weights) > 0.05 and spread > true @ true
