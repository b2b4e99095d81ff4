"""One side of the soak's migration: a master and its replica behind a relay, or a cluster."""

import random
import time
from typing import Any, Iterable, Optional, cast

from harness import FIELD_HOLD_BIAS, HOLD_BIAS, Cluster, Lab, Relay, Server, key_slot, wait_until
from harness.client import Command
from harness.server import Deployment
from harness.writes import TAGS

SHARDS = 2
SLOTS_PER_MOVE = 3
# So that a busy machine adds no failover to those that the soak makes.
NODE_TIMEOUT_MS = 30_000
# A second failover of a master within two node timeouts gets no votes.
VOTE_SECONDS = 3
LOST_WRITE_SECONDS = 5


class Pair:
    """keyferry knows only the relay, which follows the master as a virtual address would."""

    clustered = False

    def __init__(self, lab: Lab, side: str) -> None:
        self.master = lab.server(side)
        self.replica = lab.replica(self.master)
        self.nodes = [self.master, self.replica]
        self.relay = lab.relay(self.master)
        self.version = self.master.version

    @property
    def address(self) -> str:
        return self.relay.address

    def masters(self) -> list[Server]:
        return [self.master]

    def failover(self, lose_writes: bool) -> None:
        old, new = self.master, self.replica
        new.wait_linked()
        if lose_writes:
            new.promote()
            # A target gets no write while keyferry's disk is full, and then has none to lose.
            offset, give_up = old.offset(), time.monotonic() + LOST_WRITE_SECONDS
            wait_until(lambda: old.offset() > offset or time.monotonic() > give_up)
        old.kill()
        new.promote()
        self.master, self.replica = new, old
        self.relay.repoint(new.port)
        old.start(slaveof=new.host_port.replace(":", " "))


class Side:
    def __init__(self, lab: Lab, name: str, clustered: bool, chance: random.Random) -> None:
        self.name = name
        self._random = chance
        self.where: Pair | Cluster = (
            lab.cluster(name, SHARDS, replicas=1, cluster_node_timeout=NODE_TIMEOUT_MS)
            if clustered
            else Pair(lab, name)
        )
        self.relay: Optional[Relay] = self.where.relay if isinstance(self.where, Pair) else None

    def any_master(self) -> Server:
        return self._random.choice(self.where.masters())

    def owner(self, key: str) -> Server:
        return self.where.owner(key) if isinstance(self.where, Cluster) else self.where.master

    def cut(self) -> None:
        if self.relay:
            self.relay.cut()
            return
        master = self.any_master()
        master.pipeline(["CLIENT", "KILL", "TYPE", kind] for kind in ("slave", "normal"))
        master.drop_clients()

    def restart(self, master: Server) -> None:
        """It comes back with what it last saved."""
        master.settings.pop("slaveof", None)
        master.restart()
        if isinstance(self.where, Cluster):
            self.where.wait_healthy()

    def failover(self, crash: bool) -> None:
        if isinstance(self.where, Pair):
            self.where.failover(lose_writes=crash)
            return
        master = self.any_master()
        self.where.replica_of(master).wait_linked()
        self.where.failover(master, crash, VOTE_SECONDS)
        if crash:
            master.start()
            wait_until(lambda: "master_port" in master.info(), "the old master to step down")
            self.where.wait_healthy()

    def move_slots(self) -> None:
        assert isinstance(self.where, Cluster)
        tags = self._random.sample(range(TAGS), SLOTS_PER_MOVE)
        self.where.move_slots((key_slot(f"{{{tag}}}") for tag in tags), self.any_master())


class _Unbiased:
    """A server whose held deadlines read as real ones."""

    BIASES = {"PEXPIRETIME": HOLD_BIAS, "PTTL": HOLD_BIAS, "HPEXPIRETIME": FIELD_HOLD_BIAS}

    def __init__(self, server: Server) -> None:
        self._server = server

    def __getattr__(self, name: str) -> Any:
        return getattr(self._server, name)

    def _real(self, command: Command, reply: Any) -> Any:
        if command[0] not in self.BIASES:
            return reply
        if isinstance(reply, list):
            return [self._real(command, each) for each in reply]
        # One that should be held and is not comes out negative, and so differs.
        return reply - self.BIASES[command[0]] if reply >= 0 else reply

    def call(self, *words: Any, db: int = 0) -> Any:
        return self.pipeline([words], db)[0]

    def pipeline(self, commands: Iterable[Command], db: int = 0) -> list[Any]:
        commands = list(commands)
        return list(map(self._real, commands, self._server.pipeline(commands, db)))

    def transaction(self, *commands: Command, db: int = 0) -> list[Any]:
        return list(map(self._real, commands, self._server.transaction(*commands, db=db)))


class AsIfReleased:
    """A target of `--expiry hold`, for comparing before the cutover."""

    def __init__(self, target: Deployment) -> None:
        self._target = target
        self.version, self.clustered = target.version, target.clustered
        self.address = target.address

    def masters(self) -> list[Server]:
        return [cast(Server, _Unbiased(master)) for master in self._target.masters()]
