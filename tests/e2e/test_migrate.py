"""Copying a live server, following it, and refusing what would do harm."""

import signal

import pytest
from harness import (
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    holds_for,
    read_value,
    wait_until,
)

LIBRARY = "#!lua name={0}\nredis.register_function('{0}', function(k) return redis.call('incr', k[1]) end)"


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_every_type_and_database_arrives_under_writes(lab, target, load, diskless):
    lab.needs("source", 2, 8, 18)
    source = lab.source(repl_diskless_sync=diskless)
    with load(source, keys=1500).fill().running() as writes:
        sidecar = lab.synced(source, target)
        writes.wait_steps(1500)
    assert_in_sync(sidecar, source, target)
    status = sidecar.status()
    assert (status["state"], status["error"]) == ("in-sync", None)
    assert status["shards"][0]["protocol"].lower() == "psync"
    assert status["shards"][0]["full_syncs"] == source.full_syncs() == 1


def test_the_same_over_sync(lab, target, load):
    source = lab.sync_only_source()
    writes = load(source).fill()
    if source.version >= (2, 8):
        lab.replica(source).kill()  # So that the source's offset does not start from zero.
    with writes.running():
        sidecar = lab.synced(source, target)
        writes.wait_steps(1000)
    assert_in_sync(sidecar, source, target)
    assert sidecar.shard()["protocol"].lower() == "sync"


@pytest.mark.parametrize("protocol", ["psync", "sync"])
def test_the_source_is_told_only_what_the_target_has_confirmed(lab, target, protocol):
    lab.needs("source", 2, 8)
    source = lab.source() if protocol == "psync" else lab.sync_only_source()
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    with relay.stalled():
        source.write("SET k v")
        written = source.offset()
        sidecar.wait_received(source)
        holds_for(2.5, lambda: source.replicas()[0]["offset"] < written, "no early ACK")
        assert source.replicas()[0]["lag"] <= 2
        status = sidecar.status()
        assert status["state"] != "in-sync"
        assert status["lag_bytes"] > 0 and status["lag_ms"] >= 2000
        assert not sidecar.in_sync_within(1)
    wait_until(lambda: source.replicas()[0]["offset"] >= written, "the ACK")
    assert target.call("GET", "k") == b"v"


def test_wait_on_the_source_means_the_write_is_on_the_target(lab, source, target):
    source.needs(3, 0)
    lab.synced(source, target)
    for count in range(1, 6):
        assert source.pipeline([["INCR", "n"], ["WAIT", 1, 10000]]) == [count, 1]
        assert int(target.call("GET", "n")) == count


def test_a_loading_source_ends_up_on_psync(lab, source, target):
    source.populate(1500)
    source.write("SAVE")
    source.kill()
    source.start_loading(seconds_per_key=0.001)
    sidecar = lab.migrate(source, target)
    sidecar.wait_error("loading")
    assert_in_sync(sidecar, source, target)
    assert sidecar.shard()["protocol"].lower() == "psync"


def test_transactions_stay_atomic(lab, source, target):
    sidecar = lab.synced(source, target)
    padding = [["SET", f"pad:{n}", "x" * 2000] for n in range(100)]
    transfer = [["MULTI"], ["DECR", "from"], *padding, ["INCR", "to"], ["EXEC"]]
    seen = set()
    for _ in range(100):
        source.pipeline(transfer)
        for _ in range(5):
            left, right = (int(n or 0) for n in target.call("MGET", "from", "to"))
            assert left + right == 0
            seen.add(right)
    assert len(seen) > 1, "the target was never seen in mid-stream"
    assert_in_sync(sidecar, source, target)


