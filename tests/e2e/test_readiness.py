"""What status, /readyz, the page and `cutover` call safe has been checked."""

import json
import os

import pytest
from background import Background
from harness import assert_in_sync, assert_same, key_slot, wait_until
from harness.client import pairs
from harness.process import skewed_clock
from tools import fetch


def verdicts(sidecar, port):
    """Whether it is safe, by each of the places that say so."""
    return {
        sidecar.status()["cutover"]["safe"],
        "not safe" not in sidecar.run("status").out,
        fetch(port, "/readyz").status == 200,
        json.loads(fetch(port, "/page.json").text)["cutover"]["safe"],
        "\nkeyferry_safe_to_cut_over 1" in fetch(port, "/metrics").text,
    }


def assert_cutover_refused(sidecar, *words):
    refusal = sidecar.run("cutover", "--yes").expect(3).err
    assert all(word in refusal for word in (*words, "--force")), refusal


@pytest.mark.parametrize("ending", ["repaired", "disproved", "forced"])
def test_a_difference_stands_until_it_is_repaired_or_disproved(lab, source, target, ending):
    source.pipeline(["SET", f"k{n}", n] for n in range(500))
    port = lab.port()
    sidecar = lab.synced(source, target, "--http", f"127.0.0.1:{port}")
    assert verdicts(sidecar, port) == {True}
    target.write("SET k7 wrong")
    sidecar.run("verify").expect(1)

    sidecar.restart()
    sidecar.wait_error("verify has found")
    sidecar.run("verify", "--counts-only").expect(0)
    sidecar.run("verify", "--sample", 1)
    assert verdicts(sidecar, port) == {False}
    assert not sidecar.in_sync_within(1)
    assert_cutover_refused(sidecar, "verify has found")

    if ending == "forced":
        (warning,) = sidecar.cut_over("--force", "--json").json["warnings"]
        assert "forced" in warning
        return
    if ending == "disproved":
        source.write("SET k7 new")
    sidecar.run("verify", *["--repair"] * (ending == "repaired")).expect(0)
    sidecar.wait_in_sync()
    assert verdicts(sidecar, port) == {True}
    sidecar.cut_over()
    assert_same(source, target)


def test_the_bookkeeping_key_does_not_stand_in_for_a_missing_one(lab, source):
    # Without functions the checkpoint is a key, and with one database it lies among the data.
    no_functions = {"rename_command": 'FUNCTION ""'} if lab.version("target") >= (7, 0) else {}
    target = lab.target(databases=1, **no_functions)
    source.populate(2000)
    sidecar = lab.synced(source, target)
    target.write("DEL key:1")
    assert target.call("DBSIZE") == source.call("DBSIZE")
    assert_cutover_refused(sidecar, "fewer")


def test_a_source_that_is_out_of_memory_is_counted(lab, source, target):
    source.populate(2000)
    sidecar = lab.synced(source, target)
    source.configure(maxmemory_policy="noeviction", maxmemory=1)
    target.call("DEL", *(f"key:{n}" for n in range(500)))
    assert not sidecar.in_sync_within(1)
    status = sidecar.status()
    assert (status["source_keys"], status["target_keys"]) == (2000, 1500)


def test_a_count_that_fails_is_shown_and_its_figures_are_gone(lab, source, target):
    source.populate(100)
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    assert sidecar.status()["uncounted"] is None
    with relay.stalled():
        status = sidecar.wait_status(lambda status: status["uncounted"], "the count to fail")
        assert (status["source_keys"], status["target_keys"]) == (None, None)
        assert "not compared, because" in sidecar.run("status").out


def test_a_slow_count_of_keys_with_deadlines_is_never_skipped_in_silence(lab, source, target):
    source.pipeline(["SETEX", f"k{n}", 1000, "v"] for n in range(100))
    relay = lab.relay(target)
    sidecar = lab.synced(source, relay)
    relay.delay = 0.2
    target.write("DEL k1")
    assert "fewer" in sidecar.run("cutover", "--yes").expect(3).err


def test_a_cutover_says_that_it_could_not_count(lab, source, target):
    source.write("SET a 1", "SET b 1")
    sidecar = lab.synced(source, target, "--include-key", "a")
    assert "only some keys" in sidecar.status()["uncounted"]
    (warning,) = sidecar.cut_over("--json").json["warnings"]
    assert "counts were not compared" in warning


def test_sidecars_that_leave_slots_out(lab, source, target):
    keys = [f"key:{n}" for n in range(90)]
    source.pipeline(["SET", key, "v"] for key in keys)
    parts = [lab.synced(source, target, "--slots", s) for s in ("0-5460", "5461-10922")]
    both = [word for part in parts for word in ("--dir", part.dir)]
    status = lab.run("status", *both, "--json").json
    assert status["slots_left_out"] == "10923-16383" and not status["cutover"]["safe"]
    verified = lab.run("verify", *both).out
    assert "10923-16383" in verified and "Equal." not in verified
    assert "10923-16383" in lab.run("cutover", *both, "--yes").expect(3).err
    assert all(part.running for part in parts)
    assert "10923-16383" in lab.run("cutover", *both, "--yes", "--force").expect(0).out
    assert_same(source, target, keep=lambda db, key: key_slot(key) <= 10922)


