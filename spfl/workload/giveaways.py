"""Find the columns of a table that are identifiers, times or copies of the label.

A model that reads one of them scores well without having learnt anything. Being strong or being
sorted is never enough to be left out: that also takes a name, or the even steps of a counter.
"""

import re
from typing import NamedTuple

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.readers.text import plain_name
from spfl.workload.labels import spelling

# Names are matched in lower case, with _ between their words.
_ID = re.compile(r"unnamed_\d+|(.*_)?(id|uid|uuid)|index|idx|row|row_?number|no|nr")
_LOOSE_ID = re.compile(r"(id|uuid|guid)_.*|.*_(id|index|idx)")
_GROUP = "subject|session|patient|user|participant|trial|run|recording|record|file|batch|device"
_NUMBERING = re.compile(
    rf"(.*_)?({_GROUP}|number|num|no|nr|serial|seq|sequence|key|code|sample|case|ticket|order)"
)
_STAMP = re.compile(r"(.*_)?(time_?stamp|date_?time|date|unix_?time|utc)(_.*)?|.+ed_at|ts")
_TIME = (
    "time|t|clock|epoch|unix|elapsed|uptime|ticks?|frame|seconds?|secs?|millis|year|month|week|day"
)
_ABOUT_TIME = (
    "start|end|local|system|gps|log|event|sample|record(ed)?|in|s|ms|us|ns|min|h|no|number"
)
_CLOCK = re.compile(rf"(({_ABOUT_TIME})_)*({_TIME}|minute|hour)(_({_TIME}|{_ABOUT_TIME}))*")
_QUANTITY = re.compile(
    r".+_(m|km|cm|mm|kg|g|[kmg]?hz|dbm?|m?[vw]|pa|deg|usd|eur)|(.*_)?(distance|age|height|weight|"
    r"length|depth|size|price|cost|income|salary|amount|dose|temp|temperature|pressure|volts?|"
    r"voltage|power|speed|angle|freq|frequency|snr|score|level|rate|bytes|area)(_.*)?"
)
_DATE_OR_TIME = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?\b.*|\d{4}-\d\d-\d\dt.*|\d\d?([-/.])\d\d?\2\d\d(\d\d)?( .*)?|"
    r"\d\d?[ -][a-z]{3,9}[ -]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}|\d\d?:\d\d:\d\d.*"
)
_UNIX_SECONDS = (1e9, 2.1e9)  # The years 2001 to 2036.
# With fewer rows or values than this, a pattern may be chance.
_LEAST = 10
_LONGEST_CYCLE = 31  # The days of a month.
_SAMPLE = 50_000


class Column(NamedTuple):
    """A column's title, and its numbers or else the number of its category. Gaps are NaN."""

    title: str
    values: Values
    categories: list[str] | None


def among(
    columns: dict[str, Column], labels: Values, classifies: bool, safeguards: bool
) -> dict[str, str]:
    """What each such column is. Without `safeguards`, only the plainest identifiers are found."""
    if classifies:
        labels = labels.argmax(1) if labels.ndim == 2 else _class_numbers(labels)
    found = {}
    for name, column in columns.items():
        words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column.title))
        if _ID.fullmatch(name) and _is_whole(column.values):
            found[name] = "an identifier"
        elif not safeguards:
            found |= {name: "an identifier"} if _counts_rows(name, column) else {}
        elif _is_time(words, column, labels):
            found[name] = "a time"
        elif _copies(column, labels, alone=len(columns) == 1):
            found[name] = "a copy of the label"
        elif _identifies(name, words, column, labels, alone=len(columns) == 1):
            found[name] = "an identifier"
    if safeguards and classifies:
        found |= dict.fromkeys(_one_hot_labels(columns, labels), "a copy of the label")
    return found


def names_a_quantity(title: str) -> bool:
    """Whether a column's name is that of a measurement, or ends in a unit."""
    return bool(_QUANTITY.fullmatch(plain_name(title)))


def _class_numbers(names: Values) -> Values:
    distinct, which = np.unique(names, return_inverse=True)
    return np.unique(list(map(spelling, distinct)), return_inverse=True)[1][which]


