"""The app bundles that a node has fetched. Flower's own node fetches a bundle for every run."""

import hashlib
from collections.abc import Callable
from contextlib import suppress

from flwr.supercore.fab import Fab
from flwr.supercore.utils import get_flwr_home


def cached_bundle(fetch: Callable[[str, int], Fab], digest: str, run: int) -> Fab:
    """The bundle with this SHA-256: from Flower's home if it is whole there, or else fetched."""
    folder = get_flwr_home() / "bundles"
    with suppress(OSError):
        content = (folder / digest).read_bytes()
        if hashlib.sha256(content).hexdigest() == digest:
            return Fab(digest, content, {})
    bundle = fetch(digest, run)
    with suppress(OSError):  # A full disk costs only another download.
        folder.mkdir(parents=True, exist_ok=True)
        (folder / hashlib.sha256(bundle.content).hexdigest()).write_bytes(bundle.content)
    return bundle
