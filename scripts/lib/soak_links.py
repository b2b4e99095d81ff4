"""Large keys that commands keep linking: a job queue of two lists, and two sets.

A command on two keys passes a doubt from one to the other, so repairing them one at a time may
never end, and each reading of one stalls the source.
"""

import random
import time
from typing import Any, Sequence

from harness import Load
from harness.client import Command
from harness.server import Version
from soak_sides import Side

JOBS_PER_LIST = 100_000
MEMBERS_PER_SET = 50_000
ELEMENTS_PER_COMMAND = 5000
RENAME_SHARE = 0.1
MOVES_PER_SECOND = 200


def element(number: int) -> bytes:
    """Long enough that each key passes 1 MiB, above which keyferry repairs it on its own, and
    regular enough that a snapshot of them all fits on a small disk."""
    return b"job:%010d" % number


class LinkedKeys(Load):
    """Their writer. They are in database 0."""

    def __init__(self, source: Side, seed: int, dbs: Sequence[int], version: Version) -> None:
        super().__init__(source.where, seed, dbs=dbs, failovers=True)
        self._source = source
        self._random = random.Random(seed)
        self._has_lmove = version >= (6, 2)
        # Where the source allows it, linked keys lie on different shards of a target cluster.
        first, second = 3, 4
        list_tag, set_tag = (first, second) if source.where.clustered else (second, first)
        self._lists = (f"jobs:{{{first}}}:waiting", f"jobs:{{{list_tag}}}:taken")
        self._sets = (f"members:{{{second}}}:active", f"members:{{{set_tag}}}:idle")
        self.jobs_moved = 0
        self._renamed = f"members:{{{second}}}:renamed"

    def refill(self) -> None:
        """Makes them afresh if a flush, a swap or a rollback has taken them away."""
        self._refill(self._lists, "LLEN", "RPUSH", JOBS_PER_LIST)
        self._refill(self._sets, "SCARD", "SADD", MEMBERS_PER_SET)

    def _refill(self, keys: Sequence[str], count: str, add: str, size: int) -> None:
        for index, key in enumerate(keys):
            owner = self._source.owner(key)
            if owner.call(count, key) >= size // 2:
                continue
            # A snapshot with the copies that SWAPDB leaves elsewhere would outgrow the disk.
            for db in self._dbs:
                owner.call("DEL", key, db=db)
            for start in range(index * size, (index + 1) * size, ELEMENTS_PER_COMMAND):
                owner.call(add, key, *map(element, range(start, start + ELEMENTS_PER_COMMAND)))

    def run(self, steps: int) -> "LinkedKeys":
        """Spreads the writes evenly, since a repair could slip between two batches."""
        for _ in range(steps):
            due = time.monotonic() + 1 / MOVES_PER_SECOND
            job, member = (self._lists[0], self._move_job()), (self._sets[0], self._move_member())
            self._send(0, [job, member])
            time.sleep(max(0, due - time.monotonic()))
        return self

    def _check(self, command: Command, reply: Any) -> None:
        """Any command may fail while servers come and go."""
        if command[0] in ("LMOVE", "RPOPLPUSH") and isinstance(reply, bytes):
            self.jobs_moved += 1

    def _move_job(self) -> list[Command]:
        lists = self._random.sample(self._lists, 2)
        if self._has_lmove and self._random.randrange(2):
            return [["LMOVE", *lists, *self._random.choices(["LEFT", "RIGHT"], k=2)]]
        return [["RPOPLPUSH", *lists]]

    def _move_member(self) -> list[Command]:
        if self._random.random() < RENAME_SHARE:
            idle, renamed = self._sets[1], self._renamed
            # As one transaction, so that refill never finds the set away.
            return [["MULTI"], ["RENAME", idle, renamed], ["RENAME", renamed, idle], ["EXEC"]]
        member = self._random.randrange(2 * MEMBERS_PER_SET)
        sets = self._sets if member < MEMBERS_PER_SET else self._sets[::-1]
        return [["SMOVE", *sets, element(member)]]
