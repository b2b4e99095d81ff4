"""A cluster as the target: routing, commands that span slots, redirects and failures."""

import random
import time

import pytest
from harness import (
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    key_slot,
    outlast_short_ttls,
    read_value,
    wait_until,
)

MIB = 2**20


@pytest.fixture
def cluster(lab):
    return lab.cluster("target")


def count(source, times=1):
    """Counters and queues on every shard, which show a write lost, repeated or reordered."""
    for _ in range(times):
        values = source.pipeline(["INCR", f"n:{n}"] for n in range(30))
        source.pipeline(["RPUSH", f"q:{n}", value] for n, value in enumerate(values))


@pytest.mark.parametrize("mode", ["auto", "hold"])
def test_a_load_that_ignores_slots(lab, source, cluster, load, mode):
    with load(source, dbs=[0], short_ttls=True).fill().running(500) as writes:
        sidecar = lab.synced(source, cluster, "--expiry", mode)
        writes.wait_steps(1000)
        sidecar.run("verify").expect(0)
    outlast_short_ttls(source)
    sidecar.cut_over()
    assert_same(source, cluster)
    assert_no_bookkeeping(cluster)


def test_commands_across_slots(lab, source, cluster):
    source.write("RPUSH list 3 1 2", "SADD set m n", "ZADD zset 1 m", "SETEX dated 1000 v")
    sidecar = lab.synced(source, cluster)
    source.write("MSET a 1 b 2 c 3", "DEL a b", "RENAME c a", "INCR a")
    source.write("RENAME dated moved", "RPOPLPUSH list other", "SMOVE set taken m")
    source.write("SORT list STORE sorted", "ZUNIONSTORE union 2 zset set", "BITOP NOT bits a")
    source.write("MSETNX x 1 y 2", "RPUSH other z")
    source.transaction(["INCR", "x"], ["INCR", "y"])
    script = "redis.call('incr', KEYS[1]) return redis.call('incr', 'undeclared')"
    if source.version >= (5, 0):  # Earlier sources send the script, and its keys are unknown.
        source.call("EVAL", script, 1, "x")
    assert_in_sync(sidecar, source, cluster)
    assert (cluster.call("GET", "a"), cluster.call("GET", "y")) == (b"4", b"3")


def test_a_transaction_within_a_slot_stays_atomic(lab, source, cluster):
    sidecar = lab.synced(source, cluster)
    node = cluster.owner("{t}")
    padding = [["SET", f"{{t}}pad:{n}", "x" * 2000] for n in range(100)]
    seen = set()
    for _ in range(100):
        source.transaction(["INCR", "{t}a"], *padding, ["INCR", "{t}b"])
        for _ in range(5):
            left, right = node.call("MGET", "{t}a", "{t}b")
            assert left == right
            seen.add(left)
    assert len(seen) > 1, "the target was never seen in mid-stream"
    assert_in_sync(sidecar, source, cluster)


def test_flushes_and_functions_reach_every_master(lab, source, cluster):
    count(source)
    sidecar = lab.synced(source, cluster)
    count(source)
    source.write("FLUSHALL", "SET a 1")
    if min(source.version, cluster.version) >= (7, 0):
        code = "#!lua name=lib\nredis.register_function('f', function() return 1 end)"
        source.call("FUNCTION", "LOAD", code)
    assert_in_sync(sidecar, source, cluster)


def test_a_flush_of_one_source_spares_the_other(lab, source, cluster):
    other = lab.source()
    source.populate(50, "first")
    other.populate(50, "second")
    sidecar = lab.synced(source, cluster, "--add-source", other)
    source.write("FLUSHALL", "SET a 1")
    sidecar.wait_in_sync()
    assert cluster.keys() == sorted([b"a", *other.keys()])


def test_two_sources_with_the_same_key_are_reported(lab, source, target):
    other = lab.source()
    source.write("SET contested first")
    other.write("SET contested second")
    lab.migrate(source, target, "--add-source", other).wait_log("contested")


def test_other_databases_are_refused_unless_excluded_or_mapped(lab, source, cluster):
    source.write("SET k zero")
    source.write("SET k one", db=1)
    lab.migrate(source, cluster).wait_refusal("--db-map", "--exclude-db")
    assert cluster.keys() == []
    assert_no_bookkeeping(cluster)

    sidecar = lab.synced(source, cluster, "--exclude-db", 0, "--db-map", "1:0")
    source.write("APPEND k !", db=1)
    source.write("APPEND k ?")
    assert_in_sync(sidecar, source, cluster, keep=lambda db, key: db == 1, db_map={1: 0})


def test_another_database_first_used_in_the_stream_stops_the_run(lab, source, cluster):
    source.write("SET k zero")
    sidecar = lab.synced(source, cluster)
    source.write("SET k one", db=1)
    sidecar.wait_refusal("--exclude-db")
    assert cluster.call("GET", "k") == b"zero"
    resumed = lab.migrate(source, cluster, "--exclude-db", 1, dir=sidecar.dir)
    assert_in_sync(resumed, source, cluster, keep=lambda db, key: db == 0)


def test_a_script_known_only_by_its_hash(lab, source, cluster):
    replica = lab.replica(source)
    digest = source.call("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])")
    source.call("EVALSHA", digest, 1, "n:0")
    replica.wait_caught_up(source)
    sidecar = lab.synced(replica, cluster)
    source.pipeline(["EVALSHA", digest, 1, f"n:{n}"] for n in range(30))
    replica.wait_caught_up(source)
    assert_in_sync(sidecar, source, cluster)


