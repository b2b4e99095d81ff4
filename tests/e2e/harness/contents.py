"""Reads what a server holds, in a form that is the same on every version and encoding."""

from typing import Any, Optional, Sequence

from .client import Command, pairs
from .cluster import Cluster
from .server import Deployment, Server

PIPELINE_KEYS = 5000
DUMP_FOOTER_BYTES = 10  # The RDB version, and a checksum that covers it.
NO_DEADLINE = -1
NO_KEY = -2
LAST_INDEX = 2**64 - 2
# What keyferry adds to a deadline that it holds.
HOLD_BIAS = 2**62
FIELD_HOLD_BIAS = 2**45


def _each(server: Server, db: int, commands: Sequence[Command]) -> list[Any]:
    starts = range(0, len(commands), PIPELINE_KEYS)
    return [r for at in starts for r in server.pipeline(commands[at : at + PIPELINE_KEYS], db)]


def _milliseconds(time: Sequence[bytes]) -> int:
    return int(time[0]) * 1000 + int(time[1]) // 1000


def _deadline_from_ttl(server: Server, db: int, key: bytes) -> int:
    """Exact, because it asks until the clock has not ticked during the question."""
    while True:
        before, ttl, after = server.transaction(["TIME"], ["PTTL", key], ["TIME"], db=db)
        if ttl < 0:
            return int(ttl)
        if _milliseconds(before) == _milliseconds(after):
            return int(ttl) + _milliseconds(before)


def deadlines(server: Server, db: int, keys: Sequence[bytes]) -> list[int]:
    if server.version >= (7, 0):
        return _each(server, db, [["PEXPIRETIME", key] for key in keys])
    ttls = _each(server, db, [["PTTL", key] for key in keys])
    return [ttl if ttl < 0 else _deadline_from_ttl(server, db, key) for key, ttl in zip(keys, ttls)]


def _holder(where: Deployment, key: Any) -> Server:
    return where.owner(key) if isinstance(where, Cluster) else where.masters()[0]


def deadline(where: Deployment, key: Any, db: int = 0) -> int:
    """As PEXPIRETIME gives it, on any version."""
    return deadlines(_holder(where, key), db, [key])[0]


def digests(server: Server, db: int, keys: Sequence[bytes]) -> list[bytes]:
    starts = range(0, len(keys), PIPELINE_KEYS)
    commands = (["DEBUG", "DIGEST-VALUE", *keys[at : at + PIPELINE_KEYS]] for at in starts)
    return [digest for command in commands for digest in server.call(*command, db=db)]


def types(server: Server, db: int, keys: Sequence[bytes]) -> list[str]:
    return [kind.decode() for kind in _each(server, db, [["TYPE", key] for key in keys])]


def _read_command(kind: str, key: bytes) -> Command:
    commands: dict[str, Command] = {
        "none": ["GET", key],
        "string": ["GET", key],
        "list": ["LRANGE", key, 0, -1],
        "set": ["SMEMBERS", key],
        "hash": ["HGETALL", key],
        "zset": ["ZRANGE", key, 0, -1, "WITHSCORES"],
        "stream": ["XRANGE", key, "-", "+"],
        "array": ["ARSCAN", key, 0, LAST_INDEX],
        "vectorset": ["VRANGE", key, "-", "+"],
    }
    return commands.get(kind, ["DUMP", key])


def _normal(kind: str, reply: Any) -> Any:
    if kind == "set":
        return sorted(reply)
    if kind == "hash":
        return pairs(reply)
    if kind == "zset":
        return {member: float(score) for member, score in pairs(reply).items()}
    if kind not in ("none", "string", "list", "stream", "array", "vectorset"):
        return reply[:-DUMP_FOOTER_BYTES]  # A module's value.
    return reply


def values(server: Server, db: int, keys: Sequence[bytes], kinds: Sequence[str]) -> list[Any]:
    replies = _each(server, db, [_read_command(kind, key) for kind, key in zip(kinds, keys)])
    return [_normal(kind, reply) for kind, reply in zip(kinds, replies)]


def read_value(where: Deployment, key: Any, db: int = 0) -> Any:
    """Bytes, a list, a sorted list for a set, or a dict for a hash or sorted set."""
    server = _holder(where, key)
    return values(server, db, [key], types(server, db, [key]))[0]


def stream_groups(server: Server, db: int, key: bytes) -> dict[bytes, Any]:
    """For each group, its last delivered id and its pending [id, consumer, deliveries]."""
    groups = {}
    for group in map(pairs, server.call("XINFO", "GROUPS", key, db=db)):
        pending = server.call("XPENDING", key, group[b"name"], "-", "+", 2**31, db=db)
        entries = [[entry, consumer, count] for entry, consumer, _, count in pending or []]
        groups[group[b"name"]] = (group[b"last-delivered-id"], entries)
    return groups


def _field_deadlines(server: Server, db: int, key: bytes) -> Optional[dict[bytes, int]]:
    fields = server.call("HKEYS", key, db=db)
    if not fields:
        return None
    times = server.call("HPEXPIRETIME", key, "FIELDS", len(fields), *fields, db=db)
    return {field: time for field, time in zip(fields, times) if time != NO_DEADLINE} or None


def beyond_value(server: Server, db: int, key: bytes, kind: str) -> Any:
    """What a digest leaves out: a stream's last id and groups, hash-field deadlines, and so on."""
    if kind == "array":
        return server.call("ARNEXT", key, db=db)
    if kind == "vectorset":
        names = server.call("VRANGE", key, "-", "+", db=db)
        vectors = _each(server, db, [["VEMB", key, name, "RAW"] for name in names])
        return vectors, _each(server, db, [["VGETATTR", key, name] for name in names])
    if kind == "stream":
        last_id = pairs(server.call("XINFO", "STREAM", key, db=db))[b"last-generated-id"]
        return last_id, stream_groups(server, db, key)
    if kind == "hash" and server.version >= (7, 4):
        return _field_deadlines(server, db, key)
    return None
