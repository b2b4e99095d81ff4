"""--pairs: many migrations in one process, driven as one job."""

import resource
import subprocess
from pathlib import Path

import pytest
from harness import KEYFERRY, ReplyError, assert_no_bookkeeping, assert_same, deadline, wait_until
from harness.pairs import Pairs
from tools import fetch


def by_name(result):
    return {pair["name"]: pair for pair in result["pairs"]}


def column(result, field):
    return [(pair["name"], pair[field]) for pair in result["pairs"]]


def test_a_fleet_is_checked_copied_verified_and_switched_in_waves(lab, load):
    lab.needs("source", 6, 2)
    pairs = Pairs(lab, 4)
    checked = lab.run("check", "--pairs", pairs.table, "--json").expect(0).json
    assert checked["plan"]["keys"] == 200 and by_name(checked)["p2"]["plan"]["keys"] == 50
    port = lab.port()
    with load(pairs.sides["p0"][0]).fill().running():
        fleet = pairs.migrate("--http", port)
        fleet.wait_in_sync()
        fleet.restart()
        fleet.wait_in_sync()
        pairs.sides["p2"][1].call("APPEND", "p2:1", "wrong")
        found = fleet.run("verify", "--json").expect(1).json
    assert [(each["pair"], each["key"]) for each in found["differences"]] == [("p2", "p2:1")]
    assert column(found, "result")[:2] == [("p2", "finding"), ("p0", "ok")]
    assert fleet.status()["pairs"][0]["name"] == "p2"
    assert 'keyferry_known_difference{pair="p2"} 1' in fetch(port, "/metrics").text

    moved = lab.path("moved")
    switch = [
        "switch",
        "--yes",
        "--json",
        "--hook",
        f"echo $KEYFERRY_PAIR $KEYFERRY_TARGET >> {moved}",
    ]
    wave = fleet.run(*switch, "--only", "p[123]").expect(3).json
    assert column(wave, "result") == [("p2", "failed"), ("p3", "not-tried"), ("p1", "ok")]
    assert "p2  " in fleet.run("verify", "--repair", "--only", "p2").expect(0).out
    fleet.run(*switch).expect(0)
    order = ["p1", "p0", "p2", "p3"]
    assert moved.read_text().splitlines() == [f"{n} {pairs.sides[n][1].address}" for n in order]
    for source, target in pairs.sides.values():
        target.call("INCR", "after")
        with pytest.raises(ReplyError):
            source.call("INCR", "after")
    fleet.restart()
    fleet.wait_in_sync()
    fleet.run("switch", "--back", "--yes", "--only", "p3").expect(0)
    assert pairs.sides["p3"][0].call("INCR", "after") == 2
    assert column(fleet.status(), "direction").count(("p3", "forward")) == 1

    fleet.wait_in_sync()
    fleet.run("finish", "--yes", "--only", "p0").expect(0)
    fleet.restart()
    fleet.wait_in_sync()
    assert by_name(fleet.status())["p0"]["state"] == "done"
    fleet.run("finish", "--yes").expect(0)
    assert fleet.wait_exit() == 0
    for source, target in pairs.sides.values():
        assert_same(source, target)
    assert fleet.run("status", "--json", "--only", "p1").expect(0).json["state"] == "done"
    records = fleet.run("report", "--json").expect(0).json["migrations"]
    assert [sum(e["kind"] == "switch" for e in each["events"]) for each in records] == [1, 1, 1, 2]


def test_a_pair_that_fails_stops_no_other_and_pairs_can_be_added(lab):
    pairs = Pairs(lab, 3)
    pairs.sides["p1"][1].call("SET", "in-the-way", 1)
    assert column(lab.run("check", "--pairs", pairs.table, "--json").expect(1).json, "ok")[0] == (
        "p1",
        False,
    )
    fleet = pairs.migrate()
    assert "p1: " in fleet.run("status", "--wait", "in-sync").expect(3).err
    assert column(fleet.run("status", "--json").expect(1).json, "state") == [
        ("p1", "failed"),
        ("p0", "in-sync"),
        ("p2", "in-sync"),
    ]
    assert "1 of 3 pairs could not be compared" in fleet.run("verify").expect(3).err
    assert "no pair" in fleet.run("switch", "--yes", "--only", "p0", "--only", "q*").expect(2).err

    good = pairs.table.read_text()
    pairs.table.write_text(good + "late,127.0.0.1:1\n")
    fleet.wait_status(lambda status: "line 5: the target is missing" in "".join(status["warnings"]))
    pairs.table.write_text(good.replace(good.splitlines()[1] + "\n", ""))
    fleet.wait_status(lambda status: "p0 is no longer in" in "".join(status["warnings"]))
    pairs.sides["p1"][1].call("DEL", "in-the-way")
    pairs.table.write_text(good)
    pairs.add("late")
    fleet.wait_status(lambda status: len(status["pairs"]) == 4 and status["state"] == "in-sync")
    limited = fleet.run(
        "limit", "--only", "p?", "--max-commands-per-second", 9000, "--json"
    ).expect(0)
    assert len(limited.json["pairs"]) == 3
    assert by_name(fleet.status())["late"]["max_commands_per_second"] is None
    fleet.cut_over()
    for source, target in pairs.sides.values():
        assert_same(source, target)
        assert_no_bookkeeping(target)


