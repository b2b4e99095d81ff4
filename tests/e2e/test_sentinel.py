"""Sentinel on either side: the master is found by name, and followed through a failover."""

import pytest
from harness import assert_in_sync, holds_for, wait_until


@pytest.mark.parametrize("crash", [False, True], ids=["orderly", "crash"])
def test_the_source_fails_over(lab, target, load, crash):
    group = lab.sentinel_group("source")
    with load(group, failovers=True).fill().running(500) as writes:
        sidecar = lab.synced(group, target)
        promoted = group.failover(crash)
        writes.wait_steps(300)
    assert_in_sync(sidecar, group, target)
    assert sidecar.shard()["source"] == promoted.host_port


def test_a_failover_that_loses_nothing_needs_no_new_copy(lab, target, load):
    lab.needs("source", 4, 0)
    # Without PINGs the old master cannot get ahead of the replica that replaces it.
    group = lab.sentinel_group("source", repl_ping_slave_period=3600)
    writes = load(group).fill()
    sidecar = lab.synced(group, target)
    group.servers[1].wait_caught_up(group.master)
    group.failover(crash=True)
    writes.run(200)
    assert_in_sync(sidecar, group, target)
    assert sidecar.shard()["full_syncs"] == 1


@pytest.mark.parametrize("crash", [False, True], ids=["orderly", "crash"])
def test_the_target_fails_over(lab, source, load, crash):
    group = lab.sentinel_group("target")
    with load(source).fill().running(500) as writes:
        sidecar = lab.synced(source, group)
        group.failover(crash)
        writes.wait_steps(300)
    assert_in_sync(sidecar, source, group)
    assert source.full_syncs() == 1


def test_the_target_fails_over_while_its_old_master_still_takes_writes(lab, source, load):
    group = lab.sentinel_group("target")
    old = group.master
    with load(source).fill().running(500) as writes:
        sidecar = lab.synced(source, group)
        group.sentinels[0].call("SENTINEL", "FAILOVER", group.name)
        wait_until(lambda: group.master is not old, "a new master")
        writes.wait_steps(300)
    group.master.drop_clients()
    assert_in_sync(sidecar, source, group)


@pytest.mark.parametrize("listening", [False, True], ids=["no port", "port"])
def test_keyferry_does_not_slow_a_failover(lab, target, listening):
    source = lab.source()
    source.write("SET k v")
    replica = lab.replica(source)
    flags = ["--listen", f"127.0.0.1:{lab.port()}"] if listening else []
    lab.synced(source, target, *flags)
    group = lab.watch([source, replica])
    group.failover(crash=True)
    log = group.sentinels[0].log
    wait_until(lambda: "+failover-end" in log(), "the failover to end")
    assert "failover-end-for-timeout" not in log() and "reconf-sent-timeout" not in log()


def test_sentinel_chatter_does_not_cross_over(lab):
    source, target = lab.sentinel_group("source"), lab.sentinel_group("target")
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    listener = source.master.connect()
    listener.call("SUBSCRIBE", "__sentinel__:hello")
    for _ in range(2):
        listener.read()  # The source's Sentinel has spoken.
    assert_in_sync(sidecar, source, target)
    holds_for(0.5, lambda: not target.known("sentinels"), "no foreign Sentinel is known")
    assert source.known("sentinels") == []


def test_an_unknown_master_name_is_said_plainly(lab, target):
    group = lab.sentinel_group("source", replicas=0)
    lab.migrate(group.address + "-mistyped", target).wait_refusal("main-mistyped")


def test_a_sentinel_that_is_down_is_passed_over(lab, target):
    group = lab.sentinel_group("source", replicas=0)
    group.call("SET", "k", "v")
    address = f"redis+sentinel://127.0.0.1:{lab.port()},{group.sentinels[0].host_port}/main"
    assert_in_sync(lab.migrate(address, target), group, target)
