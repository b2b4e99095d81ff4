"""`keyferry cutover`: the target takes over with everything, or nothing changes."""

import threading

import pytest
from harness import (
    HOLD_BIAS,
    assert_in_sync,
    assert_no_bookkeeping,
    assert_same,
    deadline,
    outlast_short_ttls,
    wait_until,
)


def is_paused(server):
    """Leaves a write waiting if so, to a key that no test looks at."""
    client = server.connect()
    client.send("DEL", "pause-probe")
    return not client.has_reply(timeout=0.5)


@pytest.mark.parametrize("mode", ["auto", "hold"])
def test_the_target_ends_with_real_deadlines_and_nothing_of_ours(lab, source, target, load, mode):
    with load(source, short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, target, "--expiry", mode)
        writes.wait_steps(500)
    outlast_short_ttls(source)
    sidecar.cut_over()
    assert_same(source, target)
    assert_no_bookkeeping(target)
    wait_until(lambda: not source.replicas(), "keyferry to leave the source")


@pytest.mark.parametrize("mode", ["auto", "hold"])
def test_no_acknowledged_write_is_lost(lab, source, target, mode):
    source.needs(6, 2)
    sidecar = lab.synced(source, lab.relay(target, delay=0.01), "--expiry", mode)
    stop = threading.Event()
    acknowledged = [0]

    def write():
        while not stop.wait(0.001):
            acknowledged[0] = source.transaction(["INCR", "n"], ["EXPIRE", "n", 1000])[0]

    writer = threading.Thread(target=write)
    writer.start()
    try:
        wait_until(lambda: acknowledged[0] > 100, "writes")
        sidecar.cut_over()
        assert int(target.call("GET", "n")) == acknowledged[0]
        assert_same(source, target)
        assert is_paused(source), "the clients have not been moved yet"
    finally:
        stop.set()
        source.write("CLIENT UNPAUSE")
        writer.join()


def test_keys_about_to_expire_keep_their_deadline(lab, source, target):
    sidecar = lab.synced(source, target)
    due = source.now_ms() + 300
    for n in range(60):
        source.write(f"SET k:{n} v", f"PEXPIREAT k:{n} {due + n * 50}")
    sidecar.cut_over()
    for n in range(60):
        found = deadline(target, f"k:{n}")
        assert found == due + n * 50 or (found == -2 and target.now_ms() >= due + n * 50)


def test_the_folder_cannot_be_used_again(lab, source, target):
    source.write("SET k old")
    sidecar = lab.synced(source, target)
    sidecar.cut_over()
    target.write("SET k new")
    lab.migrate(source, target, "--existing", "flush", dir=sidecar.dir).wait_refusal("cut")
    assert target.call("GET", "k") == b"new"


@pytest.mark.parametrize("answer", ["n\n", ""], ids=["no", "silence"])
def test_nothing_happens_without_confirmation(lab, source, target, answer):
    sidecar = lab.synced(source, target)
    assert sidecar.run("cutover", stdin=answer).code != 0
    assert not is_paused(source)
    source.write("SET k v")
    assert_in_sync(sidecar, source, target)


def test_the_hook_runs_while_the_source_is_paused(lab, source, target):
    source.needs(6, 2)
    source.write("SETEX k 1000 v")
    sidecar = lab.synced(source, target, "--expiry", "hold")
    seen = lab.path("seen")
    hook = (
        f"redis-cli -p {target.port} TTL k > {seen}; "
        f"timeout 0.5 redis-cli -p {source.port} DEL pause-probe; echo $? >> {seen}"
    )
    sidecar.cut_over("--hook", hook)
    ttl, timed_out = map(int, seen.read_text().split())
    assert 900 < ttl <= 1000 and timed_out == 124


def test_a_failing_hook_is_reported(lab, source, target):
    sidecar = lab.synced(source, target)
    result = sidecar.run("cutover", "--yes", "--hook", "exit 7")
    assert result.code != 0 and "hook" in result.text


@pytest.mark.parametrize("mode", ["auto", "hold"])
def test_a_timeout_lifts_the_pause_and_the_migration_goes_on(lab, source, target, load, mode):
    writes = load(source, keys=100).fill()
    source.write("SETEX dated 1000 v")
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay, "--expiry", mode)
    with relay.stalled():
        writes.run(100)
        assert sidecar.run("cutover", "--yes", "--timeout", 1).code in (1, 3)
        assert not is_paused(source)
    writes.run(100)
    sidecar.wait_in_sync()
    assert (deadline(target, "dated") > HOLD_BIAS) == (mode == "hold")
    sidecar.cut_over()
    assert_same(source, target)


def test_missing_keys_stop_the_cutover(lab, source, target):
    source.populate(100)
    sidecar = lab.synced(source, target)
    target.write("DEL key:1")
    assert sidecar.run("cutover", "--yes", "--timeout", 2).code in (1, 3)
    assert not is_paused(source)
    sidecar.run("verify", "--repair")
    sidecar.cut_over()
    assert_same(source, target)


def test_a_crash_during_the_cutover_loses_nothing(lab, source, target):
    source.needs(6, 2)
    source.pipeline(["SETEX", f"k:{n}", 1000, "v"] for n in range(5000))
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay, "--expiry", "hold")
    relay.rate = 100_000
    cutover = lab.start("cutover", "--yes", dir=sidecar.dir)
    sample = [f"k:{n}" for n in range(0, 5000, 100)]
    wait_until(lambda: any(deadline(target, k) < HOLD_BIAS for k in sample), "the release to begin")
    sidecar.kill()
    assert cutover.wait_exit() != 0
    relay.rate = None
    source.write("CLIENT UNPAUSE", "INCR n")
    sidecar.start()
    sidecar.wait_in_sync()
    sidecar.cut_over()
    assert_same(source, target)
    assert source.full_syncs() == 1


@pytest.mark.parametrize("given", ["group", "master"])
def test_replicas_that_sentinel_could_promote_are_paused_too(lab, target, given):
    """Sentinel takes a paused master for dead."""
    lab.needs("source", 6, 2)
    master = lab.source()
    successor, bystander = lab.replica(master), lab.replica(master, replica_priority=0)
    group = lab.watch([master, successor, bystander])
    wait_until(lambda: master.call("PUBSUB", "NUMSUB", "__sentinel__:hello")[1], "Sentinel")
    master.write("SET k v")
    sidecar = lab.synced(group if given == "group" else master, target)
    assert not sidecar.cut_over("--json").json["warnings"]
    assert_same(master, target)
    for replica in (successor, bystander):
        replica.promote()
    assert is_paused(successor) and not is_paused(bystander)


def test_replicas_that_no_sentinel_watches_are_left_alone(lab, source, target):
    replica = lab.replica(source)
    lab.synced(source, target).cut_over()
    replica.promote()
    assert not is_paused(replica)


def test_a_source_without_the_client_command(lab, target):
    source = lab.source(rename_command='CLIENT ""')
    source.write("SET k v")
    assert not lab.synced(source, target).cut_over("--json").json["paused"]
    assert_same(source, target)
