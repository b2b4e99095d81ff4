"""The commands as an operator meets them: output, exit status, signals and the data folder."""

import json
import os
import re
import signal
import stat

import pytest
from background import Background
from harness import assert_same, deadline, wait_until

WAIT = ["status", "--wait", "in-sync", "--timeout"]
SHARD_FIELDS = ["source_offset", "received_offset", "durable_offset", "applied_offset"]


@pytest.fixture
def sidecar(lab, source, target):
    source.populate(100)
    started = lab.migrate(source, target)
    started.wait_in_sync()
    return started


def test_version(lab):
    form = r"keyferry \d+\.\d+\.\d+ \(commit ([0-9a-f]{12}(-dirty)?|unknown)\)\n"
    assert re.fullmatch(form, lab.run("--version").expect(0).out)


@pytest.mark.parametrize("command", ["status", "verify", "cutover --yes", "aof rewrite"])
def test_nothing_is_running(lab, command):
    assert "no keyferry is running" in lab.run(*command.split()).expect(3).err


def test_status_gives_the_sources_own_figures(sidecar, source, target):
    source.call("SET", "k", "v")
    before = source.offset()
    status = sidecar.run(*WAIT, 30, "--json").expect(0).json
    shard = status["shards"][0]
    assert (status["state"], status["error"]) == ("in-sync", None)
    assert (shard["source"], shard["protocol"]) == (source.host_port, "psync")
    assert before <= shard["applied_offset"] <= source.offset()
    assert all(isinstance(shard[field], int) for field in SHARD_FIELDS)
    assert shard["full_syncs"] == source.full_syncs()
    text = sidecar.run("status").expect(0).out
    assert re.search(r"state +in-sync", text) and target.host_port in text

    source.kill()
    status = sidecar.wait_status(lambda status: status["error"] and status["lag_ms"] is None)
    assert status["lag_bytes"] is None and status["shards"][0]["source_offset"] is None
    assert "not in sync" in sidecar.run(*WAIT, "200ms").expect(1).err


def test_wait_spans_the_start_and_a_restart(lab, source, target):
    folder, relay = lab.path("data"), lab.relay(target)
    lab.run(*WAIT, "0.1", "--dir", folder).expect(1)
    first = lab.own(Background(*WAIT, 30, "--dir", folder))
    sidecar = lab.migrate(source, relay, dir=folder)
    assert first.wait_exit() == 0

    with relay.stalled():
        source.call("SET", "late", "v")
        second = lab.own(Background(*WAIT, 30, "--dir", folder))
        sidecar.wait_status(lambda status: status["lag_bytes"])
        sidecar.kill()
        second.wait_for("waiting")
    sidecar.start()
    assert second.wait_exit() == 0
    assert target.call("GET", "late") == b"v"


def test_a_failure_is_reported_until_the_next_start(lab, source, target):
    target.call("SET", "theirs", "v")
    folder = lab.path("data")
    waiter = lab.own(Background(*WAIT, 600, "--dir", folder))
    sidecar = lab.migrate(source, target, dir=folder)
    sidecar.wait_refusal("--existing")
    assert waiter.wait_exit() == 3 and "--existing" in waiter.output()
    status = sidecar.run("status", "--json").expect(1).json
    assert status["state"] == "failed" and "--existing" in status["error"]
    sidecar.run(*WAIT, 600).expect(3)

    target.call("FLUSHALL")
    waiter = lab.own(Background(*WAIT, 30, "--dir", folder))
    sidecar.start()
    assert waiter.wait_exit() == 0
    sidecar.kill()
    assert "no keyferry is running" in sidecar.run("status").expect(3).err


