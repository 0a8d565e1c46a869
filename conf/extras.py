"""Packages that only some jobs need, and the command that adds each."""

import shlex
import sys
from importlib.metadata import version
from importlib.util import find_spec

from spfl.conf.errors import SettingError

# Naming the packages, and not spfl's extra, lets the command work however spfl was installed.
# Pinning what is there keeps pip from replacing it.
PACKAGES = {
    "ray": ("flwr[simulation]=={flwr}",),
    "submitit": ("hydra-submitit-launcher>=1.2,<1.3", "submitit>=1.5.4"),
    "flwr_datasets": ("flwr-datasets>=0.5",),
    "torchvision": ("torchvision", "torch=={torch}"),
}


def require(module: str, asker: str) -> None:
    """Raise an error that says how to install a module, unless it is there."""
    if not sys.modules.get(module) and find_spec(module) is None:
        known = {name: version(name) for name in ("flwr", "torch")}
        wanted = [package.format(**known) for package in PACKAGES[module]]
        command = shlex.join([sys.executable, "-m", "pip", "install", *wanted])
        raise SettingError(f"{asker} needs {module}. Add it with: {command}")
