"""Find the top-level folders where the links to them were dropped.

In a checkout `spfl/channel` is a link to `channel/`, and a wheel holds the folder itself. Only
Flower's app bundle, the source archive and a clone made without link support have neither.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_LINKED = {f"spfl.{name}" for name in ("channel", "client_app", "conf", "server_app", "strategy")}


class _Beside:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _LINKED:
            return None
        return PathFinder.find_spec(name, [str(Path(__file__).parents[1])])


def stand_in_for_links() -> None:
    """Import the folders beside `spfl/` under their usual names, if the links are missing."""
    if not Path(__file__).with_name("channel").is_dir():
        sys.meta_path.append(_Beside)
