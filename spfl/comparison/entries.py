"""Who is compared with whom: the methods and their variants, under each condition."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spfl.comparison.search import Search, Trial
from spfl.comparison.space import Point, Space, read_space
from spfl.conf import compose, grid
from spfl.conf.identity import digest, essentials
from spfl.conf.schema import Settings
from spfl.conf.settings_file import dotted
from spfl.errors import SettingError
from spfl.report.study import Pairs, describe, shown

FIRST_TUNING_SEED = 1_000_000
_OWN = ("method", "allocator")
"""Settings in these groups make variants of a method. Any other makes a condition."""


@dataclass(frozen=True)
class Entry:
    """A method, or a variant of it, under one condition."""

    label: str
    condition: Pairs
    values: compose.Overrides
    ignores: tuple[str, ...]
    space: Space
    search: Search
    trials: list[Trial] = field(default_factory=list)

    def __str__(self) -> str:
        return self.label + (f" at {describe(self.condition)}" if self.condition else "")

    @property
    def tuned(self) -> Point:
        """The values that won the trials."""
        return self.search.choose(self.trials).point if self.trials else {}

    def settings(self, changes: compose.Overrides) -> Settings:
        """The checked settings of one of its runs."""
        return compose.check(self.values | changes)


def within(name: str, groups: Sequence[str]) -> bool:
    """Whether a setting is one of these, or in one of these groups."""
    return any(name == group or name.startswith(f"{group}.") for group in groups)


def read_entries(
    given: grid.Axes, file: str | None, config_dirs: Sequence[str], tune: bool
) -> list[Entry]:
    """The entries of a command, checked, condition by condition."""
    in_file = set(compose.over_file(file, {key: values[0] for key, values in given.items()}))
    runs = grid.points(given | {"seed": [0]}, file, config_dirs)
    keys = dict.fromkeys([*grid.preset_keys(runs[0][1]), *grid.listed(given)])
    read = []
    for point, values in runs:
        values = values | {"out": None, "resume": False}
        settings, ignores = compose.check(values), _ignores(values)
        flat = dotted(settings.plain())
        chosen = {
            key: _hashable(flat.get(key, flat.get(f"{key}.name", point.get(key)))) for key in keys
        }
        own = {
            key: chosen[key]
            for key in point
            if within(key, _OWN) and key != "method" and not within(key, ignores)
            if key in keys and (key in flat or key in compose.GROUPS)
        }
        space = read_space(values, in_file | point.keys()) if tune else {}
        entry = Entry(settings.method.name, (), values, ignores, space, Search(space, flat))
        read.append((entry, settings, chosen, own))

    varied = [key for key in keys if len({chosen[key] for _, _, chosen, _ in read}) > 1]
    distinct: dict[tuple[Pairs, str], Entry] = {}
    for entry, settings, chosen, own in read:
        kin = [other for rival, _, _, other in read if rival.label == entry.label]
        variant = tuple(pair for pair in own.items() if any(pair not in o.items() for o in kin))
        label = entry.label + (f" ({describe(variant)})" if variant else "")
        condition = tuple((key, chosen[key]) for key in varied if not within(key, _OWN))
        kept = {n: v for n, v in essentials(settings).items() if not within(n, entry.ignores)}
        same = condition, digest([kept, entry.space])
        distinct.setdefault(same, replace(entry, label=label, condition=condition))
    names = list(dict.fromkeys(settings.method.name for _, settings, _, _ in read))
    return _lent(sorted(distinct.values(), key=lambda e: names.index(e.settings({}).method.name)))


def _lent(entries: list[Entry]) -> list[Entry]:
    """An entry also stands under the conditions that differ from its own in what it ignores."""
    found: list[Entry] = []
    for condition in dict.fromkeys(entry.condition for entry in entries):
        here = {entry.label: entry for entry in entries if entry.condition == condition}
        for entry in entries:
            if all(within(key, entry.ignores) for key, _ in set(condition) - set(entry.condition)):
                here.setdefault(entry.label, replace(entry, condition=condition, trials=[]))
        found += here.values()
    return found


def _ignores(values: compose.Overrides) -> tuple[str, ...]:
    listed = values.get(compose.IGNORES) or []
    if not isinstance(listed, list) or not all(isinstance(name, str) for name in listed):
        raise SettingError(f"{compose.IGNORES} should be a list of settings or groups.")
    # Under a budget of airtime, the radio decides the number of rounds for every method.
    return tuple(n for n in listed if not (values.get("airtime_s") and within(n, ["channel"])))


def _hashable(value: Any) -> Any:
    return shown(value) if isinstance(value, list | dict | None) else value
