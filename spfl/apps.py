"""The two apps, under names that Flower's simulation engine can load from two threads at once.

Python lets one thread look for `spfl.client_app` while the other is still importing `spfl`, and
in a bundle that folder is found only afterwards (see `unlinked.py`). This file is always found.
"""

from importlib import import_module
from typing import Any

import spfl  # noqa: F401 (this waits for a thread that is still importing it)

# Flower reads these names from the source. Each loads on first use: a device needs no server.
__all__ = ["client_app", "server_app"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'spfl.apps' has no attribute {name!r}")
    return import_module(f"spfl.{name}.app").app
