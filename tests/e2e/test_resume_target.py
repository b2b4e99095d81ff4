"""A target that is slow, refuses writes, restarts or loses data."""

import pytest
from harness import assert_in_sync, wait_until

MIB = 2**20


@pytest.fixture
def writes(lab, source, load):
    source.needs(2, 8)
    return load(source).fill()


@pytest.mark.parametrize("killed", [False, True], ids=["link cut", "keyferry killed"])
def test_a_batch_whose_replies_were_lost_is_not_repeated(lab, source, target, writes, killed):
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    with relay.stalled("replies"):
        source.write("INCR n", "RPUSH q a")
        writes.run(100)
        sidecar.wait_received(source)
        sidecar.kill() if killed else relay.cut()
    if killed:
        sidecar.start()
    assert_in_sync(sidecar, source, target)


def test_a_batch_from_a_dead_process_that_arrives_late(lab, source, target, writes):
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    relay.delay = 1.5
    source.write("INCR n", "RPUSH q a")
    sidecar.wait_received(source)
    sidecar.kill()
    relay.delay = 0  # The next process overtakes what the last one sent.
    sidecar.start()
    sidecar.wait_in_sync()
    source.wait_past(source.now_ms() + 1700)
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("loss", ["nothing", "the last writes", "everything"])
def test_a_target_that_restarts(lab, source, target, writes, loss):
    sidecar = lab.synced(source, target)
    with writes.running():
        writes.wait_steps(200)
        if loss != "everything":
            target.write("SAVE")
        writes.wait_steps(200)
        if loss == "nothing":
            target.configure(save="3600 1")
            target.stop()
        target.kill()
        sidecar.wait_error(target.host_port)
        target.start()
        writes.wait_steps(200)
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


@pytest.mark.parametrize("busy", [False, True], ids=["idle", "busy"])
@pytest.mark.parametrize("flush", ["FLUSHALL", "FLUSHDB"])
def test_a_target_that_is_emptied_is_reloaded(lab, source, target, writes, flush, busy):
    sidecar = lab.synced(source, target)
    writes.run(300)
    if not busy:
        sidecar.wait_in_sync()
    target.write(flush)
    writes.run(300 if busy else 0)
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_a_reload_is_not_told_to_repair_the_keys_that_it_brings(lab, source, target):
    source.pipeline(["SET", n, n] for n in range(1000))
    sidecar = lab.synced(source, target)
    target.call("DEL", 1)
    sidecar.wait_error("fewer")
    sidecar.run("limit", "--max-commands-per-second", 10).expect(0)
    target.call("FLUSHALL")
    wait_until(lambda: target.call("DBSIZE") > 1, "the new copy to begin")
    status = sidecar.status()
    assert status["state"] == "snapshot" and not status["error"]
    sidecar.run("limit", "--max-commands-per-second", 0).expect(0)
    assert_in_sync(sidecar, source, target)


def test_a_target_emptied_after_the_aof_was_dropped(lab, source, target, writes):
    flags = ["--reclaim", "drop", "--reclaim-after", "64kb", "--rotate-size", "32kb"]
    sidecar = lab.synced(source, target, *flags)
    first = next(sidecar.dir.rglob("*.1.incr.aof"))
    with writes.running(5000):
        wait_until(lambda: not first.exists(), "applied files to be dropped")
    sidecar.wait_in_sync()
    target.write("FLUSHALL")
    assert_in_sync(sidecar, source, target)


def test_a_target_out_of_memory_is_waited_for(lab, source, target, writes):
    target.configure(maxmemory_policy="noeviction")
    sidecar = lab.synced(source, target)
    target.configure(maxmemory=1)
    writes.run(500)
    assert "memory" in sidecar.wait_error().lower()
    target.configure(maxmemory=0)
    assert_in_sync(sidecar, source, target)


def test_a_target_that_fills_up_during_the_snapshot(lab, source, writes):
    target = lab.target(maxmemory="6mb", maxmemory_policy="noeviction")
    source.populate(10000, size=1000)
    sidecar = lab.migrate(source, target)
    assert "memory" in sidecar.wait_error().lower()
    target.configure(maxmemory=0)
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_a_read_only_target_is_waited_for(lab, source, target, writes):
    sidecar = lab.synced(source, target)
    target.follow(lab.port(), wait=False)
    writes.run(500)
    error = sidecar.wait_error().lower()
    assert "read" in error or "replica" in error
    target.promote()
    assert_in_sync(sidecar, source, target)


def test_a_loading_target_is_waited_for(lab, source, target, writes):
    target.needs(7, 0)
    sidecar = lab.synced(source, target)
    target.write("SAVE")
    target.kill()
    writes.run(200)
    target.start_loading(seconds_per_key=0.003)
    sidecar.wait_error("loading")
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 1


def test_a_slow_load_does_not_look_like_silence(lab, target):
    lab.needs("source", 2, 8)
    source = lab.source(repl_timeout=2, repl_ping_slave_period=1)
    source.populate(4000, size=500)
    sidecar = lab.migrate(source, lab.relay(target, rate=450_000))
    assert_in_sync(sidecar, source, target)
    stats = source.info("stats")
    assert (stats["sync_full"], stats["sync_partial_ok"]) == (1, 0)


def test_a_stalled_target_costs_disk_and_not_memory(lab, target):
    lab.needs("source", 2, 8)
    source = lab.source(client_output_buffer_limit="slave 32mb 0 0", repl_backlog_size="1mb")
    source.populate(1000)
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    with relay.stalled():
        for round in range(12):  # 120 MB.
            source.pipeline(["SET", f"k:{n}", bytes([round]) * 100_000] for n in range(100))
            sidecar.wait_received(source)
        assert sidecar.status()["lag_bytes"] > 100 * MIB
    assert_in_sync(sidecar, source, target)
    assert sidecar.peak_rss() < 64 * MIB
    assert source.full_syncs() == 1
