"""An environment that holds some requirements and nothing else."""

import venv
from importlib.metadata import distribution
from pathlib import Path

from commands import ROOT
from packaging.requirements import Requirement

SCRIPTS = {"spfl-node": "spfl.engines.node:main"} | {
    point.name: point.value for point in distribution("flwr").entry_points
}


def device_requirements():
    lines = (ROOT / "device-requirements.txt").read_text().splitlines()
    return [line for line in lines if not line.startswith("#")]


def linked_environment(path, requirements):
    """Its site-packages. The packages that pip would install are linked from this environment."""
    venv.create(path, symlinks=True)
    [packages] = Path(path, "lib").glob("python*/site-packages")
    waiting, seen = list(map(Requirement, requirements)), set()
    while waiting:
        wanted = waiting.pop()
        if (name := (wanted.name, *sorted(wanted.extras))) in seen:
            continue
        seen.add(name)
        found = distribution(wanted.name)
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(found.locate_file(top))
        for needed in map(Requirement, found.requires or ()):
            extras = ({"extra": extra} for extra in ("", *wanted.extras))
            if not needed.marker or any(map(needed.marker.evaluate, extras)):
                waiting.append(needed)
    return packages


def light_environment(path):
    """The `bin` of a device's install."""
    (linked_environment(path, device_requirements()) / "spfl.pth").write_text(str(ROOT))
    for script, target in SCRIPTS.items():
        module, function = target.split(":")
        file = Path(path, "bin", script)
        file.write_text(f"#!{path}/bin/python\nfrom {module} import {function}\n{function}()\n")
        file.chmod(0o755)
    return Path(path, "bin")