def test_a_deep_data_folder_is_private_and_has_one_holder(lab, source):
    folder = lab.path("data") / ("deep" * 40)
    folder.mkdir(parents=True, mode=0o755)
    sidecar = lab.proxy(source, dir=folder)
    sidecar.wait_in_sync()
    for path in [folder, *folder.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    assert f"process {sidecar.pid} " in sidecar.run("proxy", source).expect(3).err
    assert "no target" in sidecar.run("cutover", "--yes").expect(2).err
    assert sidecar.status()["state"] == "in-sync"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_cleanly_and_the_same_command_resumes(sidecar, source, target, number):
    assert sidecar.stop(number) == 0
    assert "\x1b" not in sidecar.log() and "\r" not in sidecar.log()
    sidecar.run("status").expect(3)
    source.call("INCR", "n")
    sidecar.start()
    sidecar.wait_in_sync()
    assert_same(source, target)
    assert source.full_syncs() == 1


def test_a_terminal_gets_a_bar_then_a_lag_line_below_the_log(lab, source, target):
    source.populate(4000, size=100)
    source.configure(rdbcompression="no", repl_diskless_sync="no")
    relay = lab.relay(source, rate=300_000)
    terminal = lab.own(Background("migrate", relay, target, "--dir", lab.path("d"), columns=80))
    terminal.wait_for(r"snapshot \[#+-+\] +\d+% .*/s .* left")
    terminal.wait_for(r"in-sync  lag \d")
    terminal.child.send_signal(signal.SIGINT)
    assert terminal.wait_exit() == 0
    *lines, last = terminal.output().split("\r\n")
    for line in lines:
        *erased, kept = line.split("\r\x1b[K")
        assert re.match(r"\d\d:\d\d:\d\d \w+ ", kept), line
        assert all(len(text) < 80 for text in erased)
    assert last == ""


def test_verify_shows_a_few_differences_and_files_them_all(lab, source, target):
    hostile = b"\x1b[2J\xff\n\"'"
    source.populate(3000)
    source.pipeline([("SET", hostile, "a"), ("SET", "t", "v", "EX", 1000)])
    target.pipeline([("SET", hostile, "b"), ("SET", "t", "v", "EX", 2000), ("SET", "x", "v")])
    report = lab.path("report")
    verify = ["verify", source, target, "--rechecks", 0]
    text = lab.run(*verify, "--report", report).expect(1).out
    assert len(text.splitlines()) < 30 and "\x1b" not in text
    assert re.search(r"missing on the target +3,000", text) and "NOT EQUAL" in text

    for result in (json.loads(report.read_text()), lab.run(*verify, "--json").expect(1).json):
        counts = [result[name] for name in ("missing", "extra", "value", "ttl")]
        assert (result["equal"], counts) == (False, [3000, 1, 1, 1])
        assert (result["source_keys"], result["target_keys"]) == (3002, 3)
        keys = [bytes.fromhex(each["key_hex"]) for each in result["differences"]]
        assert sorted(keys) == sorted({*source.keys(), *target.keys()})

    counts = lab.run(*verify, "--counts-only", "--json").expect(1).json
    assert counts["missing"] is None and counts["not_compared"]
    assert "cannot write the report" in lab.run(*verify, "--report", lab.dir).expect(2).err
    assert "No space" in lab.run(*verify, "--report", "/dev/full").expect(3).err


def test_repair_through_the_migration_is_exit_0(sidecar, source, target):
    target.pipeline([("SET", "key:1", "wrong"), ("DEL", "key:2"), ("SET", b"\xff", "extra")])
    found = sidecar.run("verify", "--json").expect(1).json
    assert {each["key_hex"] for each in found["differences"]} == {"6b65793a31", "6b65793a32", "ff"}
    assert "3 differences found and repaired" in sidecar.run("verify", "--repair").expect(0).out
    assert_same(source, target)
    assert sidecar.run("verify").expect(0).out.endswith("Equal.\n")


def test_an_interrupted_verify_claims_nothing(lab, sidecar):
    slow = ["verify", "--rate", 5, "--json", "--dir", sidecar.dir]
    terminal = lab.own(Background(*slow, columns=80))
    terminal.wait_for(r"verify \[")
    terminal.child.send_signal(signal.SIGINT)
    assert terminal.wait_exit() == 3
    assert '"equal":null' in terminal.output()
    sidecar.run("verify").expect(0)


def test_several_sidecars_are_addressed_as_one(lab, sidecar):
    source, target = lab.source(), lab.target()
    source.populate(10)
    other = lab.migrate(source, target)
    both = ["--dir", other.dir, "--json"]
    status = sidecar.run(*WAIT, 30, *both).expect(0).json
    assert len({shard["source"] for shard in status["shards"]}) == 2
    target.call("DEL", "key:0")
    found = sidecar.run("verify", *both).expect(1).json
    assert (found["source_keys"], found["target_keys"], found["missing"]) == (110, 109, 1)
    other.kill()
    assert str(other.dir) in sidecar.run("status", *both).expect(3).err


def test_cutover_asks_first_and_stays_done(lab, sidecar, source, target):
    source.needs(6, 2)
    for answer, code in [(b"\n", 3), (b"y\n", 0)]:
        terminal = lab.own(Background("cutover", "--dir", sidecar.dir, columns=80))
        terminal.wait_for(r"\[y/N\]")
        assert sidecar.status()["state"] == "in-sync"
        os.write(terminal.screen, answer)
        assert terminal.wait_exit() == code
    terminal.wait_for(rf"Move the clients now to {target.host_port}: .* paused for \d+\.\d s")
    assert sidecar.wait_exit() == 0
    assert_same(source, target)
    sidecar.start()
    sidecar.wait_refusal()
    assert sidecar.run("status", "--json").expect(0).json["state"] == "done"
    sidecar.run(*WAIT, 0).expect(0)


def test_the_hook_gets_the_facts_and_cannot_spoil_the_json(sidecar, target):
    hook = 'echo "to $KEYFERRY_TARGET_HOST port $KEYFERRY_TARGET_PORT, $KEYFERRY_KEYS keys"'
    result = sidecar.run("cutover", "--yes", "--json", "--hook", hook).expect(0)
    assert f"to 127.0.0.1 port {target.port}, 100 keys" in result.err
    assert (result.json["keys"], result.json["hook_status"]) == (100, 0)


def test_a_failed_hook_says_what_is_left_to_do(sidecar, source, target):
    result = sidecar.run("cutover", "--yes", "--hook", "exit 7").expect(3)
    assert "exit status 7" in result.err and "cutover itself is done" in result.err
    assert sidecar.wait_exit() == 0
    assert_same(source, target)


def test_a_second_signal_ends_a_command_that_is_still_busy(lab, sidecar):
    hook = "echo moving; while kill -0 $PPID; do sleep 0.05; done"
    cutover = lab.own(Background("cutover", "--yes", "--hook", hook, "--dir", sidecar.dir))
    cutover.wait_for("moving")
    wait_until(lambda: cutover.child.terminate() or cutover.child.poll(), interval=0.2)
    assert cutover.child.returncode == 128 + signal.SIGTERM


def test_a_failed_cutover_runs_no_hook(lab, source, target):
    relay = lab.relay(target)
    sidecar = lab.migrate(source, relay)
    sidecar.wait_in_sync()
    with relay.stalled():
        source.call("SET", "late", "v")
        result = sidecar.run("cutover", "--yes", "--timeout", "300ms", "--hook", "echo ran$?")
    assert "no cutover" in result.expect(3).err and "ran0" not in result.text
    source.call("SET", "later", "v")
    sidecar.wait_in_sync()
    assert_same(source, target)


def test_release_needs_no_data_folder(lab, source, target):
    source.call("SET", "k", "v", "EX", 1000)
    sidecar = lab.migrate(source, target, "--expiry", "hold")
    sidecar.wait_in_sync()
    sidecar.kill()
    assert lab.run("release", target, "--json").expect(0).json == {"released": 1, "expired": 0}
    assert deadline(target, "k") == deadline(source, "k")
    assert "Released 0 held deadlines" in lab.run("release", target).expect(0).out


def test_rewrite_replaces_the_base(lab, source):
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    source.call("SET", "added-later", "v")
    assert "new base" in sidecar.run("aof", "rewrite").expect(0).out
    (base,) = sidecar.dir.glob("shard-0/appendonlydir/*.base.rdb")
    assert b"added-later" in base.read_bytes()
