"""A real Redis Cluster that can fail over, move slots, grow and shrink."""

import binascii
import math
import time
from typing import Any, Callable, Iterable, Optional

import redis

from .client import Command, ReplyError, to_bytes
from .ports import HOST
from .server import Server, parse_info
from .waiting import wait_until

SLOTS = 16384
KEYS_PER_MIGRATE = 100


def key_slot(key: Any) -> int:
    name = to_bytes(key)
    tag, closed, _ = name.partition(b"{")[2].partition(b"}")
    return binascii.crc_hqx(tag if tag and closed else name, 0) % SLOTS


def _cluster(node: Server, *commands: Command, check: bool = True) -> list[Any]:
    """Subcommands of CLUSTER. Any replica may be loading a snapshot, and refuses them meanwhile."""

    def answered() -> Optional[list[list[Any]]]:
        try:
            return [node.pipeline((["CLUSTER", *each] for each in commands), check=check)]
        except redis.BusyLoadingError:
            return None

    return wait_until(answered, f"{node.name} to load its data")[0]


def node_id(node: Server) -> bytes:
    return bytes(_cluster(node, ["MYID"])[0])


def _slot_ranges(node: Server) -> list[tuple[int, int, int]]:
    """First slot, last slot and the master's port, as `node` sees them."""
    return sorted((each[0], each[1], each[2][1]) for each in _cluster(node, ["SLOTS"])[0])


def _roles(node: Server) -> list[tuple[bytes, bytes]]:
    """Each node's id and its master's, as `node` sees them."""
    lines = (line.split() for line in _cluster(node, ["NODES"])[0].splitlines())
    return sorted((line[0], line[3]) for line in lines if b"handshake" not in line[2])


def _outranks_all(node: Server, master: bytes) -> bool:
    """Whether `node` knows that `master` has a later epoch than every other master."""
    lines = (line.split() for line in _cluster(node, ["NODES"])[0].splitlines())
    epochs = {line[0]: int(line[6]) for line in lines if b"master" in line[2]}
    own = epochs.pop(master, -1)
    return own > max(epochs.values(), default=-1)


