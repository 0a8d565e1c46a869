"""What `spfl compare` prints at its end."""

from spfl.comparison.driver import Comparison
from spfl.comparison.outcome import caution
from spfl.comparison.page import worded
from spfl.report.page import REPORT


def describe(found: Comparison) -> str:
    """A line for each pair, under a line for each condition."""
    unit = "; lower is better" if found.score.endswith("loss") else ", in points"
    lines, condition = [f"Differences of {found.score}{unit}, with 95% intervals:"], ""
    for row in worded(found.verdicts, found.score):
        if row["condition"] != condition:
            lines.append(condition := row["condition"])
        verdict = "; ".join(filter(None, [row["verdict"], row["outlook"]]))
        pair = f"{row['method']} against {row['against']}"
        lines.append(f"  {pair}: {row['figure']} ({row['interval']}), {verdict}")
    lines += [caution(found.verdicts), f"Verdicts  {found.folder / 'verdicts.csv'}"]
    return "\n".join([*lines, f"Report    {found.folder / REPORT}"])
