"""The failures that users can act on. The command prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class SpflError(Exception):
    """Something is wrong with the input or the run, and the message says what."""


class SettingError(SpflError, ValueError):
    """A setting or an input file is refused."""


class Diverged(SpflError):
    """Training blew up."""


class Interrupted(SpflError):
    """The run was asked to stop."""


def suggest(word: object, known: Iterable[str]) -> str:
    """' Did you mean …?' if one of `known` is close to `word`, or else nothing."""
    match = get_close_matches(str(word).lower(), list(known), n=1, cutoff=0.6)
    return f" Did you mean {match[0]}?" if match else ""
