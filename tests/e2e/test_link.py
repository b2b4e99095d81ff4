"""The link to the source. Each test ends by loading the AOF into a stock Redis."""

import random
import time

import pytest
from aof_folder import aof_dir, assert_aof_holds, load_aof
from harness import Load, deadline, holds_for, wait_until

NO_PSYNC = 'PSYNC ""'


def source_for(lab, protocol, **settings):
    if protocol == "sync" and lab.version("source") >= (2, 8):
        settings["rename_command"] = NO_PSYNC
    else:
        lab.needs("source", 2, 8 if protocol == "psync" else 6)
    return lab.source(**settings)


def wait_acknowledged(source):
    def equal():
        info = source.info("replication")
        return "slave0" in info and info["slave0"]["offset"] == info["master_repl_offset"]

    wait_until(equal, "the source to see its own offset acknowledged")


@pytest.mark.parametrize("protocol", ["psync", "sync"])
@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_each_protocol_and_framing_under_writes(lab, seed, protocol, diskless):
    if diskless == "yes":
        lab.needs("source", 2, 8, 18)
    framing = {"repl_diskless_sync": diskless} if lab.version("source") >= (2, 8, 18) else {}
    source = source_for(lab, protocol, **framing)
    with Load(source, seed, keys=100).fill().running() as load:
        sidecar = lab.proxy(source)
        sidecar.wait_in_sync()
        load.wait_steps(200)
    assert sidecar.shard()["protocol"] == protocol
    assert ("cannot resume" in sidecar.log()) == (protocol == "sync")
    if source.version >= (2, 8):
        wait_acknowledged(source)
        assert source.replicas()[0]["lag"] <= 1
        wait_until(lambda: sidecar.shard()["source_offset"] == source.offset(), "the true offset")
        assert source.full_syncs() == 1
    assert_aof_holds(lab, sidecar, source)


def test_sync_is_aligned_where_publish_is_not_allowed(lab, seed):
    lab.needs("source", 2, 8)
    source = lab.source(rename_command=[NO_PSYNC, 'PUBLISH ""'], repl_ping_slave_period=1)
    with Load(source, seed, keys=50).fill().running():
        sidecar = lab.proxy(lab.relay(source, delay=0.02))
        sidecar.wait_log("received a snapshot")
    wait_acknowledged(source)
    assert_aof_holds(lab, sidecar, source)


def test_psync_under_another_name(lab):
    lab.needs("source", 2, 8)
    source = lab.source(rename_command="PSYNC xpsync")
    source.call("SET", "before", 1)
    sidecar = lab.proxy(source, "--psync-command", "xpsync")
    sidecar.wait_in_sync()
    source.call("SET", "after", 2)
    wait_acknowledged(source)
    assert "as if it were SYNC" in sidecar.log()  # Stock Redis goes by the name.
    assert_aof_holds(lab, sidecar, source)


def test_neither_psync_nor_sync_fails_promptly(lab):
    renames = ['SYNC ""'] + [NO_PSYNC] * (lab.version("source") >= (2, 8))
    lab.proxy(lab.source(rename_command=renames)).wait_refusal("neither PSYNC", "nor SYNC")


@pytest.mark.parametrize("how", ["acl", "renamed"])
def test_a_source_that_forbids_acks_is_refused_before_it_forks(lab, how):
    if how == "acl":
        lab.needs("source", 6, 0)
        source = lab.source()
        source.call("ACL", "SETUSER", "ferry", "on", ">secret", "+@all", "-replconf")
        address = f"redis://ferry:secret@{source.host_port}"
    else:
        lab.needs("source", 2, 8)
        source = address = lab.source(rename_command='REPLCONF ""')
    lab.proxy(address).wait_refusal("REPLCONF", "--mode scan")
    assert source.full_syncs() == 0


def test_the_wait_for_a_diskless_snapshot_is_part_of_the_snapshot(lab):
    lab.needs("source", 2, 8, 22)
    source = lab.source(repl_diskless_sync="yes", repl_diskless_sync_delay=3600)
    source.call("SET", "k", "v")
    sidecar = lab.proxy(source)
    assert sidecar.wait_state("snapshot")["error"] is None
    source.configure(repl_diskless_sync_delay=0)
    assert_aof_holds(lab, sidecar, source)


