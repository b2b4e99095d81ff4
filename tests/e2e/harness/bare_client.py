"""A client that hides nothing: it never reconnects, and reads RESP2 and RESP3 as they come."""

import select
import socket
import ssl
from dataclasses import dataclass
from typing import Any, Iterable, Optional

from .client import Command, encode
from .ports import HOST
from .waiting import PATIENCE


@dataclass(frozen=True)
class Refusal:
    """An error reply."""

    text: str

    @property
    def code(self) -> str:
        return self.text.split()[0]


class Push(list[Any]):
    """What RESP3 sends out of band."""


class BareClient:
    """A closed connection raises ConnectionError."""

    def __init__(self, port: int, tls: Optional[ssl.SSLContext] = None, host: str = HOST) -> None:
        self.socket = socket.create_connection((host, port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost")
        self._input = bytearray()

    def send(self, *words: Any) -> None:
        self.socket.sendall(encode(*words))

    def call(self, *words: Any) -> Any:
        self.send(*words)
        return self.read()

    def pipeline(self, commands: Iterable[Command]) -> list[Any]:
        packed = [encode(*command) for command in commands]
        self.socket.sendall(b"".join(packed))
        return [self.read() for _ in packed]

    def has_reply(self, timeout: float = 0) -> bool:
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        return bool(self._input or poller.poll(timeout * 1000))

    def is_closed(self) -> bool:
        """Reads on until the connection ends."""
        try:
            while True:
                self.read()
        except ConnectionError:
            return True

    def _fill(self) -> None:
        if not (more := self.socket.recv(1 << 20)):
            raise ConnectionError("the connection was closed")
        self._input += more

    def _take(self, size: int) -> bytes:
        while len(self._input) < size + 2:
            self._fill()
        taken = bytes(self._input[:size])
        del self._input[: size + 2]
        return taken

    def read(self) -> Any:
        while (end := self._input.find(b"\r\n")) < 0:
            self._fill()
        line = self._take(end)
        mark, rest = line[:1], line[1:]
        if mark == b"_" or (mark in b"$*" and rest == b"-1"):
            return None
        if mark in b"$=":
            return self._take(int(rest))
        if mark in b"*~>":
            elements = [self.read() for _ in range(int(rest))]
            return Push(elements) if mark == b">" else elements
        if mark in b"%|":
            fields = {self.read(): self.read() for _ in range(int(rest))}
            return fields if mark == b"%" else self.read()
        return Refusal(rest.decode()) if mark == b"-" else int(rest) if mark == b":" else rest

    def close(self) -> None:
        self.socket.close()
