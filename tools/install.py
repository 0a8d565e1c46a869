"""Set up .venv with what a run needs, or with `all` that the tests need too. `make` calls this.

A torch that this Python already has is borrowed, and not downloaded again.
"""

import platform
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036 (this is how an older one is told)
    sys.exit("spfl needs Python 3.11 or newer. Try: make PYTHON=python3.11")

import tomllib

ROOT = Path(__file__).absolute().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin/python"
# torch and torchvision must be a matching pair. These are the tested ones.
PAIR = ("2.14.1", "0.29.1") if platform.machine() == "x86_64" else ("2.9.1", "0.24.1")
LEAST_TORCH = (2, 9)


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, cwd=VENV).stdout.strip()


def pip(*words):
    # The locked versions have no wheels for a Python that is much newer than they are.
    lock = ["--constraint", ROOT / "constraints.txt"] * (sys.version_info < (3, 14))
    command = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check", *lock, *words]
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit("The install failed; see pip's message above.")


def packages():
    return Path(output(PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"))


def borrow_torch():
    """Put the folder that holds this Python's torch after the environment's own packages."""
    try:
        torch = metadata.distribution("torch")
    except metadata.PackageNotFoundError:
        return
    folder = Path(torch.locate_file(""))
    if tuple(map(int, torch.version.split(".")[:2])) >= LEAST_TORCH and VENV not in folder.parents:
        (packages() / "torch-borrowed.pth").write_text(f"{folder}\n")
        print(f"Using torch {torch.version} from {folder}", flush=True)


def torch_pins(everything):
    """The torch that is there, if it works, and else the tested one."""
    pair = {"torch": PAIR[0], "torchvision": PAIR[1]} if everything else {"torch": PAIR[0]}
    # pip knows PyPI's torch as 2.14.1, say, though it calls itself 2.14.1+cu130.
    asked = f"import {', '.join(pair)}, importlib.metadata as m; print(m.version('torch'))"
    found = output(PYTHON, "-c", asked)
    return [f"torch=={found}"] if found else [f"{name}=={v}" for name, v in pair.items()]


def main(everything):
    if not PYTHON.exists():
        venv.create(VENV, symlinks=True, with_pip=True)
    borrow_torch()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [need for need in project["dependencies"] if not need.startswith("torch")]
    wanted += torch_pins(everything)
    if everything:
        extras = project["optional-dependencies"]
        wanted += [need for name in extras.keys() - {"benchmarks"} for need in extras[name]]
    pip("--no-compile", *sorted(wanted))
    pip("--no-deps", "--editable", ".")
    # Python compiles a file when it first uses it. Where it may not keep the result, as in many
    # containers, every start would take seconds longer. Unlike pip, this uses all cores.
    if sys.dont_write_bytecode:
        print("Compiling the packages", flush=True)
        output(PYTHON, "-m", "compileall", "-qq", "-j0", packages())


if __name__ == "__main__":
    main(everything=sys.argv[1:] == ["all"])
