"""A cluster as the source: a pipeline for each shard, through failovers and resharding."""

import pytest
from harness import (
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    holds_for,
    key_slot,
    outlast_short_ttls,
    read_value,
    wait_until,
)


@pytest.fixture
def cluster(lab):
    return lab.cluster("source")


@pytest.fixture
def replicated(lab):
    lab.needs("source", 4, 0)  # Before that, every failover means a full sync.
    return lab.cluster("source", replicas=1)


def used_slots(node):
    return sorted({key_slot(key) for key in node.keys()})


def full_syncs(sidecar):
    return [shard["full_syncs"] for shard in sidecar.status()["shards"]]


def test_every_shard_is_copied_verified_and_cut_over(lab, cluster, target, load):
    with load(cluster, short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(cluster, target)
        writes.wait_steps(1000)
        sidecar.run("verify").expect(0)
    sources = {shard["source"] for shard in sidecar.status()["shards"]}
    assert sources == {node.host_port for node in cluster.masters()}
    outlast_short_ttls(cluster)
    sidecar.cut_over()
    assert_same(cluster, target)
    assert_no_bookkeeping(target)
    lab.run("verify", cluster, target).expect(0)


def test_reading_from_replicas_spares_the_masters(lab, replicated, target, load):
    lab.needs("source", 7, 0)
    with load(replicated).fill().running() as writes:
        sidecar = lab.synced(replicated, target, "--from-replicas")
        writes.wait_steps(500)
    assert_in_sync(sidecar, replicated, target)
    assert [len(master.replicas()) for master in replicated.masters()] == [1, 1, 1]


def test_snapshots_take_turns(lab, target, load):
    lab.needs("source", 6, 0)
    cluster = lab.cluster("source", rdb_key_save_delay=40000)  # Some four seconds a shard.
    load(cluster).fill()
    sidecar = lab.migrate(cluster, target, "--max-snapshots", 1)

    def begun():
        return sum(node.full_syncs() for node in cluster.nodes)

    wait_until(begun, "the first snapshot")
    holds_for(0.5, lambda: begun() == 1, "only one snapshot")
    for node in cluster.nodes:
        node.configure(rdb_key_save_delay=0)
    assert_in_sync(sidecar, cluster, target)
    assert begun() == 3


def test_snapshots_take_turns_after_an_outage_that_outlasts_the_backlog(lab, target, load):
    lab.needs("source", 6, 0)
    cluster = lab.cluster("source", repl_backlog_size=16384)
    load(cluster).fill()
    sidecar = lab.synced(cluster, target, "--max-snapshots", 1)
    sidecar.stop()
    for node in cluster.nodes:
        node.configure(rdb_key_save_delay=40000)
        for _ in range(100):
            node.call("SET", node.keys()[0], "x" * 2000)
    sidecar.start()

    def begun():
        return sum(node.full_syncs() for node in cluster.nodes) - 3

    wait_until(begun, "the first snapshot")
    holds_for(0.5, lambda: begun() == 1, "only one snapshot")
    for node in cluster.nodes:
        node.configure(rdb_key_save_delay=0)
    assert_in_sync(sidecar, cluster, target)
    assert begun() == 3


def test_a_failover_continues_by_partial_resync(lab, replicated, target, load):
    with load(replicated).fill().running() as writes:
        sidecar = lab.synced(replicated, target)
        promoted = replicated.failover(replicated.masters()[0])
        writes.wait_steps(500)
    assert_in_sync(sidecar, replicated, target)
    assert full_syncs(sidecar) == [1, 1, 1]
    assert promoted.host_port in {shard["source"] for shard in sidecar.status()["shards"]}


def test_a_promoted_node_that_is_behind_wins(lab, replicated, target, load):
    writes = load(replicated).fill()
    sidecar = lab.synced(replicated, target)
    master = replicated.masters()[0]
    replica = replicated.replica_of(master)
    replica.wait_caught_up(master)
    replica.configure(masterauth="wrong")  # It cannot come back for what it misses.
    master.call("CLIENT", "KILL", "TYPE", "slave")
    writes.run(500)
    assert_in_sync(sidecar, replicated, target)
    replicated.failover(master, crash=True)
    writes.run(100)
    assert_in_sync(sidecar, replicated, target)
    assert sorted(full_syncs(sidecar)) == [1, 1, 2]


def test_slots_move_under_writes(lab, cluster, target, load):
    first, second, third = cluster.masters()
    with load(cluster, short_ttls=True).fill().running():
        sidecar = lab.synced(cluster, target)
        slots = used_slots(first)
        for to in (second, third, first):
            cluster.move_slots(slots, to)
    outlast_short_ttls(cluster)
    assert_in_sync(sidecar, cluster, target)


def test_keys_that_moved_while_keyferry_was_away(lab, cluster, target):
    # Both streams are then replayed at once, in whatever order they happen to arrive.
    tags = [f"{{{n}}}" for n in range(12)]
    for tag in tags:
        cluster.call("RPUSH", f"{tag}kept", "before")
        cluster.call("SET", f"{tag}deleted", "v")
    sidecar = lab.synced(cluster, target)
    sidecar.kill()
    masters = cluster.masters()
    for tag in tags:
        cluster.call("RPUSH", f"{tag}kept", "leaving")
        to = masters[(masters.index(cluster.owner(tag)) + 1) % len(masters)]
        cluster.move_slots([key_slot(tag)], to)
        cluster.call("RPUSH", f"{tag}kept", "after")
        cluster.call("DEL", f"{tag}deleted")
    sidecar.start()
    assert_in_sync(sidecar, cluster, target)
    assert read_value(target, "{0}kept") == [b"before", b"leaving", b"after"]


def test_slots_move_between_one_shards_snapshot_and_the_next(lab, target, load):
    lab.needs("source", 6, 0)
    cluster = lab.cluster("source", rdb_key_save_delay=5000)
    load(cluster).fill()
    sidecar = lab.migrate(cluster, target, "--max-snapshots", 1)
    first = wait_until(lambda: [n for n in cluster.nodes if n.info()["rdb_bgsave_in_progress"]])[0]
    other = next(node for node in cluster.nodes if node is not first)
    outgoing, incoming = used_slots(first)[:3], used_slots(other)[:3]
    cluster.move_slots(outgoing, other)
    cluster.move_slots(incoming, first)
    assert_in_sync(sidecar, cluster, target)


def test_a_shard_joins_and_another_leaves(lab, target, load):
    cluster = lab.cluster("source", shards=2)
    with load(cluster).fill().running() as writes:
        sidecar = lab.synced(cluster, target)
        passing = cluster.add_shard()
        cluster.move_slots(used_slots(cluster.nodes[0])[:4], passing)
        writes.wait_steps(300)
    assert_in_sync(sidecar, cluster, target)
    with writes.running():
        cluster.move_slots(cluster.slots_of(passing), cluster.nodes[1])
    cluster.remove(passing)
    writes.run(300)
    assert_in_sync(sidecar, cluster, target)


@pytest.mark.parametrize("event", ["flush", "full sync"])
def test_what_happens_to_one_shard_touches_only_its_keys(lab, cluster, target, load, event):
    writes = load(cluster).fill()
    sidecar = lab.synced(cluster, target)
    node = cluster.masters()[1]
    if event == "flush":
        node.write("FLUSHALL")
    else:
        sidecar.kill()
        keys = node.keys()
        node.pipeline(["DEL", key] for key in keys[1::2])
        node.configure(repl_backlog_size=16384)
        node.pipeline(["SET", keys[1] + b"filler", "x" * 1000] for _ in range(200))
        sidecar.start()
    assert_in_sync(sidecar, cluster, target)
    writes.run(200)
    assert_in_sync(sidecar, cluster, target)
    assert sum(full_syncs(sidecar)) == (3 if event == "flush" else 4)


def test_several_sidecars_share_the_slots_and_act_as_one(lab, cluster, target, load):
    with load(cluster).fill().running() as writes:
        first = lab.synced(cluster, target, "--slots", "0-5460")
        assert all(key_slot(key) <= 5460 for key in target.keys())
        second = lab.synced(cluster, target, "--slots", "5461-16383")
        writes.wait_steps(300)
    both = ["--dir", second.dir]
    first.run("status", "--wait", "in-sync", "--timeout", 30, *both).expect(0)
    assert_same(cluster, target)
    assert len(first.run("status", "--json", *both).json["shards"]) == 3
    report = first.run("verify", "--json", *both).expect(0).json
    assert report["source_keys"] == report["target_keys"] == len(cluster.keys())
    first.cut_over(*both)
    assert second.wait_exit() == 0
    assert_same(cluster, target)
    assert_no_bookkeeping(target)


def test_three_shards_to_four_while_everything_happens(lab, load):
    lab.needs("source", 4, 0)
    target = lab.cluster("target", shards=4, replicas=1, form=False)
    source = lab.cluster("source", shards=3, replicas=1)
    target.form()
    with load(source, keys=800, short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, target)
        events = [
            lambda: source.failover(source.masters()[0]),
            sidecar.restart,
            lambda: source.move_slots(used_slots(source.masters()[1])[:4], source.masters()[2]),
            lambda: target.failover(target.masters()[1]),
            lambda: target.move_slots(used_slots(target.masters()[0])[:4], target.masters()[3]),
            sidecar.restart,
        ]
        for event in events:
            writes.wait_steps(300)
            assert sidecar.running
            event()
        writes.wait_steps(300)
    outlast_short_ttls(source)
    assert_in_sync(sidecar, source, target)
    sidecar.run("verify").expect(0)
    assert full_syncs(sidecar) == [1, 1, 1]
    sidecar.cut_over()
    assert_same(source, target)
    assert_no_bookkeeping(target)
