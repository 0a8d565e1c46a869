"""Find the columns of a table that are identifiers, times or copies of the label.

A model that reads one of them scores well without having learnt anything. A few names, such as
`id` and `timestamp`, are proof enough. Most are only a hint, since `time` may be a duration and
`NO` a gas, so the values must bear them out. Being strong or being sorted is never enough.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.readers.text import plain_name
from spfl.workload.labels import spelling


def _with_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(.*_)?({words})(_.*)?")


# Names are matched in lower case, with _ between their words.
_ID = re.compile(r"unnamed_\d+|(.*_)?(id|uid|uuid|guid)|(id|uuid|guid)_.*|row_?number")
_ROW = re.compile(r"|index|idx|row|no|nr")
_GROUP = (
    "subject|patient|participant|person|speaker|athlete|student|customer|client|user|household|"
    "animal|mouse|session|trial|run|recording|record|video|flight|trip|file|batch|device|sensor|node"
)
_GROUP_NAME = re.compile(rf"(?=.)({_GROUP}|group)?_?(name|number|num|nbr|no|nr|id)?")
_NUMBERING = re.compile(
    rf"(.*_)?({_GROUP}|number|num|nbr|no|nr|index|idx|serial|seq|sequence|key|code|sample|case|"
    r"ticket|order)|.*id(?<!paid)(?<!bid)(?<!acid)(?<!uid)(?<!lipid)(?<!solid)(?<!grid)"
)
_STAMP = re.compile(r"(.*_)?(time_?stamp|date_?time|unix_?time)(_.*)?|date")
_TIME = (
    "time|t_[mun]?s|ts|stamp|utc|clock|epoch|unix|elapsed|ticks?|frame|seconds?|secs?|millis|day|"
    "week|year|round|step|iteration"
)
_CLOCK = re.compile(rf"({_TIME})(_(in_)?([mun]?s|sec|seconds|min|h|no|number))?")
_LOOSE_CLOCK = _with_word(rf"{_TIME}|[a-z]+time|date|at|created|logged|recorded")
# These are a phase of a cycle, or a temperature, unless they never turn back.
_CYCLE = _with_word("^t$|minute|hour|month|of_(day|week|year)")
_QUANTITY = _with_word(
    r"(?<=_)(m|km|cm|mm|kg|g|[kmg]?hz|dbm?|m?[vw]|pa|deg|usd|eur)$|distance|age|height|weight|"
    "length|depth|size|price|cost|income|salary|amount|dose|temp|temperature|pressure|volts?|"
    "voltage|power|speed|angle|freq|frequency|snr|score|level|rate|bytes|area|mass|atomic|reynolds|"
    "duration|delay|latency|response|reaction|wait|waiting|travel|since"
)
_DATE_OR_TIME = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?(\b|t).*|\d{4}-\d\d|\d\d?([-/])\d\d?\2\d\d(\d\d)?( .*)?|"
    r"\d\d?\.\d\d\.\d\d(\d\d)?( .*)?|\d\d?\.\d\.\d{4}|(\w+, )?\d\d?[ -][a-z]{3,9}[ -]\d{2,4}.*|"
    r"[a-z]{3,9} \d\d?,? \d{4}|\d\d?:\d\d:\d\d.*"
)
_UNIX_SECONDS = (1e9, 2.1e9)  # The years 2001 to 2036.
# What multiplies ln x in the natural logarithm, in that to base 10, and in decibels.
_LOGS = np.array([1, 1 / np.log(10), 10 / np.log(10)])
_LEAST = 10  # With fewer rows or values than this, a pattern may be chance.
_LONGEST_CYCLE = 31  # The days of a month.
_SAMPLE = 50_000


class Column(NamedTuple):
    """A column's name, and its numbers or else the number of its category. Gaps are NaN."""

    name: str
    values: Values
    categories: list[str] | None

    def encoded(self) -> Values:
        """The numbers themselves, or a column of 0 and 1 for each category."""
        if self.categories is None:
            return self.values
        return (self.values[:, None] == np.arange(len(self.categories))).astype(float)


def among(columns: list[Column], labels: Values, settings: Settings) -> dict[str, str]:
    """What each such column is. Without safeguards, only the plainest identifiers are found."""
    if not settings.data.safeguards:
        return {column.name: "an identifier" for column in columns if _plainly_identifies(column)}
    if classifies := settings.task.classifies:
        labels = labels.argmax(1) if labels.ndim == 2 else _class_numbers(labels)
    label_name = _with_word("|".join([*map(_words, settings.data.label_columns), "class|target"]))
    found, alone = {}, len(columns) == 1
    for column in columns:
        if _is_time(column, labels):
            found[column.name] = "a time"
        elif _copies(column, labels, alone, bool(label_name.fullmatch(_words(column.name)))):
            found[column.name] = "a copy of the label"
        elif _identifies(column, labels, alone):
            found[column.name] = "an identifier"
    one_hot = _one_hot_labels(columns, labels) if classifies else []
    return found | dict.fromkeys(one_hot, "a copy of the label")