def test_commands_on_whole_databases(lab, source, target, load):
    source.needs(4, 0)
    target.needs(4, 0)
    writes = load(source, keys=50, dbs=[0, 1, 15]).fill()
    sidecar = lab.synced(source, target)
    for command in ("SWAPDB 0 15", "SWAPDB 1 7", "FLUSHDB", "FLUSHALL"):
        writes.run(100)
        source.write(command, "SET after v", db=15)
        assert_in_sync(sidecar, source, target)
    sidecar.restart()  # The bookkeeping has survived all that.
    source.write("INCR n")
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_functions_are_carried(lab, source, target):
    source.needs(7, 0)
    target.needs(7, 0)
    source.call("FUNCTION", "LOAD", LIBRARY.format("early"))
    source.call("FUNCTION", "LOAD", LIBRARY.format("dropped"))
    sidecar = lab.synced(source, target)
    source.call("FUNCTION", "LOAD", LIBRARY.format("late"))
    source.write("FUNCTION DELETE dropped", "FCALL early 1 n", "FCALL late 1 n")
    assert_in_sync(sidecar, source, target)
    assert {b"early", b"late"} <= target.libraries().keys()

    saved = source.call("FUNCTION", "DUMP")
    for command in (["FUNCTION", "FLUSH"], ["FUNCTION", "RESTORE", saved, "FLUSH"]):
        source.pipeline([["INCR", "n"], command])
        assert_in_sync(sidecar, source, target)
        sidecar.restart()
        assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_stream_from_a_replica_starts_without_select(lab, source, target):
    replica = lab.replica(source)
    source.write("SET a 1", db=3)
    replica.wait_caught_up(source)
    sidecar = lab.synced(replica, target)
    source.write("SET b 2", db=3)
    replica.wait_caught_up(source)
    assert_in_sync(sidecar, source, target)
    assert target.keys(db=3) == [b"a", b"b"]


def test_keyferry_writes_nothing_to_the_source(lab, source, target, load):
    source.needs(2, 8, 13)
    load(source).fill()
    source.write("CONFIG RESETSTAT")
    sidecar = lab.synced(source, target)
    sidecar.run("verify").expect(0)
    sidecar.cut_over()
    used = {name.removeprefix("cmdstat_").encode() for name in source.info("commandstats")}
    writing = {row[0] for row in source.call("COMMAND") if b"write" in row[2]}
    assert b"psync" in used and b"set" in writing
    assert not used & writing
    assert_no_bookkeeping(source)


def test_passwords_work_and_are_never_written_down(lab, load):
    source, target = lab.source(requirepass="s0urce-pw"), lab.target(requirepass="t4rget-pw")
    load(source, keys=50).fill()
    sidecar = lab.migrate(source, target)
    assert_in_sync(sidecar, source, target)
    texts = [sidecar.run(*words).text for words in (["status"], ["status", "--json"], ["verify"])]
    assert sidecar.stop() == 0
    files = [
        path.read_bytes().decode("latin-1") for path in sidecar.dir.rglob("*") if path.is_file()
    ]
    for text in [sidecar.log(), *texts, *files]:
        assert source.password not in text and target.password not in text
    assert sidecar.dir.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("side", [0, 1], ids=["source", "target"])
@pytest.mark.parametrize("mistake", ["password", "address"])
def test_a_wrong_password_or_address_is_said_plainly(lab, mistake, side):
    servers = [lab.source(requirepass="right"), lab.target(requirepass="right")]
    wrong = servers[side].host_port if mistake == "password" else f"127.0.0.1:{lab.port()}"
    servers[side] = f"redis://:mistaken@{wrong}"
    log = lab.migrate(*servers).wait_refusal(wrong)
    assert "mistaken" not in log


def test_the_same_server_on_both_sides_is_refused(lab, source):
    source.write("SET k v")
    lab.migrate(source, lab.relay(source), "--existing", "flush").wait_refusal("same")
    assert source.keys() == [b"k"]


def test_a_target_that_holds_data_is_refused(lab, source, target):
    source.write("SET k new")
    target.write("SET theirs old", db=2)
    lab.migrate(source, target).wait_refusal("--existing")
    assert target.key_counts() == {2: 1}
    assert_no_bookkeeping(target)


