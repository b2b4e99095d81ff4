"""`--mode scan`, from sources that forbid PSYNC and SYNC."""

import functools
import shutil

import pytest
from harness import (
    Load,
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    key_slot,
    outlast_short_ttls,
    wait_until,
)

SCAN = ("--mode", "scan")
FORBIDDEN = ['PSYNC ""', 'SYNC ""']
MANAGED = {"rename_command": FORBIDDEN, "notify_keyspace_events": "AE"}


@pytest.fixture
def load(lab, seed):
    """Without vector sets, each write to which costs scan mode a new copy."""
    return functools.partial(Load, seed=seed, version=min(lab.version("target"), (7, 4)))


@pytest.fixture
def managed(lab):
    lab.needs("source", 6, 2)  # The load has commands that cost an older one a new copy.
    return lambda **settings: lab.source(**{**MANAGED, **settings})


@pytest.fixture
def source(managed):
    return managed()


def test_the_refusal_to_replicate_names_scan_mode(lab, source, target):
    lab.migrate(source, target).wait_refusal("neither PSYNC", "--mode scan")


@pytest.mark.parametrize("events", ["AE", "AK"])
def test_all_types_and_deadlines_under_load(lab, managed, target, load, events):
    source = managed(notify_keyspace_events=events)
    with load(source, short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, target, *SCAN)
        writes.wait_steps(500)
        sidecar.run("verify").expect(0)
    outlast_short_ttls(source)
    assert_in_sync(sidecar, source, target)
    shard = sidecar.shard()
    assert (shard["protocol"], shard["full_syncs"]) == ("scan", 1)
    assert "weaker than replication" in sidecar.log()
    assert "keys fewer" not in sidecar.log()


def test_too_few_notifications_stop_the_run_with_the_cure(lab, managed, target):
    source = managed(notify_keyspace_events="Ex")
    sidecar = lab.migrate(source, target, *SCAN)
    sidecar.wait_refusal("CONFIG SET notify-keyspace-events xEA")
    assert source.call("CONFIG", "GET", "notify-keyspace-events")[1] == b"xE"
    source.configure(notify_keyspace_events="xEA")
    sidecar.start()
    sidecar.wait_in_sync()
    source.configure(notify_keyspace_events="A")
    sidecar.wait_refusal("CONFIG SET notify-keyspace-events AE")


def test_a_source_that_forbids_config(lab, managed, target, load):
    source = managed(rename_command=[*FORBIDDEN, 'CONFIG ""'])
    sidecar = lab.synced(source, target, *SCAN)
    load(source, keys=50).fill()
    assert_in_sync(sidecar, source, target)
    assert "cannot check notify-keyspace-events" in sidecar.log()


@pytest.mark.parametrize("gap", ["cut", "subscription", "kill"])
def test_a_gap_is_repaired(lab, source, target, load, gap):
    relay = lab.relay(source)
    source.call("SET", "deleted-in-the-gap", 1)
    with load(source, keys=100).fill().running() as writes:
        sidecar = lab.synced(relay, target, *SCAN)
        with relay.stalled():
            source.call("DEL", "deleted-in-the-gap")
            writes.wait_steps(100)
            if gap == "subscription":
                assert source.call("CLIENT", "KILL", "TYPE", "pubsub") == 1
            if gap == "kill":
                sidecar.restart()
            if gap == "cut":
                relay.cut()
        writes.wait_steps(100)
    assert_in_sync(sidecar, source, target)
    assert sidecar.shard()["full_syncs"] == 2


