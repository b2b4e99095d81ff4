"""A connection that returns replies as the server sent them: bytes, integers, None and lists."""

import select
from typing import Any, Iterable, Optional, Sequence

import redis

from .ports import HOST
from .waiting import PATIENCE

Command = Sequence[Any]
ReplyError = redis.ResponseError
# The server is down, loading or restarting.
Unreachable = (redis.ConnectionError, redis.TimeoutError)


def to_bytes(word: Any) -> bytes:
    return word if isinstance(word, bytes) else str(word).encode()


def encode(*words: Any) -> bytes:
    """One command in RESP."""
    parts = (b"$%d\r\n%b\r\n" % (len(word), word) for word in map(to_bytes, words))
    return b"*%d\r\n%b" % (len(words), b"".join(parts))


def pairs(flat: Sequence[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2]))


class Client:
    """For one thread. Connects when first used, and again after a failure."""

    def __init__(
        self, port: int, db: int = 0, password: Optional[str] = None, timeout: float = PATIENCE
    ) -> None:
        self._connection = redis.Connection(
            host=HOST, port=port, db=db, password=password, socket_timeout=timeout
        )

    def call(self, *words: Any) -> Any:
        return self.pipeline([words])[0]

    def pipeline(self, commands: Iterable[Command], check: bool = True) -> list[Any]:
        """Without `check`, an error reply is returned as a ReplyError instead of raised."""
        packed = [encode(*command) for command in commands]
        self._connection.send_packed_command([b"".join(packed)])
        replies = [self.read() for _ in packed]
        if check:
            for reply in replies:
                if isinstance(reply, ReplyError):
                    raise reply
        return replies

    def transaction(self, *commands: Command) -> Any:
        return self.pipeline([["MULTI"], *commands, ["EXEC"]])[-1]

    def send(self, *words: Any) -> None:
        """Does not wait for the reply; `read` does."""
        self._connection.send_packed_command([encode(*words)])

    def read(self) -> Any:
        try:
            return self._connection.read_response()
        except ReplyError as error:
            return error
        except Unreachable:
            self.close()  # Replies to the rest of a pipeline may still be on their way.
            raise

    def has_reply(self, timeout: float = 0) -> bool:
        return bool(self._connection.can_read(timeout))

    def forget_if_closed(self) -> None:
        """No reply may be due. After this, a connection that the server has closed is made again."""
        socket = self._connection._sock
        if socket:
            poller = select.poll()
            poller.register(socket, select.POLLIN)
            if poller.poll(0):
                self.close()

    def close(self) -> None:
        self._connection.disconnect()