def names_a_quantity(name: str) -> bool:
    """Whether a column's name is that of a measurement, or ends in a unit."""
    return bool(_QUANTITY.fullmatch(_words(name)))


def holds_codes(name: str, cells: Iterable[str]) -> bool:
    """Whether a column is named as an identifier, and has a code such as C536 among its numbers."""
    named = _ID.fullmatch(plain_name(name)) or _ROW.fullmatch(plain_name(name))
    return bool(named and re.search(r"(?im)^[a-z]+\W?\d|\d[a-z]+$", "\n".join(cells)))


def _words(name: str) -> str:
    """`userId` and `User ID` as `user_id`."""
    return plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])(?![BW]\b|Bm|Hz)", "_", name))


def _class_numbers(names: Values) -> Values:
    distinct, which = np.unique(names, return_inverse=True)
    return np.unique(list(map(spelling, distinct)), return_inverse=True)[1][which]


def _is_time(column: Column, labels: Values) -> bool:
    """Whether a column says when a row was taken, by its name, its values, or hints from both."""
    words, values = _words(column.name), column.values
    distinct = np.unique(values[~np.isnan(values)])
    if _STAMP.fullmatch(words) and len(distinct) > 2:
        return True
    if column.categories and all(map(_DATE_OR_TIME.fullmatch, column.categories)):
        return True
    named, dated = bool(_LOOSE_CLOCK.fullmatch(words)), _are_dates(distinct)
    cycle = _CYCLE.fullmatch(words) or (words == "day" and len(distinct) <= 7)
    if not (named or dated or cycle) or len(distinct) < 2 or names_a_quantity(column.name):
        return False
    if column.categories:  # Number them as they first appear.
        _, first, which = np.unique(values, return_index=True, return_inverse=True)
        values = first[which]
    many = dated or len(distinct) >= max(_LONGEST_CYCLE + 1, len(labels) / 20)
    sorts = labels.ndim == 1 and _disagreement(values, labels) < 0.1
    if _runs_on(values, restarts=0 if cycle else 0.05):
        return many or sorts
    shuffled_log = (many and _ticks(values)) or (sorts and (dated or _CLOCK.fullmatch(words)))
    return (named and dated) or bool(shuffled_log and not cycle)


