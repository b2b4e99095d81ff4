"""The data and the writes that the benchmark uses, and a comparison that suits their size."""

import hashlib
import subprocess
from pathlib import Path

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


# One step of a SCAN over strings with deadlines, and the commands that would make them.
COMMANDS_STEP = r"""
local found, parts = redis.call('scan', ARGV[1], 'count', 5000), {}
for _, key in ipairs(found[2]) do
  local deadline = string.format('%.0f', redis.call('pexpiretime', key))
  parts[#parts + 1] = '*5\r\n'
  for _, word in ipairs({'SET', key, redis.call('get', key), 'PXAT', deadline}) do
    parts[#parts + 1] = '$' .. #word .. '\r\n' .. word .. '\r\n'
  end
end
return {found[1], table.concat(parts)}
"""


def save_as_commands(server: Server, path: Path) -> None:
    """Every key must be a string with a deadline."""
    with path.open("wb") as file:
        cursor = None
        while cursor != b"0":
            cursor, commands = server.call("EVAL", COMMANDS_STEP, 0, cursor or 0)
            file.write(commands)


# One step of a SCAN, and a sum over its keys' names and deadlines. Lua's numbers hold both a real
# deadline and this sum exactly.
DEADLINES_STEP = """
local found, sum = redis.call('scan', ARGV[1], 'count', 5000), 0
for _, key in ipairs(found[2]) do
  local line = string.format('%.0f ', redis.call('pexpiretime', key)) .. key
  sum = sum + tonumber(string.sub(redis.sha1hex(line), 1, 9), 16)
end
return {found[1], sum}
"""
# DEBUG DIGEST is the XOR of this and the digests of the keys, where only database 0 holds any.
DB_0_DIGEST = int(hashlib.sha1(hashlib.sha1(bytes(4)).digest()).hexdigest(), 16)


def fingerprint(where: Deployment) -> tuple[int, int]:
    """The number of keys, and a digest of their databases, names, values and exact deadlines.

    Unlike the tests' comparison it names no key, but it is quick and its memory stays flat.
    """
    count = values = deadlines = 0
    for server in where.masters():
        counts = server.key_counts()
        count += sum(counts.values())
        values ^= int(server.call("DEBUG", "DIGEST"), 16) ^ (DB_0_DIGEST if counts else 0)
        keyspace = server.call("INFO", "keyspace")
        for db in counts:
            without_deadlines = f"db{db}:keys={counts[db]},expires=0,".encode() in keyspace
            cursor = b"0" if without_deadlines else None
            while cursor != b"0":
                cursor, part = server.call("EVAL", DEADLINES_STEP, 0, cursor or 0, db=db)
                deadlines += part * (db + 1)
    return count, values + deadlines
