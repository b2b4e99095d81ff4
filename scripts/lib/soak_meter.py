"""What keyferry costs the source: its slowest command there, and the bytes that it reads."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import redis

from harness import Server
from harness.client import Unreachable
from harness.ports import HOST
from soak_load import write_commands
from soak_sides import Side

SLOWLOG_ENTRIES = 10_000
SLOWLOG = {"slowlog-log-slower-than": 200, "slowlog-max-len": SLOWLOG_ENTRIES}
# The source's own nodes send these, and writes, to each other over connections with no name.
BETWEEN_NODES = {"PSYNC", "SYNC", "REPLCONF", "PUBLISH", "SPUBLISH"}
OWN_NAME = "soak"


def naming_own_connections() -> AbstractContextManager[Any]:
    """The slow log tells our commands from keyferry's only by the name of the connection."""
    return patch("redis.Connection", partial(redis.Connection, client_name=OWN_NAME))


@dataclass(frozen=True)
class Cost:
    bytes_read: int = 0
    slowest: tuple[int, str] = (0, "")  # Microseconds, and the command.

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.bytes_read + other.bytes_read, max(self.slowest, other.slowest))

    def __str__(self) -> str:
        micros, command = self.slowest
        slowest = f"slowest command {micros / 1000:.1f} ms ({command})"
        return f"{self.bytes_read / 2**20:.1f} MiB read, {slowest if micros else 'no slow command'}"


class SourceMeter:
    """Works within `naming_own_connections`."""

    def __init__(self, source: Side) -> None:
        self._source = source
        self._not_keyferrys = write_commands(source.where.masters()[0]) | BETWEEN_NODES
        self._counters: dict[object, int] = {}
        for node in source.where.nodes:
            node.settings.update(SLOWLOG)  # For its restarts.
            node.configure(**SLOWLOG)

    def take(self) -> Cost:
        """The cost since the last call. A server that has crashed meanwhile has lost its part."""
        relay = self._source.relay
        cost = Cost(self._growth(relay, relay.replied_bytes) if relay else 0)
        for node in self._source.where.nodes:
            with suppress(*Unreachable):
                cost += self._take_from(node)
        return cost

    def _take_from(self, node: Server) -> Cost:
        info = node.info()
        sent = self._growth(info["run_id"], info["total_net_output_bytes"])
        entries, _ = node.pipeline([["SLOWLOG", "GET", SLOWLOG_ENTRIES], ["SLOWLOG", "RESET"]])
        if info["role"] != "master":
            return Cost()
        slow = [
            (micros, b" ".join(words[:2]).decode(errors="replace")[:60])
            for _, _, micros, words, address, name in entries
            # What a script calls has no address before Redis 7.0.
            if name.decode() != OWN_NAME and address.decode().startswith(HOST)
            if words[0].decode().upper() not in self._not_keyferrys
        ]
        # A cluster is behind no relay, so all that its masters send has to stand in.
        return Cost(0 if self._source.relay else sent, max(slow, default=(0, "")))

    def _growth(self, counter: object, value: int) -> int:
        before, self._counters[counter] = self._counters.get(counter, 0), value
        return value - before
