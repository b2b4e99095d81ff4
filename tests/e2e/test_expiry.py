"""Exact deadlines and key counts: only the source expires a key."""

import random
import time
from contextlib import contextmanager

import pytest
from harness import (
    FIELD_HOLD_BIAS,
    HOLD_BIAS,
    assert_in_sync,
    assert_same,
    deadline,
    holds_for,
    outlast_short_ttls,
    read_value,
    wait_until,
)

OUTAGES = ["target stalled", "target frozen", "link stalled", "stopped", "killed"]
MODES = ["auto", "hold"]


class Migration:
    """A migration in sync, whose replay can be kept from the target in each way that happens."""

    def __init__(self, lab, source, target, mode, **options):
        self.source, self.target, self.mode = source, target, mode
        self._link, self._replay = lab.relay(source), lab.relay(target)
        self.sidecar = lab.synced(self._link, self._replay, "--expiry", mode, **options)

    @contextmanager
    def outage(self, kind):
        if kind in ("stopped", "killed"):
            self.sidecar.stop() if kind == "stopped" else self.sidecar.kill()
            yield
            self.sidecar.start()
            return
        ways = {
            "target stalled": self._replay.stalled,
            "target frozen": self.target.frozen,
            "link stalled": lambda: self._link.stalled("stream"),
        }
        with ways[kind]():
            yield

    def assert_equal(self):
        """In hold mode the deadlines only become real at the cutover."""
        self.sidecar.wait_in_sync()
        if self.mode == "hold":
            self.sidecar.cut_over()
        assert_same(self.source, self.target)


def write_relative_ttls(source, prefix):
    """Each way of giving a key a time to live."""
    source.write("SET model v")
    script = "redis.call('set', KEYS[1], 'v') return redis.call('expire', KEYS[1], 100)"
    source.pipeline(
        [
            ["SET", f"{prefix}:ex", "v", "EX", 100],
            ["set", f"{prefix}:px", "v", "nx", "px", 100000],
            ["SetEx", f"{prefix}:setex", 100, "v"],
            ["PSETEX", f"{prefix}:psetex", 100000, "v"],
            ["MSET", f"{prefix}:expire", "v", f"{prefix}:pexpire", "v"],
            ["EXPIRE", f"{prefix}:expire", 100],
            ["pexpire", f"{prefix}:pexpire", 100000],
            ["EVAL", script, 1, f"{prefix}:script"],
            ["SETEX", f"{prefix}:float", 100, "1.5"],
            ["INCRBYFLOAT", f"{prefix}:float", "0.25"],
            ["SETEX", f"{prefix}:unrenamed", 100, "v"],
            ["RENAME", f"{prefix}:unrenamed", f"{prefix}:renamed"],
            ["RESTORE", f"{prefix}:restore", 100000, source.call("DUMP", "model")],
        ]
    )
    source.transaction(["INCR", f"{prefix}:multi"], ["EXPIRE", f"{prefix}:multi", 100])


@pytest.mark.parametrize("outage", ["target stalled", "link stalled", "killed"])
def test_late_replay_does_not_stretch_a_ttl(lab, source, target, outage):
    migration = Migration(lab, source, target, "auto")
    with migration.outage(outage):
        write_relative_ttls(source, "late")
        source.wait_past(source.now_ms() + 1500)
    migration.assert_equal()


def test_ttls_buffered_during_the_snapshot_are_exact(lab, source, target):
    source.configure(rdbcompression="no")
    source.populate(2000, size=500)
    relay = lab.relay(source, rate=500_000)
    sidecar = lab.migrate(relay, target)
    wait_until(lambda: relay.replied_bytes > 100_000, "the snapshot to be under way")
    write_relative_ttls(source, "buffered")
    assert_in_sync(sidecar, source, target)


def test_a_renewed_key_outlives_a_slow_copy(lab, source, target):
    relay = lab.relay(target, rate=200_000)
    source.populate(1000, size=500)
    source.write("PSETEX renewed 1200 v", "PSETEX forgotten 1200 v")
    sidecar = lab.migrate(source, relay)

    def renewed_until_copied():
        assert source.call("PEXPIRE", "renewed", 1200) == 1
        return target.call("DBSIZE") >= 1000

    wait_until(renewed_until_copied, "the copy", interval=0.1)
    source.write("EXPIRE renewed 1000")
    outlast_short_ttls(source)
    assert_in_sync(sidecar, source, target)
    assert target.call("MGET", "renewed", "forgotten") == [b"v", None]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("outage", OUTAGES)
