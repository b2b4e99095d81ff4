"""The AOF and ledger on a real disk, judged by a stock Redis and redis-check-aof."""

import random
import resource
import shutil
import subprocess
from pathlib import Path

import pytest
from aof_folder import (
    aof_dir,
    assert_aof_holds,
    folder_bytes,
    load_aof,
    manifest,
    server_on_copy,
)
from harness import Load, assert_same, wait_until

HERE = Path(__file__).parent
MIB = 1 << 20


@pytest.fixture
def source(lab):
    """One that can resume, and whose offset moves only with writes."""
    lab.needs("source", 2, 8)
    return lab.source(repl_ping_slave_period=3600)


def churn(source, megabytes):
    """Updates to a few keys: a long stream and a small data set."""
    for _ in range(megabytes * 4):
        updates = [["SET", f"k{n}", random.randbytes(8000)] for n in range(32)]
        source.pipeline([*updates, ["INCR", "n"]])


def in_sync_after_load(lab, source, seed, *flags):
    load = Load(source, seed, keys=100).fill()
    sidecar = lab.proxy(source, *flags)
    sidecar.wait_in_sync()
    load.run(600)
    sidecar.wait_in_sync()
    return sidecar


def test_the_manifest_has_the_sources_offsets(lab, source, seed):
    sidecar = in_sync_after_load(lab, source, seed, "--rotate-size", "8kb")
    wait_until(lambda: len(manifest(sidecar)) > 3, "several files")
    assert "endoffset" not in manifest(sidecar)[-1]
    offset = source.offset()
    assert_aof_holds(lab, sidecar, source)
    base, *incrs = manifest(sidecar)
    assert base == {"file": "appendonly.aof.1.base.rdb", "seq": "1", "type": "b"}
    assert [each["endoffset"] for each in incrs[:-1]] == [each["startoffset"] for each in incrs[1:]]
    assert int(incrs[-1]["endoffset"]) == offset
    sidecar.start()
    sidecar.wait_in_sync()
    assert "endoffset" not in manifest(sidecar)[-1]
    assert source.full_syncs() == 1


@pytest.mark.parametrize("fsync", ["always", "everysec", "no"])
def test_killed_among_rotations(lab, source, seed, fsync):
    chance = random.Random(seed)
    with Load(source, seed, keys=100).fill().running() as load:
        sidecar = lab.proxy(source, "--fsync", fsync, "--rotate-size", "4kb")
        sidecar.wait_in_sync()
        for _ in range(8):
            load.wait_steps(chance.randrange(1, 150))
            sidecar.restart()
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


@pytest.mark.parametrize(
    "tear",
    [
        lambda data: data[:-7],
        lambda data: data + b"*3\r\n$3\r\nSET\r\n",
        lambda data: data + b"*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n",
        lambda data: data + bytes(4096),
    ],
    ids=["short", "half a command", "open MULTI", "zeros"],
)
def test_a_torn_tail_is_fetched_again(lab, source, seed, tear):
    sidecar = in_sync_after_load(lab, source, seed)
    sidecar.stop()
    last = aof_dir(sidecar) / manifest(sidecar)[-1]["file"]
    last.write_bytes(tear(last.read_bytes()))
    source.call("INCR", "n")
    sidecar.start()
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


def test_damage_in_the_middle_is_said_and_synced_afresh(lab, source):
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    source.pipeline([["SET", "a", "right"], ["SET", "b", "later"]])
    sidecar.wait_in_sync()
    sidecar.stop()
    last = aof_dir(sidecar) / manifest(sidecar)[-1]["file"]
    last.write_bytes(last.read_bytes().replace(b"right", b"wrong"))
    sidecar.start()
    assert_aof_holds(lab, sidecar, source)
    assert "damaged" in sidecar.log() and last.name in sidecar.log()


def test_the_old_aof_stays_until_a_new_base_is_whole(lab, source):
    source.configure(rdbcompression="no")
    relay = lab.relay(source)
    sidecar = lab.proxy(relay, "--on-source-reset", "follow")
    sidecar.wait_in_sync()
    source.call("SET", "old", 1)
    sidecar.wait_in_sync()
    sidecar.stop()
    source.restart(rdbcompression="no")
    churn(source, 1)
    relay.rate = 50000
    sidecar.start()
    wait_until((aof_dir(sidecar) / "appendonly.aof.2.base.rdb").exists, "a new base to begin")
    sidecar.kill()
    assert load_aof(lab, aof_dir(sidecar)).keys() == [b"old"]
    relay.rate = None
    sidecar.start()
    assert_aof_holds(lab, sidecar, source)
    assert len(list(aof_dir(sidecar).iterdir())) == 3


