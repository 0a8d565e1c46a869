"""The simulated seconds, joules and bytes that a method needs to reach a target accuracy."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spfl.errors import SettingError
from spfl.report.statistics import mean_with_interval

Milestones = list[list[float]]
"""The accuracy, seconds and joules at each test that beat all before it. The bytes of both
directions follow, if the run counted them."""

Group = tuple[dict[str, Any], str, Sequence[Milestones]]
"""A condition, a method, and the milestones of each of its seeds."""

# Without a target, take this share of the best that any method reached under the condition.
_SHARE_OF_BEST = 0.9


def tests_throughout(settings: Mapping[str, Any]) -> bool:
    """Whether a run tests from its start. If not, no one knows when it first reached a target."""
    return not settings["eval_tail_only"] or settings["airtime_s"] is not None


def milestones(rounds: pd.DataFrame) -> Milestones:
    """A run's milestones, from its table of rounds."""
    tests = rounds.dropna(subset="accuracy")
    records = tests[tests.accuracy > tests.accuracy.cummax().shift(fill_value=-1)]
    costs = records.reindex(columns=["accuracy", "clock_s", "total_energy_j", "total_bytes"])
    return costs.dropna(axis=1).to_numpy(float).tolist()


def to_target(groups: Sequence[Group], target: float | None) -> pd.DataFrame:
    """The table of the costs to a target. A mean needs every seed to have reached it."""
    if target is not None and not 0 < target <= 1:
        raise SettingError(f"--target {target:g} is refused: give an accuracy between 0 and 1.")
    known, rows = [group for group in groups if group[2] and all(group[2])], []
    for condition, method, seeds in known:
        best = max(min(s[-1][0] for s in rival) for where, _, rival in known if where == condition)
        aim = target or math.floor(100 * _SHARE_OF_BEST * best) / 100
        firsts = [next((m for m in seed if m[0] >= aim), None) for seed in seeds]
        reached = [first for first in firsts if first is not None]
        row = {**condition, "method": method, "target": aim, "reached": len(reached)}
        row["seeds"] = len(seeds)
        # A link that takes no energy is a budget. It has no rate, so its seconds say nothing.
        counted = {1: "seconds", 2: "joules"} if any(seed[-1][2] for seed in seeds) else {}
        counted |= {3: "bytes"} if all(len(seed[-1]) > 3 for seed in seeds) else {}
        for place, name in counted.items():
            costs = [first[place] for first in reached if len(reached) == len(seeds)]
            row |= mean_with_interval(costs, name, f"{name}_")
        rows.append(row)
    return pd.DataFrame(rows)
