"""A source that comes back with a new history and under half of its keys is not followed."""

import shutil
from pathlib import Path

import pytest
from aof_folder import aof_dir, assert_aof_holds, load_aof
from harness import assert_in_sync, assert_same, wait_until

FOLLOW = ("--on-source-reset", "follow")
WAYS = {
    "psync": ({}, ()),
    "sync": ({"rename_command": 'PSYNC ""'}, ()),
    "scan": ({"notify_keyspace_events": "AE"}, ("--mode", "scan")),
}


def fill(server, count=200, prefix="k"):
    server.pipeline(["SET", f"{prefix}{n}", n] for n in range(count))


def filled(server):
    fill(server)
    return server


def wait_held(sidecar, found=0, held=200):
    sidecar.wait_error("was reset", f" {found} keys", f"had {held}.", "keyferry resync")


def start_with(sidecar, *flags):
    sidecar.stop()
    sidecar.arguments = [*sidecar.arguments, *flags]
    sidecar.start()


@pytest.mark.parametrize("way", WAYS)
def test_an_empty_source_is_held_off_until_told_otherwise(lab, target, way):
    lab.needs("source", 2, 8)
    settings, flags = WAYS[way]
    source = lab.source(**settings)
    sidecar = lab.synced(source, target, *flags)
    fill(source)
    sidecar.wait_in_sync()
    source.restart()
    wait_held(sidecar)
    assert sidecar.log().count("was reset") == 1

    fill(source, 300, "refilled")
    start_with(sidecar)
    wait_held(sidecar)
    assert not sidecar.in_sync_within(1)
    assert source.full_syncs() == 0
    assert_same(filled(lab.source()), target)

    start_with(sidecar, *FOLLOW)
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("way", WAYS)
def test_resync_accepts_one_reset_and_not_the_next(lab, target, way):
    lab.needs("source", 2, 8)
    settings, flags = WAYS[way]
    source = filled(lab.source(**settings))
    sidecar = lab.synced(source, target, *flags)
    source.restart()
    wait_held(sidecar)
    fill(source, 20, "new")
    sidecar.run("resync", "--yes").expect(0)
    assert_in_sync(sidecar, source, target)

    source.restart()
    wait_held(sidecar, held=20)
    assert target.call("GET", "new19") == b"19"


def test_resync_lets_a_proxy_and_its_replicas_follow(lab):
    lab.needs("source", 4, 0)
    source, replica, port = filled(lab.source()), lab.source(), lab.port()
    sidecar = lab.proxy(source, "--listen", f"127.0.0.1:{port}")
    sidecar.wait_in_sync()
    replica.follow(port)
    source.restart()
    wait_held(sidecar)
    fill(source, 20, "new")
    assert_same(filled(lab.source()), replica)
    sidecar.run("resync", "--yes").expect(0)
    wait_until(lambda: replica.call("DBSIZE") == 20, "the replica to take the new snapshot")
    assert_same(source, replica)


def test_a_proxy_serves_its_copy_until_the_history_is_back(lab):
    lab.needs("source", 4, 0)
    source, empty = filled(lab.source()), lab.source()
    relay, port = lab.relay(source), lab.port()
    sidecar = lab.proxy(relay, "--listen", f"127.0.0.1:{port}")
    sidecar.wait_in_sync()
    sidecar.kill()
    relay.repoint(empty.port)
    sidecar.start()
    wait_held(sidecar)
    replica = lab.source()
    replica.follow(port)
    assert_same(source, replica)

    source.call("SET", "later", 1)
    relay.repoint(source.port)
    assert_aof_holds(lab, sidecar, source)
    assert (source.full_syncs(), empty.full_syncs()) == (1, 0)


def test_a_replica_whose_master_was_reset_is_held_off(lab, target):
    lab.needs("source", 4, 0)
    master = filled(lab.source())
    sidecar = lab.synced(lab.replica(master), target)
    master.restart()
    wait_held(sidecar)
    assert_same(filled(lab.source()), target)


def test_one_shard_of_a_cluster_is_held_off(lab, target):
    cluster = lab.cluster("source", shards=3)
    for n in range(200):
        cluster.call("SET", f"k{n}", n)
    sidecar = lab.synced(cluster, target)
    cluster.masters()[0].restart()
    sidecar.wait_error("was reset")
    assert_same(filled(lab.source()), target)


def test_without_info_the_snapshot_tells(lab):
    lab.needs("source", 6, 0)
    source = filled(lab.source(user="ferry on >secret +psync +replconf +ping"))
    sidecar = lab.proxy(f"redis://ferry:secret@{source.host_port}")
    sidecar.wait_log("received a snapshot")
    wait_until(lambda: not source.info()["rdb_bgsave_in_progress"], "the fork to end")
    source.call("SET", "saved", 1)
    source.call("SAVE")
    source.call("SET", "unsaved", 1)
    sidecar.wait_received(source)
    source.restart()
    wait_until(lambda: sidecar.log().count("received a snapshot") == 2, "a second snapshot")
    expected = filled(lab.source())
    expected.call("SET", "saved", 1)

    source.kill()
    (source.dir / "dump.rdb").unlink()
    source.start()
    wait_held(sidecar, held=201)
    assert sidecar.stop() == 0
    assert source.full_syncs() == 1
    assert_same(expected, load_aof(lab, aof_dir(sidecar)))


def test_a_flush_that_was_followed_and_a_full_dump_are_no_reset(lab, source, target):
    sidecar = lab.synced(filled(source), target)
    source.call("FLUSHALL")
    sidecar.wait_in_sync()
    source.restart()
    fill(source, 10, "new")
    assert_in_sync(sidecar, source, target)
    source.call("SAVE")
    source.call("SET", "unsaved", 1)
    sidecar.wait_in_sync()
    source.restart()
    assert_in_sync(sidecar, source, target)
    assert "was reset" not in sidecar.log()


def test_a_full_sync_on_the_same_history_is_no_reset(lab, target):
    source = filled(lab.source(repl_backlog_size="16kb"))
    sidecar = lab.synced(source, target)
    sidecar.stop()
    source.call("FLUSHALL")
    source.pipeline(["SET", "only", "x" * 50000] for _ in range(40))
    sidecar.start()
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 2


def test_a_folder_without_a_count_has_its_keys_counted(lab, source):
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    sidecar.stop()
    shutil.rmtree(sidecar.dir / "shard-0")
    sample = Path(__file__).parent.parent / "fixtures" / "folders" / "format-1"
    shutil.copytree(sample, sidecar.dir / "shard-0")
    sidecar.start()
    wait_held(sidecar, held=3)
    assert sidecar.stop() == 0
    assert load_aof(lab, aof_dir(sidecar)).call("MGET", "in-base", "n") == [b"1", b"40"]
