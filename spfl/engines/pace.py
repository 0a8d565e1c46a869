"""When a node asks Flower's own SuperLink for work. That answers at once, and each poll costs."""

import math
from collections import deque

_SHORTEST_S = 0.05
_FLOWERS_PAUSE_S = 3.0
_LONGEST_S = 15.0
"""The longest pause while work is overdue, until that has lasted four times as long."""
_REMEMBERED = 3
"""A round may have this many messages, each after a wait of its own length."""
_EARLY = 0.9
"""Work is expected at this share of an earlier wait. Otherwise nodes that wait for each other
would keep up a delay whose cause has long gone."""
_STEP = 1 / 12
"""The next three polls are this share of that wait apart, and then the pauses grow."""
_HASTE = 3
"""They grow this many times faster on the way to a longer wait that was also seen."""


class Pace:
    """Expects work after each of the last waits, and asks ever less often once it is overdue."""

    def __init__(self) -> None:
        self._run: int | None = None
        self._expected = deque([0.0], maxlen=_REMEMBERED)
        self._ages: deque[float] = deque(maxlen=50)

    def pause(self, waited: float) -> float:
        """The seconds to sleep before the next poll, `waited` seconds after the last reply."""
        ahead = min((wait for wait in self._expected if wait > waited), default=math.inf)
        if waited < min(self._expected):
            return min(ahead - waited, _safe_pause(ahead))
        missed = max(wait for wait in self._expected if wait <= waited)
        step = min(max(_STEP * missed, _SHORTEST_S), _FLOWERS_PAUSE_S)
        overdue = waited - missed
        if ahead == math.inf:
            growing = min(overdue, _safe_pause(waited), max(_LONGEST_S, waited / 4))
        else:
            growing = min(_HASTE * overdue, ahead - waited, _safe_pause(ahead))
        return step if overdue < 2.5 * step else max(step, growing)

    def note(self, run: int, waited: float, age: float) -> None:
        """Learn from a message that was found `waited` seconds after the last reply.

        Its `age` is by the server's clock against ours. The least of recent ages is taken for the
        clocks' offset, and the rest is time for which the message lay ready.
        """
        self._ages.append(age)
        if run == self._run:
            wait = max(waited - (age - min(self._ages)), 0)
            self._expected.append(max(_EARLY * wait, wait - _FLOWERS_PAUSE_S))
        else:  # The wait for a new run says nothing of its rounds.
            self._run = run
            self._expected.extend([0.0] * _REMEMBERED)


def _safe_pause(wait: float) -> float:
    """Well short of `wait`, so that a node which sat out another's timeout meets its own."""
    return max(0.6 * wait, _FLOWERS_PAUSE_S)
