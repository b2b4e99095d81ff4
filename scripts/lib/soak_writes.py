"""The write commands that the tests' own load leaves out, and deadlines some seconds away."""

import hashlib
import time
from typing import Sequence

from harness.client import Command
from harness.server import Version
from harness.writes import Writes

Choices = list[tuple[Version, Command]]

# Long enough to be written as a real deadline at first, and held later.
MIDDLE_TTL_MS = (900, 3000)
MOVERS = ("RENAME", "RENAMENX", "MOVE", "COPY")
LIBRARY = "#!lua name=soak\nredis.register_function('add', function(k) %s end)"
ADD = "return redis.call('incrby', k[1], %d)"
APPEND_LENGTH = "return redis.call('rpush', KEYS[2], redis.call('strlen', KEYS[1]))"
RENAME = "return redis.call('append', KEYS[1], 'x') and redis.call('rename', KEYS[1], KEYS[2])"
APPEND_LENGTH_SHA = hashlib.sha1(APPEND_LENGTH.encode()).hexdigest()


class EveryWrite(Writes):
    payloads: Sequence[bytes] = ()  # Strings as DUMP gives them.

    def step(self, other_dbs: Sequence[int] = ()) -> tuple[str, list[Command]]:
        tag, commands = super().step(other_dbs)
        if self.random.random() < 0.03:
            known = [each for since, each in self._sequences() if self._version >= since]
            commands = self.random.choice(known)
        return tag, commands

    def _sequences(self) -> list[tuple[Version, list[Command]]]:
        """Commands that would block or fail without the one before them."""
        items, scores, log = self._key("list"), self._key("zset"), self._key("stream")
        push, add = ["RPUSH", items, self._value(), 1], ["ZADD", scores, 1, "a", 2, "b"]
        group = ["XGROUP", "CREATE", log, "group", 0, "MKSTREAM"]
        entry = ["XADD", log, "*", "f", 1]
        fields = self._key("hash")
        pin = [["HSET", fields, "pin", 1], ["HPEXPIRE", fields, self._ttl_ms(), "FIELDS", 1, "pin"]]
        return [
            ((7, 4), [["MULTI"], *pin, ["RENAME", fields, self._key("hash")], ["EXEC"]]),
            ((7, 4), [["MULTI"], *pin, ["COPY", fields, self._key("hash"), "REPLACE"], ["EXEC"]]),
            ((), [push, ["BLPOP", items, 1]]),
            ((), [push, ["BRPOP", items, 1]]),
            ((), [push, ["BRPOPLPUSH", items, self._key("list"), 1]]),
            ((6, 2), [push, ["BLMOVE", items, self._key("list"), "LEFT", "LEFT", 1]]),
            ((7, 0), [push, ["BLMPOP", 1, 1, items, "LEFT"]]),
            ((5, 0), [add, ["BZPOPMIN", scores, 1]]),
            ((5, 0), [add, ["BZPOPMAX", scores, 1]]),
            ((7, 0), [add, ["BZMPOP", 1, 1, scores, "MIN"]]),
            ((5, 0), [group, ["XGROUP", "DESTROY", log, "group"]]),
            ((5, 0), [["DEL", log], ["XADD", log, "1-1", "f", 1], ["XSETID", log, "5-5"], entry]),
            ((5, 0), [["DEL", log], ["XADD", log, "1-1", "f", 1], entry, group]),
            *(self._claims(log) if self._version < (7, 0) else []),
        ]

    @staticmethod
    def _claims(log: str) -> list[tuple[Version, list[Command]]]:
        """Of an entry that exists: before 7.0 a deleted one stays pending, and from 7.0 it goes."""
        pending: list[Command] = [
            ["DEL", log],
            ["XADD", log, "1-1", "f", 1],
            ["XGROUP", "CREATE", log, "group", 0],
            ["XREADGROUP", "GROUP", "group", "one", "STREAMS", log, ">"],
        ]
        return [
            ((5, 0), [*pending, ["XCLAIM", log, "group", "other", 0, "1-1"]]),
            ((6, 2), [*pending, ["XAUTOCLAIM", log, "group", "other", 0, 0]]),
        ]

    def _ttl_ms(self) -> int:
        if self.random.random() < 0.25:
            return self.random.randint(*MIDDLE_TTL_MS)
        return super()._ttl_ms()

    def _any_type(self, key: str, other: str, dbs: Sequence[int]) -> Choices:
        at = int(time.time() * 1000) + self._ttl_ms()
        choices: Choices = [
            ((), ["PEXPIREAT", key, at]),
            ((), ["EXPIREAT", key, at // 1000]),
            ((), ["PERSIST", key]),
        ]
        if dbs:
            choices.append(((6, 2), ["COPY", key, other, "DB", self.random.choice(dbs), "REPLACE"]))
        choices += super()._any_type(key, other, dbs)
        if self._version >= (7, 4) and key.startswith("hash:"):
            # Redis 7.4.1 sends a later expiry's HDEL under a freed name if a hash moves after its
            # last field deadline has gone. So hashes move only in `_sequences`, with one in place.
            return [each for each in choices if each[1][0] not in MOVERS]
        return choices

    def _string(self, key: str, other: str, n: int) -> Choices:
        payload, ttl = self.random.choice(self.payloads), self._ttl_ms()
        at = int(time.time() * 1000) + ttl
        return super()._string(key, other, n) + [
            ((3, 0), ["RESTORE", key, ttl * (n % 2), payload, "REPLACE"]),
            ((5, 0), ["RESTORE", key, at, payload, "REPLACE", "ABSTTL"]),
            ((3, 2), ["BITFIELD", key, "INCRBY", "u8", n, 7]),
            ((6, 2), ["SET", key, n, "XX", "GET", "PXAT", at]),
            ((6, 2), ["GETEX", key, "PERSIST"]),
            ((), ["EVAL", APPEND_LENGTH, 2, key, self._key("list")]),
            ((), ["EVALSHA", APPEND_LENGTH_SHA, 2, key, self._key("list")]),
            ((), ["EVAL", RENAME, 2, key, other]),
            ((), ["PUBLISH", key, n]),
            ((7, 0), ["SPUBLISH", key, n]),
        ]

    def _counter(self, key: str, other: str, n: int) -> Choices:
        return super()._counter(key, other, n) + [
            ((), ["DECRBY", key, n]),
            ((7, 0), ["FCALL", "add", 1, key]),
        ]

    def _list(self, key: str, other: str, n: int) -> Choices:
        choices: Choices = [
            ((), ["RPOP", key]),
            ((), ["LPUSHX", key, n]),
            ((), ["RPUSHX", key, n]),
            ((), ["LSET", key, 0, self._value()]),
            ((), ["LINSERT", key, "BEFORE", n, self._value()]),
            ((), ["SORT", self._key("set"), "LIMIT", 0, 20, "ALPHA", "STORE", key]),
        ]
        return super()._list(key, other, n) + choices

    def _set(self, key: str, other: str, n: int) -> Choices:
        return super()._set(key, other, n) + [
            ((), ["SINTERSTORE", key, key, other]),
            ((3, 2), ["SPOP", key, n]),
        ]

    def _hash(self, key: str, _: str, n: int) -> Choices:
        # Not "float": 7.4.1 replicates HINCRBYFLOAT as an HSET, which drops the field's deadline.
        ttl, fields = self._ttl_ms(), ["FIELDS", 2, n, "count"]
        at = int(time.time() * 1000) + ttl
        return super()._hash(key, _, n) + [
            ((7, 4), ["HEXPIRE", key, ttl // 1000 + 1, *fields]),
            ((7, 4), ["HEXPIREAT", key, at // 1000, *fields]),
            ((7, 4), ["HPEXPIREAT", key, at, self.random.choice(["NX", "GT", "LT"]), *fields]),
            ((7, 4), ["HPERSIST", key, *fields]),
        ]

    def _zset(self, key: str, other: str, n: int) -> Choices:
        places, near = f"geo:{key}", f"geo:{other}"
        return super()._zset(key, other, n) + [
            ((), ["ZINTERSTORE", key, 2, key, other, "AGGREGATE", "MIN"]),
            ((), ["ZREMRANGEBYRANK", key, 0, 0]),
            ((), ["ZREMRANGEBYSCORE", key, n, n + 1]),
            # Only defined where all scores are equal.
            ((2, 8, 9), ["ZADD", f"lex:{key}", 0, n]),
            ((2, 8, 9), ["ZREMRANGEBYLEX", f"lex:{key}", "-", f"[{n}"]),
            ((5, 0), ["ZPOPMAX", key]),
            ((6, 2), ["ZDIFFSTORE", key, 2, key, other]),
            ((7, 0), ["ZMPOP", 2, key, other, "MAX"]),
            ((3, 2), ["GEOADD", places, n, n, n, 0, 0, "origin"]),
            ((3, 2), ["GEORADIUS", places, 0, 0, 900, "km", "STORE", near]),
            ((3, 2), ["GEORADIUSBYMEMBER", places, "origin", 900, "km", "STORE", near]),
            ((6, 2), ["GEOSEARCHSTORE", near, places, "FROMLONLAT", 0, 0, "BYRADIUS", 900, "km"]),
        ]

    def _hll(self, key: str, other: str, n: int) -> Choices:
        return super()._hll(key, other, n) * 8 + [
            ((), ["PFMERGE", key, other]),
            # It stores its estimate in the value, and 5.0 estimates differently.
            ((5, 0), ["PFCOUNT", key]),
            ((), ["PFDEBUG", "TODENSE", key]),
        ]

    def _stream(self, key: str, _: str, n: int) -> Choices:
        reader = f"reader-{n % 3}"
        return super()._stream(key, _, n) * 3 + [
            ((), ["XACK", key, "group", "1-1"]),
            ((), ["XDEL", key, "1-1"]),
            ((7, 0), ["XCLAIM", key, "group", reader, 0, "1-1"]),
            (self._with("xdelex"), ["XDELEX", key, "ACKED", "IDS", 1, "1-1"]),
            (self._with("xdelex"), ["XACKDEL", key, "group", "DELREF", "IDS", 1, "1-1"]),
            ((8, 8), ["XNACK", key, "group", "FAIL", "IDS", 1, "1-1", "FORCE"]),
            ((8, 6, 2), ["XCFGSET", key, "IDMP-DURATION", 1 + n]),
            ((8, 6, 2), ["XIDMPRECORD", key, "by-hand", n, "1-1"]),
            ((), ["XTRIM", key, "MAXLEN", 5 + n]),
            ((), ["XGROUP", "SETID", key, "group", "$"]),
            ((), ["XGROUP", "DELCONSUMER", key, "group", reader]),
            ((6, 2), ["XGROUP", "CREATECONSUMER", key, "group", reader]),
            ((7, 0), ["XAUTOCLAIM", key, "group", reader, 0, 0, "COUNT", 2]),
        ]
