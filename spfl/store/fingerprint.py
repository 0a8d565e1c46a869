"""What a run read that its settings do not hold: its data, its cell and the user's own code."""

import hashlib
from pathlib import Path

from spfl.channel.trace import Trace
from spfl.conf.schema import Settings
from spfl.store import folder
from spfl.usercode import own_code

FINGERPRINT = "fingerprint.json"
_TRAINING = "training data"
_CODE = "code of "

Fingerprint = dict[str, str]
"""A hash of each input, under a name for messages."""


def of(settings: Settings, data_digests: dict[str, str]) -> Fingerprint:
    """The fingerprint of a run whose data is already loaded."""
    link = settings.channel.link(settings.devices, settings.seed)
    cell, trace = link.cell, {}
    if isinstance(link.fading, Trace):
        trace["trace"] = hashlib.sha256(link.fading.gain_db.tobytes()).hexdigest()
    places = hashlib.sha256(cell.distance_m.tobytes() + cell.power_dbm.tobytes()).hexdigest()
    code = {_CODE + name: digest for name, digest in own_code.digests(settings).items()}
    return {**data_digests, "cell": places, **trace, **code}


def current(settings: Settings) -> Fingerprint:
    """The fingerprint that a run started now would have. This reads the data."""
    from spfl.workload import datasets

    return of(settings, datasets.checked(settings, need_train=False).digests)


def stored(path: Path) -> Fingerprint | None:
    """A run's fingerprint. A folder of format 1 has none."""
    if not (path / FINGERPRINT).exists():
        return None
    return folder.read_json(path / FINGERPRINT).get("inputs", {})


def store(path: Path, fingerprint: Fingerprint) -> None:
    """Record a fingerprint in a run's folder."""
    folder.write_json(path / FINGERPRINT, {"inputs": fingerprint})


def changes(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The inputs that differ. A server whose devices bring their own data cannot compare that."""
    unknown = () if _TRAINING in old and _TRAINING in new else (_TRAINING,)
    return [name for name in old | new if old.get(name) != new.get(name) and name not in unknown]
