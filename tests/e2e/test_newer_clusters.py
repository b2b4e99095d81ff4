"""Atomic slot migration (Redis 8.4, Valkey 9.0), and databases in a Valkey 9 cluster."""

import pytest
from harness import (
    Unsupported,
    assert_in_sync,
    assert_same,
    key_slot,
    outlast_short_ttls,
    wait_until,
)
from harness.lab import server_binary
from harness.server import release_of

DATABASES = (0, 1, 5)


def needs_release(side, **since):
    flavour, version = release_of(server_binary(side))
    if version < since.get(flavour, (99,)):
        raise Unsupported(f"needs one of {since}")


def movable_cluster(lab, side):
    needs_release(side, Redis=(8, 4), Valkey=(9, 0))
    return lab.cluster(side, shards=2)


def cluster_with_databases(lab, side):
    needs_release(side, Valkey=(9, 0))
    return lab.cluster(side, shards=2, cluster_databases=8)


def test_slots_move_atomically_on_the_source(lab, target, load):
    cluster = movable_cluster(lab, "source")
    first, second = cluster.masters()
    with load(cluster).fill().running() as writes:
        sidecar = lab.synced(cluster, target)
        cluster.move_atomically(0, 5000, second)
        writes.wait_steps(300)
        cluster.move_atomically(2000, 4000, first)
        writes.wait_steps(300)
    assert_in_sync(sidecar, cluster, target)


@pytest.mark.parametrize("started", ["before", "during"])
def test_an_import_that_is_cancelled_leaves_no_trace(lab, target, started):
    if started == "during":
        needs_release("source", Redis=(8, 4))  # Valkey gives us no snapshot while it imports.
    cluster = movable_cluster(lab, "source")
    owner, importer = cluster.masters()
    slot = key_slot("b")
    assert cluster.slot_owner(slot) is owner
    # Such lists travel as RPUSH commands, and there are enough to fill the exporter's buffers.
    owner.pipeline(["RPUSH", f"{{b}}{n}", *range(n, n + 3000)] for n in range(150))
    sidecar = lab.synced(cluster, target) if started == "before" else None

    def imported():
        return importer.info("commandstats").get("cmdstat_rpush")

    owner.configure(rdb_key_save_delay=100000)
    cluster.begin_atomic_move(slot, slot, importer)
    wait_until(imported, "the first keys to be imported")
    owner.configure(rdb_key_save_delay=0)
    if sidecar:
        assert target.pipeline(["LLEN", key] for key in owner.keys()) == [3000] * 150
    else:
        sidecar = lab.migrate(cluster, target)
        sidecar.wait_log("the snapshot is on the target")
    cluster.cancel_atomic_move(owner, importer)
    assert_in_sync(sidecar, cluster, target)
    assert cluster.slot_owner(slot) is owner


def test_a_flushed_slot_is_emptied_on_the_target(lab, target):
    needs_release("source", Valkey=(9, 0))
    cluster = lab.cluster("source", shards=2)
    for key in "{b}1", "{b}2", "kept":
        cluster.call("RPUSH", key, "old")
    sidecar = lab.synced(cluster, target)
    cluster.call("CLUSTER", "FLUSHSLOT", key_slot("b"), key="b")
    cluster.call("RPUSH", "{b}2", "new")
    assert_in_sync(sidecar, cluster, target)


def test_slots_move_atomically_on_the_target(lab, source, load):
    cluster = movable_cluster(lab, "target")
    with load(source, dbs=[0], short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, cluster)
        cluster.move_atomically(0, 5000, cluster.masters()[1])
        writes.wait_steps(300)
    outlast_short_ttls(source)
    assert_in_sync(sidecar, source, cluster)


def test_a_source_cluster_has_several_databases(lab, target, load):
    cluster = cluster_with_databases(lab, "source")
    with load(cluster, dbs=DATABASES).fill().running() as writes:
        sidecar = lab.synced(cluster, target)
        writes.wait_steps(1000)
        sidecar.run("verify").expect(0)
    assert_in_sync(sidecar, cluster, target)


def test_a_target_cluster_has_several_databases(lab, source, load):
    cluster = cluster_with_databases(lab, "target")
    with load(source, dbs=DATABASES).fill().running() as writes:
        sidecar = lab.synced(source, cluster, "--db-map", "5:7")
        source.call("FLUSHDB", db=5)
        writes.wait_steps(1000)
    assert_in_sync(sidecar, source, cluster, db_map={5: 7})
    source.needs(4, 0)
    source.call("SWAPDB", 0, 1)
    assert_in_sync(sidecar, source, cluster, db_map={5: 7})
    source.call("SET", "beyond", 1, db=8)
    sidecar.wait_refusal("no database 8")


def test_a_file_reaches_a_cluster_with_several_databases(lab, load):
    cluster = cluster_with_databases(lab, "target")
    lab.needs("source", 7, 0)
    source = lab.source(appendonly="yes", appendfsync="always")
    writes = load(source, dbs=DATABASES, one_slot=True).fill()
    source.call("FLUSHDB", db=5)
    writes.run(500)
    lab.run("migrate", source.dir / "appendonlydir" / "appendonly.aof.manifest", cluster).expect(0)
    assert_same(source, cluster)