def test_a_row_has_its_own_login_filters_and_databases(lab):
    source, target = lab.source(requirepass="hush"), lab.target()
    source.write("SET user:1 a", "SET other b", db=3)
    password, table = lab.path("password"), lab.path("table")
    password.write_text("hush\n")
    rows = ["Umzug März", "", "Name;Old;New;Source password file;Include key;DB map;Owner"]
    rows += [
        f'"eu; west";{source.host_port};{target.address};{password};user:*;3:0;"two\r\nlines"',
        ";;;",
    ]
    table.write_bytes("\r\n".join(rows).encode("utf-16"))
    fleet = lab.start("migrate", "--pairs", table)
    fleet.wait_in_sync()
    assert target.keys() == [b"user:1"] and "eu; west: " in fleet.log()
    assert "hush" not in fleet.run("report", "--only", "eu; west").expect(0).out


def test_nothing_starts_if_a_row_is_bad_or_the_folder_is_anothers(lab):
    pairs = Pairs(lab, 1)
    source, target = pairs.sides["p0"]
    folder, good = lab.path("data"), pairs.table.read_text()
    migrate = ["migrate", "--pairs", pairs.table, "--dir", folder]
    pairs.table.write_text(good + "\nbad,127.0.0.1,127.0.0.1:1\n")
    assert "line 4: source: the port is missing" in lab.run(*migrate).expect(2).err
    pairs.table.write_text(good)
    assert "one or the other" in lab.run(*migrate, source, target).expect(2).err

    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    cramped = subprocess.run(
        [KEYFERRY, *migrate], preexec_fn=few_files, capture_output=True, check=False
    )
    assert cramped.returncode == 2 and b"ulimit -n" in cramped.stderr
    assert not folder.exists() and not target.keys()

    single = lab.synced(source, target, dir=folder)
    assert "has none" in single.run("status", "--only", "p0").expect(2).err
    single.stop()
    assert "a single migration" in lab.run(*migrate).expect(3).err


def test_snapshots_take_turns_on_a_host(lab):
    lab.needs("source", 2, 8, 18)
    pairs = Pairs(lab, 3, repl_diskless_sync="yes", repl_diskless_sync_delay=1000)
    fleet = pairs.migrate("--max-snapshots-per-host", 1)
    sources = [source for source, _ in pairs.sides.values()]
    for left in (2, 1, 0):
        fleet.wait_status(
            lambda now: sum(s["awaits_turn"] for p in now["pairs"] for s in p["shards"]) == left
        )
        (asked,) = wait_until(lambda: [source for source in sources if source.replicas()])
        sources.remove(asked)
        asked.configure(repl_diskless_sync_delay=0)
    fleet.wait_in_sync()


def test_a_pair_that_dozes_holds_its_deadlines_and_notices_faults(lab):
    lab.needs("source", 7, 0)
    pairs = Pairs(lab, 2)
    source, target = pairs.sides["p0"]
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    fleet = pairs.migrate()
    fleet.wait_in_sync()
    source.call("SET", "session", "v", "PX", 7000)
    wait_until(lambda: (deadline(target, "session") or 0) > 2**62, "the deadline to be held")
    assert target.info("stats")["expired_keys"] == 0 and fleet.status()["state"] == "in-sync"
    threads = len(list(Path(f"/proc/{fleet.pid}/task").iterdir()))
    assert threads <= 2 * 5 + 4
    other = pairs.sides["p1"]
    other[1].restart()
    wait_until(
        lambda: other[1].key_counts() == other[0].key_counts(), "the target to be loaded again"
    )


def test_pairs_of_clusters(lab, load):
    lab.needs("source", 6, 2)
    source, target = lab.cluster("source", form=False), lab.cluster("target", shards=2)
    source.form()
    table = lab.path("table")
    table.write_text(f"source target\n{source.address} {target.address}\n")
    with load(source, keys=100).fill().running():
        fleet = lab.start("migrate", "--pairs", table)
        fleet.wait_in_sync()
        fleet.run("verify").expect(0)
    fleet.run("switch", "--yes", "--one-way").expect(0)
    assert fleet.wait_exit() == 0
    assert_same(source, target)