@pytest.mark.parametrize(
    "lines", [["FLUSHALL"], ["FLUSHDB"], ["SWAPDB 0 1"], ["FLUSHDB", "CONFIG RESETSTAT"]], ids=str
)
def test_a_flush_or_swap_is_noticed(lab, source, target, load, lines):
    load(source, keys=50).fill()
    sidecar = lab.synced(source, target, *SCAN)
    source.write(*lines, "SET afterwards 1")
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("line", ["PERSIST k", "MOVE k 1", "LREM k 0 a"])
def test_commands_that_old_servers_do_not_announce(lab, target, line):
    lab.needs("source", 2, 8)
    source = lab.source(**MANAGED)
    source.write("RPUSH k a b", "EXPIRE k 1000")
    sidecar = lab.synced(source, target, *SCAN)
    assert_same(source, target)
    source.write(line)
    assert_in_sync(sidecar, source, target)


def test_the_documented_permissions_are_enough(lab, source, target, load):
    source.needs(7, 0)
    grants = "psubscribe ping info time select scan dump pttl pexpiretime asking multi exec"
    rules = [f"+{name}" for name in [*grants.split(), "function|list", "exists", "memory|usage"]]
    source.call("ACL", "SETUSER", "copy", "on", ">secret", "allkeys", "allchannels", *rules)
    writes = load(source, keys=50).fill()
    sidecar = lab.synced(f"redis://copy:secret@{source.host_port}", target, *SCAN)
    writes.run(100)
    assert_in_sync(sidecar, source, target)
    sidecar.run("verify").expect(0)


def test_consumer_groups_and_functions_change_without_notifications(lab, source, target):
    source.needs(7, 0)
    target.needs(7, 0)
    library = "#!lua name={0}\nredis.register_function('{0}', function() return 1 end)"
    source.call("FUNCTION", "LOAD", library.format("old"))
    source.write("XADD s 1 f v", "XADD s 2 f v", "XGROUP CREATE s g 0")
    source.write("XGROUP CREATECONSUMER s g c")
    sidecar = lab.synced(source, target, *SCAN)
    assert_same(source, target)
    source.write("XREADGROUP GROUP g c STREAMS s >", "XACK s g 1", "FUNCTION DELETE old")
    source.call("FUNCTION", "LOAD", library.format("new"))
    assert_in_sync(sidecar, source, target)
    assert target.call("XPENDING", "s", "g")[0] == 1
    assert sidecar.shard()["full_syncs"] == 1


@pytest.mark.parametrize(
    "line",
    [
        "XNACK s g FAIL IDS 1 1-0",
        "XCFGSET s IDMP-DURATION 500",
        "XIDMPRECORD s producer once 9999999999999-0",  # The record of an old entry expires.
        "VADD v VALUES 2 3 1 c",
        "VREM v a",
        "VSETATTR v a {}",
    ],
)
def test_what_redis_8_does_not_announce(lab, line):
    lab.needs("source", 8, 8)
    lab.needs("target", 8, 8)
    source, target = lab.source(**MANAGED), lab.target()
    if None in (side.call("COMMAND", "INFO", line.split()[0])[0] for side in (source, target)):
        pytest.skip("needs Redis, not Valkey")
    source.write("XADD s 1 f v", "XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >")
    source.write("XADD s 9999999999999 f v", "VADD v VALUES 2 1 2 a", "VADD v VALUES 2 1 3 b")
    sidecar = lab.synced(source, target, *SCAN)

    def state(server):
        vectors = [["VCARD", "v"], ["VGETATTR", "v", "a"]]
        return server.pipeline([["DUMP", "s"], *vectors])

    before = state(source)
    source.write(line)
    sidecar.wait_in_sync()
    assert state(target) == state(source) != before


def test_verify_finds_and_repairs_damage(lab, source, target, load):
    source.write("SET changed 1", "SET lost 1")
    with load(source, keys=100).fill().running():
        sidecar = lab.synced(source, target, *SCAN)
        target.write("SET changed 2", "DEL lost", "SET stray 1")
        found = sidecar.run("verify", "--json", "--rechecks", 3).expect(1).json["differences"]
        kinds = {each["key"]: each["kind"] for each in found}
        assert kinds == {"changed": "value", "lost": "missing", "stray": "extra"}
        sidecar.run("verify", "--repair", "--rechecks", 1)
    assert_in_sync(sidecar, source, target)