@pytest.mark.parametrize("clustered", [False, True], ids=["standalone", "cluster"])
def test_a_diskless_snapshot_with_field_deadlines(lab, clustered):
    """Valkey 9.1 cannot write these in the format that it sends an unknown replica."""
    lab.needs("source", 7, 0)
    settings = {"repl_diskless_sync": "yes"}
    if "hexpire" not in str(lab.source().call("COMMAND", "INFO", "hexpire")):
        pytest.skip("needs deadlines on hash fields")
    source = lab.cluster("source", shards=1, **settings) if clustered else lab.source(**settings)
    (node,) = source.masters()
    node.write("HSET h a 1 b 2", "HEXPIRE h 1000 FIELDS 1 a")
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    node.write("HEXPIRE h 2000 FIELDS 1 b")
    sidecar.run("aof", "rewrite").expect(0)
    assert node.full_syncs() == 2
    assert_aof_holds(lab, sidecar, node)


@pytest.mark.parametrize("login", ["", ":wrong-secret@"])
def test_a_missing_or_wrong_password_is_final(lab, login):
    source = lab.source(requirepass="right-secret")
    log = lab.proxy(f"redis://{login}{source.host_port}").wait_refusal("password")
    assert "secret" not in log


def test_a_source_without_its_master_is_asked_for_psync_again(lab, source):
    source.needs(2, 8)
    source.call("SET", "k", "v")
    relay = lab.relay(source)
    relay.refusing = True
    middle = lab.source(slaveof=f"127.0.0.1 {relay.port}")
    sidecar = lab.proxy(middle)
    sidecar.wait_error("not ready", "master")
    relay.refusing = False
    sidecar.wait_in_sync()
    assert sidecar.shard()["protocol"] == "psync"
    assert_aof_holds(lab, sidecar, source)


def test_a_replica_streams_without_select(lab, source):
    middle = lab.replica(source)
    source.call("SET", "a", 1, db=3)
    middle.wait_caught_up(source)
    sidecar = lab.proxy(middle)
    sidecar.wait_in_sync()
    source.call("SET", "b", 2, db=3)
    middle.wait_caught_up(source)
    assert_aof_holds(lab, sidecar, source)


def test_cuts_and_a_long_outage_cost_no_full_sync(lab, source, seed):
    source.needs(2, 8)
    relay = lab.relay(source)
    with Load(source, seed, keys=100).fill().running(300) as load:
        sidecar = lab.proxy(relay)
        for _ in range(3):
            sidecar.wait_in_sync()
            relay.cut()
            load.wait_steps(50)
        relay.refusing = True
        sidecar.restart()
        sidecar.wait_error(relay.host_port)
        holds_for(4, lambda: sidecar.running, "keyferry keeps trying")
        assert sidecar.shard()["source_offset"] is None
        relay.refusing = False
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


def test_a_promoted_replica_continues_the_stream(lab, source):
    source.needs(4, 0)
    heir = lab.replica(source)
    relay = lab.relay(source)
    sidecar = lab.proxy(relay)
    sidecar.wait_in_sync()
    source.call("INCR", "n", db=2)
    heir.wait_caught_up(source)
    sidecar.wait_in_sync()
    source.kill()
    heir.promote()
    heir.call("INCR", "n", db=2)
    relay.repoint(heir.port)
    sidecar.wait_in_sync()
    sidecar.restart()
    heir.call("INCR", "n", db=2)
    assert_aof_holds(lab, sidecar, heir)
    assert heir.full_syncs() == 0


@pytest.mark.parametrize("what", ["all", "stream"])
def test_a_silent_source_is_named_and_then_reconnected(lab, source, what):
    source.needs(2, 8)
    relay = lab.relay(source)
    sidecar = lab.proxy(relay, "--link-timeout", "4s")
    sidecar.wait_in_sync()
    with relay.stalled(what):
        source.call("SET", "k", "v")
        assert sidecar.wait_error("silent") and sidecar.status()["state"] != "in-sync"
        sidecar.wait_log("trying again")
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


def test_an_idle_link_is_kept_by_both_ends(lab):
    lab.needs("source", 2, 8)
    source = lab.source(repl_timeout=2, repl_ping_slave_period=3600)
    source.call("SET", "k", "v")
    sidecar = lab.proxy(source, "--link-timeout", "1s")
    sidecar.wait_in_sync()
    holds_for(4, lambda: source.info("stats")["sync_partial_ok"] == 0, "one unbroken link")
    assert sidecar.status()["error"] is None
    assert_aof_holds(lab, sidecar, source)


