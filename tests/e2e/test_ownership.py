"""keyferry deletes only what it wrote, and only once the replacement is known to fit."""

import subprocess
from pathlib import Path

import pytest
from harness import (
    HOLD_BIAS,
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    deadline,
    encode,
    holds_for,
    wait_until,
)

HOLD = ("--expiry", "hold")
SHARE = ("--existing", "replace")


def library(name):
    return f"#!lua name={name}\nredis.register_function('{name}', function() end)"


def is_theirs(db, key):
    return key.startswith(b"theirs")


def calls(server, command):
    return server.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


def deletions(server):
    return sum(calls(server, each) for each in ("unlink", "del", "flushdb", "flushall"))


@pytest.fixture
def module(lab):
    lab.needs("source", 4, 0)
    code = Path(__file__).parents[1] / "fixtures" / "module.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", lab.dir / "sample.so", code], check=True)
    return lab.dir / "sample.so"


@pytest.mark.parametrize("through", ["the migration", "addresses"])
def test_a_repair_spares_other_databases(lab, source, target, through):
    source.write("SET ours 1")
    target.write("SET theirs 1", db=3)
    sidecar = lab.synced(source, target, "--db-map", "0:2", *SHARE)
    target.write("SET ours wrong", db=2)
    if through == "addresses":
        sidecar.kill()
        lab.run("release", target).expect(0)
        lab.run("verify", source, target, "--db-map", "0:2", "--repair")
    else:
        assert "has not written" in sidecar.run("verify", "--repair").expect(0).out
    assert target.call("GET", "ours", db=2) == b"1"
    assert target.call("GET", "theirs", db=3) == b"1"


def test_a_repair_spares_keys_that_came_beside_ours_on_a_shared_target(lab, source, target):
    source.write("SET ours 1", "SET gone 1")
    target.write("SET theirs-before 1")
    sidecar = lab.synced(source, target, *SHARE)
    source.write("DEL gone")
    sidecar.wait_in_sync()
    target.write("SET theirs-later 1", "SET gone back")
    found = sidecar.run("verify", "--repair", "--json").expect(0).json
    assert [each["key"] for each in found["differences"]] == ["gone"]
    assert target.call("EXISTS", "theirs-before", "theirs-later") == 2
    assert_same(source, target, ignore=is_theirs)


@pytest.mark.parametrize("state", ["running", "stopped", "the wrong way round"])
def test_a_repair_by_addresses_keeps_away_from_a_migration(lab, source, target, state):
    source.write("SET k 1")
    sidecar = lab.synced(source, target)
    sides = [source, target]
    if state == "stopped":
        sidecar.stop()
    elif state == "the wrong way round":
        sides.reverse()
    sides[1].write("SET only-here 1")
    assert "migration" in lab.run("verify", *sides, "--repair").expect(3).err
    assert sides[1].call("EXISTS", "only-here")


@pytest.mark.parametrize("apart_by", ["database", "prefix", "name"])
@pytest.mark.parametrize("ending", ["cutover", "release"])
def test_ending_one_migration_leaves_the_holds_of_another(lab, target, apart_by, ending):
    ours, theirs = lab.source(), lab.source()
    ours.write("SETEX ours 1000 v")
    theirs.write("SETEX theirs 1000 v")
    flags, db, prefix = {
        "database": (["--db-map", "0:2"], 2, ""),
        "prefix": (["--key-prefix", "eu:"], 0, "eu:"),
        "name": (["--include-key", "theirs*"], 0, ""),
    }[apart_by]
    other_flags = ["--db-map", "0:1"] if apart_by == "database" else []
    one = lab.synced(ours, target, *HOLD, *SHARE, *other_flags)
    other = lab.synced(theirs, target, *HOLD, *SHARE, *flags)
    if ending == "cutover":
        one.cut_over()
    else:
        one.kill()
        lab.run("release", target).expect(0)
    released = deadline(target, "ours", db=1 if other_flags else 0)
    assert released == deadline(ours, "ours")
    assert deadline(target, prefix + "theirs", db=db) > HOLD_BIAS

    other.restart()
    other.wait_in_sync()
    assert "lost our checkpoint" not in other.log()
    other.cut_over()
    assert deadline(target, prefix + "theirs", db=db) == deadline(theirs, "theirs")
    assert_no_bookkeeping(target)


def test_release_does_not_guess_between_stopped_migrations(lab, target):
    for name in "ab":
        source = lab.source()
        source.write("SETEX k 1000 v")
        lab.synced(source, target, *HOLD, "--key-prefix", name).kill()
    assert "--force" in lab.run("release", target).expect(3).err
    assert deadline(target, "ak") > HOLD_BIAS
    assert lab.run("release", target, "--force", "--json").expect(0).json["released"] == 2
    assert_no_bookkeeping(target)