def test_an_outage_longer_than_the_ttl(lab, source, target, outage, mode):
    migration = Migration(lab, source, target, mode)
    names = ["renewed", "persisted", "counter", "moved", "forgotten", "reborn", "origin"]
    due = source.now_ms() + 2500
    source.write("HSET hash old v", "RPUSH list old", *(f"SET {name} 10" for name in names))
    source.pipeline(["PEXPIREAT", name, due] for name in [*names, "hash", "list"])
    migration.sidecar.wait_in_sync()

    with migration.outage(outage):
        source.write(
            "EXPIRE renewed 1000",
            "PERSIST persisted",
            *["INCR counter", "EXPIRE counter 1000"],
            *["HSET hash new v", "EXPIRE hash 1000"],
            *["RENAME moved arrived", "PERSIST arrived"],
            "BITOP OR derived origin",
            "RPOPLPUSH list taken",
        )
        assert source.now_ms() < due, "the machine is too slow for this test"
        source.wait_past(due + 300)
        source.write("INCR reborn")
        outlast_short_ttls(source)
    migration.assert_equal()
    values = target.call("MGET", *names, "arrived", "derived")
    assert values == [b"10", b"10", b"11", None, None, b"1", None, b"10", b"10"]
    assert read_value(target, "hash") == {b"old": b"v", b"new": b"v"}


@pytest.mark.parametrize("mode", MODES)
def test_expired_keys_stay_counted_until_the_source_deletes_them(lab, source, target, mode):
    source.needs(4, 0, 10)  # Earlier snapshots leave them out.
    source.write("DEBUG SET-ACTIVE-EXPIRE 0", "SET live v")
    source.pipeline(["PSETEX", f"early:{n}", 1, "v"] for n in range(20))
    sidecar = lab.synced(source, target, "--expiry", mode)
    source.pipeline(["PSETEX", f"late:{n}", 50, "v"] for n in range(20))
    source.wait_past(source.now_ms() + 50)
    sidecar.wait_in_sync()
    # keyferry may bring a deletion about by reading the key, so the counts may be falling.
    wait_until(lambda: target.call("DBSIZE") == source.call("DBSIZE"), "equal counts", timeout=2)
    if mode == "hold":
        holds_for(0.5, lambda: target.call("DBSIZE") == source.call("DBSIZE"), "equal counts")
    sidecar.cut_over()
    assert target.keys() == [b"live"]


def test_persist_of_an_expired_key_that_the_snapshot_left_out(lab, source, target):
    # In 2.8 PERSIST does not look at the clock, so it revives a key that no replica was sent.
    source.needs(2, 8)
    source.pipeline([["CONFIG", "SET", "repl-diskless-sync", "no"]], check=False)
    source.write("DEBUG SET-ACTIVE-EXPIRE 0", "SET other v", "PSETEX revived 1 10")
    source.wait_past(source.now_ms() + 1)
    relay = lab.relay(source)
    with relay.stalled("stream"):  # Or keyferry would have the source delete the key first.
        sidecar = lab.migrate(relay, target)
        wait_until(lambda: [r for r in source.replicas() if r["state"] == "online"], "the snapshot")
        source.write("PERSIST revived", "INCR revived")
    assert_in_sync(sidecar, source, target)


def test_auto_leaves_distant_deadlines_real_and_near_keys_go_with_the_source(lab, source, target):
    sidecar = lab.synced(source, target)
    source.write("SETEX distant 1000 v", "PSETEX near 400 v")
    wait_until(lambda: target.call("EXISTS", "distant"), "the writes")
    sidecar.wait_in_sync()
    assert deadline(target, "distant") == deadline(source, "distant")
    wait_until(lambda: source.call("DBSIZE") == 1, "the source to expire the key")
    assert_in_sync(sidecar, source, target)
    assert target.info("stats")["expired_keys"] == 0


def test_hold_biases_every_deadline_and_release_needs_no_folder(lab, source, target):
    too_distant = 2**62 + 2**61
    source.write("SETEX early 1000 v", "SET never v", "SET distant v")
    source.call("PEXPIREAT", "distant", too_distant)
    sidecar = lab.synced(source, target, "--expiry", "hold")
    source.write("SETEX late 1000 v", "PSETEX brief 1500 v", db=3)
    sidecar.wait_in_sync()
    sidecar.kill()
    assert deadline(target, "early") == HOLD_BIAS + deadline(source, "early")
    assert deadline(target, "late", db=3) == HOLD_BIAS + deadline(source, "late", db=3)
    assert deadline(target, "distant") == too_distant

    outlast_short_ttls(source)
    assert target.call("EXISTS", "brief", db=3)
    for _ in range(2):  # The second time changes nothing.
        lab.run("release", target).expect(0)
        assert_same(source, target)


