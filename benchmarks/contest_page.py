"""The tables and the picture of docs/benchmark.md, from the stored outcomes alone."""

import math

import standings
from contests import CEILING, CLASSES, CONTESTS, OURS
from focus_studies import FOCUS_STUDIES
from markdown_tables import claim_row, fill, table, with_interval
from markdown_tables import section as study_section
from matplotlib.figure import Figure

from spfl.comparison.outcome import spent_on_tuning
from spfl.report.files import write_csv
from spfl.report.statistics import interval
from spfl.style import Styles

# A score's name in words, and the factor by which it is shown.
_SCORES = {"tail_accuracy": ("Test accuracy (%)", 100), "tail_perplexity": ("Test perplexity", 1)}


def _score(found, runs):
    """An entrant's mean score, and how many of its runs diverged."""
    text = with_interval(_SCORES[found.score][1] * runs[found.score], ".1f")
    return text + f" ({runs.diverged.sum()} diverged)" * bool(runs.diverged.any())


def _ranked(found, scores):
    """Class and entrant, the best of a class first."""
    means = scores.groupby("method")[found.score].mean()
    order = means.sort_values(ascending=found.score != "tail_accuracy").index
    return [(kind, name) for kind, members in CLASSES.items() for name in order if name in members]


def _cost(cost, name, scale, form):
    """What an entrant spent to reach the target."""
    if not cost.reached:
        return "never"
    if cost.reached < cost.seeds:
        return f"{cost.reached:.0f} of {cost.seeds:.0f} seeds"
    mean, half = scale * cost[name], scale * (cost[f"{name}_high"] - cost[name])
    return f"≤ {mean:{form}}" if cost.at_first_test else f"{mean:{form}} ± {half:{form}}"


def _standings(contest, found, scores):
    """A row for each entrant: its score, its worst tenth of devices, and its cost to the target."""
    caption, scale = _SCORES[found.score]
    tenth, form = ("accuracy_p10", ".1f") if found.score == "tail_accuracy" else ("loss_p90", ".2f")
    header = ["Class", "Entrant", caption, f"`{tenth}`"]
    costs = []
    if contest.target:
        aim = f"to {contest.target:.0%}"
        joules = ".0f" if "field" in contest.link else ".2f"  # The field spends hundreds.
        on_radio = [(f"Seconds {aim}", "seconds", 1, ".0f"), ("Joules", "joules", 1, joules)]
        costs = [(f"MB {aim}", "bytes", 1e-6, ".0f")] if "budget" in contest.link else on_radio
        targets = found.targets(contest.target).set_index("method")
    rows, last = [], None
    for kind, name in _ranked(found, scores):
        runs = scores[scores.method == name]
        row = [kind * (kind != last), f"`{name}`", _score(found, runs)]
        row.append(with_interval(scale * runs[tenth], form))
        # The ceiling meets no link, so it has no cost on this one.
        row += ["" if name == CEILING else _cost(targets.loc[name], *c[1:]) for c in costs]
        rows.append(row)
        last = kind
    return table([*header, *(cost[0] for cost in costs)], rows)


def _goal(goal, entered, scores):
    """A goal's row. It has no verdict before all whom it names have run."""
    named = {side[0] for side in (goal.ours, *goal.rivals) if side} | {goal.unless_like} - {None}
    if named <= entered and (not goal.figure.isidentifier() or goal.figure in scores):
        return claim_row(goal, scores)
    return goal.text, "", "", "", "not yet judged"


def _tuning(found):
    rows = [
        (
            f"`{entry['method']}`",
            ", ".join(f"`{name}={value}`".lower() for name, value in entry["tuned"].items()),
            f"{spent_on_tuning(entry)['tuning_cost']:g}",
        )
        for entry in found.entries
        if entry["trials"]
    ]
    return table(["Entrant", "What tuning chose", "Its cost, in full runs"], rows)


