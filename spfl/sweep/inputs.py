"""The data, cell and code that runs would read today, against those that a stored run read."""

from pathlib import Path

from spfl.conf.identity import digest
from spfl.conf.schema import Settings
from spfl.report.provenance import DATA
from spfl.store import fingerprint


class Inputs:
    """Fingerprints, for which each data set is read only once."""

    def __init__(self) -> None:
        self._data: dict[str, dict[str, str]] = {}

    def of(self, settings: Settings) -> fingerprint.Fingerprint:
        """The fingerprint that a run would have if it started now."""
        # Data is hashed before any of it is set aside. Only a user's own code can draw it by seed.
        data = settings.data.model_dump(exclude={"holdout", "test_examples"})
        seed = settings.seed if settings.data.name == "custom" else None
        key = digest([data, settings.task.name, settings.workdir, seed])
        if key not in self._data:
            found = fingerprint.current(settings)
            self._data[key] = {name: found[name] for name in DATA if name in found}
        return fingerprint.of(settings, self._data[key])

    def changed(self, settings: Settings, path: Path) -> list[str]:
        """What has changed since the run in `path` was made. A run with no fingerprint passes."""
        stored = fingerprint.stored(path)
        return [] if stored is None else fingerprint.changes(stored, self.of(settings))
