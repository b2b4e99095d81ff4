"""Sends seeded writes to a server, a Sentinel group or a cluster."""

import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from typing import Any, Iterable, Iterator, Optional, Sequence

from .client import Command, ReplyError, Unreachable
from .cluster import Cluster, key_slot
from .server import Deployment, Server, Version
from .waiting import wait_until
from .writes import NEWER_COMMANDS, Writes

DATABASES = (0, 1, 5)
STEPS_PER_BATCH = 25
KEYS_PER_FILL_BATCH = 500
# Random writes meet these in the normal course of things.
EXPECTED_ERRORS = ("no such key", "NOGROUP", "BUSYGROUP")
# The write did not happen, because the deployment is changing shape. Nobody needs it retried.
MOVING_ERRORS = (
    "MOVED",
    "ASK",
    "TRYAGAIN",
    "CLUSTERDOWN",
    "read only",
    "READONLY",
    "previous errors",
    "non local key",
)

Step = tuple[str, list[Command]]


class Load:
    """Writes to about `keys` keys in each database.

    With `short_ttls` most deadlines are under a second away, and the test should call
    `outlast_short_ttls` before it compares. Without, none is nearer than an hour. `one_slot` keeps
    each command and transaction within a slot, as a cluster source does in any case. With
    `failovers`, a server that is gone or has become a replica does not fail the test.
    """

    def __init__(
        self,
        where: Deployment,
        seed: int,
        keys: int = 400,
        dbs: Optional[Sequence[int]] = None,
        short_ttls: bool = False,
        one_slot: bool = False,
        failovers: bool = False,
        version: Optional[Version] = None,
    ) -> None:
        """`version` limits the commands to those that an older target also knows."""
        self._where = where
        self._keys = keys
        self._dbs = list(dbs or ([0] if where.clustered else DATABASES))
        self._failovers = failovers or where.clustered
        version = min(where.version, version or where.version)
        self._writes = Writes(seed, version, keys, one_slot or where.clustered, short_ttls)
        self._writes.newer = set(filter(where.masters()[0].knows, NEWER_COMMANDS))
        self.steps = 0  # Commands and transactions answered since the fill.

    def fill(self) -> "Load":
        """Creates the keys, of every type and in both small and large encodings."""
        for db in self._dbs:
            for start in range(0, self._keys, KEYS_PER_FILL_BATCH):
                indexes = range(start, min(self._keys, start + KEYS_PER_FILL_BATCH))
                self._send(db, map(self._writes.create, indexes))
        self.steps = 0
        return self

    def run(self, steps: int) -> "Load":
        for _ in range(0, steps, STEPS_PER_BATCH):
            db = self._writes.random.choice(self._dbs)
            others = [other for other in self._dbs if other != db]
            self._send(db, [self._writes.step(others) for _ in range(STEPS_PER_BATCH)])
        return self

    @contextmanager
    def running(self, steps_per_second: int = 1000) -> Iterator["Load"]:
        """Keeps writing in the background for the length of the block."""
        stop = threading.Event()
        failures: list[Exception] = []

        def write() -> None:
            try:
                while not stop.is_set():
                    due = time.monotonic() + STEPS_PER_BATCH / steps_per_second
                    self.run(STEPS_PER_BATCH)
                    stop.wait(due - time.monotonic())
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=write, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            stop.set()
            thread.join()
            if failures:
                raise failures[0]

    def wait_steps(self, count: int) -> None:
        """While running: waits until that many more writes have been made."""
        goal = self.steps + count
        wait_until(lambda: self.steps >= goal, f"{count} more writes")

    def _route(self, steps: Iterable[Step]) -> dict[Server, list[list[Command]]]:
        if not isinstance(self._where, Cluster):
            return {self._where.masters()[0]: [commands for _, commands in steps]}
        ranges = self._where.slot_ranges()
        routed = defaultdict(list)
        for key, commands in steps:
            slot = key_slot(key)
            for first, last, node in ranges:
                if first <= slot <= last:
                    routed[node].append(commands)
        return routed

    def _send(self, db: int, steps: Iterable[Step]) -> None:
        try:
            for server, batch in self._route(steps).items():
                commands = [command for step in batch for command in step]
                replies = server.pipeline(commands, db, check=False)
                for command, reply in zip(commands, replies):
                    self._check(command, reply)
                self.steps += len(batch)
        except Unreachable:
            if not self._failovers:
                raise

    def _check(self, command: Command, reply: Any) -> None:
        allowed = EXPECTED_ERRORS + (MOVING_ERRORS if self._failovers else ())
        for each in reply if isinstance(reply, list) else [reply]:
            if isinstance(each, ReplyError) and not any(text in str(each) for text in allowed):
                raise AssertionError(f"the load's {command!r:.200} failed: {each}")
