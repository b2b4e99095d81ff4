"""`keyferry check`. Where a cure is a command, the test runs it and checks again."""

import re
import shlex
import subprocess

import pytest

from harness import assert_in_sync, assert_no_bookkeeping, assert_same, encode

# The least that a server takes for a module. Its first member gives the API's entry point.
MODULE = r"""
extern "C" int RedisModule_OnLoad(void** context) {
  void (*name)(void*, const char*, int, int);
  reinterpret_cast<int (*)(const char*, void*)>(context[0])("RedisModule_SetModuleAttribs", &name);
  name(context, "tiny", 1, 1);
  return 0;
}
"""


def check(lab, source, target, *flags, code=1):
    """The findings that are more than notes."""
    report = lab.run("check", source, target, "--json", *flags).expect(code).json
    assert (report["ok"], report["complete"]) == (code == 0, code != 3)
    assert all(each["message"] and each["cure"] for each in report["findings"])
    return [each for each in report["findings"] if each["severity"] != "note"]


def only(findings, topic):
    assert [each["topic"] for each in findings] == [topic], findings
    return findings[0]


def cure(server, finding):
    for node in server.masters():
        node.call(*shlex.split(finding["cure"]))


def new_user(server, *rules):
    for node in server.masters():
        node.needs(6, 2)
        node.call("ACL", "SETUSER", "ferry", "reset", "resetchannels", "on", ">secret", *rules)
    return f"redis://ferry:secret@{server.address}"


def refusals(server):
    logs = (entry for node in server.masters() for entry in node.call("ACL", "LOG", 100))
    return {entry[entry.index(b"object") + 1] for entry in logs}


def test_a_sound_pair_passes_and_nothing_is_written(lab, source, target):
    source.write("SET a 1")
    before = [
        server.info("persistence")["rdb_changes_since_last_save"] for server in (source, target)
    ]
    result = lab.run("check", source, target, "--existing", "flush").expect(0)
    assert "Nothing stands in the way" in result.out and source.address in result.out
    for server, changes in zip((source, target), before):
        assert server.info("persistence")["rdb_changes_since_last_save"] == changes
        ran = {name[8:] for name, stat in server.info("commandstats").items() if stat["calls"]}
        assert not ran & {"flushall", "publish", "eval", "client|pause", "function|load", "sync"}
    assert source.full_syncs() == 0
    assert not (lab.dir / "keyferry-data").exists()


def test_both_sides_are_tried_when_one_is_out_of_reach(lab):
    locked = lab.target(requirepass="right")
    nobody = f"127.0.0.1:{lab.port()}"
    findings = check(lab, nobody, f"redis://:wr0ng@{locked.host_port}", code=3)
    assert [each["topic"] for each in findings] == ["reachability", "login"]
    assert nobody in findings[0]["message"] and "wr0ng" not in str(findings)


@pytest.mark.parametrize("kind", ["lone", "cluster"])
def test_the_printed_grants_are_enough(lab, load, kind):
    if kind == "lone":
        source, target = lab.source(), lab.target()
    else:
        source, target = (lab.cluster(side, shards=2, form=False) for side in ("source", "target"))
        source.form()
        target.form()
    addresses = new_user(source), new_user(target)
    findings = [each for each in check(lab, *addresses) if each["topic"] == "permissions"]
    for server, finding in zip((source, target), findings, strict=True):
        assert server.address in finding["message"]
        assert finding["cure"].startswith("ACL SETUSER ferry ") and "@all" not in finding["cure"]
        cure(server, finding)
    assert "@" not in findings[0]["cure"], "the source is granted single commands"
    check(lab, *addresses, code=0)
    assert b"multi" in refusals(source) & refusals(target), "the first check was refused"
    for node in (*source.masters(), *target.masters()):
        node.call("ACL", "LOG", "RESET")

    writes = load(source).fill()
    # Large values are written and compared in pieces, with other commands than small ones.
    for n in range(12):
        piece = f"{n:0100000}"
        source.call("APPEND", "big:string", piece * 2)
        source.call("RPUSH", "big:list", piece, piece)
        source.call("SADD", "big:set", piece, piece + "x")
        source.call("HSET", "big:hash", piece, piece)
        source.call("ZADD", "big:zset", n, piece, n, piece + "x")
        source.call("XADD", "big:stream", "*", piece, piece)
    holder = source.owner("big:stream") if source.clustered else source
    holder.write(
        "XGROUP CREATE big:stream g 0", "XREADGROUP GROUP g c COUNT 1 STREAMS big:stream >"
    )
    migration = lab.synced(*addresses)
    writes.run(500)
    assert_in_sync(migration, source, target)
    target.call("APPEND", "big:string", "damage")
    target.call("RPUSH", "big:list", "damage")
    migration.run("verify", "--repair").expect(0)
    migration.run("verify", "--sample", 20).expect(0)
    lab.run("verify", *addresses).expect(0)
    migration.cut_over()
    assert_same(source, target)
    assert_no_bookkeeping(target)
    assert not refusals(source) and not refusals(target)