def test_a_keep_alive_and_an_ack_that_are_read_together(lab, source):
    source.needs(2, 8)
    source.call("SET", "noise", random.randbytes(40000))
    sidecar = lab.proxy(lab.relay(source, rate=50000))  # Long enough for one keep-alive.
    wait_until(
        lambda: any(each["state"] == "online" for each in source.replicas()), "the last byte"
    )
    with source.frozen():
        sidecar.wait_log("received a snapshot")
    source.call("SET", "k", "v")
    wait_acknowledged(source)
    assert "trying again" not in sidecar.log()
    assert_aof_holds(lab, sidecar, source)


def test_wait_is_answered_on_request(lab, source):
    source.needs(3, 0)
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    # On the periodic ACK and sync alone, each of these would take a second.
    for _ in range(10):
        assert source.pipeline([["INCR", "n"], ["WAIT", 1, 900]])[1] == 1
    assert_aof_holds(lab, sidecar, source)


def test_full_syncs_that_keep_being_cut_are_explained(lab):
    lab.needs("source", 4, 0)
    source = lab.source(rdbcompression="no", repl_backlog_size="16kb")
    source.call("CONFIG", "SET", "client-output-buffer-limit", "slave 256kb 0 0")
    source.populate(300, size=100000)
    relay = lab.relay(source, rate=5 << 20)
    sidecar = lab.proxy(relay)

    def overflowed():
        source.call("SET", "big", "x" * 300000)
        return "client-output-buffer-limit" in (sidecar.status()["error"] or "")

    wait_until(overflowed, "the likely cause", interval=0.1)
    assert source.full_syncs() <= 3
    relay.rate = None
    assert_aof_holds(lab, sidecar, source)


def test_a_failover_that_picks_us_is_named_with_its_cure(lab, source):
    source.needs(6, 2)
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    wait_until(lambda: source.replicas()[0]["state"] == "online")
    source.call("FAILOVER")
    sidecar.wait_log("FAILOVER ABORT")
    source.call("FAILOVER", "ABORT")
    source.call("SET", "k", "v")
    assert_aof_holds(lab, sidecar, source)


def test_a_user_who_may_only_replicate(lab, source):
    source.needs(6, 0)
    source.call("ACL", "SETUSER", "ferry", "on", ">secret", "+psync", "+replconf", "+ping")
    sidecar = lab.proxy(f"redis://ferry:secret@{source.host_port}")
    sidecar.wait_log("received a snapshot")
    source.call("SET", "k", "v")
    wait_acknowledged(source)
    status = sidecar.status()
    assert (status["error"], status["lag_ms"]) == (None, None)
    assert status["shards"][0]["source_offset"] is None
    assert sidecar.stop() == 0
    assert load_aof(lab, aof_dir(sidecar)).call("GET", "k") == b"v"


@pytest.mark.parametrize("protocol", ["psync", "sync"])
def test_deadlines_follow_the_sources_clock_however_late(lab, protocol):
    lab.needs("source", 2, 8)
    source = source_for(lab, protocol)
    source.call("SET", "plain", "v")
    relay = lab.relay(source)
    sidecar = lab.proxy(relay, clock_skew=-3600)
    sidecar.wait_in_sync()
    writes = [
        ["SETEX", "setex", 1000, "v"],
        ["set", "px", "v", "px", 1000000],
        ["Expire", "plain", 1000],
        ["RESTORE", "restored", 1000000, source.call("DUMP", "plain")],
    ]
    with relay.stalled("stream"):
        for write in writes:
            source.transaction(["INCR", "n"], write)
            time.sleep(0.3)  # The lateness is what is under test.
    sidecar.wait_in_sync()
    assert sidecar.stop() == 0
    loaded = load_aof(lab, aof_dir(sidecar))
    errors = sorted(deadline(loaded, key) - deadline(source, key) for _, key, *_ in writes)
    # A busy machine may delay a sample, which makes that deadline later.
    assert -25 <= errors[0] and errors[1] <= 25 and errors[-1] < 300, errors
