"""Each write takes effect once, whatever happens to keyferry, its folder or the source."""

import random
import time

import pytest
from harness import assert_in_sync, wait_until

MIB = 2**20


@pytest.fixture(autouse=True)
def source_knows_psync(lab):
    lab.needs("source", 2, 8)


def count(server, times=200):
    """Writes that show if they are lost, repeated or reordered."""
    first = int(server.call("GET", "n") or 0)
    steps = ([["INCR", "n"], ["RPUSH", "q", first + n]] for n in range(times))
    server.pipeline(command for step in steps for command in step)


def overflow_backlog(source):
    source.configure(repl_backlog_size=16384)
    source.pipeline(["SET", "filler", f"{n:01000}"] for n in range(200))


@pytest.mark.parametrize("fsync", ["always", "everysec", "no"])
def test_killed_ten_times_in_mid_stream(lab, source, target, load, seed, fsync):
    chance = random.Random(seed)
    with load(source).fill().running():
        sidecar = lab.synced(source, target, "--fsync", fsync, "--rotate-size", "64kb")
        for _ in range(10):
            end = time.monotonic() + chance.uniform(0, 0.4)
            while time.monotonic() < end:
                count(source, 20)
                time.sleep(0.002)
            assert sidecar.running
            sidecar.restart()
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_killed_again_and_again_from_the_very_start(lab, source, target, load):
    with load(source, keys=2000).fill().running():
        sidecar = lab.migrate(source, target)
        for delay_ms in (1, 3, 6, 10, 15, 20, 30, 45, 60, 90, 130, 200):
            time.sleep(delay_ms / 1000)
            assert sidecar.running
            sidecar.restart()
    assert_in_sync(sidecar, source, target)


def test_killed_while_the_snapshot_arrives(lab, source, target):
    source.configure(rdbcompression="no")
    source.populate(8000, size=500)
    relay = lab.relay(source, rate=2 * MIB)
    sidecar = lab.migrate(relay, target)
    wait_until(lambda: target.call("DBSIZE") > 100, "the load to overlap the transfer")
    sidecar.kill()
    assert target.call("DBSIZE") < 8000
    source.call("DEL", *target.keys()[:50])  # The half-loaded copy still has these.
    count(source)
    relay.rate = None
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_killed_while_a_whole_snapshot_is_being_loaded(lab, source, target, load):
    load(source).fill()
    source.call("RPUSH", "large", *(f"{n**9:0100}" for n in range(60000)))
    source.populate(8000, size=500)
    relay = lab.relay(target, rate=2 * MIB)
    sidecar = lab.migrate(source, relay)
    wait_until(lambda: source.replicas() and source.replicas()[0]["state"] == "online", "the sync")
    count(source)
    sidecar.wait_received(source)
    for _ in range(3):
        goal = relay.sent_bytes + MIB // 2
        wait_until(lambda: relay.sent_bytes > goal, "more of the load")
        sidecar.restart()
    relay.rate = None
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_killed_during_a_rewrite(lab, source, target, load):
    source.configure(rdbcompression="no")
    source.populate(4000, size=500)
    relay = lab.relay(source)
    with load(source).fill().running(300):
        sidecar = lab.synced(relay, target)
        relay.rate = MIB
        goal = relay.replied_bytes + MIB // 2
        lab.start("aof", "rewrite", dir=sidecar.dir)
        wait_until(lambda: relay.replied_bytes > goal and source.full_syncs() == 2, "the rewrite")
        relay.rate = None
        sidecar.restart()
        sidecar.wait_in_sync()
        assert source.full_syncs() == 2
        sidecar.run("aof", "rewrite").expect(0)
        count(source)
        sidecar.restart()
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 3


def test_the_selected_database_survives_a_restart(lab, source, target):
    sidecar = lab.synced(source, target)
    source.write("INCR n", db=7)
    sidecar.wait_in_sync()
    sidecar.kill()
    source.write("INCR n", db=7)  # No SELECT precedes this in the stream.
    sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_cut_links_are_made_again(lab, source, target, load):
    relays = [lab.relay(source), lab.relay(target)]
    with load(source).fill().running() as writes:
        sidecar = lab.synced(*relays)
        for relay in relays * 3:
            writes.wait_steps(150)
            relay.cut()
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


@pytest.mark.parametrize("existing", ["refuse", "replace"])
def test_a_forced_full_copy_drops_what_was_deleted_and_spares_the_rest(
    lab, source, target, existing
):
    source.write("SET gone v", "SET kept v", "RPUSH shrunk a b")
    sidecar = lab.synced(source, target, "--existing", existing)
    source.write("SET streamed v", db=4)
    sidecar.wait_in_sync()
    assert sidecar.stop() == 0
    target.write("SET theirs v")
    source.write("DEL gone", "LPOP shrunk")
    source.write("DEL streamed", db=4)
    overflow_backlog(source)
    sidecar.start()
    assert_in_sync(sidecar, source, target, ignore=lambda db, key: key == b"theirs")
    assert target.call("GET", "theirs") == b"v"
    assert sidecar.shard()["full_syncs"] == source.full_syncs() == 2


def test_a_source_that_restarts_with_older_data(lab, source, target):
    count(source)
    sidecar = lab.synced(source, target)
    source.write("SAVE", "SET lost v")
    count(source)
    sidecar.wait_in_sync()
    source.kill()
    sidecar.wait_error(source.host_port)
    assert not sidecar.in_sync_within(1)
    source.start()
    count(source, 10)
    assert_in_sync(sidecar, source, target)


def test_the_source_address_changes_hands(lab, source, target):
    source.needs(4, 0)
    master, replica = source, lab.replica(source)
    relay = lab.relay(master)
    sidecar = lab.synced(relay, target)
    for _ in range(2):
        count(master)
        sidecar.wait_in_sync()
        with relay.stalled():  # So that keyferry is not ahead of the replica by a PING.
            replica.wait_caught_up(master)
            replica.promote()
            master.follow(replica.port)
            master, replica = replica, master
            relay.repoint(master.port)
        count(master)
        assert_in_sync(sidecar, master, target)
        assert sidecar.status()["lag_ms"] < 1000
    assert sidecar.shard()["full_syncs"] == 1


def test_a_folder_in_use_is_refused(lab, source, target):
    source.write("SET k v")
    sidecar = lab.synced(source, target)
    lab.migrate(source, target, dir=sidecar.dir).wait_refusal("in use")
    count(source)
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("side", ["source", "target"])
def test_a_folder_of_another_migration_is_refused(lab, source, target, side):
    source.write("SET k v")
    sidecar = lab.synced(source, target)
    assert sidecar.stop() == 0
    stranger = lab.server(side)
    stranger.write("SET theirs v")
    pair = (stranger, target) if side == "source" else (source, stranger)
    lab.migrate(*pair, dir=sidecar.dir).wait_refusal(side)
    assert (target.keys(), stranger.keys()) == ([b"k"], [b"theirs"])


def test_a_second_migration_into_the_same_target_doubles_nothing(lab, source, target):
    count(source)
    first = lab.synced(source, target)
    second = lab.migrate(source, target, "--existing", "replace")
    wait_until(lambda: not second.running or second.in_sync_within(1), "the second to settle")
    count(source)
    survivors = [each for each in (first, second) if each.running and each.in_sync_within(3)]
    assert survivors
    assert_in_sync(survivors[0], source, target)
