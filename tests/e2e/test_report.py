"""`keyferry report`, and the plan that `check` gives."""

import hashlib
import time


def section(markdown, heading):
    return markdown.partition(f"## {heading}\n")[2].partition("\n## ")[0]


def test_the_record_of_a_whole_migration_outlives_the_process(lab):
    lab.needs("source", 7, 0)
    source, target = lab.source(requirepass="hush-hush"), lab.target()
    source.populate(100)
    source.write("ACL SETUSER <b>|shop on nopass ~* +@all")
    flags = ["--source-password", "hush-hush", "--exclude-key", "tmp:*"]
    sidecar = lab.synced(source.host_port, target, *flags)
    sidecar.run("verify", "--sample", 10).expect(0)
    verified = sidecar.run("verify", "--json").expect(0).json
    assert (verified["source"], verified["target"]) == (source.host_port, target.address)
    assert abs(verified["finished_unix_ms"] / 1000 - time.time()) < 60
    assert verified["version"] in lab.run("--version").out
    sidecar.run("switch", "--yes").expect(3)
    before = source.offset()
    switched = sidecar.switch("--force")
    (offset,) = switched["offsets"]
    assert before <= offset["offset"] <= source.offset()
    sidecar.restart()
    sidecar.wait_in_sync()
    sidecar.run("finish", "--yes").expect(0)
    assert sidecar.wait_exit() == 0

    report = sidecar.run("report").expect(0).out
    assert report == sidecar.run("report").out and "hush" not in report
    record = sidecar.dir / "keyferry.record"
    assert hashlib.sha256(record.read_bytes()).hexdigest() in report
    version = source.info("server").get("valkey_version") or source.info("server")["redis_version"]
    assert f"| source | {source.host_port} | {source.flavour} {version} |" in report
    assert "exclude-key: tmp:\\*" in section(report, "Settings")
    assert "--sample 10" in section(report, "Verifies") and "| 100 |" in section(report, "Verifies")
    switches = section(report, "Switches and cutovers")
    assert f"{switched['took_ms']} ms" in switches or switched["took_ms"] >= 1000
    assert f"at {offset['offset']}" in switches
    assert 'lacks the user "\\<b\\>\\|shop"' in section(report, "Skipped, forced and warned of")
    timeline = section(report, "Timeline")
    assert (
        timeline.count(" started |") == 2 and "switch failed" in timeline and "| done |" in timeline
    )

    record.write_bytes(record.read_bytes()[:-9])
    assert "1 line could not be read" in sidecar.run("report").expect(1).out
    assert "no record" in lab.run("report", "--dir", lab.path("none")).expect(3).err


def test_a_cutover_says_what_it_was_about(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    made = sidecar.cut_over("--json").json
    assert (made["source"], made["target"]) == (source.address, target.address)
    events = sidecar.run("report", "--json").expect(0).json["migrations"][0]["events"]
    (recorded,) = (each["outcome"] for each in events if each["kind"] == "cutover")
    assert recorded["offsets"] == made["offsets"] and recorded["keys"] == 1


def test_check_gives_the_plan(lab, source, target):
    source.needs(4, 0)
    source.populate(20_000, size=200)
    source.configure(repl_diskless_sync="yes", repl_diskless_sync_delay=7)
    plan = lab.run("check", source, target, "--json").json["plan"]
    assert plan["keys"] == 20_000 and 4e6 < plan["bytes"] <= plan["disk_bytes"]
    assert 7000 < plan["copy_ms"] < 8000 and plan["verify_ms"] > 0
    assert "20,000 keys" in (
        text := lab.run("check", source, target, "--max-commands-per-second", 1000).out
    )
    assert "about 27.0 s to copy" in text
