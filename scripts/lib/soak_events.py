"""What happens to a migration while the load runs: faults, and drastic writes."""

import random
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Callable, Optional, Sequence

from harness import ReplyError, Server, Sidecar, wait_until
from harness.disk import SmallDisk
from harness.ports import HOST
from soak_load import SoakLoad
from soak_power import lose_unsynced_writes
from soak_sides import Side
from soak_writes import ADD, LIBRARY

# Beyond the load's short deadlines, and short of a cluster's node timeout.
LONGEST_OUTAGE_SECONDS = 3.5
DISK_BYTES = 32 << 20
MAX_DISK_BYTES = 16 << 20  # A shard's share must hold the large list and the linked keys.
FLOOD_VALUE_BYTES = 100_000
# The elements of a list that is too large to be written in one piece, or read without a spool.
LARGE_LIST = (900, 5000)

Events = dict[str, Callable[[], None]]


def save(server: Server) -> None:
    def saved() -> bool:
        return not isinstance(server.pipeline([["SAVE"]], check=False)[0], ReplyError)

    wait_until(saved, "a SAVE, which is refused while a replica's snapshot is made")


@dataclass
class Stage:
    source: Side
    target: Side
    sidecar: Sidecar
    load: SoakLoad
    spare: Server
    dbs: Sequence[int]
    random: random.Random
    disk: Optional[SmallDisk]
    room: int  # What the disk holds, or --max-disk allows.

    def drastic_writes(self) -> Events:
        events: Events = {
            "flushall": partial(self._flush, "FLUSHALL"),
            "flushdb": partial(self._flush, "FLUSHDB"),
            "migrate-key": self._migrate_key,
            "large-key": self._large_key,
        }
        if len(self.dbs) > 1:
            events["swapdb"] = self._swap_dbs
        if min(self.source.where.version, self.target.where.version) >= (7, 0):
            events["functions"] = self._replace_functions
        return events

    def faults(self) -> Events:
        events: Events = {
            "kill": self._kill,
            "kill-often": self._kill_often,
            "power-loss": self._lose_power,
            "stop": self._stop,
            "freeze": lambda: self._outage(self.sidecar.frozen()),
            "full-sync": self._force_full_sync,
            "flush-target": self._flush_target,
            "fill-disk": self._fill_disk,
        }
        if self.disk:
            events["crowd-disk"] = partial(self._crowd_disk, self.disk)
        for side in (self.source, self.target):
            events[f"cut-{side.name}"] = partial(self._cut, side)
            events[f"stall-{side.name}"] = partial(self._stall, side)
            events[f"restart-{side.name}"] = partial(self._restart, side)
            events[f"roll-back-{side.name}"] = partial(self._roll_back, side)
            events[f"fail-over-{side.name}"] = partial(side.failover, crash=False)
            events[f"crash-over-{side.name}"] = partial(side.failover, crash=True)
            if side.where.clustered:
                events[f"move-slots-{side.name}"] = side.move_slots
        return events

    def pause(self, longest: float = LONGEST_OUTAGE_SECONDS) -> None:
        """The length of a fault, or of the calm between two."""
        time.sleep(self.random.uniform(0, longest))

    def _outage(self, fault: AbstractContextManager[None]) -> None:
        with fault:
            self.pause()

    def assert_running(self) -> None:
        assert self.sidecar.running, f"keyferry exited with {self.sidecar.exit_code}"

    def _kill(self, longest: float = LONGEST_OUTAGE_SECONDS) -> None:
        self.assert_running()
        self.sidecar.kill()
        self.pause(longest)
        self.sidecar.start()

    def _kill_often(self) -> None:
        for _ in range(4):
            self._kill(0)
            self.pause(0.3)

    def _lose_power(self) -> None:
        self.assert_running()
        self.sidecar.kill()
        lose_unsynced_writes(self.sidecar.dir, self.random)
        self.pause()
        self.sidecar.start()

    def _stop(self) -> None:
        self.sidecar.status()  # Until it answers, it may not handle signals either.
        code = self.sidecar.stop()
        assert code == 0, f"keyferry exited with {code} on SIGTERM"
        self.pause()
        self.sidecar.start()

    def _cut(self, side: Side) -> None:
        for _ in range(3):
            side.cut()
            self.pause(0.3)

    def _stall(self, side: Side) -> None:
        if not side.relay:
            self._outage(side.any_master().frozen())
            return
        with side.relay.stalled(self.random.choice(["all", "replies", "stream"])):
            self.pause()
            # What was held back is lost, or else arrives late.
            roll = self.random.randrange(3)
            if roll == 0:
                side.relay.cut()
            elif roll == 1:
                self._kill(0)

    def _restart(self, side: Side) -> None:
        master = side.any_master()
        save(master)
        side.restart(master)

    def _roll_back(self, side: Side) -> None:
        master = side.any_master()
        save(master)
        self.pause()
        side.restart(master)

    def _force_full_sync(self) -> None:
        master = self.source.any_master()
        master.pipeline([["DEBUG", "CHANGE-REPL-ID"], ["CLIENT", "KILL", "TYPE", "slave"]])

    def _flush_target(self) -> None:
        self.target.any_master().call("FLUSHALL")

    def _fill_disk(self) -> None:
        """More than there is room for arrives while the target takes nothing."""
        key = "flood:{0}"
        owner = self.source.owner(key)
        with self.target.owner(key).frozen():
            for _ in range(self.room // FLOOD_VALUE_BYTES + 10):
                owner.call("SET", key, self.random.randbytes(FLOOD_VALUE_BYTES))
            owner.call("DEL", key)
            self.pause(2)

    def _crowd_disk(self, disk: SmallDisk) -> None:
        """Another program takes the space, and any other event may happen meanwhile."""
        others: Events = {**self.faults(), **self.drastic_writes(), "nothing": self.pause}
        del others["crowd-disk"], others["fill-disk"]
        name = self.random.choice(list(others))
        leave = self.random.choice([0, 0, 64 << 10, 1 << 20])
        print(f"  with {leave} bytes left, {name}")
        with disk.full(leave):
            self.pause(1)
            others[name]()
            for _ in range(4):
                self.pause(1)
                disk.fill(leave)  # What keyferry has freed.

    def _flush(self, command: str) -> None:
        self.load.call(self.source.any_master(), command, db=self.random.choice(self.dbs))
        self.load.refill()

    def _swap_dbs(self) -> None:
        self.load.call(self.source.any_master(), "SWAPDB", *self.random.sample(self.dbs, 2))

    def _migrate_key(self) -> None:
        key = "visitor:{1}"
        owner = self.source.owner(key)
        self.load.call(owner, "RESTORE-ASKING", key, 0, self.load.payloads[0], "REPLACE")
        self.load.call(owner, "MIGRATE", HOST, self.spare.port, key, 0, 5000, "REPLACE")

    def _large_key(self) -> None:
        key, (count, size) = "large:{2}", LARGE_LIST
        elements = [self.random.randbytes(size) for _ in range(count)]
        owner = self.source.owner(key)
        # SWAPDB may have moved an earlier one, and a snapshot with several outgrows the disk.
        for db in self.dbs[1:]:
            owner.call("DEL", key, db=db)
        owner.transaction(["DEL", key], ["RPUSH", key, *elements])

    def _replace_functions(self) -> None:
        # A shard that rolls back must not disagree with the others about the code.
        step = 1 if self.source.where.clustered else self.random.randrange(100)
        for master in self.source.where.masters():
            call = partial(self.load.call, master, "FUNCTION")
            call("FLUSH")
            call("LOAD", LIBRARY % (ADD % step))
            dumped = call("DUMP")
            call("DELETE", "soak")
            call("RESTORE", dumped)
