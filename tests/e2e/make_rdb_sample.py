"""Has the server that KEYFERRY_SERVER names write a small dump with every encoding it knows.

Usage: make_rdb_sample.py NAME. Writes tests/data/rdb/NAME.rdb, and beside it NAME.json with what
the server itself says it holds. Bytes are written as Latin-1 characters.
"""

import json
import shutil
import sys
from pathlib import Path

from harness import Lab, contents

FOLDER = Path(__file__).resolve().parents[1] / "data" / "rdb"
FAR = 4102444800123
NUMBERS = [
    0,
    12,
    13,
    -1,
    127,
    128,
    -4096,
    4096,
    -32769,
    8388608,
    -(2**31) - 1,
    2**63 - 1,
    -(2**63),
]
SCORES = ["0.12345678901234566", "1e-12", "inf", "-inf", "3e-308", "-7", "1.7976931348623157e308"]
DOUBLES = ["1.5", "-0.0", "2.0", "0.0009765625", "0.000001", "9.5367431640625e-7", "1e+22"]
LONG = "long-" * 14  # Over the 64 bytes that a compact encoding takes.


def plain_commands():
    scored = [word for at, score in enumerate(SCORES) for word in (score, f"m{at}")]
    yield from (["SET", f"number:{n}", n] for n in (-128, 32767, -(2**31), 2**31))
    yield ["SET", "", ""]
    yield ["SET", b"\x00\xff\r\n", b"\xfe\x00"]
    yield ["SET", 1234, "007"]
    yield ["SET", LONG, LONG * 5]
    yield ["PEXPIREAT", LONG, FAR]
    yield ["RPUSH", "list:small", "", "a", *NUMBERS]
    yield ["RPUSH", "list:long", LONG * 4, "after", LONG, *range(20)]
    yield from (["SADD", f"set:{bits}", -(2 ** (bits - 1)), 5] for bits in (16, 32, 64))
    yield ["SADD", "set:small", "a", 1]
    yield ["SADD", "set:long", LONG, 1]
    yield ["ZADD", "zset:small", *scored]
    yield ["ZADD", "zset:long", *scored, 1, LONG]
    yield ["HMSET", "hash:small", "a", 1, 2, ""]
    yield ["HMSET", "hash:long", "a", LONG, 2, 3]


def stream_commands():
    yield from (["XADD", "stream", f"{n}-{9 - n}", "f", n] for n in range(1, 7))
    yield ["XADD", "stream", f"{2**64 - 1}-1", "other", "x", "other", LONG]
    yield ["XGROUP", "CREATE", "stream", "busy", "0"]
    yield ["XGROUP", "CREATE", "stream", "idle", "$"]
    yield ["XREADGROUP", "GROUP", "busy", "zoe", "COUNT", 2, "STREAMS", "stream", ">"]
    yield ["XREADGROUP", "GROUP", "busy", "al", "COUNT", 2, "STREAMS", "stream", ">"]
    yield ["XCLAIM", "stream", "busy", "zoe", 0, "4-5", "RETRYCOUNT", 300]
    yield ["XDEL", "stream", "2-7"]
    yield ["XGROUP", "CREATE", "stream:empty", "g", "$", "MKSTREAM"]


def newest_commands():
    yield ["XNACK", "stream", "busy", "FATAL", "IDS", 2, "3-6", "1-8"]
    yield ["ARSET", "array", 3, "", "short", LONG, *NUMBERS, *DOUBLES]
    yield ["ARSET", "array", contents.LAST_INDEX, "last"]
    yield ["ARRING", "array:ring", 2, "a", "b", "c"]
    yield ["VADD", "vectors", "REDUCE", 2, "VALUES", 3, 1, 2, 3, "plain"]
    yield ["VADD", "vectors", "REDUCE", 2, "VALUES", 3, 3, 2, 1, "marked", "SETATTR", "{}"]


def fill(server):
    server.pipeline(plain_commands())
    server.call("SET", "elsewhere", "x", db=9)
    if server.version >= (5, 0):
        server.configure(stream_node_max_entries=3)
        server.pipeline(stream_commands())
    if server.version >= (7, 0):
        server.call("DEBUG", "QUICKLIST-PACKED-THRESHOLD", 100)
        server.configure(list_max_listpack_size=2)
        server.call("RPUSH", "list:plain", "a", "b", "c", LONG * 2, "d")
        code = "#!lua name=lib\nredis.register_function('f', function() return 1 end)"
        server.call("FUNCTION", "LOAD", code)
    if server.version >= (7, 4):
        for key, value in ("expiring:small", "v"), ("expiring:long", LONG):
            server.call("HSET", key, "a", value, "b", 2, "c", 3)
            server.call("HPEXPIREAT", key, FAR, "FIELDS", 1, "a")
            server.call("HPEXPIREAT", key, FAR + 70000, "FIELDS", 1, "c")
    if server.version >= (8, 6):
        server.call("XADD", "stream:idempotent", "IDMP", "producer", "first", "*", "f", 1)
        server.call("XADD", "stream:idempotent", "IDMPAUTO", "other", "*", "f", 2)
    if server.version >= (8, 8):
        server.pipeline(newest_commands())


def describe(server, db, key):
    [kind] = contents.types(server, db, [key])
    value = contents.read_value(server, key, db)
    found = dict(db=db, key=key, type=kind, deadline_ms=contents.deadline(server, key, db))
    if kind == "zset":
        value = {member: repr(score) for member, score in value.items()}
    elif kind == "stream":
        groups = contents.stream_groups(server, db, key).items()
        groups = {name: dict(last_id=last, pending=pending) for name, (last, pending) in groups}
        value = dict(entries=value, groups=groups)
    elif kind == "array":
        value = {str(int(index)): element for index, element in value}
        found["next_index"] = contents.beyond_value(server, db, key, kind)
    elif kind == "vectorset":
        value = {name: server.call("VGETATTR", key, name) or "" for name in value}
    elif deadlines := contents.beyond_value(server, db, key, kind):
        found["field_deadlines_ms"] = deadlines
    return {**found, "value": value}


def as_text(value):
    if isinstance(value, dict):
        return {as_text(name): as_text(item) for name, item in value.items()}
    if isinstance(value, list):
        return [as_text(item) for item in value]
    return value.decode("latin-1") if isinstance(value, bytes) else value


def main(name):
    with Lab() as lab:
        server = lab.server()
        fill(server)
        server.call("SAVE")
        shutil.copy(server.dir / "dump.rdb", FOLDER / f"{name}.rdb")
        keys = [(db, key) for db in (0, 9) for key in sorted(server.call("KEYS", "*", db=db))]
        held = dict(
            keys=[describe(server, db, key) for db, key in keys],
            expired_keys=0,
            function_libraries=["lib"] if server.version >= (7, 0) else [],
        )
        (FOLDER / f"{name}.json").write_text(json.dumps(as_text(held)) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
