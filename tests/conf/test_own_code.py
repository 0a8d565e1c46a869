import importlib
import os
import py_compile
import sys
from functools import partial
from pathlib import Path

import pytest
from safetensors.numpy import load_file

import spfl
from spfl.conf.resume import resolve
from spfl.usercode import own_code

pytestmark = pytest.mark.usefixtures("no_picture")
SMALL = {"rounds": 1, "devices": 2, "workers": 1, "channel": "ideal", "method": "dds"}
NET = """
from torch import nn
from parts.sizes import WIDTH
def make(width=WIDTH):
    return nn.Sequential(nn.Flatten(), nn.Linear(64, width), nn.Linear(width, 10))
"""


def project(folder, width, package=True):
    (folder / "parts").mkdir(parents=True, exist_ok=True)
    files = {"own_net.py": NET, "parts/sizes.py": f"WIDTH = {width}\n", "unused.py": ""}
    for name, text in (files | ({"parts/__init__.py": ""} if package else {})).items():
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))
    return folder


def width(target="own_net.make", **settings):
    result = spfl.run(SMALL, {"model._target_": target}, settings)
    return len(load_file(result.folder / "model.safetensors")["1.bias"])


def digests(target="own_net.make", **settings):
    return own_code.digests(resolve({"model._target_": target, **settings}))


@pytest.fixture(autouse=True)
def forget():
    yield
    for name in ("own_net", "parts", "parts.sizes"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("package", [True, False])
def test_each_workdir_trains_its_own_module(tmp_path, package):
    four, six = project(tmp_path / "a", 4, package), project(tmp_path / "b", 6, package)
    assert [width(workdir=folder) for folder in (four, six, four)] == [4, 6, 4]
    with pytest.raises(spfl.SpflError, match="No module named 'own_net'"):
        width(workdir=tmp_path)


def test_a_module_that_the_caller_imported_does_not_stand_in(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(project(tmp_path / "a", 4))
    theirs, six = importlib.import_module("own_net"), project(tmp_path / "b", 6)
    assert width(theirs.make, workdir=six) == 4
    assert width(workdir=six) == 6


def test_an_edit_counts_though_the_bytecode_looks_fresh(tmp_path):
    py_compile.compile(project(tmp_path, 4) / "parts/sizes.py")
    assert width() == 4
    module = sys.modules["own_net"]
    assert width() == 4 and sys.modules["own_net"] is module
    py_compile.compile(tmp_path / "parts/sizes.py")
    project(tmp_path, 6)
    assert width(workers=2) == 6


def test_a_nested_target_is_found_in_the_workdir(tmp_path):
    nested = {"_target_": "torch.nn.Sequential", "_args_": [{"_target_": "own_net.make"}]}
    for size in (4, 6):
        result = spfl.run(SMALL, model=nested, workdir=project(tmp_path / str(size), size))
        assert len(load_file(result.folder / "model.safetensors")["0.1.bias"]) == size


def test_digests_follow_imports_and_nothing_else(tmp_path):
    here, there = (digests(workdir=str(project(tmp_path / name, 4))) for name in "ab")
    assert here == there and list(here) == ["own_net", "parts", "parts.sizes"]
    edited = digests(workdir=str(project(tmp_path / "a", 5)))
    assert [name for name in here if here[name] != edited[name]] == ["parts.sizes"]
    assert digests("torchvision.models.resnet18") == digests("spfl.workload.models.mlp") == {}
    (tmp_path / "a/parts/score.py").write_text("def f(s, y):\n    from . import sizes\n")
    task = {"task.metrics": ["parts.score.f"], "workdir": str(tmp_path / "a")}
    assert list(digests("torch.nn.Linear", **task)) == ["parts", "parts.score", "parts.sizes"]


CELL = """
from torch import nn
WIDTH = 5
class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(64, WIDTH), nn.Linear(WIDTH, 10))
"""


@pytest.fixture
def notebook(monkeypatch):
    main = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    return lambda cell: exec(cell, vars(main)) or main


def test_a_notebooks_model_trains_here_and_is_refused_elsewhere(notebook):
    net = notebook(CELL).Net
    assert width(net) == width("__main__.Net", workers=2) == 5
    for engine in ("simulation", "deployment"):
        with pytest.raises(spfl.SpflError, match="Move it to a module in workdir"):
            width(net, engine=engine, out="never")
    assert not Path("never").exists()


def test_a_notebooks_model_is_hashed_by_its_code(notebook):
    cells = (CELL, "\n\nOTHER = 1" + CELL, CELL.replace("= 5", "= 6"), CELL.replace("10", "11"))
    first, moved, wider, edited = (notebook(cell) and digests("__main__.Net") for cell in cells)
    assert first == moved and wider != first != edited


def test_objects_are_targets(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(project(tmp_path, 4))
    make = importlib.import_module("own_net").make
    assert spfl.run(SMALL, {"model._target_": make}).settings["model._target_"] == "own_net.make"
    assert width(partial(make, 7)) == 7 and width(lambda classes: make(classes + 1)) == 11
    outer = {"_target_": lambda body: body, "body": {"_target_": partial(make, width=3)}}
    assert len(load_file(spfl.run(SMALL, model=outer).folder / "model.safetensors")["1.bias"]) == 3
    method = {"_target_": spfl.DDSStrategy}
    assert spfl.run(rounds=1, devices=2, workers=1, method=method).summary["rounds"] == 1
