import io
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from commands import TINY

import spfl
from spfl.engines.worker import Worker
from spfl.protocol import wire
from spfl.store import folder
from spfl.strategy import threads


def answer(work, fork, shared, *jobs):
    worker = Worker(work, fork)
    try:
        worker.give(shared, dict(enumerate(jobs)))
        return worker.take()
    finally:
        worker.end()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_workers_traceback_is_kept(workers, tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(64, 10)\n"
        "    def forward(self, x):\n"
        "        if len(x) == 7: raise ValueError('seven is\\nunlucky')\n"
        "        return super().forward(x.flatten(1))\n"
    )
    words = "model._target_=net.Net", "train.batch_size=7", "devices=2", "out=run"
    with pytest.raises(spfl.SpflError, match=r"ValueError: seven is unlucky.*faults\.log"):
        spfl.run(*words, workers=workers)
    assert Path("run/logs/faults.log").read_text().count('net.py", line 5, in forward') == 1


def test_a_forked_worker_does_not_hold_the_runs_lock(tmp_path):
    def open_files(shared, job):
        return [os.path.realpath(path) for path in Path("/proc/self/fd").iterdir()]

    with folder.locked(tmp_path / "run"):
        for fork in (False, True):
            assert (str(tmp_path / "run/.lock") in answer(open_files, fork, None, 0)[0]) != fork
            assert folder.in_use(tmp_path / "run")


def test_the_worker_count_respects_a_containers_quota(monkeypatch):
    real_open, real_exists, quota = open, os.path.exists, "/sys/fs/cgroup/cpu.max"
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr("os.path.exists", lambda path: path == quota or real_exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda p, *a, **k: io.StringIO("300000 100000") if p == quota else real_open(p, *a, **k),
    )
    monkeypatch.setattr(threads, "_usable_cores", threads._usable_cores.__wrapped__)
    assert threads.cores(None) == 3 and threads.cores(5) == 5


@pytest.mark.parametrize(
    "values",
    [np.arange(6.0).reshape(2, 3), np.arange(6).reshape(2, 3).T, np.array(True), np.ones((0, 2))],
)
def test_arrays_cross_the_wire_whole_and_only_once(values):
    found = wire.unpack(wire.pack({3: [values, b"x", None], "again": values}))
    assert found[3][0] is found["again"] and found[3][1:] == [b"x", None]
    np.testing.assert_array_equal(found["again"], values, strict=True)


def test_the_model_does_not_depend_on_how_messages_are_batched(monkeypatch, no_picture):
    usual = spfl.run(*TINY, method="spfl_plus", rounds=3, workers=2).summary
    monkeypatch.setattr("spfl.engines.local._BATCH_BYTES", 1)
    singly = spfl.run(*TINY, method="spfl_plus", rounds=3, workers=2).summary
    assert usual["model_sha256"] == singly["model_sha256"]


@pytest.mark.parametrize("fork", [False, True])
@pytest.mark.parametrize("size", [1, 7_000_000])
def test_small_and_large_messages_come_back_whole(fork, size):
    values = np.random.default_rng(0).random(size, np.float32)
    found = answer(lambda shared, factor: [factor * shared], fork, values, 2, 4)
    assert np.array_equal(found[0][0], 2 * values) and np.array_equal(found[1][0], 4 * values)


def test_a_thread_has_ended_once_its_worker_has():
    """torch aborts the process if one of its threads is still ending while Python does."""
    served = answer(lambda shared, job: threading.current_thread(), False, None, 0)[0]
    assert served.name == "spfl-device" and not served.is_alive()
