"""A parcel: a whole Flower message in one piece, as `spfl-node` and `spfl-link` exchange it.

Flower splits a message into objects, names each by its SHA-256, and moves each in a request of its
own. A parcel holds the same objects, children first. The receiver computes their names.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import msgpack
from flwr.app import Message
from flwr.proto import message_pb2
from flwr.proto.message_pb2 import ObjectTree
from flwr.supercore.inflatable.inflatable_object import (
    get_object_body,
    get_object_children_ids_from_object_content,
    get_object_id,
    iterate_object_tree,
)

TICKET, EXCHANGE, HEARTBEAT = ROUTES = "/spfl/ticket", "/spfl/exchange", "/spfl/heartbeat"
"""The routes that `spfl-link` has beside Flower's."""
HOLD_S = 50.0
"""How long the link keeps a node waiting for work. Proxies commonly give up after a minute."""
LARGEST = 1_000_000
"""The bytes in a parcel. Larger messages go Flower's way, which resumes and needs less memory."""


@dataclass(frozen=True)
class Parcel:
    """The objects of a message under their ids, each after its children."""

    objects: dict[str, bytes]

    @classmethod
    def collect(cls, tree: ObjectTree, fetch: Callable[[str], bytes]) -> "Parcel | None":
        """The parcel of the message with this tree, or None if that is too large."""
        names = dict.fromkeys(branch.object_id for branch in iterate_object_tree(tree))
        objects, size = {}, 0
        for name in reversed(names):  # The root is stored last, so a wait for it covers the rest.
            objects[name] = fetch(name)
            if (size := size + len(objects[name])) > LARGEST:
                return None
        return cls({name: objects[name] for name in names})

    def pack(self) -> bytes:
        """The bytes that travel. Compression reduces a child's id in its parent to a reference."""
        pieces, names = [], list(self.objects)
        for place, content in enumerate(self.objects.values()):
            squeezer = zlib.compressobj(wbits=-zlib.MAX_WBITS, zdict=_dictionary(names[:place]))
            pieces.append(squeezer.compress(content) + squeezer.flush())
        return msgpack.packb(pieces)

    @classmethod
    def unpack(cls, packed: bytes) -> "Parcel":
        """The inverse of `pack`."""
        objects: dict[str, bytes] = {}
        room = LARGEST
        for piece in msgpack.unpackb(packed):
            reader = zlib.decompressobj(-zlib.MAX_WBITS, _dictionary(objects))
            content = reader.decompress(piece, room + 1)
            if (room := room - len(content)) < 0 or not reader.eof:
                raise ValueError("The parcel is too large, or cut short.")
            objects[get_object_id(content)] = content
        return cls(objects)

    def announcement(self) -> tuple[message_pb2.Message, ObjectTree]:
        """The message without its content, and the tree of its objects, as Flower lists them."""
        trees: dict[str, ObjectTree] = {}
        for name, content in self.objects.items():
            children = get_object_children_ids_from_object_content(content)
            trees[name] = ObjectTree(object_id=name, children=[trees[c] for c in children])
        *_, root = self.objects
        message = message_pb2.Message.FromString(get_object_body(self.objects[root], Message))
        message.metadata.message_id = root
        if not message.HasField("error"):
            message.content.SetInParent()
        return message, trees[root]


def _dictionary(names: Iterable[str]) -> bytes:
    """Text that both ends know before an object: the ids of those before it."""
    return "".join(names).encode()