@pytest.mark.parametrize("flush", ["FLUSHALL", "FLUSHDB", "WIPE"])
@pytest.mark.parametrize("when", ["before", "later"])
def test_a_replayed_flush_takes_only_our_keys(lab, flush, when):
    renamed = {"rename_command": "FLUSHALL WIPE"} if flush == "WIPE" else {}
    source, target = lab.source(**renamed), lab.target(**renamed)
    source.write("SET old 1")
    if when == "before":
        target.write("SET theirs 1")
        target.write("SET theirs 1", db=3)
    sidecar = lab.synced(source, target, *SHARE)
    if when == "later":
        target.write("SET theirs 1", db=3)
    source.write(flush, "SET new 1")
    assert_in_sync(sidecar, source, target, ignore=is_theirs)
    assert target.call("EXISTS", "theirs", db=3)
    assert target.call("EXISTS", "theirs") == (when == "before")


def test_a_replayed_flush_spares_a_migration_that_came_later(lab, source, target):
    source.write("SET old 1")
    sidecar = lab.synced(source, target)
    other = lab.source()
    other.write("SET k 1")
    neighbour = lab.synced(other, target, "--key-prefix", "theirs:")
    source.write("FLUSHALL", "SET new 1")
    assert_in_sync(sidecar, source, target, ignore=is_theirs)
    assert target.call("GET", "theirs:k") == b"1"
    assert "flushed" not in neighbour.log()


def test_a_replayed_swap_leaves_the_keys_of_others_where_they_are(lab, source, target):
    source.needs(4, 0)
    source.write("SET a 1")
    source.write("SET b 1", db=1)
    target.write("SET theirs 1")
    sidecar = lab.synced(source, target, *SHARE)
    source.write("SWAPDB 0 1")
    assert_in_sync(sidecar, source, target, ignore=is_theirs)
    assert target.call("EXISTS", "theirs")


def test_a_command_that_names_no_key_is_not_sent_to_a_shared_target(lab, module):
    source, target = lab.source(loadmodule=module), lab.target(loadmodule=module)
    target.write("SET victim theirs")
    sidecar = lab.synced(source, target, *SHARE)
    source.write("SAMPLE.STRAY victim")
    sidecar.wait_refusal("SAMPLE.STRAY", "nothing tells which keys")
    assert target.call("GET", "victim") == b"theirs"


def test_a_script_that_strays_is_not_run_on_a_shared_target(lab, target):
    if lab.version("source") >= (7, 0):
        pytest.skip("needs a source that replicates scripts by their text")
    verbatim = {"lua_replicate_commands": "no"} if lab.version("source") >= (5, 0) else {}
    source = lab.source(**verbatim)
    source.write("SET old 1")
    target.write("SET theirs 1")
    sidecar = lab.synced(source, target, *SHARE)
    source.call("EVAL", "redis.call('flushdb') redis.call('set', 'new', 1)", 0)
    assert_in_sync(sidecar, source, target, ignore=is_theirs)
    assert target.call("EXISTS", "theirs")


@pytest.mark.parametrize("how", ["FLUSH", "RESTORE"])
def test_a_flush_of_functions_takes_only_our_libraries(lab, target, how):
    lab.needs("source", 7, 0)
    target.needs(7, 0)
    cluster = lab.cluster("source", shards=2)
    for n in range(50):
        cluster.call("SET", f"k{n}", n)
    first = cluster.masters()[0]
    empty = first.call("FUNCTION", "DUMP")
    first.call("FUNCTION", "LOAD", library("ours"))
    target.call("FUNCTION", "LOAD", library("theirs"))
    sidecar = lab.synced(cluster, target)
    assert b"ours" in target.libraries()
    first.call("FUNCTION", *(["FLUSH"] if how == "FLUSH" else ["RESTORE", empty, "FLUSH"]))
    sidecar.wait_in_sync()
    sidecar.restart()
    sidecar.wait_in_sync()
    assert [name for name in target.libraries() if b"keyferry" not in name] == [b"theirs"]
    assert deletions(target) == 0 and target.call("DBSIZE") == 50


def test_a_flush_of_another_database_on_the_target_changes_nothing(lab, source, target):
    source.populate(1000)
    target.write("SET theirs 1", db=7)
    sidecar = lab.synced(source, target, *SHARE)
    target.write("FLUSHDB", db=7)
    assert_in_sync(sidecar, source, target)
    assert calls(target, "unlink") == 0 and "written again" not in sidecar.log()


