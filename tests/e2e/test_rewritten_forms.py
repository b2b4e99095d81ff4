"""Commands that a server streams in another form than it was given. None needs a repair."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ReplyError, assert_in_sync, wait_until

FAR = 4102444800
# What a release does not know, it refuses, and that is passed over.
AT_ONCE = [
    # Strings.
    "SET s 1; INCRBYFLOAT s 0.1; PEXPIREAT s {ms}; INCRBYFLOAT s 1e3; INCRBY i 5; DECRBY i 2",
    "SET g 1; GETSET g 2; SET g 3 GET; SET g 4 XX GET KEEPTTL; SET n 1 NX; SETNX n 2; GETDEL n",
    "SETEX e1 9999 v; PSETEX e2 9999000 v; SET e3 v EX 9999 NX; SET e3 w PX 9999000 XX GET",
    "SET e4 v EXAT {s}; SET e5 v PXAT {ms}; SET e6 v; SET e6 v PXAT 1; SET e7 v EXAT 1",
    "SET x v; GETEX x EX 9999; GETEX x PERSIST; GETEX x EXAT {s}; SET y v; GETEX y PXAT 1",
    "MSETNX m1 1 m2 2; SETRANGE r 5 v; SETBIT b 9 1; BITFIELD b INCRBY u4 0 3 GET u4 0",
    "BITOP AND none missing1 missing2; BITOP NOT b2 b; MSETEX 2 m3 1 m4 2 EX 9999",
    "SET c 1; SET c 2 IFEQ 1; DELEX c IFEQ 2; SET d 1; DELIFEQ d 1; INCREX ie EX 9999",
    "PFADD h a b c; PFCOUNT h; PFADD h2 d; PFMERGE h3 h h2; PFCOUNT h h2",
    # Deadlines, and whole keys.
    "SET t v; EXPIRE t 9999; PEXPIRE t 9999000; EXPIREAT t {s}; EXPIRE t 9999 LT; EXPIRE t 1 GT",
    "SET u v; EXPIRE u -1; SET v v; PEXPIREAT v 1; SET w v EX 9999; PERSIST w; EXPIRE w 9999 NX",
    "SET k1 v; RENAME k1 k2; RENAMENX k2 k3; COPY k3 k4; COPY k3 k5 DB 1; MOVE k3 2; UNLINK k4",
    # Lists.
    "RPUSH l 5 4 3 2 1 0 9 8 7 6; BLPOP no l 1; BRPOP l 1; BRPOPLPUSH l l2 1; LPOP l 2",
    "BLMOVE l l2 LEFT RIGHT 1; LMPOP 2 no l LEFT COUNT 1; BLMPOP 1 1 l RIGHT COUNT 1",
    "RPUSH so 3 1 2; SORT so DESC LIMIT 0 2 STORE sorted; SORT missing STORE sorted2",
    # Sets.
    "SADD p {many}; SPOP p; SPOP p 2; SPOP p 150; SADD q a b; SPOP q 5; SADD q2 a; SMOVE q2 q3 a",
    "SINTERSTORE empty p missing; SUNIONSTORE both p q3; SDIFFSTORE rest both q3",
    # Sorted sets.
    "ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g 8 h; ZADD z INCR 0.1 a; ZINCRBY z 0.2 b; ZADD z GT 9 c",
    "BZPOPMIN no z 1; BZPOPMAX z 1; ZMPOP 1 z MIN COUNT 1; BZMPOP 1 1 z MAX COUNT 1; ZPOPMIN z",
    "ZUNIONSTORE z2 1 z WEIGHTS 0.3; ZINTERSTORE z3 2 z z2; ZDIFFSTORE z4 2 z missing",
    "GEOADD geo 13.36 38.11 a 15.08 37.5 b; GEORADIUS geo 15 37 200 km STORE near",
    "GEORADIUSBYMEMBER geo a 200 km STORE near2; GEOADD geo XX CH 13.4 38.1 a",
    "GEOSEARCHSTORE near3 geo FROMMEMBER a BYRADIUS 200 km",
    # Hashes.
    "HMSET f a 1 b 2 c 3 d 4 e 5; HINCRBYFLOAT f a 0.1; HSETNX f z 1; HGETDEL f FIELDS 1 z",
    "HEXPIRE f 9999 FIELDS 1 b; HPEXPIRE f 999000 LT FIELDS 2 b c; HEXPIREAT f 1 FIELDS 1 d",
    "HPERSIST f FIELDS 1 c; HGETEX f EX 9999 FIELDS 1 e; HSETEX f PX 9999000 FIELDS 1 g 1",
    "HGETEX f PERSIST FIELDS 1 e; HSETEX f KEEPTTL FIELDS 1 g 2; HSETEX f EXAT 1 FIELDS 1 a 1",
    # Streams.
    "XADD st * f v; XADD st MAXLEN ~ 50 * f v; XADD st MINID ~ 1 LIMIT 10 * f v; XADD s2 5-* f v",
    "XADD st NOMKSTREAM MAXLEN 5 * f v; XADD st * f v; XTRIM st MAXLEN ~ 1; XTRIM st MINID 1",
    "XGROUP CREATE st g 0; XGROUP CREATE s3 g $ MKSTREAM; XREADGROUP GROUP g c COUNT 2 STREAMS st >",
    "XREADGROUP GROUP g d COUNT 1 NOACK STREAMS st >",
    "XAUTOCLAIM st g e 0 0 COUNT 1; XGROUP SETID st g $; XGROUP CREATECONSUMER st g idle",
    "XADD s4 1-1 f v; XADD s4 2-1 f v; XGROUP CREATE s4 g 0; XREADGROUP GROUP g c STREAMS s4 >",
    "XCLAIM s4 g d 0 1-1 IDLE 5; XDEL s4 2-1; XACKDEL s4 g IDS 1 1-1; XGROUP DELCONSUMER s4 g c",
]
# A command that blocks, and the one that serves it.
SERVED = [
    ("BLPOP w1 0", "RPUSH w1 a b"),
    ("BRPOP w2 0", "RPUSH w2 a b"),
    ("BRPOPLPUSH w3 w3b 0", "RPUSH w3 a b"),
    ("BLMOVE w4 w4b LEFT RIGHT 0", "RPUSH w4 a b"),
    ("BLMPOP 0 1 w5 LEFT COUNT 2", "RPUSH w5 a b c"),
    ("BZPOPMIN w6 0", "ZADD w6 1 a 2 b"),
    ("BZMPOP 0 1 w7 MAX COUNT 2", "ZADD w7 1 a 2 b 3 c"),
    ("XREADGROUP GROUP g c BLOCK 0 STREAMS s3 >", "XADD s3 * f v"),
]


def serve_blocked(source, blocking, serving):
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(lambda: source.connect().call(*blocking.split()))
        wait_until(lambda: waiter.done() or source.info("clients")["blocked_clients"], "a block")
        if not waiter.done():
            source.call(*serving.split())
        assert waiter.exception() is None or isinstance(waiter.exception(), ReplyError)


def test_each_rewritten_form_is_replayed_as_a_command(lab, source, target):
    if target.version < source.version:
        pytest.skip("needs a target that is no older than the source")
    elsewhere = lab.source()
    sidecar = lab.synced(source, target)
    numbers = {"s": FAR, "ms": FAR * 1000 + 123, "many": " ".join(map(str, range(200)))}
    commands = [each.split() for line in AT_ONCE for each in line.format(**numbers).split(";")]
    replies = source.pipeline(commands, check=False)
    assert sum(not isinstance(reply, ReplyError) for reply in replies) >= 60
    for blocking, serving in SERVED:
        serve_blocked(source, blocking, serving)
    payload = source.call("DUMP", "so")
    restores = [["RESTORE", "r1", 0, payload], ["RESTORE", "r2", 9999000, payload]]
    restores.append(["RESTORE", "r1", 1, payload, "REPLACE", "ABSTTL"])
    source.pipeline(restores, check=False)
    source.call("MIGRATE", "127.0.0.1", elsewhere.port, "sorted", 0, 5000)
    source.call("EVAL", "return redis.call('SET', KEYS[1], 'v')", 1, "scripted")
    source.write("SET short v PX 1")
    wait_until(lambda: not source.call("EXISTS", "short"), "a key to expire")

    assert_in_sync(sidecar, source, target)
    shard = sidecar.shard()
    # Valkey 9's COPY leaves out expired fields, which no command can do.
    copies = 2 if source.flavour == "Valkey" and source.knows("HEXPIRE") else 0
    assert (shard["commands_refused"], shard["keys_repaired"]) == (0, copies)
