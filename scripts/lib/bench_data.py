"""The data and the writes that the benchmark uses, and a comparison that suits their size."""

import hashlib
import subprocess

from harness import Server
from harness.server import Deployment

KEYS_PER_SCRIPT = 100_000

# Lua, in which `n` is the key's number and `text(bytes, n)` a value that does not compress.
PRELUDE = """
local function text(bytes, n)
  local parts = {}
  for part = 1, math.ceil(bytes / 40) do parts[part] = redis.sha1hex(n .. ':' .. part) end
  return string.sub(table.concat(parts), 1, bytes)
end
"""
STRING = "redis.call('set', 'key:' .. n, text(64, n))"
STRING_WITH_TTL = "redis.call('set', 'key:' .. n, text(64, n), 'ex', 86400 + n % 86400)"
LARGE_STRING = "redis.call('set', 'key:' .. n, string.rep(text(16384, n), 16))"
HASH = """
local words, value = {}, text(160, n)
for f = 1, 10 do words[2*f-1] = 'field:' .. f; words[2*f] = string.sub(value, 16*f-15, 16*f) end
redis.call('hset', 'hash:' .. n, unpack(words))
"""
MIXED = """
local key, kind, value = 'bulk:' .. n, n % 10, text(40, n)
redis.call('select', n % 3)
if kind < 5 then redis.call('set', key, value)
elseif kind == 5 then redis.call('rpush', key, value, n, 'x')
elseif kind == 6 then redis.call('sadd', key, value, n, 'x')
elseif kind == 7 then redis.call('hset', key, 'text', value, 'number', n)
elseif kind == 8 then redis.call('zadd', key, n / 7, value, n, 'x')
elseif n % 1000 == 9 then redis.call('xadd', key, '*', 'f', value)
else redis.call('pfadd', key, value) end
if n % 7 < 2 then redis.call('expire', key, 86400 + n % 86400) end
"""

# Command lines for redis-benchmark, which are sent in turns so that the stream mixes them.
VALUE = "v" * 64
PLAIN_WRITES = [
    f"SET key:__rand_int__ {VALUE}",
    "INCR counter:__rand_int__",
    "HSET hash:__rand_int__ field __rand_int__",
    "LPUSH list:__rand_int__ __rand_int__",
]
TTL_WRITES = [f"SET key:__rand_int__ {VALUE} EX 86400", "EXPIRE key:__rand_int__ 90000"]
KEYS_PER_KIND_WRITTEN = 100_000


def fill(server: Server, recipe: str, count: int) -> None:
    script = f"{PRELUDE} for n = tonumber(ARGV[1]), tonumber(ARGV[2]) do {recipe} end"
    client = server.connect(timeout=600)
    for start in range(0, count, KEYS_PER_SCRIPT):
        client.call("EVAL", script, 0, start, min(count, start + KEYS_PER_SCRIPT) - 1)


def write(server: Server, lines: list[str], count: int) -> None:
    """About `count` commands in all, from one writer for each line at the same time."""
    each = count // len(lines)
    flags = f"-p {server.port} -q -c 1 -P 16 -n {each} -r {min(each, KEYS_PER_KIND_WRITTEN)}"
    writers = [
        subprocess.Popen(
            ["redis-benchmark", *flags.split(), *line.split()], stdout=subprocess.DEVNULL
        )
        for line in lines
    ]
    assert [writer.wait() for writer in writers] == [0] * len(lines), "redis-benchmark failed"


# One step of a SCAN, with each key's deadline. Lua's numbers hold a real deadline exactly.
SCAN_STEP = """
local found = redis.call('scan', ARGV[1], 'count', 5000)
local deadlines = {}
for i, key in ipairs(found[2]) do deadlines[i] = redis.call('pexpiretime', key) end
return {found[1], found[2], deadlines}
"""


def fingerprint(where: Deployment) -> tuple[int, int]:
    """The number of keys, and a sum over their databases, names, values and exact deadlines.

    Unlike the tests' comparison it names no key, but its memory stays flat.
    """
    count = total = 0
    for server in where.masters():
        for db in server.key_counts():
            cursor = None
            while cursor != b"0":
                cursor, keys, deadlines = server.call("EVAL", SCAN_STEP, 0, cursor or 0, db=db)
                digests = server.call("DEBUG", "DIGEST-VALUE", *keys, db=db)
                for key, digest, deadline in zip(keys, digests, deadlines, strict=True):
                    line = b"%d %d %b %b" % (db, deadline, digest, key)
                    total += int.from_bytes(hashlib.sha1(line).digest(), "big")
                count += len(keys)
    return count, total
