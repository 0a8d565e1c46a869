"""Flower's `Array`, without the cost of its header."""

from flwr.app import Array

from spfl.channel.vectors import Values


def raw(content: bytes | Values) -> Array:
    """Bytes as they are, so that what is charged is what is sent."""
    if isinstance(content, bytes):
        return Array("uint8", (len(content),), "spfl.bytes", content)
    return Array(content.dtype.str, (content.size,), "spfl.bytes", content.tobytes())
