"""The soak's writer. It remembers which commands have worked, and what it last did to each key."""

import time
from collections import defaultdict, deque
from typing import Any, Iterable, Sequence

from harness import Load, ReplyError, Server
from harness.client import Command, to_bytes
from harness.load import Step
from harness.server import Deployment, Version
from soak_writes import EveryWrite

KEYS = 800
HISTORY_PER_KEY = 8
CONTAINERS = ("XGROUP", "FUNCTION")
OF_WHOLE_SLOTS = {"TRIMSLOTS", "CLUSTER|FLUSHSLOT"}
PAYLOAD_KEY = "{payload}"


def write_commands(server: Server) -> set[str]:
    """What the server's own COMMAND calls a write."""
    rows = server.call("COMMAND")
    rows += [sub for row in rows if len(row) > 9 for sub in row[9]]
    return {row[0].decode().upper() for row in rows if b"write" in row[2]} - OF_WHOLE_SLOTS


class SoakLoad(Load):
    def __init__(
        self, where: Deployment, seed: int, dbs: Sequence[int], version: Version, spare: Server
    ) -> None:
        super().__init__(where, seed, KEYS, dbs, failovers=True)
        writes = EveryWrite(seed, version, KEYS, one_slot=where.clustered, short_ttls=True)
        writes.payloads = self.payloads = [self._dump(spare, value) for value in (7, "text" * 40)]
        writes.newer = self._writes.newer
        self._writes = writes
        self._filler = Load(where, seed, KEYS, dbs, failovers=True, version=version)
        self.worked: set[str] = set()
        self.history: dict[bytes, deque[tuple[float, int, Command]]] = defaultdict(
            lambda: deque(maxlen=HISTORY_PER_KEY)
        )
        self.halted = False

    @staticmethod
    def _dump(server: Server, value: Any) -> bytes:
        return bytes(server.pipeline([["SET", PAYLOAD_KEY, value], ["DUMP", PAYLOAD_KEY]])[1])

    def refill(self) -> None:
        """May be called while the load runs."""
        self._filler.fill()

    def call(self, server: Server, *command: Any, db: int = 0) -> Any:
        """A write of the caller's choice, which must work."""
        reply = server.call(*command, db=db)
        self._check(command, reply)
        return reply

    def _send(self, db: int, steps: Iterable[Step]) -> None:
        if self.halted:
            return
        steps, now = list(steps), time.time()
        for _, commands in steps:
            for command in commands:
                for word in command:
                    if isinstance(word, str) and ":{" in word:
                        self.history[to_bytes(word)].append((now, db, command))
        super()._send(db, steps)

    def _check(self, command: Command, reply: Any) -> None:
        """Any command may fail while servers come and go. One that always does shows as unused."""
        if isinstance(reply, ReplyError) or reply == b"QUEUED":
            return
        name = command[0].upper()
        self.worked.add(name)
        if name in CONTAINERS:
            self.worked.add(f"{name}|{command[1]}")
