"""Faults that the soak, or reading beside it, has found. Each is cut down to its cause."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import HOLD_BIAS, assert_in_sync, assert_same, deadline, key_slot, wait_until

COMMANDS_PER_BATCH = 2048
LIBRARY = "#!lua name=mine\nredis.register_function('one', function() return 1 end)"
RENAME = "return redis.call('rename', KEYS[1], KEYS[2])"


def replicate_scripts_by_text(source):
    if source.version >= (7, 0):
        pytest.skip("needs a source before Redis 7.0")
    if source.version >= (5, 0):
        source.call("DEBUG", "LUA-ALWAYS-REPLICATE-COMMANDS", 0)


def test_sweep_removes_a_revived_key_whose_held_deadline_has_passed(lab, source):
    target = lab.cluster("target", shards=1)
    node = target.masters()[0]
    source.call("SET", "stays", 1)
    sidecar = lab.synced(source, target)
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    source.call("SET", "brief", 1, "PX", 100)
    sidecar.wait_in_sync()
    node.call("SAVE")
    wait_until(lambda: not source.call("EXISTS", "brief"))
    sidecar.wait_in_sync()
    node.restart()
    target.wait_healthy()
    assert_in_sync(sidecar, source, target)


def test_cluster_node_that_restarts_gets_its_functions_back(lab, source):
    source.needs(7, 0)
    target = lab.cluster("target", shards=1)
    source.call("SET", "stays", 1)
    source.call("FUNCTION", "LOAD", LIBRARY)
    sidecar = lab.synced(source, target)
    target.masters()[0].restart()
    target.wait_healthy()
    assert_in_sync(sidecar, source, target)


def test_new_master_of_the_target_gets_the_functions(lab, source):
    source.needs(7, 0)
    target = lab.cluster("target", shards=1)
    source.call("SET", "stays", 1)
    source.call("FUNCTION", "LOAD", LIBRARY)
    sidecar = lab.synced(source, target)
    target.move_slots([0], target.add_shard())
    assert_in_sync(sidecar, source, target)


def test_cutover_releases_a_deadline_that_a_script_renamed(lab, source, target):
    replicate_scripts_by_text(source)
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    source.call("SET", "stays", 1)
    sidecar = lab.synced(source, target)
    source.call("SET", "old", 1, "PX", 900)
    wait_until(lambda: deadline(target, "old") > HOLD_BIAS)
    source.call("EVAL", RENAME, 2, "old", "new")
    sidecar.cut_over()
    assert deadline(target, "new") < HOLD_BIAS


def test_deadline_that_a_script_renamed_is_guarded(lab, source, target):
    replicate_scripts_by_text(source)
    sidecar = lab.synced(source, target)
    source.call("SET", "old", 1, "PX", 2500)
    sidecar.wait_in_sync()
    source.call("EVAL", RENAME, 2, "old", "new")
    sidecar.wait_in_sync()
    due = deadline(source, "new")
    with sidecar.frozen():
        source.call("PERSIST", "new")
        target.wait_past(due)
    assert_in_sync(sidecar, source, target)


def test_msetnx_does_not_depend_on_a_key_in_doubt(lab, source, target):
    target.call("SET", "taken", "theirs")
    sidecar = lab.synced(source, target, "--existing", "replace")
    source.call("MSETNX", "taken", 1, "other", 2)
    assert_in_sync(sidecar, source, target)


def test_swapdb_does_not_hide_a_doubt_of_the_batch_before(lab, source, target):
    if source.version >= (7, 0):
        pytest.skip("needs a source that streams relative times")
    source.needs(4, 0)
    source.call("SET", "timed", 1)
    sidecar = lab.synced(source, target, "--expiry", "hold")
    sidecar.stop()
    source.call("EXPIRE", "timed", 1000)
    source.wait_past(source.now_ms() + 300)
    source.pipeline([["INCR", "filler"]] * (COMMANDS_PER_BATCH + 100))
    source.call("SWAPDB", 0, 1)
    with target.frozen():
        sidecar.start()
        sidecar.wait_received(source)
    sidecar.cut_over()
    if source.version >= (6, 2):
        source.call("CLIENT", "UNPAUSE")
    assert_same(source, target)


def test_cutover_notices_a_slot_that_moves_during_the_release(lab, source):
    source.needs(6, 2)
    target = lab.cluster("target", shards=2)
    first, second = target.masters()
    assert target.owner("{a}") is second and target.owner("{d}") is second
    source.populate(150_000, "{a}")  # They make the scan slow.
    names = [f"{{d}}{n}" for n in range(50)]
    source.pipeline(["SET", name, 1, "EX", 1000] for name in names)
    sidecar = lab.synced(source, target, "--expiry", "hold")
    with ThreadPoolExecutor() as pool:
        cutover = pool.submit(sidecar.run, "cutover", "--yes")
        sidecar.wait_log("releasing deadlines")
        target.move_slots([key_slot("{d}")], first)
        if cutover.result().code != 0:
            sidecar.cut_over()
    assert [name for name in names if deadline(target, name) >= HOLD_BIAS] == []


def test_transaction_with_a_sharded_message_for_another_node(lab, source):
    source.needs(7, 0)
    target = lab.cluster("target", shards=2)
    assert target.owner("a") is not target.owner("b")
    sidecar = lab.synced(source, target)
    source.transaction(["SET", "a", 1], ["SPUBLISH", "b", "news"])
    assert_in_sync(sidecar, source, target)


def test_deadlines_follow_a_promoted_replica_that_timed_them_itself(lab, source, target):
    source.needs(4, 0)
    replica = lab.replica(source)
    relay = lab.relay(source)
    sidecar = lab.synced(relay, target)
    with replica.frozen():  # Before 7.0 it counts from when it gets the command.
        source.call("SET", "timed", 1, "EX", 1000)
        sidecar.wait_in_sync()
        source.wait_past(source.now_ms() + 50)
    replica.wait_caught_up(source)
    source.kill()
    replica.promote()
    relay.repoint(replica.port)
    assert_in_sync(sidecar, replica, target)


def test_sweep_checks_a_revived_key_that_the_source_creates_meanwhile(lab, source):
    target = lab.cluster("target", shards=1)
    node = target.masters()[0]
    names = [f"counter:{n}" for n in range(5000)]
    source.pipeline(["SET", name, 100] for name in names)
    source.populate(10_000)  # They make the sweep slow.
    sidecar = lab.synced(source, target)
    node.call("SAVE")
    source.call("DEL", *names)
    sidecar.wait_in_sync()
    node.restart()
    target.wait_healthy()

    def create_one():
        source.call("INCR", names.pop())
        return not names or "checked the keys" in sidecar.log()

    wait_until(create_one, "the sweep to end", interval=0.002)
    assert_in_sync(sidecar, source, target)


def test_reboot_mends_what_the_journal_has_lost(lab, source, target):
    sidecar = lab.synced(source, target)
    source.call("SET", "renewed", 1, "PX", 3000)
    source.call("SET", "timed", 1, "EX", 1000)
    due = deadline(source, "renewed")
    sidecar.wait_in_sync()
    sidecar.kill()
    source.call("PERSIST", "renewed")
    source.call("APPEND", "renewed", 2)
    shutil.rmtree(sidecar.dir / "shard-0" / "journal" / "real")
    record = sidecar.dir / "migration.json"
    record.write_text(json.dumps({**json.loads(record.read_text()), "boot_id": "another"}))
    target.wait_past(due)
    sidecar.start()
    assert_in_sync(sidecar, source, target)
    assert list((sidecar.dir / "shard-0" / "journal" / "real").iterdir())


def test_folder_that_has_lost_a_shard_is_refused(lab, source, target):
    source.write("SET stays 1", "SET goes 1")
    sidecar = lab.synced(source, target)
    sidecar.stop()
    shutil.rmtree(sidecar.dir / "shard-0")
    source.call("DEL", "goes")
    sidecar.start()
    sidecar.wait_refusal("shard-0", "is missing", "--existing flush")
    assert_in_sync(lab.migrate(source, target, "--existing", "flush"), source, target)


def test_cutover_releases_a_deadline_whose_entry_is_damaged(lab, source, target):
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    source.call("SET", "stays", 1)
    sidecar = lab.synced(source, target)
    source.call("SET", "brief", 1, "PX", 100)
    sidecar.wait_in_sync()
    assert deadline(target, "brief") > HOLD_BIAS
    for path in (sidecar.dir / "shard-0" / "journal" / "held").iterdir():
        path.write_bytes(bytes(path.stat().st_size))
    sidecar.cut_over()
    assert "is damaged" in sidecar.log()
    assert deadline(target, "brief") < HOLD_BIAS


def test_target_that_is_flushed_while_a_large_key_is_built(lab, source, target):
    source.needs(5, 0)
    target.needs(5, 0)
    source.pipeline(["XADD", "log", f"{n}-1", "f", "v"] for n in range(1, 30_000))
    source.write("XGROUP CREATE log group 0", "XREADGROUP GROUP group reader STREAMS log >")
    sidecar = lab.migrate(source, lab.relay(target, rate=8 << 20))

    def has_its_group():
        groups = (["XPENDING", key, "group"] for key in target.keys())
        return any(isinstance(each, list) for each in target.pipeline(groups, check=False))

    wait_until(has_its_group, interval=0.005)
    target.call("FLUSHALL")
    assert_in_sync(sidecar, source, target)