def test_a_short_write_is_cut_back_and_the_link_carries_on(lab, source):
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    source.call("SET", "first", 1)
    sidecar.wait_in_sync()
    resource.prlimit(sidecar.pid, resource.RLIMIT_FSIZE, (MIB, resource.RLIM_INFINITY))
    churn(source, 2)
    sidecar.wait_error("incr.aof", "too large")
    with sidecar.frozen():
        copy = shutil.copytree(aof_dir(sidecar), lab.path("copy"))
    # It may have been caught between a write that failed and the cut.
    lenient = server_on_copy(lab, copy)
    lenient.start(aof_load_truncated="yes")
    assert lenient.call("GET", "first") == b"1"
    resource.prlimit(sidecar.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    sidecar.wait_status(lambda status: status["error"] is None, "the obstacle to go")
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


def test_rewrites_under_writes_join_exactly(lab, source, seed):
    with Load(source, seed, keys=100).fill().running(3000) as load:
        sidecar = lab.proxy(source)
        sidecar.wait_in_sync()
        for _ in range(3):
            sidecar.run("aof", "rewrite").expect(0)
            load.wait_steps(50)
    assert sidecar.shard()["full_syncs"] == 1
    assert_aof_holds(lab, sidecar, source)
    assert manifest(sidecar)[0]["seq"] == "4"
    listed = {each["file"] for each in manifest(sidecar)} | {"appendonly.aof.manifest"}
    assert {path.name for path in aof_dir(sidecar).iterdir()} == listed


def test_a_rewrite_gets_the_end_of_a_snapshot_after_the_source_has_closed(lab, source):
    source.needs(2, 8)
    source.call("SET", "noise", random.randbytes(1_500_000))
    relay = lab.relay(source)
    sidecar = lab.proxy(relay)
    sidecar.wait_in_sync()
    relay.rate = 1_000_000
    sidecar.run("aof", "rewrite").expect(0)
    assert_aof_holds(lab, sidecar, source)


@pytest.mark.parametrize("flag", ["--reclaim-after", "--max-disk"])
def test_a_proxy_reclaims_by_rewriting(lab, source, flag):
    sidecar = lab.proxy(source, flag, "4mb")
    sidecar.wait_in_sync()
    for _ in range(10):
        churn(source, 1)
        sidecar.wait_in_sync()
        assert flag != "--max-disk" or folder_bytes(sidecar) <= 4 * MIB
    wait_until(lambda: folder_bytes(sidecar) < 5 * MIB, "space to be reclaimed")
    assert_aof_holds(lab, sidecar, source)


@pytest.mark.parametrize("flag", ["--reclaim-after", "--max-disk"])
def test_a_migration_drops_what_is_applied_and_leaves_no_backup(lab, source, target, flag):
    flags = [flag, "4mb", "--rotate-size", "512kb", "--reclaim", "drop"]
    sidecar = lab.migrate(source, target, *flags)
    sidecar.wait_in_sync()
    with target.frozen():
        churn(source, 10)
        if flag == "--max-disk":
            sidecar.wait_error("--max-disk")
            assert folder_bytes(sidecar) <= 4 * MIB
        else:
            wait_until(lambda: folder_bytes(sidecar) > 9 * MIB, "the backlog to be on disk")
    sidecar.wait_in_sync()
    assert_same(source, target)
    assert source.full_syncs() == 1
    wait_until(lambda: folder_bytes(sidecar) < 2 * MIB, "space to be reclaimed")
    sidecar.stop()
    server = server_on_copy(lab, aof_dir(sidecar))
    server.start(wait=False)
    assert server.wait_exit() != 0
    assert "applied-files-were-dropped" in server.log()


@pytest.mark.parametrize("fsync", ["always", "everysec"])
def test_a_slow_disk_batches_syncs_and_hides_no_lag(lab, source, fsync):
    shim, syncs = lab.path("slow-sync"), lab.path("syncs")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, HERE / "slow_sync.c"], check=True)
    env = {"LD_PRELOAD": str(shim), "SYNC_LOG": str(syncs)}
    sidecar = lab.proxy(source, "--fsync", fsync, env=env)
    sidecar.wait_in_sync()
    before = syncs.stat().st_size
    for _ in range(2000):
        source.call("INCR", "n")

    def waits_for_the_disk():
        source.call("INCR", "n")
        acknowledged = source.replicas()[0]["offset"]
        status = sidecar.status()
        shard = status["shards"][0]
        assert acknowledged <= shard["durable_offset"]
        unsynced = shard["durable_offset"] < shard["source_offset"]
        return unsynced and (fsync != "always" or status["lag_bytes"] > 0)

    wait_until(waits_for_the_disk, "unsynced writes to show")
    assert_aof_holds(lab, sidecar, source)
    assert syncs.stat().st_size - before < 200


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_a_folder_of_each_format_is_still_read(lab, source, sample):
    relay = lab.relay(source)
    sidecar = lab.proxy(relay)
    sidecar.wait_in_sync()
    sidecar.stop()
    shard = sidecar.dir / "shard-0"
    shutil.rmtree(shard)
    shutil.copytree(HERE.parent / "fixtures" / "folders" / sample, shard)
    relay.refusing = True
    sidecar.start()
    assert sidecar.shard()["durable_offset"] == 947
    assert sidecar.stop() == 0
    loaded = load_aof(lab, aof_dir(sidecar))
    assert loaded.call("MGET", "in-base", "n") == [b"1", b"40"]
    assert loaded.call("GET", "session", db=3) == b"v"

    ledger = shard / "ledger"
    ledger.write_text(ledger.read_text().replace("keyferry-ledger 2", "keyferry-ledger 3"))
    sidecar.start()
    sidecar.wait_refusal("format 3", "newer")
