"""What `make` asks of pip, in an environment with a made-up torch."""

import runpy
import shutil
import venv

import pytest
from commands import ROOT


@pytest.fixture
def install(tmp_path):
    (tmp_path / "tools").mkdir()
    venv.create(tmp_path / ".venv", symlinks=True)
    return runpy.run_path(shutil.copy(ROOT / "tools/install.py", tmp_path / "tools"))


@pytest.mark.parametrize(("listed", "called"), [("2.10.0", "2.10.0+cu128"), ("2.9.1+cpu",) * 2])
def test_a_torch_that_is_there_is_asked_for_as_pip_knows_it(install, listed, called):
    pins, packages = install["torch_pins"], install["packages"]()
    tested = ["torch=={}".format(*install["PAIR"]), "torchvision=={1}".format(*install["PAIR"])]
    assert pins(everything=False) == tested[:1]

    (packages / "torch.py").write_text(f"__version__ = {called!r}")
    (facts := packages / f"torch-{listed}.dist-info").mkdir()
    (facts / "METADATA").write_text(f"Name: torch\nVersion: {listed}\n")
    assert pins(everything=False) == [f"torch=={listed}"]
    assert pins(everything=True) == tested

    (packages / "torchvision.py").touch()
    assert pins(everything=True) == [f"torch=={listed}"]
