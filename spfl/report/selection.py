"""Choose the runs that a report counts, and work out what was varied among them."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from spfl.conf.compose import nested
from spfl.conf.resume import CONFIG
from spfl.conf.schema import Settings
from spfl.conf.settings_file import read_settings
from spfl.errors import SpflError
from spfl.report.study import Run, Study, grouped, ordering, read_run
from spfl.store import fingerprint, identity

_OWN = ("method.", "allocator.")
_NOT_VARIED = {*identity.FREE, "seed", "method.name"} - {"rounds", "engine", "workdir"}


def read_study(path: Path) -> Study:
    """Read the run at `path`, or the runs in the folders within it."""
    configs = [path / CONFIG] if (path / CONFIG).exists() else sorted(path.glob(f"[!.]*/{CONFIG}"))
    runs, left_out = [], {}
    for config in configs:
        try:
            runs.append(read_run(config.parent))
        except (SpflError, OSError, ValueError, KeyError) as error:
            left_out[config.parent.name] = str(error)
    left_out |= (outdated := _outdated(runs))
    if not (runs := [run for run in runs if run.name not in outdated]):
        why = "".join(f" {name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise SpflError(f"{path} holds no finished run.{why}")

    conditions = [key for key in _varied(runs) if not key.startswith(_OWN)]
    # These two are conditions only where nothing else would tell the runs apart.
    if "workdir" in conditions and not any(_disagreeing(runs, but="workdir")):
        conditions.remove("workdir")
    by_model = grouped(runs, lambda run: run.settings["model.name"]).values()
    if not any("model._target_" in _varied(among) for among in by_model):
        conditions = [key for key in conditions if key != "model._target_"]
    variants = {
        method: [key for key in _varied(among) if key.startswith(_OWN)]
        for method, among in grouped(runs, lambda run: run.method).items()
    }
    study = Study(runs, left_out, conditions, variants, len(outdated))
    runs.sort(key=lambda run: ([ordering(v) for _, v in study.condition(run)], study.series(run)))
    # A repeat of a run is the same numbers again, and must not count as another seed.
    alike = grouped(runs, lambda r: (study.condition(r), study.series(r), r.settings["seed"]))
    for among in alike.values():
        newest = max(among, key=lambda run: fingerprint.recency(run.path))
        left_out |= {run.name: f"It repeats {newest.name}." for run in among if run is not newest}
    runs[:] = [run for run in runs if run.name not in left_out]
    return study


def _varied(runs: list[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings if key not in _NOT_VARIED)
    return [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]


def _outdated(runs: list[Run]) -> dict[str, str]:
    """By name, the runs that read an input before it changed, each with the reason.

    The run with the fewest inputs that differ from today's is right, and of several the newest. So
    an input that cannot be read here, such as the untrained model, follows those that can.
    """
    found, inputs, disputed = {}, fingerprint.Inputs(), list(_disagreeing(runs))
    stale = Counter[str]()
    for name, among in disputed:
        if (now := _present(name, among[0], inputs)) is not None:
            stale.update(run.name for run in among if run.inputs[name] != now)
    for name, among in disputed:
        right = max(among, key=lambda run: (-stale[run.name], fingerprint.recency(run.path)))
        for run in among:
            if not identity.alike(name, run.inputs[name], right.inputs[name]):
                found[run.name] = f"It is out of date. Its {name} is not that of {right.name}."
    return found


def _disagreeing(runs: list[Run], but: str = "") -> Iterator[tuple[str, list[Run]]]:
    """Each input that differs among runs which take it from the same place, and those runs."""
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        for name in run.inputs:
            origin = identity.origin(name, run.settings) | {but: None}
            groups.setdefault((name, identity.digest(origin)), []).append(run)
    for (name, _), among in groups.items():
        if not all(identity.alike(name, among[0].inputs[name], r.inputs[name]) for r in among):
            yield name, among


def _present(name: str, run: Run, inputs: fingerprint.Inputs) -> str | None:
    """An input's hash today, unless finding it would run a user's code or use the network."""
    with suppress(SpflError):
        values = read_settings(run.path / CONFIG) | {"data.download": False}
        settings = Settings.checked(nested(values))
        if name not in identity.DATA:
            return inputs.files(settings).get(name)
        if settings.data.name not in ("custom", "flwr"):
            return inputs.data(settings)[0].get(name)
    return None