def _are_dates(distinct: Values) -> bool:
    """Whether sorted numbers could be dates such as 20240131, or Unix times in any unit."""
    if len(distinct) < _LEAST:
        return False
    if distinct[0] > 1900_00_00 and distinct[-1] < 2100_00_00 and _is_whole(distinct):
        return bool(((distinct // 100 % 100 <= 12) & (distinct % 100 <= 31)).all())
    seconds = distinct / 1000.0 ** max(np.log10(max(distinct[0], 1)) // 3 - 3, 0)
    return _UNIX_SECONDS[0] < seconds[0] and seconds[-1] < _UNIX_SECONDS[1] and any(seconds % 1e3)


def _copies(column: Column, labels: Values, alone: bool, named_alike: bool) -> bool:
    """Whether a column is the label again: under other names, or in other units."""
    known = np.flatnonzero(~np.isnan(column.values))
    if len(known) > _SAMPLE:  # It is slow to sort them all.
        known = Key(0).stream("copies").choice(known, _SAMPLE, replace=False)
    values, labels = column.values[known], labels[known]
    if len(values) < _LEAST:
        return False
    coded = named_alike and labels.ndim == 1 and _is_whole(values)
    if coded and _disagreement(values, labels, ties_only=True) < 0.1:
        return True
    for label in labels.reshape(len(labels), -1).T:
        kinds, first, which = np.unique(label, return_index=True, return_inverse=True)
        one_each = (values == values[first][which]).all() and len(set(values[first])) == len(kinds)
        if one_each and 1 < len(kinds) <= len(values) / 4:
            return True
        if labels.ndim == 2 and not alone and min(len(kinds), len(np.unique(values))) >= _LEAST:
            monotone = any(_runs_on(values[np.lexsort((v, label))], 0) for v in (values, -values))
            if monotone and (named_alike or _converts(values, label.astype(float))):
                return True
    return False


def _converts(one: Values, other: Values) -> bool:
    """Whether two columns that rise together differ as units do: by a line, or by a logarithm."""
    pairs = ((a[a > 0], b[a > 0]) for a, b in ((one, other), (other, one)) if (a > 0).mean() > 0.5)
    logarithm = any(np.isclose(b.std(), np.log(a).std() * _LOGS, 0.05).any() for a, b in pairs)
    return logarithm or bool(abs(np.corrcoef(one, other)[0, 1]) > 0.995)


def _one_hot_labels(columns: list[Column], labels: Values) -> list[str]:
    """Columns that each mark one class, if together they tell all the classes apart."""
    marked = {}
    for column in columns:
        values = np.nan_to_num(column.values, nan=np.inf)
        side = values == values[0]
        if not (values[~side] == values[side.argmin()]).all():
            side = np.isinf(values)  # Of a column with more values, only the gaps can mark a class.
        for rows in (side, ~side):
            if rows.any() and (rows == (labels == labels[rows.argmax()])).all():
                marked[column.name] = labels[rows.argmax()]
    enough = len(labels) >= _LEAST and len(set(marked.values())) >= labels.max() > 0
    return list(marked) if enough else []


def _identifies(column: Column, labels: Values, alone: bool) -> bool:
    """Whether a column numbers the rows, or names groups of rows that share their label."""
    words, values, whole = _words(column.name), column.values, _is_whole(column.values)
    if whole and _ID.fullmatch(words):
        return True
    if whole and _ROW.fullmatch(words):
        return _runs_on(values) or _ticks(values) or _all_differ(values)
    if whole and _groups_labels(column, labels, alone):
        return True
    if column.categories or names_a_quantity(column.name) or len(values) < _LEAST:
        return False
    if whole and _NUMBERING.fullmatch(words) and _all_differ(values):
        return True
    counts, ordered = _counts_rows(values), _runs_on(values, restarts=0)
    ticks = ordered and _ticks(values)
    if counts and (ticks or not ordered):
        return True
    if (counts or ticks) and not alone and _in_blocks(labels):
        raise ValueError(
            f"the classes come in blocks and the column {column.name} runs on through them, so it "
            "may be a clock that gives them away; list the features in data.input_column"
        )
    # Rising whole numbers are a measurement if the labels follow them by more than chance.
    return counts and _disagreement(values, labels) > 1 - 3 / len(labels) ** 0.5


def _groups_labels(column: Column, labels: Values, alone: bool) -> bool:
    """Whether a column names groups, such as patients, within which the labels agree."""
    if _GROUP_NAME.fullmatch(_words(column.name)):
        most = 0.25 if len(np.unique(column.values)) >= _LEAST else 0.01  # A few may be kinds.
        return _disagreement(column.values, labels, ties_only=True) < most
    # Under any other name, it takes many texts that each fix the class.
    many = len(column.categories or ()) >= _LEAST and labels.ndim == 1 and not alone
    return many and _disagreement(column.values, labels, ties_only=True) < 0.01


def _plainly_identifies(column: Column) -> bool:
    """The rule of stored runs: whole numbers that are named as an index, or that count the rows."""
    name, values = plain_name(column.name), column.values
    named = _ROW.fullmatch(name) or re.fullmatch(r"unnamed_\d+|(.*_)?u{,2}id|row_?number", name)
    counts = _counts_rows(values) or (name.endswith("id") and _all_differ(values))
    return _is_whole(values) and bool(named or (counts and not column.categories))


def _counts_rows(values: Values) -> bool:
    """Whether values are distinct whole numbers that rise, or that are consecutive."""
    if not (_is_whole(values) and _all_differ(values)):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) < len(values))


def _is_whole(values: Values) -> bool:
    return not (values > np.floor(values)).any()


def _all_differ(values: Values) -> bool:
    return len(np.unique(values[~np.isnan(values)])) == len(values) >= _LEAST


def _runs_on(values: Values, restarts: float = 0.05) -> bool:
    """Whether values move one way through the file, but for a share of `restarts` among steps."""
    steps = np.diff(values[~np.isnan(values)])
    return bool(min((steps > 0).sum(), (steps < 0).sum()) <= restarts * np.count_nonzero(steps))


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


def _disagreement(values: Values, labels: Values, ties_only: bool = False) -> float:
    """How much the labels of neighbours differ once rows are sorted by `values`. Chance gives 1.

    With `ties_only`, only neighbours of equal value count. Too few to tell also give 1.
    """
    shuffled = Key(0).stream("ties").permutation(len(labels))
    ordered = shuffled[np.argsort(values[shuffled], kind="stable")]
    pairs = np.diff(values[ordered]) == 0 if ties_only else np.ones(len(labels) - 1, bool)
    steps = (np.diff(labels[rows], axis=0) for rows in (ordered, shuffled))
    found, chance = (step != 0 if labels.ndim == 1 else np.square(step).sum(1) for step in steps)
    if pairs.sum() < len(labels) / 3 or np.count_nonzero(chance[pairs]) < _LEAST:
        return 1.0
    return float(found[pairs].mean() / chance.mean())
