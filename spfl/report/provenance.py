"""Notice runs that a report would pair or average, although they read other data or code."""

from typing import Any

from spfl.conf.resume import fixed

Stored = tuple[str, dict[str, Any], dict[str, str] | None]
"""A run's name, settings and fingerprint."""

DATA = ("training data", "test data")


def disagreements(runs: list[Stored]) -> list[str]:
    """A line for each input that differs among runs whose settings say that it should not."""
    groups: dict[tuple[str, str], dict[str, list[Stored]]] = {}
    for run in runs:
        for name, value in (run[2] or {}).items():
            groups.setdefault((name, _deciding(name, run[1])), {}).setdefault(value, []).append(run)
    lines = []
    for (name, _), versions in groups.items():
        if len(versions) < 2:
            continue
        first, second = (among[0] for among in list(versions.values())[:2])
        seeds = [{settings["seed"] for _, settings, _ in among} for among in versions.values()]
        one_each = sum(map(len, seeds)) == len(set().union(*seeds)) == len(seeds)
        drawn = name in DATA and first[1]["data.name"] == "custom" and one_each
        # The user's code may draw its data by the seed. With two seeds it could as well be an edit.
        if drawn and len(seeds) > 2:
            continue
        unless = "Unless the seed draws the data, this" if drawn else "This"
        lines.append(
            f"Changed between {first[0]} and {second[0]}: {name}. {unless} report mixes runs "
            "that cannot be compared. Run the sweep again to renew the old ones."
        )
    return lines


def _deciding(name: str, settings: dict[str, Any]) -> str:
    """The settings that the input follows from. A file of code follows from none."""
    groups: tuple[str, ...] = ()
    if name in DATA:
        groups = ("data.", "task.")
    elif name == "trace":
        groups = ("channel.trace_file",)
    elif name == "cell":
        groups = ("channel.", "devices", *(() if settings["channel.cell_file"] else ("seed",)))
    return repr(sorted(pair for pair in fixed(settings).items() if pair[0].startswith(groups)))
