"""Whether a run that an earlier release stored would give the same result today."""

import warnings
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from spfl.conf import compose
from spfl.conf.migration import formers
from spfl.conf.schema import Settings
from spfl.conf.settings_file import dotted
from spfl.errors import Interrupted, SpflError
from spfl.store import fingerprint, folder, identity
from spfl.sweep.job import Job

Wanted = tuple[Settings, Sequence[str]]
"""A run's settings, and those that its method ignores."""


class Upgrade:
    """Gives stored runs the values that a command has for the settings that are newer than they."""

    def __init__(self, wanted: Sequence[Wanted], inputs: fingerprint.Inputs) -> None:
        self._inputs = inputs
        self._asked: dict[str, dict[str, tuple[dict[str, Any], Sequence[str]]]] = {}
        for settings, ignores in wanted:
            newer, key = _newer(settings), settings.method.name + settings.method.target
            self._asked.setdefault(key, {})[identity.digest(newer)] = newer, ignores

    def __call__(self, path: Path, workdir: str | None) -> tuple[Settings, list[str]]:
        """A run's settings with those values, and the ones among them that change its result."""
        settings = folder.read_config(path, workdir)
        asked = self._asked.get(settings.method.name + settings.method.target)
        if not asked or not folder.is_earlier(path):
            return settings, []
        had = _newer(settings)
        newer, ignores = max(asked.values(), key=lambda a: sum(a[0][n] == had[n] for n in had))
        differing = [name for name in had if had[name] != newer[name]]
        settings = compose.check(dotted(settings.plain()) | newer)
        return settings, self._inputs.deciding(differing, settings, ignores)


def replays(job: Job, inputs: identity.Fingerprint) -> bool:
    """Whether a run with an incomplete fingerprint begins and ends as it would today.

    Its first round is run again, which shows a change to the training data or the untrained
    model. Resume's own checks show one to the test data.
    """
    from spfl.api import run
    from spfl.server_app.evaluation import Evaluator
    from spfl.server_app.resuming import recorded, same_loss, starting_point
    from spfl.workload import datasets

    settings, first = job.settings, recorded(job.path, 1, "train_loss")
    with TemporaryDirectory() as out, chdir(settings.workdir), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
            starting_point(job.path, settings, evaluator, inputs)
            again = run(settings.plain(), rounds=1, engine="local", workers=1, out=out)
        except Interrupted:
            raise KeyboardInterrupt from None
        except SpflError:
            return False
    return first is not None and same_loss(first, again.rounds.train_loss[0])


def _newer(settings: Settings) -> dict[str, Any]:
    values = dotted(settings.plain())
    return {name: values[name] for name in formers(settings.method.target)}