def test_a_half_moved_slot(lab, source, cluster):
    source.write("RPUSH {t}moved 0", "RPUSH {t}stayed 0", "SETEX {t}dated 1000 v")
    sidecar = lab.synced(source, cluster)
    slot = key_slot("{t}")
    to = next(node for node in cluster.masters() if node is not cluster.slot_owner(slot))
    owner = cluster.begin_move(slot, to)
    cluster.move_keys(owner, to, ["{t}moved"])
    source.write("RPUSH {t}moved 1", "RPUSH {t}stayed 1", "RPUSH {t}new 1")
    sidecar.wait_in_sync()
    for key in ("{t}moved", "{t}stayed", "{t}new"):
        assert cluster.call("LRANGE", key, 0, -1) == read_value(source, key)
    # This one gets TRYAGAIN until the slot has moved, and later writes must not overtake it.
    source.write("RPOPLPUSH {t}moved {t}stayed", "RPUSH {t}moved 2", "LPUSH {t}stayed 2")
    sidecar.wait_received(source)
    cluster.finish_move(slot, owner, to)
    assert_in_sync(sidecar, source, cluster)
    assert read_value(cluster, "{t}stayed") == [b"2", b"1", b"0", b"1"]


@pytest.mark.parametrize("endpoints", ["hostname", "unknown-endpoint", "missing-hostname"])
def test_redirections_that_name_no_ip_address(lab, source, endpoints):
    lab.needs("target", 7, 0)
    named = {"cluster_announce_hostname": "localhost"} if endpoints == "hostname" else {}
    preferred = endpoints.removeprefix("missing-")
    cluster = lab.cluster("target", shards=2, cluster_preferred_endpoint_type=preferred, **named)
    source.write("RPUSH {t}moved 0", "RPUSH {t}stayed 0")
    sidecar = lab.synced(source, cluster)
    slot = key_slot("{t}")
    to = next(node for node in cluster.masters() if node is not cluster.slot_owner(slot))
    owner = cluster.begin_move(slot, to)
    cluster.move_keys(owner, to, ["{t}moved"])
    to.call("CONFIG", "RESETSTAT")
    for n in range(1, 5):
        source.write(f"RPUSH {{t}}moved {n}", f"RPUSH {{t}}stayed {n}")
        count(source)
        wait_until(lambda: cluster.call("LLEN", "{t}moved") == n + 1, "the redirected write")
    cluster.finish_move(slot, owner, to)
    count(source)
    assert_in_sync(sidecar, source, cluster)
    assert "cmdstat_client|kill" not in to.info("commandstats"), "it cut its own connection"


def test_slots_move_and_a_shard_joins_under_writes(lab, source, cluster, load):
    with load(source, dbs=[0], one_slot=True).fill().running():
        sidecar = lab.synced(source, cluster)
        slots = sorted({key_slot(key) for key in source.keys()})
        cluster.move_slots(slots[::2], cluster.add_shard())
        cluster.move_slots(slots[::3], cluster.masters()[0])
    assert_in_sync(sidecar, source, cluster)
    sidecar.run("verify").expect(0)


def test_killed_again_and_again(lab, source, cluster, load, seed):
    chance = random.Random(seed)
    with load(source, dbs=[0]).fill().running(300):
        sidecar = lab.synced(source, cluster)
        for _ in range(8):
            end = time.monotonic() + chance.uniform(0.05, 0.4)
            while time.monotonic() < end:
                count(source)
            assert sidecar.running
            sidecar.restart()
    assert_in_sync(sidecar, source, cluster)
    assert source.full_syncs() == 1


@pytest.mark.parametrize("crash", [False, True], ids=["orderly", "losing writes"])
def test_a_target_shard_fails_over(lab, source, load, crash):
    cluster = lab.cluster("target", replicas=1)
    with load(source, dbs=[0], one_slot=True).fill().running(500):
        sidecar = lab.synced(source, cluster)
        master = cluster.masters()[0]
        count(source, 10)
        if crash:
            replica = cluster.replica_of(master)
            replica.wait_caught_up(master)
            replica.configure(masterauth="wrong")  # It cannot come back for what it misses.
            master.call("CLIENT", "KILL", "TYPE", "slave")
            count(source, 10)
            sidecar.wait_in_sync()
        cluster.failover(master, crash)
        count(source, 10)
    assert_in_sync(sidecar, source, cluster)
    assert source.full_syncs() == 1


def test_a_node_that_stays_down_costs_disk_and_is_named(lab, source):
    cluster = lab.cluster("target", appendonly="yes", appendfsync="always")
    count(source)
    sidecar = lab.synced(source, cluster)
    node = cluster.masters()[1]
    node.stop()
    for round in range(10):  # 100 MB, to keys on the other nodes as well.
        count(source)
        source.pipeline(["SET", "bulk", bytes([round]) * 100_000] for _ in range(100))
        sidecar.wait_received(source)
    sidecar.wait_error(node.host_port)
    node.start()
    cluster.wait_healthy()
    assert_in_sync(sidecar, source, cluster)
    assert sidecar.peak_rss() < 64 * MIB
    assert source.full_syncs() == 1


def test_verify_and_release_cover_every_shard(lab, source, cluster):
    source.pipeline(["SETEX", f"k:{n}", 1000, "v"] for n in range(60))
    lab.synced(source, cluster, "--expiry", "hold").kill()
    lab.run("release", cluster).expect(0)
    assert_same(source, cluster)
    spoilt = [
        next(key for key in node.keys() if key.startswith(b"k:")) for node in cluster.masters()
    ]
    for key in spoilt:
        cluster.call("APPEND", key, "!")
    report = lab.run("verify", source, cluster, "--json").expect(1).json
    assert sorted(each["key"].encode() for each in report["differences"]) == sorted(spoilt)