def test_existing_flush_empties_the_target_first(lab, source, target):
    source.write("SET k new")
    target.write("SET k old", "SET theirs old")
    target.write("SET theirs old", db=2)
    assert_in_sync(lab.migrate(source, target, "--existing", "flush"), source, target)


def test_existing_replace_never_mixes_old_and_new(lab, source, target):
    for server, word in ((source, "new"), (target, "old")):
        server.write(f"RPUSH q {word}", f"HSET h {word} v", f"SADD s {word}", f"SET text {word}")
        server.call("RPUSH", "large", *(f"{word}:{n:0100}" for n in range(40000)))
    source.write("SET retyped v")
    target.write("SADD retyped m", "EXPIRE text 1000", "EXPIRE q 1000", "SET theirs v")
    sidecar = lab.migrate(source, target, "--existing", "replace")
    assert_in_sync(sidecar, source, target, ignore=lambda db, key: key == b"theirs")
    assert target.call("GET", "theirs") == b"v"


def test_existing_replace_covers_keys_first_written_in_the_stream(lab, source, target):
    source.write("SET k v")
    target.write("RPUSH q old", "SET n 100", "SADD retyped old")
    sidecar = lab.synced(source, target, "--existing", "replace")
    source.write("RPUSH q new", "INCR n", "RPUSH retyped new")
    assert_in_sync(sidecar, source, target)


def test_a_command_that_fails_on_the_target_is_repaired(lab, source, target):
    source.write("RPUSH q a")
    sidecar = lab.synced(source, target)
    target.write("SET q meddled")
    source.write("RPUSH q b", "INCR n")
    assert_in_sync(sidecar, source, target)
    assert read_value(target, "q") == [b"a", b"b"]
    assert "WRONGTYPE" in sidecar.log()


@pytest.mark.parametrize("obstacle", ["unknown", "forbidden"])
def test_a_command_that_the_target_will_not_run_stops_the_run(lab, source, obstacle):
    target = lab.target(rename_command='SETRANGE ""') if obstacle == "unknown" else lab.target()
    if obstacle == "forbidden":
        target.needs(6, 0)
        target.write("ACL SETUSER default -setrange")
    sidecar = lab.synced(source, target)
    source.write("INCR n", "SETRANGE k 2 v", "INCR n")
    sidecar.wait_refusal("SETRANGE")

    if obstacle == "forbidden":  # Nothing was lost: with the right granted, the run goes on.
        target.write("ACL SETUSER default +setrange")
        sidecar.start()
        assert_in_sync(sidecar, source, target)


def test_a_key_lost_from_the_target_ends_the_claim_to_be_in_sync(lab, source, target):
    source.populate(100)
    sidecar = lab.synced(source, target)
    target.write("DEL key:7")
    assert not sidecar.in_sync_within(2) or target.call("EXISTS", "key:7")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_stops_cleanly(lab, source, target, load, number):
    with load(source).fill().running():
        sidecar = lab.synced(source, target)
        assert sidecar.stop(number) == 0
    manifest = sidecar.dir / "shard-0" / "appendonlydir" / "appendonly.aof.manifest"
    assert "endoffset" in manifest.read_text().splitlines()[-1]
    sidecar.start()
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("form", ["rdb", "aof"])
def test_a_file_as_the_source(lab, target, load, form):
    lab.needs("source", 7, 0)  # For an AOF with absolute deadlines, and a manifest.
    source = lab.source(appendonly="yes", appendfsync="always")
    load(source).fill().run(500)
    source.write("SAVE")
    path = source.dir / ("dump.rdb" if form == "rdb" else "appendonlydir/appendonly.aof.manifest")
    assert lab.migrate(path, target).wait_exit() == 0
    assert_same(source, target)
    assert_no_bookkeeping(target)