class Cluster:
    clustered = True

    def __init__(self, start_node: Callable[[], Server], shards: int, replicas: int) -> None:
        """Starts the masters. `form` then joins them, so several clusters can start at once."""
        self._start_node = start_node
        self._shards = shards
        self.nodes = [start_node() for _ in range(shards * (1 + replicas))]
        self.version = self.nodes[0].version
        for index, node in enumerate(self.nodes):
            node.call("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for index, node in enumerate(self.nodes[:shards]):
            slots = range(index * SLOTS // shards, (index + 1) * SLOTS // shards)
            node.call("CLUSTER", "ADDSLOTS", *slots)
        self._gossip()

    def form(self) -> None:
        self._wait_agreed()
        replicas = self.nodes[self._shards :]
        for index, replica in enumerate(replicas):
            replica.call("CLUSTER", "REPLICATE", node_id(self.nodes[index % self._shards]))
        for replica in replicas:
            replica.wait_linked()
        self.wait_healthy()

    def _live(self) -> list[Server]:
        return [node for node in self.nodes if node.running]

    def _gossip(self) -> None:
        # A MEET carries the sender's role and slots, sooner than the next ping would.
        live = self._live()
        for node in live:
            _cluster(node, *(["MEET", HOST, peer.port] for peer in live if peer is not node))

    def _agreed(self) -> bool:
        views = [(_slot_ranges(node), _roles(node)) for node in self._live()]
        return all(view == views[0] and len(view[1]) >= len(self.nodes) for view in views)

    def _wait_agreed(self) -> None:
        wait_until(self._agreed, "the nodes to agree on the cluster's shape", interval=0.05)

    def wait_healthy(self) -> None:
        def serving(node: Server) -> bool:
            return bool(parse_info(_cluster(node, ["INFO"])[0])["cluster_state"] == "ok")

        self._gossip()
        self._wait_agreed()
        wait_until(lambda: all(map(serving, self._live())), "cluster_state:ok", interval=0.05)

    @property
    def address(self) -> str:
        return self.nodes[0].address

    def node_at(self, port: int) -> Server:
        return next(node for node in self.nodes if node.port == port)

    def slot_ranges(self) -> list[tuple[int, int, Server]]:
        ranges = _slot_ranges(self._live()[0])
        return [(first, last, self.node_at(port)) for first, last, port in ranges]

    def masters(self) -> list[Server]:
        """Those that own slots, in the order of their first slot."""
        return list(dict.fromkeys(node for _, _, node in self.slot_ranges()))

    def slots_of(self, master: Server) -> list[int]:
        ranges = (range(a, b + 1) for a, b, node in self.slot_ranges() if node is master)
        return [slot for slots in ranges for slot in slots]

    def slot_owner(self, slot: int) -> Server:
        return next(node for first, last, node in self.slot_ranges() if first <= slot <= last)

    def owner(self, key: Any) -> Server:
        return self.slot_owner(key_slot(key))

    def replica_of(self, master: Server) -> Server:
        return next(n for n in self._live() if n.info().get("master_port") == master.port)

    def call(self, *words: Any, key: Optional[Any] = None, db: int = 0) -> Any:
        """Runs a command on the owner of `key`, which by default is its first argument."""
        assert db == 0
        try:
            return self.owner(words[1] if key is None else key).call(*words)
        except ReplyError as error:
            if not str(error).startswith(("MOVED ", "ASK ")):
                raise
            node = self.node_at(int(str(error).rsplit(":", 1)[1]))
            return node.pipeline([["ASKING"], words])[1]

    def keys(self, db: int = 0) -> list[bytes]:
        return sorted(key for master in self.masters() for key in master.keys(db))

    def full_syncs(self) -> int:
        return sum(node.full_syncs() for node in self._live())

    def failover(self, master: Server, crash: bool = False, vote: float = math.inf) -> Server:
        """Promotes the replica of `master` and returns it. With `crash`, kills `master` first.

        Otherwise it waits `vote` seconds to be elected, and then takes over without.
        """
        forced_from = time.monotonic() + (0 if crash else vote)
        replica = self.replica_of(master)
        if crash:
            replica.wait_streaming(master)
            master.kill()

        def promoted() -> bool:
            if replica.info("replication")["role"] == "master":
                return True
            forced = time.monotonic() >= forced_from
            # A replica refuses while its link to the master is being made again.
            _cluster(replica, ["FAILOVER", *(["TAKEOVER"] if forced else [])], check=False)
            return False

        wait_until(promoted, f"{replica.name} to take over", interval=0.5)
        self.wait_healthy()
        return replica

    def begin_move(self, slot: int, to: Server) -> Server:
        """Marks the slot as migrating, and returns its present owner."""
        owner = self.slot_owner(slot)
        to.call("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(owner))
        owner.call("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(to))
        return owner

    def move_keys(self, owner: Server, to: Server, keys: Iterable[Any]) -> None:
        owner.call("MIGRATE", HOST, to.port, "", 0, 10000, "KEYS", *keys)

    def _outrank_others(self, master: Server) -> None:
        """Otherwise a ping that a slot's old owner sent before a move can undo the move for good."""
        name = node_id(master)

        def known_to_all() -> bool:
            if all(_outranks_all(node, name) for node in self._live()):
                return True
            _cluster(master, ["BUMPEPOCH"])
            self._gossip()
            return False

        wait_until(known_to_all, f"{master.name} to have the latest epoch", interval=0.05)

    def finish_move(self, slot: int, owner: Server, to: Server) -> None:
        self._outrank_others(to)
        while keys := owner.call("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_MIGRATE):
            self.move_keys(owner, to, keys)
        command = ["SETSLOT", slot, "NODE", node_id(to)]
        _cluster(to, command)
        for node in dict.fromkeys([owner, *self._live()]):
            _cluster(node, command, check=False)  # Replicas refuse, and learn by gossip.

    def move_slots(self, slots: Iterable[int], to: Server) -> None:
        """Moves each slot with MIGRATE, as redis-cli does."""
        for slot in slots:
            if self.slot_owner(slot) is not to:
                self.finish_move(slot, self.begin_move(slot, to), to)
        self.wait_healthy()

    def begin_atomic_move(self, first: int, last: int, to: Server) -> None:
        """Has the servers themselves move a range of slots, as Redis 8.4 and Valkey 9.0 can."""
        if to.knows("cluster|migrateslots"):
            words = ["SLOTSRANGE", first, last, "NODE", node_id(to)]
            self.slot_owner(first).call("CLUSTER", "MIGRATESLOTS", *words)
        else:
            to.needs_command("cluster|migration")
            to.call("CLUSTER", "MIGRATION", "IMPORT", first, last)

    def cancel_atomic_move(self, owner: Server, to: Server) -> None:
        if to.knows("cluster|migrateslots"):
            owner.call("CLUSTER", "CANCELSLOTMIGRATIONS")
        else:
            to.call("CLUSTER", "MIGRATION", "CANCEL", "ALL")

    def move_atomically(self, first: int, last: int, to: Server) -> None:
        self.begin_atomic_move(first, last, to)
        wait_until(lambda: self.slot_owner(first) is to, "the slots to move")
        self.wait_healthy()

    def add_shard(self) -> Server:
        """A new master, with no slots yet."""
        self.nodes.append(self._start_node())
        self.wait_healthy()
        return self.nodes[-1]

    def remove(self, node: Server) -> None:
        """Takes away a node that owns no slots."""
        gone = node_id(node)
        node.kill()
        self.nodes.remove(node)
        for other in self._live():
            other.call("CLUSTER", "FORGET", gone)
