"""Seeded random writes over every data type, limited to what a server version knows."""

import random
from typing import Any, Callable, Sequence

from .client import Command
from .server import Version

KINDS = ("string", "counter", "list", "set", "hash", "zset", "hll", "stream")
TAGS = 24  # Keys that share a tag share a cluster slot.
HOUR_MS = 3600 * 1000
SHORT_TTL_MS = (20, 900)
# Beyond the sizes at which a server gives up its compact encodings.
LARGE_COLLECTION = 600
LONG_VALUE_BYTES = 300
# Redis 8 and Valkey 9 each have some of these. What they write, an older target can hold.
NEWER_COMMANDS = ("msetex", "delex", "delifeq", "increx", "hsetex", "hgetdel", "xdelex")
NEVER = (99,)

COUNT_AND_EXPIRE = (
    "local n = redis.call('incr', KEYS[1]) redis.call('rpush', KEYS[2], n) "
    "redis.call('ltrim', KEYS[2], -20, -1) return redis.call('pexpire', KEYS[1], ARGV[1])"
)


class Writes:
    """A key's name says its type, so that few commands fail. Each step is a list of commands."""

    def __init__(
        self, seed: int, version: Version, keys: int, one_slot: bool, short_ttls: bool
    ) -> None:
        self.random = random.Random(seed)
        self._version = version
        self._keys_per_kind = max(2, keys // len(KINDS))
        self._one_slot = one_slot
        self._short_ttls = short_ttls
        self._tag = 0
        self.newer: set[str] = set()  # Those of NEWER_COMMANDS that the source has.

    def step(self, other_dbs: Sequence[int] = ()) -> tuple[str, list[Command]]:
        """A hash tag, and one command or one transaction. With `one_slot`, all keys have the tag."""
        self._tag = self.random.randrange(min(TAGS, self._keys_per_kind))
        roll = self.random.random()
        if roll < 0.08:
            body = [self._command(other_dbs) for _ in range(self.random.randint(2, 5))]
            return f"{{{self._tag}}}", [["MULTI"], *body, ["EXEC"]]
        return f"{{{self._tag}}}", [self._command(other_dbs)]

    def create(self, index: int) -> tuple[str, list[Command]]:
        """The commands that make the data set's `index`th key."""
        kinds = [kind for kind in KINDS if self._knows(kind)]
        kind, number = kinds[index % len(kinds)], index // len(kinds)
        key = self._name(kind, number)
        size = LARGE_COLLECTION if number % 40 == 1 else self.random.randint(1, 8)
        members = [self._value() if number % 2 else n for n in range(size)]
        commands = self._creation(kind, key, members)
        if self.random.random() < 0.3:
            commands.append(["PEXPIRE", key, self._ttl_ms()])
        return key, commands

    def _creation(self, kind: str, key: str, members: list[Any]) -> list[Command]:
        if kind == "stream":
            adds: list[Command] = [["XADD", key, "*", "f", member] for member in members]
            group = ["XGROUP", "CREATE", key, "group", 0]
            return [
                *adds,
                group,
                ["XREADGROUP", "GROUP", "group", "one", "COUNT", 2, "STREAMS", key, ">"],
            ]
        makers: dict[str, Callable[[], Command]] = {
            "string": lambda: ["SET", key, self._value()],
            "counter": lambda: ["SET", key, self.random.randrange(-(2**40), 2**40)],
            "list": lambda: ["RPUSH", key, *members],
            "set": lambda: ["SADD", key, *members],
            "hash": lambda: ["HMSET", key, *(w for m in members for w in (m, self._value()))],
            "zset": lambda: ["ZADD", key, *(w for m in members for w in (self._score(), m))],
            "hll": lambda: ["PFADD", key, *members],
        }
        return [makers[kind]()]

    def _knows(self, kind: str) -> bool:
        return self._version >= {"hll": (2, 8, 9), "stream": (5, 0)}.get(kind, (2, 6))

    def _with(self, command: str, since: Version = ()) -> Version:
        return since if command in self.newer else NEVER

    @staticmethod
    def _name(kind: str, number: int) -> str:
        return f"{kind}:{{{number % TAGS}}}:{number}"

    def _key(self, kind: str) -> str:
        if self._one_slot:
            return self._name(kind, self.random.randrange(self._tag, self._keys_per_kind, TAGS))
        return self._name(kind, self.random.randrange(self._keys_per_kind))

    def _value(self) -> Any:
        roll = self.random.random()
        if roll < 0.3:
            return self.random.randrange(-(10 ** self.random.randint(1, 18)), 1000)
        if roll < 0.35:
            return self.random.randbytes(3) * (LONG_VALUE_BYTES // 3)
        return self.random.randbytes(self.random.randrange(24))

    def _score(self) -> float:
        return self.random.choice([self.random.randint(-9, 9), self.random.uniform(-1e6, 1e6)])

    def _ttl_ms(self) -> int:
        if self._short_ttls and self.random.random() < 0.7:
            return self.random.randint(*SHORT_TTL_MS)
        return self.random.randint(HOUR_MS, 48 * HOUR_MS)

    def _command(self, other_dbs: Sequence[int]) -> Command:
        kind = self.random.choice([kind for kind in KINDS if self._knows(kind)])
        key, other = self._key(kind), self._key(kind)
        if self.random.random() < (0.45 if self._short_ttls else 0.2):
            choices = self._any_type(key, other, other_dbs)
        else:
            choices = getattr(self, f"_{kind}")(key, other, self.random.randrange(12))
        known = [command for since, command in choices if self._version >= since]
        return self.random.choice(known)

    # Each of the following lists commands, with the first version that has them.

    def _any_type(self, key: str, other: str, dbs: Sequence[int]) -> list[tuple[Version, Command]]:
        ttl = self._ttl_ms()
        choices: list[tuple[Version, Command]] = [
            ((), ["PEXPIRE", key, ttl]),
            ((), ["pexpire", key, ttl]),
            ((), ["EXPIRE", key, ttl // 1000 + 1]),
            ((), ["PEXPIREAT", key, 4102444800000 + ttl]),
            ((), ["PERSIST", key]),
            ((), ["DEL", key, other]),
            ((4, 0), ["UNLINK", key]),
            ((7, 0), ["PEXPIRE", key, ttl, self.random.choice(["NX", "XX", "GT", "LT"])]),
        ]
        if key != other:
            choices += [
                ((), ["RENAME", key, other]),
                ((), ["RENAMENX", key, other]),
                ((6, 2), ["COPY", key, other, "REPLACE"]),
            ]
        if dbs:
            choices.append(((3, 2), ["MOVE", key, self.random.choice(dbs)]))
        return choices

    def _string(self, key: str, other: str, n: int) -> list[tuple[Version, Command]]:
        value, ttl = self._value(), self._ttl_ms()
        return [
            ((), ["SET", key, value]),
            ((), ["SET", key, value, "PX", ttl]),
            ((), ["SET", key, value, "NX", "EX", ttl // 1000 + 1]),
            ((), ["SETEX", key, ttl // 1000 + 1, value]),
            ((), ["PSETEX", key, ttl, value]),
            ((), ["SETNX", key, value]),
            ((), ["GETSET", key, value]),
            ((), ["APPEND", key, value]),
            ((), ["SETRANGE", key, n, "range"]),
            ((), ["SETBIT", key, n * 9, n % 2]),
            ((), ["MSET", key, value, other, n]),
            ((), ["MSETNX", key, value, other, n]),
            ((), ["BITOP", "XOR", key, key, other]),
            ((6, 0), ["SET", key, value, "KEEPTTL"]),
            ((6, 2), ["GETEX", key, "PX", ttl]),
            ((6, 2), ["GETDEL", key]),
            (self._with("msetex"), ["MSETEX", 2, key, n % 2, other, value, "PX", ttl]),
            (self._with("msetex", (6, 0)), ["MSETEX", 2, key, n % 2, other, n, "XX", "KEEPTTL"]),
            (self._with("msetex"), ["SET", key, value, "IFEQ", n % 2]),
            (self._with("delex"), ["DELEX", key]),
            (self._with("delifeq"), ["DELIFEQ", key, n % 2]),
            ((8, 2), ["BITOP", "DIFF", key, key, other]),
        ]

    def _counter(self, key: str, other: str, n: int) -> list[tuple[Version, Command]]:
        return [
            ((), ["INCR", key]),
            ((), ["INCRBY", key, n]),
            ((), ["DECR", other]),
            ((), ["EVAL", COUNT_AND_EXPIRE, 2, key, self._key("list"), self._ttl_ms()]),
            ((), ["INCRBYFLOAT", f"float:{key}", n / 4]),
            (self._with("increx"), ["INCREX", key, "BYINT", n, "PX", self._ttl_ms()]),
            # Always the same vector for an element: Redis 8.8.0 does not replicate a change of one.
            ((8, 4), ["VADD", f"vectors:{key}", "VALUES", 2, n, 3.5 - n, n]),
            ((8, 4), ["VSETATTR", f"vectors:{key}", n, f'{{"n":{n}}}']),
            ((8, 4), ["VREM", f"vectors:{key}", n]),
        ]

    def _list(self, key: str, other: str, n: int) -> list[tuple[Version, Command]]:
        return [
            ((), ["RPUSH", key, self._value(), n]),
            ((), ["LPUSH", key, self._value()]),
            ((), ["LPOP", key]),
            ((), ["LREM", key, 1, n]),
            ((), ["LTRIM", key, 0, 50 + n]),
            ((), ["RPOPLPUSH", key, other]),
            ((6, 2), ["LMOVE", key, other, "LEFT", "RIGHT"]),
            ((7, 0), ["LMPOP", 2, key, other, "RIGHT", "COUNT", 2]),
            ((8, 8), ["ARSET", f"array:{key}", n**5, self._value(), self._score()]),
            ((8, 8), ["ARMSET", f"array:{key}", n, self._value(), n**9, n]),
            ((8, 8), ["ARINSERT", f"array:{key}", self._value()]),
            ((8, 8), ["ARSEEK", f"array:{key}", n]),
            ((8, 8), ["ARDEL", f"array:{key}", n]),
            ((8, 8), ["ARDELRANGE", f"array:{key}", n, n**5]),
            ((8, 8), ["ARRING", f"ring:{key}", 3 + n, self._value(), n]),
        ]

    def _set(self, key: str, other: str, n: int) -> list[tuple[Version, Command]]:
        return [
            ((), ["SADD", key, n, n + 1]),
            ((), ["SADD", key, self._value()]),
            ((), ["SREM", key, n]),
            ((), ["SPOP", key]),
            ((), ["SMOVE", key, other, n]),
            ((), ["SUNIONSTORE", key, key, other]),
            ((), ["SDIFFSTORE", key, other, self._key("set")]),
        ]

    def _hash(self, key: str, _: str, n: int) -> list[tuple[Version, Command]]:
        ttl, both = self._ttl_ms(), ["FIELDS", 2, n, "count"]
        return [
            ((), ["HSET", key, n, self._value()]),
            ((), ["HMSET", key, n, self._value(), self._value(), n]),
            ((), ["HSETNX", key, n, "first"]),
            ((), ["HINCRBY", key, "count", n]),
            ((), ["HINCRBYFLOAT", key, "float", n / 4]),
            ((), ["HDEL", key, n]),
            ((7, 4), ["HPEXPIRE", key, ttl, *both]),
            ((7, 4), ["HPEXPIRE", key, ttl, self.random.choice(["NX", "XX", "GT", "LT"]), *both]),
            (self._with("hsetex", (7, 4)), ["HSETEX", key, "PX", ttl, "FIELDS", 1, n, ttl]),
            (self._with("hsetex"), ["HSETEX", key, "FXX", "KEEPTTL", "FIELDS", 1, n, ttl]),
            (self._with("hsetex", (7, 4)), ["HGETEX", key, "PX", ttl, *both]),
            (self._with("hgetdel"), ["HGETDEL", key, *both]),
            ((7, 4), ["HPERSIST", key, "FIELDS", 1, n]),
        ]

    def _zset(self, key: str, other: str, n: int) -> list[tuple[Version, Command]]:
        return [
            ((), ["ZADD", key, self._score(), n]),
            ((), ["ZADD", key, self._score(), self._value()]),
            ((), ["ZINCRBY", key, self._score(), n]),
            ((), ["ZREM", key, n]),
            ((), ["ZUNIONSTORE", key, 2, key, other, "AGGREGATE", "MAX"]),
            ((5, 0), ["ZPOPMIN", key]),
            # 6.2.6 crashes on it if the first member is long.
            ((6, 2, 7), ["ZRANGESTORE", key, other, 0, n]),
        ]

    def _hll(self, key: str, _: str, n: int) -> list[tuple[Version, Command]]:
        return [((), ["PFADD", key, n, self._value()])]

    def _stream(self, key: str, _: str, n: int) -> list[tuple[Version, Command]]:
        reader = ["GROUP", "group", f"reader-{n % 3}"]
        return [
            ((), ["XADD", key, "*", "f", self._value()]),
            ((), ["XADD", key, "MAXLEN", "~", 200, "*", "n", n, "f", self._value()]),
            ((), ["XGROUP", "CREATE", key, "group", 0, "MKSTREAM"]),
            ((), ["XREADGROUP", *reader, "COUNT", 2, "STREAMS", key, ">"]),
            (self._with("xdelex"), ["XTRIM", key, "MAXLEN", 100 + n, "ACKED"]),
            ((8, 6, 2), ["XADD", key, "IDMP", "producer", n, "*", "f", n]),
            ((8, 6, 2), ["XADD", key, "IDMPAUTO", "producer", "*", "f", n]),
        ]
