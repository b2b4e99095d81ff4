"""The harness itself: the comparison can fail, and the load and the faults do what they say."""

import time

import pytest
from harness import Client, Load, assert_same, deadline, differences, key_slot, outlast_short_ttls

FAR = 4102444800000

# Each is a first version, what both sides hold, and what the copy is then spoilt with.
DAMAGE = {
    "missing": ((2, 6), ["SET k v"], "DEL k"),
    "extra": ((2, 6), [], "SET k v"),
    "string": ((2, 6), ["SET k v"], "SET k w"),
    "list order": ((2, 6), ["RPUSH k a b"], "RPOPLPUSH k k"),
    "hash value": ((2, 6), ["HSET k f aaa"], "HSET k f bbb"),
    "set member": ((2, 6), ["SADD k a"], "SADD k b"),
    "last digit": ((2, 6), ["ZADD k 0.12345678901234566 a"], "ZADD k 0.12345678901234568 a"),
    "database": ((2, 6), ["SET k v"], "MOVE k 2"),
    "one millisecond": ((2, 6), ["SET k v", f"PEXPIREAT k {FAR}"], f"PEXPIREAT k {FAR + 1}"),
    "lost deadline": ((2, 6), ["SET k v", f"PEXPIREAT k {FAR}"], "PERSIST k"),
    "stream id": ((5, 0), ["XADD k 1-1 f v"], "XSETID k 2-2"),
    "stream group": ((5, 0), ["XADD k 1-1 f v", "XGROUP CREATE k g 0"], "XGROUP SETID k g 1-1"),
    "pending entry": (
        (5, 0),
        ["XADD k 1-1 f v", "XGROUP CREATE k g 0", "XREADGROUP GROUP g c STREAMS k >"],
        "XACK k g 1-1",
    ),
    "field deadline": (
        (7, 4),
        ["HSET k f v", f"HPEXPIREAT k {FAR} FIELDS 1 f"],
        f"HPEXPIREAT k {FAR + 1} FIELDS 1 f",
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_comparison_notices(lab, damage):
    since, setup, spoil = DAMAGE[damage]
    lab.needs("source", *since)
    original, copy = lab.source(), lab.source()
    for server in (original, copy):
        server.write("SET other v", *setup)
    assert_same(original, copy)
    copy.write(spoil)
    for by_digest in (None, False):
        assert any("b'k'" in line for line in differences(original, copy, by_digest=by_digest))


def test_comparison_counts_keys_that_expired_unseen(lab):
    lab.needs("source", 2, 8)
    original, copy = lab.source(), lab.source()
    original.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    original.call("SET", "k", "v", "PX", 1)
    time.sleep(0.005)
    assert "DBSIZE" in differences(original, copy)[0]


def test_deadline_is_exact_on_any_version(source):
    source.pipeline([["SET", "k", "v"], ["PEXPIREAT", "k", FAR + 123]])
    assert deadline(source, "k") == FAR + 123


@pytest.mark.parametrize("short_ttls", [False, True])
def test_native_replica_of_the_load_compares_equal(lab, source, seed, short_ttls):
    load = Load(source, seed, short_ttls=short_ttls).fill()
    replica = lab.replica(source)
    load.run(3000)
    outlast_short_ttls(source)
    replica.wait_caught_up(source)
    # Before 7.0 a native replica's deadlines are late by its lag.
    assert_same(source, replica, ttl_tolerance=0 if source.version >= (7, 0) else 5000)


def test_relay_stalls_delays_cuts_and_repoints(lab, source, target):
    source.call("SET", "name", "source")
    target.call("SET", "name", "target")
    relay = lab.relay(source, delay=0.05)
    client = Client(relay.port)
    started = time.monotonic()
    assert client.call("GET", "name") == b"source"
    assert time.monotonic() - started >= 0.1
    with relay.stalled():
        client.send("GET", "name")
        assert not client.has_reply(timeout=0.3)
    assert client.read() == b"source"
    relay.repoint(target.port)
    with pytest.raises(Exception, match="[Cc]onnection"):
        client.call("PING")
    assert client.call("GET", "name") == b"target"


def test_cluster_keeps_its_data_through_failover_and_slot_moves(lab, seed):
    cluster = lab.cluster("source", shards=3, replicas=1)
    Load(cluster, seed).fill().run(500)
    keys = cluster.keys()
    promoted = cluster.failover(cluster.masters()[0])
    cluster.move_slots({key_slot(key) for key in keys}, promoted)
    assert promoted.keys() == keys


def test_sentinel_fails_over(lab):
    group = lab.sentinel_group("source")
    old = group.master
    assert group.failover() is not old
    assert group.call("SET", "k", "v") == b"OK"


def test_a_server_clock_can_be_skewed(lab):
    assert lab.source(clock_skew=-3600).now_ms() / 1000 == pytest.approx(time.time() - 3600, abs=60)
