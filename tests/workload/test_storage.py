import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from loading import both

from spfl import SpflError
from spfl.workload import storage


def killed_in(work):
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def names(folder):
    return sorted(path.name for path in Path(folder).rglob("*") if path.suffix != ".lock")


def test_a_run_killed_while_caching_leaves_nothing_for_long(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    storage.cached("a", lambda: (np.arange(3), np.arange(2)))
    whole = names("spfl")

    def work():
        np.save = die
        storage.cached("b", lambda: (np.arange(3), np.arange(2)))

    killed_in(work)
    assert names("spfl") != whole
    assert storage.cached("a", None)[0].tolist() == [0, 1, 2] and names("spfl") == whole


def test_runs_download_once_and_never_see_half_a_file():
    fetched = []

    def read(folder, download, pause=time.sleep):
        if download:
            fetched.append(folder)
            folder.mkdir(exist_ok=True)
            (folder / "set").write_text("half")
            pause(0.05)
            (folder / "set").write_text("whole")
        return (folder / "set").read_text()

    killed_in(lambda: storage.downloaded(Path("d"), lambda *how: read(*how, die), {}))
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: storage.downloaded(Path("d"), read, {}), range(3)))
    assert found == ["whole"] * 3 and len(fetched) == 1 and names("d") == ["set"]


def test_flwr_datasets_is_imported_with_its_telemetry_off(monkeypatch, tmp_path):
    Path("flwr_datasets.py").write_text(
        "import os\nraise ValueError('telemetry=' + os.getenv('FLWR_TELEMETRY_ENABLED', '1'))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "flwr_datasets", raising=False)
    monkeypatch.delenv("FLWR_TELEMETRY_ENABLED")
    with pytest.raises(SpflError, match="telemetry=0"):
        both("data=flwr", "data.dataset=.")


def test_a_mirror_that_fails_gives_way_to_the_next(tmp_path):
    Path("source").write_text("whole")
    mirrors = [(tmp_path / name).as_uri() for name in ("gone", "source")]

    def read(folder, download):
        return (folder / "raw/set").read_text()

    with pytest.raises(OSError, match="gone"):
        storage.downloaded(Path("d"), read, {"raw/set": mirrors[:1]})
    assert names("d") == []
    assert storage.downloaded(Path("d"), read, {"raw/set": mirrors}) == "whole"
    assert names("d") == ["raw", "set"]