def _is_time(words: str, column: Column, labels: Values) -> bool:
    if column.categories and all(map(_DATE_OR_TIME.fullmatch, column.categories)):
        return True
    distinct = np.unique(column.values[~np.isnan(column.values)])
    if _STAMP.fullmatch(words) and len(distinct) > 2:
        return True
    if _CLOCK.fullmatch(words):  # Unless it runs on, `time` may be a duration, and `hour` a cycle.
        steps = np.diff(column.values)
        runs_on = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95 if len(steps) else False
        many = len(distinct) >= max(_LONGEST_CYCLE + 1, len(labels) / 20)
        return (many and (runs_on or _ticks(column.values))) or _sorts_classes(column, labels)
    if column.categories or len(distinct) < _LEAST or _QUANTITY.fullmatch(words):
        return False
    if distinct[0] > 1900_00_00 and distinct[-1] < 2100_00_00 and _is_whole(distinct):
        return bool(((distinct // 100 % 100 <= 12) & (distinct % 100 <= 31)).all())
    seconds = distinct / 1000.0 ** max(np.log10(max(distinct[0], 1)) // 3 - 3, 0)
    return _UNIX_SECONDS[0] < seconds[0] and seconds[-1] < _UNIX_SECONDS[1] and any(seconds % 1e3)


def _copies(column: Column, labels: Values, alone: bool) -> bool:
    """Whether a column is the label again: under other names, or in other units."""
    known = np.flatnonzero(~np.isnan(column.values))
    if len(known) > _SAMPLE:  # It is slow to sort them all.
        known = Key(0).stream("copies").choice(known, _SAMPLE, replace=False)
    values, labels = column.values[known], labels[known]
    if len(values) < _LEAST:
        return False
    for label in labels.reshape(len(labels), -1).T:
        kinds, first, which = np.unique(label, return_index=True, return_inverse=True)
        one_each = (values == values[first][which]).all() and len(set(values[first])) == len(kinds)
        if one_each and 1 < len(kinds) <= len(values) / 4:
            return True
        if labels.ndim == 2 and not alone and min(len(kinds), len(np.unique(values))) >= _LEAST:
            for signed in (values, -values):  # It never falls as the target rises.
                if (np.diff(signed[np.lexsort((signed, label))]) >= 0).all():
                    return True
    return False


def _one_hot_labels(columns: dict[str, Column], labels: Values) -> list[str]:
    """Columns that each mark one class, if together they tell all the classes apart."""
    marked = {}
    for name, column in columns.items():
        values = np.nan_to_num(column.values, nan=np.inf)
        side = values == values[0]
        if not (values[~side] == values[side.argmin()]).all():
            side = np.isinf(values)  # Of a column with more values, only the gaps can mark a class.
        for rows in (side, ~side):
            if rows.any() and (rows == (labels == labels[rows.argmax()])).all():
                marked[name] = labels[rows.argmax()]
    enough = len(labels) >= _LEAST and len(set(marked.values())) >= labels.max() > 0
    return list(marked) if enough else []


def _identifies(name: str, words: str, column: Column, labels: Values, alone: bool) -> bool:
    values, whole = column.values, _is_whole(column.values)
    if whole and _LOOSE_ID.fullmatch(words) and ("id" in words.split("_") or _all_differ(values)):
        return True
    if whole and _NUMBERING.fullmatch(words) and _all_differ(values):
        return True
    if re.fullmatch(rf"({_GROUP})(_?(name|number|num|no|id))?", words):
        return _fixes_class(values, labels)
    if column.categories or _QUANTITY.fullmatch(words) or len(values) < _LEAST:
        return False
    counts, steps = _counts_rows(name, column), np.diff(values)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    ticks = ordered and _ticks(values)
    if counts and (ticks or not ordered):
        return True
    if ordered and (counts or ticks) and not alone and _in_blocks(labels):
        raise ValueError(
            f"the classes come in blocks and the column {name} runs on through them, so it may be "
            "a clock or a counter that gives them away; list the features in data.input_column"
        )
    return counts and not _follows_order(labels)


def _counts_rows(name: str, column: Column) -> bool:
    """Whether a column is distinct whole numbers that rise, are consecutive, or are an `…id`."""
    values = column.values
    if column.categories or not _is_whole(values) or not _all_differ(values):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) < len(values) or name.endswith("id"))


def _is_whole(values: Values) -> bool:
    return not (values > np.floor(values)).any()


def _all_differ(values: Values) -> bool:
    return len(np.unique(values[~np.isnan(values)])) == len(values) >= _LEAST


def _ticks(values: Values) -> bool:
    """Whether most values are evenly spaced, as a clock's are and those of a sample are not."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < max(_LEAST, len(values) / 10):
        return False
    steps = np.diff(distinct) / counts[:-1]
    return bool((np.abs(steps / np.median(steps) - 1) < 0.25).mean() > 0.8)


def _in_blocks(labels: Values) -> bool:
    """Whether the file has one class after another, with no stray row between them."""
    ends = np.flatnonzero(np.diff(labels, axis=0, prepend=-1, append=-1))
    return labels.ndim == 1 and len(ends) > 2 and np.diff(ends).min() > 2


def _follows_order(labels: Values) -> bool:
    """Whether the labels change along the file by clearly more than chance."""
    first, second = np.array_split(labels if labels.ndim == 1 else labels[:, 0], 2)
    if labels.ndim == 1:
        common = np.bincount(first).argmax()
        first, second = first == common, second == common
    error = np.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(abs(first.mean() - second.mean()) > 4 * error)


def _sorts_classes(column: Column, labels: Values) -> bool:
    """Whether sorting by a column brings each class together, as shuffled rows of a log do."""
    if labels.ndim == 2 or len(labels) < _LEAST:
        return False
    shuffled = Key(0).stream("ties").permutation(len(labels))
    ordered = shuffled[np.argsort(column.values[shuffled], kind="stable")]
    changes, chance = (np.count_nonzero(np.diff(labels[rows])) for rows in (ordered, shuffled))
    return bool(changes < chance / 10)


def _fixes_class(values: Values, labels: Values) -> bool:
    """Whether rows with one value, such as one patient's, all have one label."""
    _, first, which = np.unique(values, return_index=True, return_inverse=True)
    return len(first) <= len(values) / 2 and bool((labels == labels[first][which]).all())
