"""A TCP relay that can stall, cut, delay, throttle and repoint the connections through it."""

import queue
import re
import socket
import threading
import time
from contextlib import contextmanager, suppress
from typing import Callable, Iterator, Optional

from .ports import HOST, Port

CHUNK_BYTES = 256 * 1024
CHUNKS_IN_FLIGHT = 256  # Each way, so that a delay does not also limit throughput.
SYNC_COMMAND = re.compile(rb"(^|\n)p?sync[ \r]", re.IGNORECASE)


def hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def in_background(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Listener:
    """Accepts on a port of its own, and gives each connection to `serve` on a new thread."""

    def __init__(self, serve: Callable[[socket.socket], None]) -> None:
        self._port = Port()
        self.port = self._port.number
        self.host_port = self.address = f"{HOST}:{self.port}"
        self._socket = socket.create_server((HOST, self.port))
        self.closed = False
        self._accepted: set[socket.socket] = set()
        in_background(self._accept, serve)

    def _accept(self, serve: Callable[[socket.socket], None]) -> None:
        with self._socket, suppress(OSError):
            while True:
                connection = self._socket.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._accepted.add(connection)
                in_background(self._serve, serve, connection)

    def _serve(self, serve: Callable[[socket.socket], None], connection: socket.socket) -> None:
        with connection, suppress(OSError):
            serve(connection)
        self._accepted.discard(connection)

    def close(self) -> None:
        self.closed = True
        for each in [self._socket, *self._accepted]:
            hang_up(each)
        self._port.close()


class _Link:
    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.client = client
        self.server = server
        self.replicates = False
        self.is_cut = False

    def cut(self) -> None:
        self.is_cut = True
        hang_up(self.client)
        hang_up(self.server)


class Relay(Listener):
    """The attributes may be changed at any time."""

    def __init__(self, to_port: int, delay: float = 0, rate: Optional[int] = None) -> None:
        self.to_port = to_port
        self.delay = delay  # Seconds, each way.
        self.rate = rate  # Bytes a second, for each connection and direction.
        self.refusing = False  # New connections are closed at once.
        self.sent_bytes = 0  # From clients to the server.
        self.replied_bytes = 0
        self._stalled: Optional[str] = None
        self._links: set[_Link] = set()
        super().__init__(self._relay)

    def stall(self, what: str = "all") -> None:
        """Holds back "all", only "replies", or only the "stream" sent to a replica."""
        assert what in ("all", "replies", "stream")
        self._stalled = what

    def resume(self) -> None:
        self._stalled = None

    @contextmanager
    def stalled(self, what: str = "all") -> Iterator[None]:
        self.stall(what)
        try:
            yield
        finally:
            self.resume()

    def cut(self) -> None:
        """Closes every connection. What was held back is lost."""
        for link in list(self._links):
            link.cut()

    def repoint(self, to_port: int) -> None:
        self.to_port = to_port
        self.cut()

    def _relay(self, client: socket.socket) -> None:
        if self.refusing:
            return
        with socket.create_connection((HOST, self.to_port)) as server:
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link = _Link(client, server)
            self._links.add(link)
            in_background(self._carry, link, False)
            self._carry(link, True)
            self._links.discard(link)

    def _wait_unstalled(self, link: _Link, reply: bool) -> None:
        held = ["all"] + ["replies"] * reply + ["stream"] * (reply and link.replicates)
        while self._stalled in held and not link.is_cut:
            time.sleep(0.005)

    def _carry(self, link: _Link, reply: bool) -> None:
        """Delivers one direction until either side closes, then closes both."""
        chunks: queue.Queue[tuple[float, bytes]] = queue.Queue(CHUNKS_IN_FLIGHT)
        in_background(self._receive, link, reply, chunks)
        while True:
            due, data = chunks.get()
            time.sleep(max(0.0, due - time.monotonic()))
            self._wait_unstalled(link, reply)
            if not data:
                return link.cut()
            try:
                (link.client if reply else link.server).sendall(data)
            except OSError:
                link.cut()
                continue
            if reply:
                self.replied_bytes += len(data)
            else:
                self.sent_bytes += len(data)

    def _receive(
        self, link: _Link, reply: bool, chunks: "queue.Queue[tuple[float, bytes]]"
    ) -> None:
        origin = link.server if reply else link.client
        with suppress(OSError):
            while not link.is_cut:
                self._wait_unstalled(link, reply)
                rate = self.rate
                data = origin.recv(min(CHUNK_BYTES, rate // 20 + 1) if rate else CHUNK_BYTES)
                if not data:
                    break
                if not reply and SYNC_COMMAND.search(data, 0, 256):
                    link.replicates = True
                chunks.put((time.monotonic() + self.delay, data))
                if rate:
                    time.sleep(len(data) / rate)
        chunks.put((0.0, b""))

    def close(self) -> None:
        super().close()
        self.cut()
