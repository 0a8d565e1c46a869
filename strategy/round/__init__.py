"""The round that every method shares. Begin at `play.py`. Nothing here knows of Flower."""

from spfl.strategy.round.values import Arrival, Round

__all__ = ["Arrival", "Round"]