def test_the_question_says_what_is_lost_and_what_stays_behind(lab, source, target):
    sidecar = lab.synced(source, target, "--slots", "0-8000")
    terminal = lab.own(Background("cutover", "--dir", sidecar.dir, columns=120))
    terminal.wait_for(r"\[y/N\]")
    assert "after the cutover is lost" in terminal.output()
    assert "slots 8001-16383 stay behind" in terminal.output()
    os.write(terminal.screen, b"y\n")
    assert terminal.wait_exit() == 0
    assert "min-replicas" not in terminal.output()


def test_a_failed_cutover_leaves_the_pause_of_another(lab, source, target):
    source.needs(6, 2)
    source.write("SET a 1", "SET b 1")
    first = lab.synced(source, target, "--slots", "0-8000")
    relay = lab.relay(target, delay=0.05)
    second = lab.synced(source, relay, "--slots", "8001-16383")
    first.cut_over("--pause", "5m")
    cutover = lab.start("cutover", "--yes", "--timeout", 2, dir=second.dir)
    second.wait_log("pausing writes")
    with relay.stalled():
        assert cutover.wait_exit() != 0
    writer = source.connect()
    writer.send("SET", "a", "lost")
    assert not writer.has_reply(timeout=4), "longer than a pause that is not renewed"


def test_verify_explains_counts_that_differ_above_equal(lab, source, target):
    source.write("SET ours 1")
    target.write("SET theirs 1")
    text = lab.synced(source, target, "--existing", "replace").run("verify").expect(0).out
    assert "differ\n" in text and "1 key that this migration has not written" in text


def test_verify_says_why_it_compared_fewer_keys(lab, source, target):
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    source.write("SET lasting 1", "PSETEX brief 300 v")
    sidecar = lab.synced(source, target)
    source.wait_past(source.now_ms() + 300)
    source.needs(6, 2)
    source.write("CLIENT PAUSE 60000 WRITE")  # It now hides the expired key, and still counts it.
    found = sidecar.run("verify", "--json").expect(0).json
    assert (found["source_keys"], found["compared"]) == (2, 1)
    assert any("had expired" in remark for remark in found["remarks"])


def test_keys_that_a_jump_of_the_targets_clock_expired_are_repaired(lab, source):
    clock = lab.path("clock")
    clock.write_text("+0")
    target = lab.target(start=False, hz=100)
    from_file = {"FAKETIME_TIMESTAMP_FILE": str(clock), "FAKETIME_NO_CACHE": "1"}
    target.env = {**skewed_clock(0), **from_file}
    del target.env["FAKETIME"]
    target.start()
    counters = [f"n{n}" for n in range(20)]
    source.pipeline(["SET", key, 100, "EX", 1000] for key in counters)
    sidecar = lab.synced(source, target)

    def set_clock(offset):
        (new := lab.path("clock")).write_text(offset)
        new.replace(clock)

    with sidecar.frozen():  # So that the jump falls between two looks at the clock.
        set_clock("+3600")
        wait_until(lambda: not target.call("EXISTS", *counters), "the keys to expire")
        set_clock("+0")
        source.pipeline(["INCR", key] for key in counters)
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize(
    "value", ["redis.call('smembers', KEYS[2])[1]", "math.random(1000000)", "0.1"]
)
def test_a_script_that_another_release_computes_differently(lab, target, value):
    if lab.version("source") >= (7, 0):
        pytest.skip("needs a source that replicates scripts by their text")
    verbatim = {"lua_replicate_commands": "no"} if lab.version("source") >= (5, 0) else {}
    source = lab.source(**verbatim)
    source.call("SADD", "set", *(f"member{n}" for n in range(200)))
    sidecar = lab.synced(source, target)
    source.call("EVAL", f"redis.call('set', KEYS[1], {value})", 2, "out", "set")
    assert_in_sync(sidecar, source, target)


def test_a_consumer_group_has_the_same_lag_after_the_cutover(lab, source, target):
    source.needs(7, 0)
    target.needs(7, 0)
    source.write("XGROUP CREATE s g $ MKSTREAM")
    sidecar = lab.synced(source, target)
    for _ in range(100):
        entry = source.call("XADD", "s", "*", "f", "v")
        source.write("XREADGROUP GROUP g c STREAMS s >", f"XACK s g {entry.decode()}")
    sidecar.cut_over()
    groups = [pairs(server.call("XINFO", "GROUPS", "s")[0]) for server in (source, target)]
    assert [(group[b"entries-read"], group[b"lag"]) for group in groups] == [(100, 0)] * 2
