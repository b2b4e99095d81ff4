"""A disk that really runs out of space, under each kind of file in the data folder."""

import random

import pytest

from harness import assert_in_sync, deadline, wait_until
from harness.disk import SmallDisk

DISK_BYTES = 8 << 20
FULL = "no space left"


@pytest.fixture
def disk(lab):
    return lab.own(SmallDisk(lab.path("disk"), DISK_BYTES))


def test_a_long_name_that_recurs_is_noted_once(lab, source, target):
    sidecar = lab.synced(source, target, "--rotate-size", "2mb", "--reclaim-after", "1kb")
    owned = sidecar.dir / "shard-0" / "journal" / "owned"

    def retired():
        source.pipeline(["SET", f"{n:0500}", n] for n in range(100))
        return owned.exists() and owned.stat().st_size

    # Each file has every name some forty times.
    assert wait_until(retired, "a file to be retired") < 10 * 100 * 500


def test_backlog_that_fills_the_disk_drains_by_itself(lab, source, target, disk):
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    with target.frozen():
        # Long names with deadlines, so that the journal needs as much space as it ever does.
        source.pipeline(["SET", f"{n % 500:0500}", n, "EX", 1000] for n in range(16_000))
        sidecar.wait_error("no space")
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_space_that_runs_short_inside_a_transaction(lab, source, target, disk):
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    for n in range(8):
        source.transaction(["INCR", "n"], *[["SET", "large", str(n) * 100_000]] * 15)
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("expiry", [["EX", 1000], []], ids=["deadlines", "names"])
def test_stale_entries_of_the_journal_make_way_for_the_stream(lab, source, target, expiry):
    sidecar = lab.synced(source, target, "--max-disk", "2mb")
    source.pipeline(["SET", f"{n % 300:0500}", n, *expiry] for n in range(8000))
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("expiry", [["EX", 1000], []], ids=["deadlines", "names"])
def test_stale_entries_of_the_journal_make_way_for_a_snapshot(lab, source, target, seed, expiry):
    small_files = ["--rotate-size", "64kb", "--reclaim-after", "64kb"]
    sidecar = lab.synced(source, target, "--max-disk", "6mb", *small_files)
    journal, retired = (sidecar.dir / "shard-0" / name for name in ("journal", "retired"))

    def grown():
        source.pipeline(["SET", f"{n:01000}", n, *expiry] for n in range(400))
        sidecar.wait_in_sync()
        # Were they to pile up, space would run short and the journal be compacted too soon.
        wait_until(lambda: not any(retired.glob("*")), "retired files to be discarded")
        files = (journal / "real").iterdir() if expiry else [journal / "owned"]
        return sum(path.stat().st_size for path in files) > 2 << 20

    wait_until(grown, "the journal to grow")
    sidecar.kill()
    source.call("SET", "large", random.Random(seed).randbytes(4 << 20))
    source.call("DEBUG", "CHANGE-REPL-ID")
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_each_write_lands_once_when_space_returns(lab, source, target, disk, load):
    with load(source).fill().running() as writer:
        sidecar = lab.synced(source, target, dir=disk.path / "data")
        with disk.full():
            sidecar.wait_error(FULL)
            writer.wait_steps(500)
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_restart_waits_for_space(lab, source, target, disk):
    source.call("INCR", "n")
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    sidecar.kill()
    (sidecar.dir / "shard-0" / "reserve").unlink()
    (sidecar.dir / "keyferry.lock").unlink()
    with disk.full():
        source.call("INCR", "n")
        sidecar.start()
        sidecar.wait_error(FULL)
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_deadline_that_could_not_be_held_is_repaired(lab, source, target, disk):
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    source.call("SET", "renewed", 1, "PX", 3000)
    due = deadline(source, "renewed")
    sidecar.wait_in_sync()
    with disk.full():
        source.call("SET", "padding", "x" * 10_000)
        source.call("PERSIST", "renewed")
        target.wait_past(due)
    assert_in_sync(sidecar, source, target)


def test_cluster_node_that_rolls_back_on_a_full_disk_is_swept(lab, source, disk):
    target = lab.cluster("target", shards=1)
    node = target.masters()[0]
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    node.call("SAVE")
    source.call("INCR", "n")
    sidecar.wait_in_sync()
    with disk.full():
        node.restart()
        sidecar.wait_log("the target has restarted")
        source.call("INCR", "n")
    assert_in_sync(sidecar, source, target)


def test_repair_waits_for_space_to_spool_a_large_key(lab, source, target, seed):
    disk = lab.own(SmallDisk(lab.path("disk"), 4 * DISK_BYTES))
    chance = random.Random(seed)
    source.call("RPUSH", "large", *(chance.randbytes(5000) for _ in range(900)))
    sidecar = lab.synced(source, target, "--reclaim", "rewrite", dir=disk.path / "data")
    target.call("SET", "large", "of the wrong type")
    with disk.full(leave=1 << 20):
        source.call("RPUSH", "large", "refused")
        sidecar.wait_error(FULL, "spool")
    assert_in_sync(sidecar, source, target)


def test_repair_of_a_large_key_does_not_hold_up_a_link_that_waits_for_space(
    lab, source, target, seed
):
    disk = lab.own(SmallDisk(lab.path("disk"), DISK_BYTES))
    chance = random.Random(seed)
    source.call("RPUSH", "large", *(chance.randbytes(5000) for _ in range(300)))
    sidecar = lab.synced(source, target, dir=disk.path / "data")
    target.call("SET", "large", "of the wrong type")
    with sidecar.frozen():
        source.call("RPUSH", "large", "refused")
        source.pipeline([["SET", "flood", "x" * 100_000]] * 200)
    assert_in_sync(sidecar, source, target)
