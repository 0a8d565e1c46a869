"""The round that every method shares. Begin at `play.py`; each of its stages has a file."""

from spfl.strategy.round.values import Arrival, Outcome, Round

__all__ = ["Arrival", "Outcome", "Round"]
