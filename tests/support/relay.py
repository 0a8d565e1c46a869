"""A TCP relay on loopback that counts the payload which passes it."""

import socket
import socketserver
import threading
import time
from contextlib import suppress

import numpy as np


class Relay(socketserver.ThreadingTCPServer):
    """Passes each connection on to `port`, until its `with` block ends."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.port = port, self.server_address[1]
        self.address = f"127.0.0.1:{self.port}"
        self._up, self._down = [], []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def counted(self):
        """The bytes so far, up and down."""
        return sum(self._up), sum(self._down)

    def by_round(self, table, process):
        """A row of bytes up, bytes down and seconds for each round that `process` adds to `table`.

        The first is counted from this call.
        """
        marks = [(*self.counted(), time.monotonic())]
        while True:
            ended = process.poll() is not None
            while table.exists() and table.read_bytes().count(b"\n") > len(marks):
                marks.append((*self.counted(), time.monotonic()))
            if ended:
                return np.diff(marks, axis=0)
            time.sleep(0.01)

    def finish_request(self, near, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            up = threading.Thread(target=_pump, args=(near, far, self._up), daemon=True)
            up.start()
            _pump(far, near, self._down)
            up.join()

    def server_close(self):
        self.shutdown()
        super().server_close()


def _pump(source, sink, sizes):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while piece := source.recv(65536):
            sizes.append(len(piece))
            sink.sendall(piece)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