def test_only_what_is_missing_is_asked_for(lab, source, target):
    to_source = new_user(source, "allkeys", "allchannels", "+@all", "-psync", "-dump")
    to_target = new_user(target, "~app:*", "allchannels", "+@all", "-restore")
    findings = check(lab, to_source, to_target)
    assert [each["cure"] for each in findings] == [
        "ACL SETUSER ferry +dump +psync",
        "ACL SETUSER ferry allkeys +@write",
    ]
    assert source.full_syncs() == 0
    lab.migrate(to_source, to_target).wait_log("cure: ACL SETUSER ferry allkeys +@write")


def test_what_scan_mode_needs(lab, target, load):
    source = lab.source(rename_command=['PSYNC ""', 'SYNC ""'])
    scan = ["--mode", "scan"]
    assert "CONFIG SET notify-keyspace-events AE" in (
        only(check(lab, source, target, *scan), "notifications")["cure"]
    )
    source.configure(notify_keyspace_events="AE")
    replica = lab.source(slaveof=f"127.0.0.1 {source.port}", notify_keyspace_events="AE")
    only(check(lab, replica, target, *scan), "role")
    replica.kill()

    address = new_user(source, "&__keyevent@*__:*", "+multi", "+config|get")
    finding = only(check(lab, address, target, *scan), "permissions")
    assert "+psubscribe" in finding["cure"] and "sync" not in finding["cure"]
    cure(source, finding)
    source.call("ACL", "SETUSER", "ferry", "resetchannels", "&__keyevent@*__:*")
    check(lab, address, target, *scan, code=0)
    source.call("ACL", "LOG", "RESET")
    writes = load(source).fill()
    migration = lab.synced(address, target, *scan)
    writes.run(200)
    assert_in_sync(migration, source, target)
    migration.cut_over()
    assert refusals(source) <= {b"__keyferry__"}, "only the optional test for a pause"


def test_a_prefix_needs_only_its_own_keys(lab, source, target):
    source.write("SET a 1")
    target.write("SET theirs 1")
    address = new_user(target, "~eu:*", "~__keyferry__*", "allchannels", "+@all")
    check(lab, source, address, "--key-prefix", "eu:", code=0)
    only(check(lab, source, address, "--key-prefix", "us:"), "permissions")
    migration = lab.synced(source, address, "--key-prefix", "eu:")
    migration.cut_over()
    if source.version >= (6, 2):
        source.write("CLIENT UNPAUSE")
    assert target.keys() == [b"eu:a", b"theirs"]
    only(check(lab, source, address, "--key-prefix", "eu:"), "existing-data")
    again = ["--key-prefix", "eu:", "--existing", "flush", "--dir", migration.dir]
    assert "cut over" in only(check(lab, source, address, *again), "folder")["message"]


def test_a_filter_makes_the_size_an_upper_bound_and_a_prefix_does_not(lab, source):
    target = lab.target(maxmemory="4mb")
    source.populate(20_000, size=1000)
    for flag, severity in {"--exclude-type=string": "warning", "--key-prefix=p": "problem"}.items():
        assert only(check(lab, source, target, flag), "memory")["severity"] == severity


def test_a_target_that_refuses_writes(lab, source):
    target = lab.target(min_slaves_to_write=1)
    assert "NOREPLICAS" in only(check(lab, source, target), "writes")["message"]


def test_a_paused_target(lab, source, target):
    target.needs(6, 2)
    target.write("CLIENT PAUSE 600000 WRITE")
    cure(target, only(check(lab, source, target), "writes"))
    check(lab, source, target, code=0)


def test_a_sentinel_is_not_taken_for_a_server(lab, target):
    sentinel = lab.sentinel_group("source", replicas=0).sentinels[0]
    for sides in ((sentinel, target), (target, sentinel)):
        assert "redis+sentinel://" in only(check(lab, *sides, code=3), "reachability")["cure"]
        refusal = lab.run("migrate", *sides, "--dir", lab.path("data")).expect(2)
        assert "is a Sentinel" in refusal.err