def section(contest, results):
    found, entered = standings.outcome(contest, results), standings.finished(contest, results)
    scores = standings.scores(contest, found) if found else None
    parts = [f"## {contest.title}", f"`{contest.name}`: `{contest.task} {contest.link}`"]
    goals = [_goal(goal, set(entered), scores) for goal in contest.goals]
    parts.append(table([f"Goal for `{OURS}`", "Against", "Figure", "Interval", "Verdict"], goals))
    if found:
        files = (f"[{name}](results/{contest.name}/{name}.csv)" for name in _published(found))
        parts += [_standings(contest, found, scores), _tuning(found), f"Files: {', '.join(files)}."]
    if missing := [f"`{name}`" for name in contest.entrants if name not in entered]:
        parts.append(f"**Still to run:** {', '.join(missing)}.")
    return "\n\n".join(parts)


def _published(found):
    """The names of the tables that are published beside the page."""
    return ["scores", "tuning", *["verdicts"] * (len(found.entries) > 1)]


def picture(results):
    """A panel for each contest that has a ceiling and an entrant to set beside it, or None."""
    outcomes = [(contest, standings.outcome(contest, results)) for contest in CONTESTS]
    shown = [
        (contest, found, standings.scores(contest, found))
        for contest, found in outcomes
        if {CEILING, OURS} <= set(standings.finished(contest, results))
    ]
    if not shown:
        return None
    heights = [len(found.entries) + 2.5 for _, found, _ in shown]
    figure = Figure(figsize=(8, 0.27 * sum(heights) + 0.2), layout="constrained")
    ratios = [len(found.entries) for _, found, _ in shown]
    panels = figure.subplots(len(shown), squeeze=False, height_ratios=ratios)[:, 0]
    for axes, (contest, found, scores) in zip(panels, shown, strict=True):
        caption, scale = _SCORES[found.score]
        names = [name for _, name in _ranked(found, scores)]
        styles = Styles(names)
        for row, name in enumerate(names):
            mean, half = interval(scale * scores[found.score][scores.method == name])
            if math.isfinite(mean):
                axes.errorbar(mean, row, xerr=half, fmt="o", ms=4, color=styles.colour(name))
            if name == CEILING:
                axes.axvline(mean, color=styles.colour(name), linestyle=":")
        axes.set_yticks(range(len(names)), names)
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{caption}, with its 95% interval")
        axes.set_title(contest.title, loc="left", fontsize=10, fontweight="bold")
        axes.grid(alpha=0.3)
    return figure


def generated(results):
    """The generated part of the page."""
    drawn = (results / "contests.png").exists()
    parts = ["![Each entrant's score in each contest](results/contests.png)"] * drawn
    parts += [section(contest, results) for contest in CONTESTS]
    parts += [study_section(study, results)[0] for study in FOCUS_STUDIES]
    return "\n\n".join(parts) + "\n"


def overview(results):
    """The README's table: a column for each contest that has begun, in the order of the first."""
    columns, order = {}, {}
    for contest in CONTESTS:
        if OURS in standings.finished(contest, results):
            found = standings.outcome(contest, results)
            scores = standings.scores(contest, found)
            order |= dict.fromkeys(_ranked(found, scores))
            cells = dict.fromkeys(contest.entrants, "to run")
            cells |= {name: _score(found, runs) for name, runs in scores.groupby("method")}
            columns[contest.heading] = cells
    rows = []
    for kind in CLASSES:
        for place, name in enumerate(name for its_kind, name in order if its_kind == kind):
            cells = (column.get(name, "") for column in columns.values())
            rows.append([kind * (place == 0), f"`{name}`", *cells])
    return table(["Class", "Method", *columns], rows) + "\n"


def pages(results):
    """Each page that shows these results, and what it should say. Only docs/results has any."""
    docs = results.absolute().parent
    parts = {docs / "benchmark.md": generated, docs.parent / "README.md": overview}
    if (docs.name, results.name) != ("docs", "results"):
        return {}
    return {path: fill(path, part(results)) for path, part in parts.items() if path.exists()}


def write(results):
    for contest in CONTESTS:
        if found := standings.outcome(contest, results):
            tables = found.tables() | {"scores": standings.scores(contest, found)}
            for name in _published(found):
                write_csv(tables[name], results / contest.name / f"{name}.csv")
    if figure := picture(results):
        figure.savefig(results / "contests.png", dpi=110)
    for path, text in pages(results).items():
        path.write_text(text, "utf-8")
