"""Disks without locks, as Lustre and NFS can be mounted."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest

import spfl
from spfl.store import folder


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


def test_a_folder_is_still_held_and_freed(no_locks):
    with folder.locked(Path("r")):
        assert folder.in_use(Path("r"))
    assert not folder.in_use(Path("r"))


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_the_lock_of_a_killed_run_is_named_and_can_be_deleted(no_locks, no_picture):
    words = "devices=2", "rounds=1", "workers=1", "method=dds", "out=left", "resume=true"
    with folder.locked(Path("r")):
        shutil.copytree("r", "left")
        with pytest.raises(spfl.SpflError, match="no locks") as refusal:
            spfl.run(*words)
    Path(re.search(r"delete (.*)\.$", str(refusal.value))[1]).unlink()
    assert spfl.run(*words).summary["rounds"] == 1


def test_breaking_a_lock_frees_only_a_disk_without_locks(monkeypatch):
    with folder.locked(Path("r")):
        folder.break_lock(Path("r"))
        assert folder.in_use(Path("r"))
        monkeypatch.setattr(folder, "_has_locks", lambda _: False)
        with folder.locked(Path("r")):
            folder.break_lock(Path("r"))
            assert not folder.in_use(Path("r"))
