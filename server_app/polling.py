"""Flower's grid, with a wait that is short and can be interrupted."""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from flwr.app import Message, RecordDict
from flwr.proto.node_pb2 import NodeInfo
from flwr.serverapp import Grid

from spfl.client_app import simulation
from spfl.errors import Interrupted
from spfl.strategy.flower.roster import hello

_FIRST_POLL_S, _LONGEST_POLL_S = 0.04, 0.5
_POLL_SHARE = 0.1
"""Of the time waited so far: what a poll may add to it."""


def hasten_pulls() -> None:
    """Shorten Flower's wait of 1 s for the arrays of a reply that has been announced."""
    from flwr.superlink.grid import http_grid

    names = vars(http_grid)
    names["pull_objects"] = partial(names["pull_objects"], initial_backoff=_FIRST_POLL_S)


class InterruptibleGrid(Grid):
    """Wraps a grid, polls it more often, and raises `Interrupted` once `stop` says so."""

    def __init__(self, inner: Any, stop: Callable[[], bool]) -> None:
        self._inner, self._stop = inner, stop
        self._overdue: dict[int, list[str]] = {}

    def check(self) -> None:
        """Raise `Interrupted` if the run has been asked to stop."""
        if self._stop():
            raise Interrupted("Stopped.")

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies that come within `timeout` of their own message.

        Messages keep Flower's long lifetime, since a device's clock decides whether its reply has
        expired. So that a node which comes back finds no heap of old rounds, one that is behind is
        only greeted, and gets its message once it has answered that.
        """
        messages, replies, began = list(messages), [], time.monotonic()
        held = {m.metadata.dst_node_id: m for m in messages if self._is_behind(m)}
        prompt = [message for message in messages if not self._is_behind(message)]
        waiting = self._posted([*prompt, *map(hello, held)], timeout)
        while waiting:
            waited = time.monotonic() - began
            time.sleep(min(max(_POLL_SHARE * waited, _FIRST_POLL_S), _LONGEST_POLL_S))
            for reply in self.pull_messages(list(waiting)):
                node, _ = waiting.pop(reply.metadata.reply_to_message_id, (0, 0))
                if node not in held:
                    replies.append(reply)
                elif reply.metadata.src_node_id == node:  # Or the SuperLink says that it is gone.
                    self.pull_messages(self._overdue.pop(node))  # The SuperLink may forget these.
                    waiting |= self._posted([held.pop(node)], timeout)
            for key, (node, deadline) in list(waiting.items()):
                if time.monotonic() > deadline:
                    self._overdue.setdefault(node, []).append(key)
                    del waiting[key]
        self.check()
        return replies

    def _is_behind(self, message: Message) -> bool:
        return message.metadata.dst_node_id in self._overdue

    def _posted(
        self, messages: list[Message], timeout: float | None
    ) -> dict[str, tuple[int, float]]:
        """Push messages, and return each one's node and deadline under its id."""
        for message in messages:
            message.metadata.ttl += timeout or 0
        keys = list(self.push_messages(messages))
        deadline = time.monotonic() + (timeout or math.inf)
        nodes = (message.metadata.dst_node_id for message in messages)
        return {key: (node, deadline) for key, node in zip(keys, nodes, strict=False) if key}

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """As Flower's."""
        return self._inner.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """As Flower's."""
        self.check()
        return self._inner.pull_messages(message_ids)

    def get_node_ids(self) -> Iterable[int]:
        """As Flower's."""
        self.check()
        return self._inner.get_node_ids()

    def get_nodes(self) -> Iterable[NodeInfo]:
        """As Flower's. The base class would drop the names, which bind devices to their keys."""
        self.check()
        return self._inner.get_nodes()

    def set_run(self, run: Any) -> None:
        """As Flower's."""
        self._inner.set_run(run)

    @property
    def run(self) -> Any:
        """As Flower's."""
        return self._inner.run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """As Flower's."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)


class SimulatedGrid(InterruptibleGrid):
    """The grid under Ray. Devices queue for actors there, so the actors apply the timeout."""

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies of the devices that did not run out of time."""
        replies = super().send_and_receive(messages)
        return [r for r in replies if not (r.has_error() and r.error.code == simulation.TIMED_OUT)]
