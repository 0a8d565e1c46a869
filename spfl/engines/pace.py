"""When a node asks Flower's own SuperLink for work. That answers at once, and each poll costs."""

from collections import deque

_SHORTEST_S = 0.05
_FLOWERS_PAUSE_S = 3.0
_LONGEST_S = 15.0
"""The longest pause while work is overdue, until that has lasted ten times as long."""
_EARLY = 0.9
"""The first poll comes at this share of the usual wait. Otherwise nodes that wait for each other
would keep up a delay whose cause has long gone."""
_STEP = 1 / 12
"""The next three polls are this share of the usual wait apart, and then the pauses double."""


class Pace:
    """Expects work after the wait of earlier rounds, and asks ever less often once it is overdue.

    The times are seconds on the node's monotonic clock, unless said otherwise.
    """

    def __init__(self) -> None:
        self._run: int | None = None
        self._waits = deque([0.0] * 3, maxlen=3)
        self._ages: deque[float] = deque(maxlen=50)

    def pause(self, waited: float) -> float:
        """How long to sleep before the next poll, `waited` after the last reply."""
        median = sorted(self._waits)[1]
        usual = max(_EARLY * median, median - _FLOWERS_PAUSE_S)
        if waited < usual:
            return min(usual - waited, _safe_pause(usual))
        step = min(max(_STEP * usual, _SHORTEST_S), _FLOWERS_PAUSE_S)
        doubling = max(step, waited - usual - step)
        return min(doubling, _safe_pause(waited), max(_LONGEST_S, waited / 10))

    def note(self, run: int, waited: float, age: float) -> None:
        """Learn from a message that was found `waited` after the last reply.

        Its `age` is by the server's clock against ours. The least of recent ages is taken for the
        clocks' offset, and the rest is time for which the message lay ready.
        """
        self._ages.append(age)
        if run == self._run:
            self._waits.append(max(waited - (age - min(self._ages)), 0))
        else:
            self._run = run
            self._waits.extend([0.0] * 3)


def _safe_pause(wait: float) -> float:
    """Well short of `wait`, so that a node which sat out another's timeout meets its own."""
    return max(0.6 * wait, _FLOWERS_PAUSE_S)