def test_a_clean_stop_in_auto_mode_leaves_no_live_key_held(lab, source, target):
    sidecar = lab.synced(source, target)
    source.pipeline(["PSETEX", f"k:{n}", 600 + n * 20, "v"] for n in range(50))
    wait_until(lambda: target.call("EXISTS", "k:49"), "the writes")
    assert sidecar.stop() == 0
    now = source.now_ms()
    assert [key for key in target.keys() if deadline(target, key) > HOLD_BIAS + now] == []


@pytest.mark.parametrize("mode", MODES)
def test_conditions_on_expiries_are_the_sources_to_decide(lab, source, target, mode):
    source.needs(7, 0)
    source.write("SETEX longer 100 v", "SETEX shorter 100 v", "SET first v")
    migration = Migration(lab, source, target, mode)
    source.write("PSETEX near 800 v", "EXPIRE near 500 GT")
    source.write("EXPIRE longer 500 GT", "EXPIRE shorter 70 LT", "EXPIRE first 100 NX")
    migration.assert_equal()


@pytest.mark.parametrize("mode", MODES)
def test_hash_field_deadlines(lab, source, target, mode):
    source.needs(7, 4)
    target.needs(7, 4)
    hashes = {"small": 4, "large": 1000}
    for key, size in hashes.items():
        source.call("HSET", key, *(word for n in range(size) for word in (f"f{n}", n)))
        source.write(f"HEXPIRE {key} 600 FIELDS 1 f0")
    migration = Migration(lab, source, target, mode)
    due = source.now_ms() + 2000
    source.write(*(f"HPEXPIREAT {key} {due} FIELDS 3 f1 f2 f3" for key in hashes))
    migration.sidecar.wait_in_sync()
    if mode == "hold":
        held = target.call("HPEXPIRETIME", "large", "FIELDS", 1, "f1")
        assert held == [FIELD_HOLD_BIAS + due]
    with migration.outage("target stalled"):
        for key in hashes:
            source.write(f"HINCRBY {key} f1 5", f"HEXPIRE {key} 900 FIELDS 1 f1")
            source.write(f"HPERSIST {key} FIELDS 1 f2")
        outlast_short_ttls(source)
    migration.assert_equal()
    assert read_value(target, "small") == {b"f0": b"0", b"f1": b"6", b"f2": b"2"}


@pytest.mark.parametrize(
    "skews",
    [(0, 3600, 0), (0, -3600, 0), (3600, 0, -3600), (-5, 5, 60)],
    ids=lambda skews: "source {:+} target {:+} keyferry {:+}".format(*skews),
)
def test_clocks_that_differ_change_no_deadline(lab, skews):
    source, target = lab.source(clock_skew=skews[0]), lab.target(clock_skew=skews[1])
    # These have passed by the clock of a target that is ahead.
    source.write("PSETEX early 20000 1", "SETEX distant 90000 v")
    sidecar = lab.synced(source, target, clock_skew=skews[2])
    source.write("PSETEX late 4000 1")
    sidecar.wait_in_sync()
    assert target.call("MGET", "early", "late") == [b"1", b"1"]
    source.write("INCR early", "INCR late", "EXPIRE early 90000", "EXPIRE late 90000")
    assert_in_sync(sidecar, source, target)
    assert "clock" in (sidecar.run("status").out + sidecar.log()).lower()


def test_evictions_on_the_target_are_foreseen_and_reported(lab, source):
    target = lab.target(maxmemory="64mb", maxmemory_policy="allkeys-random")
    source.populate(5000, size=1000)
    sidecar = lab.synced(source, target)
    assert "evict" in sidecar.log().lower()
    target.configure(maxmemory=target.info("memory")["used_memory"] - 2_000_000)
    source.write("SET another v")
    wait_until(lambda: target.info("stats")["evicted_keys"] > 0, "evictions")
    target.configure(maxmemory="64mb")
    assert not sidecar.in_sync_within(2)
    assert not sidecar.running or "evict" in sidecar.wait_error()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("variant", [1, 2])
def test_random_writes_with_short_ttls_and_random_outages(
    lab, source, target, load, seed, mode, variant
):
    chance = random.Random(seed)
    writes = load(source, keys=120, short_ttls=True).fill()
    with writes.running(steps_per_second=600):
        migration = Migration(lab, source, target, mode)
        for outage in chance.sample(OUTAGES, 3):
            migration.sidecar.status()  # It has started, and can be stopped cleanly.
            time.sleep(chance.uniform(0, 0.5))
            with migration.outage(outage):
                time.sleep(chance.uniform(0.2, 1.6))
    outlast_short_ttls(source)
    migration.assert_equal()