def test_servers_without_config_or_debug(lab):
    hidden = {"rename_command": ['CONFIG ""', 'DEBUG ""']}
    source, target = lab.source(**hidden), lab.target(**hidden)
    source.write("SET a 1", db=3)
    report = lab.run("check", source, target, "--json").expect(0).json
    assert "output-buffer" in [each["topic"] for each in report["findings"]]
    lab.synced(source, target)
    assert_same(source, target, by_digest=False)


def test_renamed_commands(lab):
    lab.needs("source", 2, 8)
    source = lab.source(rename_command=["PSYNC hidden", 'SYNC ""'])
    target = lab.target(rename_command='RESTORE ""')
    findings = check(lab, source, target)
    assert "--psync-command" in findings[0]["cure"]
    assert (
        "RESTORE"
        in only(check(lab, source, target, "--psync-command", "hidden"), "commands")["message"]
    )
    assert source.full_syncs() == 0


def test_what_the_migration_would_refuse(lab, source):
    target = lab.target(databases=2)
    source.write("SET a 1", db=5)
    target.write("SET old 1")
    cures = {each["topic"]: each["cure"] for each in check(lab, source, target)}
    assert cures.keys() == {"existing-data", "databases"}
    assert "--existing flush" in cures["existing-data"] and "--db-map 5:0" in cures["databases"]
    check(lab, source, target, "--existing", "flush", "--db-map", "5:0", code=0)
    assert target.keys() == [b"old"]


def test_a_target_that_replicates_the_source(lab, source):
    source.needs(4, 0)
    assert {each["topic"] for each in check(lab, source, lab.replica(source))} == {
        "role",
        "same-server",
    }


def test_memory_eviction_and_disk(lab, source):
    target = lab.target(maxmemory="4mb", maxmemory_policy="allkeys-lru")
    source.populate(20_000, size=1000)
    memory, eviction, disk = check(lab, source, target, "--max-disk", "10mb")
    assert [each["topic"] for each in (memory, eviction, disk)] == ["memory", "eviction", "disk"]
    assert memory["severity"] == "problem" and "--max-disk" in disk["cure"]
    cure(target, memory)
    cure(target, eviction)
    check(lab, source, target, code=0)
    migration = lab.synced(source, target)
    assert target.key_counts()[0] == 20_000
    check(lab, source, target, "--dir", migration.dir, code=0)


def test_buffers_against_the_write_rate(lab, target, load):
    lab.needs("source", 2, 8)
    source = lab.source(repl_backlog_size="16kb", client_output_buffer_limit="slave 32kb 0 0")
    check(lab, source, target, code=0)
    with load(source).running():
        findings = check(lab, source, target)
        assert [each["topic"] for each in findings] == ["backlog", "output-buffer"]
    for finding in findings:
        cure(source, finding)
    assert source.info("replication")["repl_backlog_size"] >= 1 << 20


def test_clock_skew_is_found_and_logged(lab, source):
    target = lab.target(clock_skew=30)
    assert re.search(r"(29|30)\.\d s ahead", only(check(lab, source, target), "clock")["message"])
    lab.synced(source, target).wait_log("by NTP")


def test_a_module_that_the_target_lacks(lab, target):
    lab.needs("source", 4, 0)
    module = lab.path("tiny").with_suffix(".so")
    compiler = ["g++", "-shared", "-fPIC", "-x", "c++", "-", "-o", module]
    subprocess.run(compiler, input=MODULE, text=True, check=True)
    source = lab.source(loadmodule=module)
    assert "tiny" in only(check(lab, source, target), "modules")["message"]
    check(lab, source, target, "--exclude-type", "module", code=0)
    check(lab, source, lab.target(loadmodule=module), code=0)


def test_an_older_target(lab, source, target):
    if not target.version < (7, 0) <= source.version:
        pytest.skip("needs a target before Redis 7 and a source after")
    assert "functions" in only(check(lab, source, target), "versions")["message"]


def test_a_file_as_the_source(lab, target):
    path = lab.path("input")
    path.write_bytes(encode("SET", "a", 1))
    check(lab, path, target, code=0)
    path.write_bytes(encode("SET", "a", 1)[:-1])
    assert "aof check" in only(check(lab, path, target), "file")["cure"]
    assert not target.key_counts()
