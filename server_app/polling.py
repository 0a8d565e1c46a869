"""Flower's grid, with a wait that is short and can be interrupted."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from spfl.conf.errors import Interrupted

_FIRST_POLL_S, _LONGEST_POLL_S = 0.02, 0.5


class InterruptibleGrid(Grid):
    """Raises `Interrupted` from its waits once `stop` says so. Flower's own polls every 3 s."""

    def __init__(self, inner: Any, stop: Callable[[], bool]) -> None:
        self._inner, self._stop = inner, stop

    def check(self) -> None:
        """Raise `Interrupted` if the run has been asked to stop."""
        if self._stop():
            raise Interrupted("Stopped.")

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """The replies that come within `timeout`."""
        messages = list(messages)
        for message in messages if timeout else ():
            # A node that comes back later must not spend its time on a round that is over.
            message.metadata.ttl = (timeout or 0) + 2 * _LONGEST_POLL_S
        waiting = {key for key in self.push_messages(messages) if key}
        deadline, pause, replies = time.monotonic() + (timeout or float("inf")), _FIRST_POLL_S, []
        while waiting and time.monotonic() < deadline:
            time.sleep(pause)
            pause = min(1.3 * pause, _LONGEST_POLL_S)
            for reply in self.pull_messages(list(waiting)):
                waiting.discard(reply.metadata.reply_to_message_id)
                replies.append(reply)
        self.check()
        return replies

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