def test_a_repair_does_not_undo_a_newer_value(lab, source, target):
    """A value over the target's limit is repaired from the source, and changes just after that read."""
    target.needs(6, 2)
    target.configure(proto_max_bulk_len="1mb")
    source.configure(rdbcompression="no")
    sidecar = lab.synced(lab.relay(source, delay=0.02), target, *SCAN)
    monitor = source.connect()
    monitor.call("MONITOR")
    source.call("SET", "key", "x" * 1100000)
    for awaited in ('"GETRANGE" "key"', '"MULTI"', '"EXEC"'):
        wait_until(lambda: awaited in str(monitor.read()), awaited, interval=0)
    source.call("SET", "key", "newer")
    assert_in_sync(sidecar, source, target)


def test_cutover_loses_no_acknowledged_write(lab, source, target, load):
    with load(source, keys=100).fill().running() as writes:
        sidecar = lab.synced(source, target, *SCAN)
        writes.wait_steps(200)
        try:
            sidecar.cut_over()
            assert_same(source, target)
        finally:
            source.call("CLIENT", "UNPAUSE")
    assert_no_bookkeeping(target)


def test_a_cluster_is_followed_through_resharding_and_cut_over(lab, target, load):
    lab.needs("source", 6, 2)
    cluster = lab.cluster("source", **MANAGED)
    with load(cluster).fill().running() as writes:
        sidecar = lab.synced(cluster, target, *SCAN)
        giver, taker = cluster.masters()[:2]
        cluster.move_slots(sorted({key_slot(key) for key in giver.keys()})[:10], taker)
        writes.wait_steps(300)
    assert_in_sync(sidecar, cluster, target)
    assert [shard["protocol"] for shard in sidecar.status()["shards"]] == ["scan"] * 3
    sidecar.cut_over()
    assert_same(cluster, target)


@pytest.mark.parametrize("crash", [False, True], ids=["orderly", "crash"])
@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
def test_a_failover_of_the_source_is_followed(lab, target, load, kind, crash):
    lab.needs("source", 6, 2)
    announcing = {"notify_keyspace_events": "AE"}  # Its own replicas need PSYNC.
    if kind == "sentinel":
        source = lab.sentinel_group("source", **announcing)
    else:
        source = lab.cluster("source", replicas=1, **announcing)
    with load(source, keys=100, failovers=True).fill().running(300) as writes:
        sidecar = lab.synced(source, target, *SCAN)
        if kind == "sentinel":
            promoted = source.failover(crash)
        else:
            promoted = source.failover(source.masters()[0], crash)
        writes.wait_steps(200)
    assert_in_sync(sidecar, source, target)
    assert promoted.host_port in [shard["source"] for shard in sidecar.status()["shards"]]


def test_a_stock_server_loads_the_aof(lab, source, load):
    lab.needs("target", *max(source.version[:2], (7, 0)))
    writes = load(source, keys=100).fill()
    proxy = lab.proxy(source, *SCAN)
    proxy.wait_in_sync()
    proxy.run("aof", "rewrite").expect(0)
    writes.run(300)
    proxy.wait_in_sync()
    proxy.stop()
    copy = lab.target(start=False, appendonly="yes")
    shutil.copytree(proxy.dir / "shard-0" / "appendonlydir", copy.dir / "appendonlydir")
    copy.start()
    assert_same(source, copy)


def test_each_source_may_have_its_own_name_for_psync(lab, target):
    lab.needs("source", 2, 8)
    one, two = (lab.source(rename_command=[f"PSYNC {name}", 'SYNC ""']) for name in ("abc", "xyz"))
    one.call("SET", "one", 1)
    two.call("SET", "two", 2)
    names = ["--psync-command", "abc", "--psync-command", f"{two.host_port}=xyz"]
    lab.synced(one, target, "--add-source", two, *names)
    assert target.call("MGET", "one", "two") == [b"1", b"2"]