@pytest.mark.parametrize("cause", ["a module's key", "a field's deadline"])
def test_existing_flush_deletes_nothing_for_a_snapshot_that_cannot_fit(lab, target, module, cause):
    source = lab.source(loadmodule=module)
    if cause == "a module's key":
        spoil, cure = ["SAMPLE.SET exotic"], "DEL exotic"
    elif source.version >= (7, 4) > target.version:
        spoil = ["HSET exotic f v", "HEXPIRE exotic 1000 FIELDS 1 f"]
        cure = "HPERSIST exotic FIELDS 1 f"
    else:
        pytest.skip("needs a source with deadlines on fields, and a target without")
    source.populate(1000)
    source.write(*spoil)
    target.write("SET theirs 1")
    sidecar = lab.migrate(source, target, "--existing", "flush")
    sidecar.wait_refusal("exotic")
    assert target.keys() == [b"theirs"]

    source.write(cure)
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_existing_flush_waits_for_the_whole_snapshot(lab, target):
    source = lab.source(rdbcompression="no")
    source.populate(3000, size=1000)
    target.write("SET theirs 1")
    relay = lab.relay(source, rate=200_000)
    sidecar = lab.migrate(relay, target, "--existing", "flush")
    sidecar.wait_status(lambda s: any(i["snapshot_received_bytes"] > 100_000 for i in s["shards"]))
    sidecar.kill()
    assert target.keys() == [b"theirs"]
    relay.rate = None
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_an_empty_target_loads_while_the_snapshot_arrives(lab, target):
    source = lab.source(rdbcompression="no")
    source.populate(20000, size=1000)
    relay = lab.relay(source, rate=1_000_000)
    sidecar = lab.migrate(relay, target, "--existing", "flush")
    wait_until(lambda: target.call("DBSIZE"), "the first keys")
    assert sidecar.shard()["received_offset"] is None
    relay.rate = None
    assert_in_sync(sidecar, source, target)


def test_a_forced_full_sync_keeps_the_old_copy_until_the_new_one_fits(lab, target, module):
    source = lab.source(loadmodule=module, repl_backlog_size="16kb")
    source.populate(1000)
    sidecar = lab.synced(source, target)
    sidecar.stop()
    source.write("SAMPLE.SET exotic")
    source.pipeline(["SET", "filler", "x" * 50000] for _ in range(40))
    sidecar.start()
    sidecar.wait_refusal("exotic")
    assert source.full_syncs() == 2 and target.call("DBSIZE") == 1000

    source.write("DEL exotic")
    sidecar.start()
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("phase", ["snapshot", "stream"])
def test_the_same_command_works_once_the_cause_of_a_stop_is_gone(lab, target, module, phase):
    source = lab.source(loadmodule=module)
    source.populate(1000)
    if phase == "snapshot":
        source.write("SAMPLE.SET exotic")
    sidecar = lab.migrate(source, target)
    if phase == "stream":
        sidecar.wait_in_sync()
        source.write("SAMPLE.SET exotic")
    sidecar.wait_refusal("exotic")
    sidecar.start()
    sidecar.wait_refusal("exotic")

    source.write("DEL exotic")
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_existing_flush_the_wrong_way_round_spares_the_original(lab, source, target):
    source.populate(100)
    lab.synced(source, target).stop()
    source.write("SET newer 1")
    lab.migrate(target, source, "--existing", "flush").wait_refusal("order of the addresses")
    assert source.call("DBSIZE") == 101


def test_existing_flush_spares_a_running_migration(lab, source, target):
    source.write("SET k 1")
    sidecar = lab.synced(source, target, "--key-prefix", "eu:")
    other = lab.source()
    other.write("SET other 1")
    lab.migrate(other, target, "--existing", "flush").wait_refusal("would delete its keys")
    other.call("SAVE")
    load = ["migrate", other.dir / "dump.rdb", target, "--existing", "flush"]
    assert "would delete its keys" in lab.run(*load, "--dir", lab.path("data")).expect(3).err
    holds_for(0.2, lambda: sidecar.running and target.call("EXISTS", "eu:k"))


def test_a_file_spares_the_keys_and_holds_of_others(lab, source, target):
    source.write("SETEX theirs 1000 v")
    lab.synced(source, target, *HOLD)
    path = lab.path("commands")
    lines = ["SET old 1", "FLUSHALL", "SET ours 1", "PEXPIREAT ours 4102444800000"]
    path.write_bytes(b"".join(encode(*line.split()) for line in lines))
    lab.run("migrate", path, target, *SHARE, "--dir", lab.path("data")).expect(0)
    assert target.keys() == [b"ours", b"theirs"]
    assert deadline(target, "ours") == 4102444800000
    assert deadline(target, "theirs") > HOLD_BIAS
