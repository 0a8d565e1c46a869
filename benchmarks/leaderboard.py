"""The benchmark's table and picture, from the files of those studies that are complete."""

import math

import pandas as pd
from contests import CEILING, OURS, OURS_WITH_FADE, RIVALS, RIVALS_WITH_FADE
from markdown_tables import SCORES, table
from matplotlib.figure import Figure

from spfl.report.statistics import interval

CLASSES = {
    "No channel": [CEILING],
    "Knows the statistics": [OURS, *RIVALS],
    "Knows the fade": [OURS_WITH_FADE, *RIVALS_WITH_FADE],
}
_LOOKS = {-35: ("#56B4E9", "s"), -45: ("#0072B2", "D"), -55: ("#D55E00", "o")}


def finished(task, results):
    """By gain, the folders of a task's complete studies."""
    folders = {gain: results / study.name for gain, study in task.items()}
    return {gain: folder for gain, folder in folders.items() if (folder / SCORES).exists()}


def _accuracies(folders):
    """By gain and method: the mean in %, half of its interval, and the runs that diverged."""
    return {
        gain: {
            method: (*map(float, interval(100 * runs.tail_accuracy)), int(runs.diverged.sum()))
            for method, runs in pd.read_csv(folder / SCORES).groupby("method")
        }
        for gain, folder in folders.items()
    }


def _ranked(found):
    """Class and method, the best of a class first."""
    return [
        (name, method)
        for name, methods in CLASSES.items()
        for method in sorted(methods, key=lambda m: -sum(at[m][0] for at in found.values()))
    ]


def standings(folders):
    """A row for each method. The costs are those at the gain that is nearest to −45 dB."""
    found, middle = _accuracies(folders), min(folders, key=lambda gain: abs(gain + 45))
    costs = pd.read_csv(folders[middle] / "targets.csv").set_index("method")
    aim = f"to {100 * costs.target.iloc[0]:.0f}% at {_db(middle)}"
    rows, last = [], None
    for name, method in _ranked(found):
        row = [name * (name != last), f"`{method}`"]
        for mean, half, diverged in (at[method] for at in found.values()):
            row.append(f"{mean:.1f} ± {half:.1f}" + f" ({diverged} diverged)" * bool(diverged))
        rows.append([*row, *_cost(costs, method)])
        last = name
    return table(["Class", "Method", *map(_db, found), f"Seconds {aim}", "Joules"], rows)


def _cost(costs, method):
    if method not in costs.index or not (cost := costs.loc[method]).reached:
        return "never", ""
    if math.isnan(cost.seconds):
        return f"{cost.reached:.0f} of {cost.seeds:.0f} seeds", ""
    return (
        f"{cost[name]:{form}} ± {cost[f'{name}_high'] - cost[name]:{form}}"
        for name, form in (("seconds", ".0f"), ("joules", ".2f"))
    )


def picture(title, folders):
    """A line for each method, and on it a dot with its 95% interval for each gain."""
    found = _accuracies(folders)
    rows = _ranked(found)[1:]
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    panels = figure.subplots(2, sharex=True, height_ratios=list(map(len, CLASSES.values()))[1:])
    ceiling = next(iter(found.values()))[CEILING][0]
    for axes, name in zip(panels, list(CLASSES)[1:], strict=True):
        methods = [method for kind, method in rows if kind == name]
        axes.axvline(ceiling, color="black", linestyle=":", label=f"Error-free, {ceiling:.1f}%")
        for place, (gain, at) in enumerate(found.items()):
            mean, half, _ = zip(*(at[method] for method in methods), strict=True)
            heights = [row + 0.22 * (place - (len(found) - 1) / 2) for row in range(len(methods))]
            colour, marker = _LOOKS[gain]
            axes.errorbar(mean, heights, xerr=half, fmt=marker, color=colour, label=_db(gain))
        axes.set_yticks(range(len(methods)), methods)
        axes.set(ylim=(len(methods) - 0.5, -0.5), xlim=(0, 5 * math.ceil(ceiling / 5 + 0.5)))
        axes.set_title(name, loc="left", fontsize=10, fontweight="bold")
        axes.grid(alpha=0.3)
    panels[1].set_xlabel(f"Test accuracy on {title} (%), with 95% intervals")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    return figure


def _db(gain):
    return f"−{-gain} dB"
