"""The top-level folders are `spfl.channel` and so on, however the code arrives."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from commands import ROOT

FOLDERS = ("channel", "client_app", "conf", "server_app", "strategy")
WHERE = "import spfl.strategy.dds as m, spfl.conf.compose as c; c.layered({}); print(m.__file__)"


def python(*words, cwd):
    return subprocess.run([sys.executable, *words], cwd=cwd, capture_output=True, text=True)


def assert_imports_from(folder):
    assert python("-c", WHERE, cwd=folder).stdout.startswith(str(Path(folder).absolute()))


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_has_one_name(folder):
    assert f"as spfl.{folder}" in python("-c", f"import {folder}", cwd=ROOT).stderr
    assert (ROOT / "spfl" / folder).resolve() == ROOT.resolve() / folder


def test_a_clone_without_links_and_its_source_archive_and_wheel():
    ignored = shutil.ignore_patterns(".*", "__pycache__", "runs", "sweeps", "docs", "tests")
    shutil.copytree(ROOT, "clone", symlinks=True, ignore=ignored)
    for linked in (True, False):
        for folder in () if linked else FOLDERS:  # As git writes a link where it cannot make one.
            Path("clone/spfl", folder).unlink()
            Path("clone/spfl", folder).write_text(f"../{folder}")
        assert_imports_from("clone")
        out = Path(f"built-{linked}").absolute()
        assert python("-m", "hatchling", "build", "-d", out, cwd="clone").returncode == 0
        with tarfile.open(next(out.glob("*.tar.gz"))) as archive:
            archive.extractall(out / "source", filter="data")
        [source] = (out / "source").iterdir()
        assert_imports_from(source)
        assert python("-m", "hatchling", "build", "-t", "wheel", cwd=source).returncode == 0
        ours, theirs = (zipfile.ZipFile(next(d.glob("*.whl"))) for d in (out, source / "dist"))
        assert sorted(ours.namelist()) == sorted(theirs.namelist())
        ours.extractall(out / "wheel")
        assert_imports_from(out / "wheel")


def test_flowers_bundle_loads_even_in_two_threads_at_once():
    flwr = Path(sys.executable).with_name("flwr")
    subprocess.run([flwr, "build", "--app", ROOT], check=True, capture_output=True)
    zipfile.ZipFile(next(Path().glob("*.fab"))).extractall("bundle")
    assert_imports_from("bundle")
    whole = f"ClientApp ServerApp\n{Path('bundle/spfl/__init__.py').absolute()}\n"
    for first in ("server", "client"):
        ended = python(ROOT / "tests/support/two_threads.py", "bundle", first, cwd=".")
        assert ended.stdout == whole, ended.stderr
