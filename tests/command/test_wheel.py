"""Installs outside the checkout, among nothing but the dependencies that they declare."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from commands import ROOT
from light import linked_environment
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import spfl
from spfl.cli import main

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
CORE = [need for need in PROJECT["dependencies"] if not need.startswith("torchvision")]


@pytest.fixture(autouse=True)
def no_python_path(monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)


def run(*words):
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(source, *tools):
    """Beside a user's own `conf` and `strategy`. Linking saves installing gigabytes again."""
    linked_environment(Path("env").absolute(), [*CORE, *tools])
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "--python", "env/bin/python", "install", *offline, source)
    Path("conf").mkdir()
    for decoy in ("conf/__init__.py", "conf/config.yaml", "strategy.py", "channel.py"):
        Path(decoy).write_text("raise SystemExit('the wrong file was read')")
    place = run("env/bin/python", "-c", "import spfl.channel as c; print(c.__file__)")
    assert place.startswith(str(Path("env").absolute()))


@pytest.mark.processes
def test_from_a_wheel():
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    [wheel] = Path("dist").iterdir()
    assert {re.split("[/-]", name)[0] for name in zipfile.ZipFile(wheel).namelist()} == {"spfl"}
    install(wheel)
    shutil.copy(ROOT / "examples/own_model/my_model.py", ".")
    own = "model._target_=my_model.SmallNet", f"channel.cell_file={ROOT}/examples/cell.csv"
    run("env/bin/spfl", "run", *own, "rounds=60", "out=run")
    run("env/bin/spfl", "report", "run")
    assert spfl.load("run").summary["accuracy"] > 0.7 and Path("run/report.html").exists()


@pytest.mark.processes
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no clone")
def test_from_a_git_url():
    install(f"git+{ROOT.as_uri()}", "hatchling")
    run("env/bin/spfl", "run", "rounds=100", "out=run")
    assert spfl.load("run").summary["accuracy"] > 0.8


@pytest.mark.parametrize(
    ("module", "extra", "words"),
    [
        ("ray", "simulation", "run engine=simulation"),
        ("submitit", "slurm", "sweep seed=0,1 hydra/launcher=submitit_slurm"),
        ("flwr_datasets", "datasets", "run data=flwr data.dataset=some"),
        ("torchvision", None, "run data=cifar10"),
        ("torchvision", None, "run model=resnet18"),
    ],
)
def test_a_missing_extra_gives_the_command_that_adds_it(module, extra, words, monkeypatch, capsys):
    monkeypatch.setattr("spfl.conf.extras.version", lambda _: "2.14.1")
    monkeypatch.setitem(sys.modules, module, None)
    assert main(words.split()) == 2
    command = shlex.split(capsys.readouterr().err.partition("Add it with: ")[2])
    assert command[:4] == [sys.executable, "-m", "pip", "install"]
    asked = {(need.name, *need.extras) for need in map(Requirement, command[4:])}
    declared = PROJECT["optional-dependencies"][extra] if extra else ["torchvision", "torch"]
    assert asked == {(need.name, *need.extras) for need in map(Requirement, declared)}


@pytest.mark.parametrize("build", ["cpu", "cu126"])
@pytest.mark.parametrize("installed", [False, True])
def test_torchvision_is_asked_for_in_the_build_of_torch(build, installed, monkeypatch, capsys):
    monkeypatch.setattr("spfl.conf.extras.version", lambda _: f"2.13.0+{build}")
    monkeypatch.setitem(sys.modules, "torchvision", None)
    if installed:
        Path("torchvision.py").write_text("raise RuntimeError('no such operator')")
        monkeypatch.syspath_prepend(Path.cwd())
        del sys.modules["torchvision"]
    assert main(["run", "data=cifar10"]) == 2
    said = capsys.readouterr().err
    assert ("(no such operator). Uninstall it." in said) == installed
    assert said.split()[-2:] == [
        f"torch==2.13.0+{build}",
        f"--index-url=https://download.pytorch.org/whl/{build}",
    ]


def test_the_lock_pins_every_dependency_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    locked = {canonicalize_name(name): version for name, version in pins}
    groups = PROJECT["optional-dependencies"] | {"benchmarks": PROJECT["dependencies"]}
    for need in (Requirement(text) for group in groups.values() for text in group):
        assert (
            need.name.startswith("torch") or locked[canonicalize_name(need.name)] in need.specifier
        )
