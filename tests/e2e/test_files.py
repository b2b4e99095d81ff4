"""A path as SOURCE. The judge is the server that wrote the file, or one that loads it."""

import gzip
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import (
    HOLD_BIAS,
    KEYFERRY,
    Result,
    assert_no_bookkeeping,
    assert_same,
    deadline,
    differences,
    encode,
    read_value,
    wait_until,
)

REPOSITORY = Path(__file__).resolve().parents[2]
FIXTURES = Path(os.environ.get("KEYFERRY_RDB_FIXTURES", REPOSITORY.parent / "shared/fixtures/rdb"))
LONG_AGO = 1_000_000
FAR_OFF = 4102444800000


def load_file(lab, path, target, *flags, piped=None):
    argv = [KEYFERRY, "migrate", path, target.address, "--json", "--dir", lab.path("data"), *flags]
    done = subprocess.run(argv, input=piped or b"", capture_output=True, timeout=60, check=False)
    return Result(done.returncode, done.stdout.decode(), done.stderr.decode())


def write_file(lab, content):
    path = lab.path("input")
    path.write_bytes(content)
    return path


def commands(*lines):
    return b"".join(encode(*line.split()) for line in lines)


def write_aof(lab, *lines):
    return write_file(lab, commands(*lines))


def dump(server):
    server.call("SAVE")
    return (server.dir / "dump.rdb").read_bytes()


def logging_source(lab, **settings):
    return lab.source(appendonly="yes", appendfsync="no", **settings)


def aof_of(server):
    server.call("PING")  # The writes before it have now reached the file.
    return server.dir / ("appendonlydir" if server.version >= (7, 0) else "appendonly.aof")


def rewrite(server):
    server.call("BGREWRITEAOF")
    wait_until(lambda: not server.info("persistence")["aof_rewrite_in_progress"], "the rewrite")


def count_of(result, word):
    (warning,) = [each for each in result.json["warnings"] if word in each]
    return int(warning.rpartition(" ")[2])


@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("piped", [False, True], ids=["file", "piped"])
def test_an_rdb(lab, source, target, load, packed, piped):
    load(source).fill()
    source.pipeline(["RPUSH", "large", os.urandom(1000)] for _ in range(1500))
    content = dump(source)
    if packed:  # In two members, as parallel compressors write it.
        content = gzip.compress(content[:999], 1) + gzip.compress(content[999:], 1)
    path = "-" if piped else write_file(lab, content)
    result = load_file(lab, path, target, piped=piped and content).expect(0)
    assert result.json["state"] == "done"
    assert result.json["shards"][0]["snapshot_loaded_keys"] == sum(source.key_counts().values())
    assert_same(source, target)
    assert_no_bookkeeping(target)


def test_what_redis_cli_writes_to_a_pipe(lab, source, target):
    source.write("SET a 1")
    fetch = ["redis-cli", "-h", "127.0.0.1", "-p", str(source.port), "--rdb", "-"]
    content = subprocess.run(fetch, capture_output=True, check=True).stdout
    load_file(lab, "-", target, piped=content).expect(0)
    assert_same(source, target)


@pytest.mark.parametrize("preamble", ["yes", "no"])
@pytest.mark.parametrize("form", ["folder", "gzipped", "single"])
def test_an_aof(lab, target, load, preamble, form):
    lab.needs("source", 7, 0)
    source = logging_source(lab, aof_use_rdb_preamble=preamble, aof_timestamp_enabled="yes")
    writes = load(source).fill()
    rewrite(source)
    writes.run(1000)
    path = shutil.copytree(aof_of(source), lab.path("copy"))
    if form == "single":
        parts = [*path.glob("*.base.*"), *path.glob("*.incr.*")]
        path = write_file(lab, b"".join(part.read_bytes() for part in parts))
    elif form == "gzipped":
        subprocess.run(["gzip", "-1", *path.iterdir()], check=True)
    load_file(lab, path, target).expect(0)
    assert_same(source, target)
    assert_no_bookkeeping(target)


def test_the_data_folder_of_a_proxy(lab, source, target, load):
    source.needs(7, 0)
    writes = load(source).fill()
    proxy = lab.proxy(source)
    proxy.wait_in_sync()
    writes.run(300)
    proxy.wait_in_sync()
    proxy.stop()
    load_file(lab, proxy.dir, target).expect(0)
    assert_same(source, target)


def test_no_key_expires_while_commands_load(lab, target):
    path = write_aof(
        lab,
        *("SET saved 1", f"PEXPIREAT saved {LONG_AGO}", "INCR saved", "PERSIST saved"),
        *("RPUSH moved a", f"PEXPIREAT moved {LONG_AGO}", "RPUSH moved b", "RENAME moved later"),
        f"PEXPIREAT later {FAR_OFF} GT",
        *(f"SET gone 1 PXAT {LONG_AGO}", "INCR gone", "SETEX relative 1000 v"),
    )
    result = load_file(lab, path, target).expect(0)
    assert target.keys() == [b"later", b"relative", b"saved"]
    assert (target.call("GET", "saved"), deadline(target, "saved")) == (b"2", -1)
    assert target.call("LRANGE", "later", 0, -1) == [b"a", b"b"]
    assert deadline(target, "later") == FAR_OFF
    assert 900 < target.call("TTL", "relative") <= 1000
    assert (count_of(result, "expired"), count_of(result, "relative")) == (1, 1)


def test_passed_deadlines_are_counted(lab, source, target):
    source.write("SET stays 1", "SET a 1", "SADD b 1", "PEXPIRE a 500", "PEXPIRE b 500")
    path = write_file(lab, dump(source))
    source.wait_past(deadline(source, "b"))
    result = load_file(lab, path, target).expect(0)
    assert count_of(result, "expired") == 2 and "deadline had passed: 2" in result.err
    assert target.key_counts() == {0: 1}


def test_a_cut_or_corrupt_file_leaves_the_target_alone(lab, source, target):
    source.populate(500)
    rdb = dump(source)
    aof = commands("SET a 1", "SET b 2")
    packed = gzip.compress(rdb)
    manifest = lab.path("x").with_suffix(".manifest")
    manifest.write_text("file absent.rdb seq 1 type b\n")
    cases = [
        (rdb[:-200], "ends"),
        (rdb.replace(b"key:499", b"key:4x9"), "checksum"),
        (rdb + aof[:-3], "cut"),
        (aof + b"garbage\r\n" + aof, "damaged"),
        (aof + commands("MULTI", "SET c 3"), "EXEC"),
        (aof + commands("SELECT x"), "SELECT"),
        (aof + commands("MSET a 1 b"), "too few"),
        (aof + commands("NOSUCH k"), "NOSUCH"),
        (aof + commands("CONFIG SET maxmemory 1"), "CONFIG"),
        (aof + commands("SELECT 99", "SET k v"), "--db-map 99"),
        (aof + commands(f"PEXPIREAT a {HOLD_BIAS + 5}"), "held"),
        (packed[:-5], "gzip data is cut"),
        (packed[:-8] + bytes(8), "gzip data is damaged"),
        (b"hello, world\n", "neither an RDB nor an AOF"),
        (b"", "empty"),
    ]
    target.write("SET mine 1")
    flush = ["--existing", "flush"]
    for content, cause in cases:
        assert cause in load_file(lab, write_file(lab, content), target, *flush).expect(3).err
        assert cause in load_file(lab, "-", target, *flush, piped=content).expect(3).err
    assert "absent.rdb" in load_file(lab, manifest, target, *flush).expect(3).err
    assert "No such file" in load_file(lab, lab.path("absent"), target, *flush).expect(3).err
    assert target.info("persistence")["rdb_changes_since_last_save"] == 1


def test_filters_and_the_map_of_databases(lab, target):
    source = logging_source(lab)
    source.write("MSET in:1 a out:1 b in:2 c", "SADD in:s 1 2", "SADD out:s 3", "RPUSH in:l a b")
    rewrite(source)
    source.write("MSET in:3 a out:3 b in:4 c in:5 d", "DEL in:1 out:1", "RENAME in:2 out:2")
    source.write("SMOVE in:s out:s 1", "SMOVE out:s in:s 3", "RPOPLPUSH in:l out:l")
    source.write("SUNIONSTORE out:u in:s out:s", "MOVE in:3 1", "MOVE in:4 2")
    flags = ["--include-key", "in:*", "--db-map", "1:5", "--exclude-db", "2"]
    load_file(lab, aof_of(source), target, *flags).expect(0)
    assert_same(source, target, keep=lambda db, key: db != 2 and key[:3] == b"in:", db_map={1: 5})

    source.write("RENAME out:3 in:6")
    flags += ["--existing", "flush"]
    assert 'RENAME "out:3"' in load_file(lab, aof_of(source), target, *flags).expect(3).err
    skipping = load_file(lab, aof_of(source), target, *flags, "--skip-unsupported").expect(0)
    assert count_of(skipping, "skipped") == skipping.json["shards"][0]["skipped"] == 1


def test_a_prefix_goes_only_where_keys_are_known_to_be(lab, target):
    lines = ["MSET a 1 b 2", "RENAME a c", "MOVE b 1", "EVAL return 1 c"]
    load_file(lab, write_aof(lab, *lines), target, "--key-prefix", "eu:").expect(0)
    assert (target.keys(), target.keys(1)) == ([b"eu:c"], [b"eu:b"])
    # As for a module's command, only the target knows where this one's keys are.
    target.needs(7, 0)
    path = write_aof(lab, "RPUSH l a", "LMPOP 1 l LEFT")
    assert "--key-prefix" in load_file(lab, path, target, "--key-prefix", "us:").expect(3).err


def test_scripts_that_may_set_a_ttl_are_counted(lab, target):
    setter = "redis.call('set', KEYS[1], ARGV[1], ARGV[2], ARGV[3])"
    calls = [["EVAL", setter, 1, "a", "v", "EX", 1000], ["EVAL", "return 1", 1, "b"]]
    path = write_file(lab, b"".join(encode(*call) for call in calls))
    assert count_of(load_file(lab, path, target).expect(0), "script") == 1
    assert target.call("TTL", "a") > 0


def test_databases_merge_unless_they_share_a_name(lab, target):
    lines = ["SET a 0", "SELECT 1", "SET old 1", "FLUSHDB", "SET b 1"]
    clash = load_file(lab, write_aof(lab, *lines, "SET a 1"), target, "--db-map", "1:0").expect(3)
    assert '"a" is in db 0 and in db 1' in clash.err and not target.key_counts()
    load_file(lab, write_aof(lab, *lines), target, "--db-map", "1:0").expect(0)
    assert target.keys() == [b"a", b"b"]


def test_existing_keys(lab, target):
    source = logging_source(lab)
    source.write("SET early 1")
    rewrite(source)
    source.write("SET soon 1", "FLUSHALL", "RPUSH list a", "INCR count")
    source.write("SET other 1", "FLUSHDB", "SET last 1", db=1)
    target.write("RPUSH list old", "SET count 41", "SET mine 1")
    target.write("SET mine 1", db=1)
    assert "--existing" in load_file(lab, aof_of(source), target).expect(3).err
    load_file(lab, aof_of(source), target, "--existing", "replace").expect(0)
    assert_same(source, target, ignore=lambda db, key: key == b"mine")
    assert target.call("EXISTS", "mine") == target.call("EXISTS", "mine", db=1) == 1

    source.write("SWAPDB 0 1")
    assert "SWAPDB" in load_file(lab, aof_of(source), target, "--existing", "replace").expect(3).err
    load_file(lab, aof_of(source), target, "--existing", "flush").expect(0)
    assert_same(source, target)


def test_a_cluster_as_the_target(lab, load):
    lab.needs("source", 7, 0)
    lab.needs("target", 7, 0)
    cluster = lab.cluster("target")
    source = logging_source(lab)
    writes = load(source, dbs=[0], one_slot=True).fill()
    rewrite(source)
    writes.run(500)
    source.call("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() end)")
    source.write("MSET a 1 b 2 c 3 d 4", "DEL a b")
    load_file(lab, aof_of(source), cluster).expect(0)
    assert_same(source, cluster)

    source.write("RENAME c e")
    refused = load_file(lab, aof_of(source), cluster, "--existing", "flush").expect(3)
    assert 'RENAME "c"' in refused.err and "slots" in refused.err
    assert cluster.call("GET", "c") == b"3"


def test_a_load_that_fails_leaves_no_held_deadline(lab, target):
    path = write_aof(lab, f"SET a 1 PXAT {FAR_OFF}", "LPUSH a x")
    failed = load_file(lab, path, target).expect(3)
    assert 'LPUSH "a"' in failed.err and "WRONGTYPE" in failed.err
    assert failed.json["state"] == "failed"
    assert deadline(target, "a") == FAR_OFF


def test_an_interrupted_load_fails_and_tidies_up(lab, target):
    filler = encode("SET", "filler", "x" * 1000) * 5000
    path = write_file(lab, commands(f"SET a 1 PXAT {FAR_OFF}") + filler)
    loading = lab.migrate(path, lab.relay(target, rate=500_000))
    wait_until(lambda: deadline(target, "a") > HOLD_BIAS, "the held deadline")
    assert loading.status()["state"] == "snapshot"
    assert loading.stop() == 3 and "interrupted" in loading.log()
    assert deadline(target, "a") == FAR_OFF


def test_status_waits_for_the_end(lab, target):
    path = write_file(lab, encode("APPEND", "k", "x" * 1000) * 500)
    loading = lab.migrate(path, lab.relay(target, rate=500_000))
    assert loading.in_sync_within(20)
    assert target.call("STRLEN", "k") == 500_000
    assert loading.wait_exit() == 0
    assert loading.run("status", "--json").json["state"] == "done"


# What the message must name, for the dumps that a server without modules refuses.
CAUSES = {"future_v19.rdb": "version", "invalid_chksum_v8.rdb": "checksum"}


@pytest.mark.skipif(not FIXTURES.is_dir(), reason="needs KEYFERRY_RDB_FIXTURES")
def test_public_dumps(lab, target):
    """Where this server cannot load a dump, expected.json says what a newer one holds."""
    expected = json.loads((FIXTURES / "expected.json").read_text())
    assert expected.keys() == {path.name for path in FIXTURES.glob("*.rdb")}
    for name, facts in expected.items():
        if target.version >= (7, 0):
            target.call("FUNCTION", "FLUSH")
        result = load_file(lab, FIXTURES / name, target, "--existing", "flush")
        print(name, result.code, result.err)
        if name.startswith(("module", "misc_with_stream")) or name in CAUSES:
            assert CAUSES.get(name, "module type") in result.expect(3).err
        elif result.code != 0:
            assert target.version < (7, 4) and "cannot hold" in result.expect(3).err
        else:
            assert_holds(lab, target, FIXTURES / name, facts)
            if facts.get("expired_keys"):
                assert count_of(result, "expired") == facts["expired_keys"]


def assert_holds(lab, target, path, facts):
    judge = lab.server("target", start=False)
    shutil.copy(path, judge.dir / "dump.rdb")
    try:
        judge.start()
    except AssertionError:
        pass
    else:
        assert not differences(judge, target, by_digest=False)
    judge.kill()
    if not facts["loads"]:
        return
    assert sum(target.key_counts().values()) == len(facts["keys"])
    assert sorted(map(bytes.decode, target.libraries())) == sorted(facts["function_libraries"])
    for key in facts["keys"]:
        assert target.call("TYPE", key["key"], db=key["db"]).decode() == key["type"]
        assert deadline(target, key["key"], key["db"]) == key["deadline_ms"]
        assert_value(key, read_value(target, key["key"], key["db"]))


def as_text(value):
    if isinstance(value, dict):
        return {as_text(name): as_text(each) for name, each in value.items()}
    if isinstance(value, list):
        return [as_text(each) for each in value]
    return value.decode("latin-1") if isinstance(value, bytes) else value


def assert_value(key, found):
    wanted = key["value"]
    if key["type"] == "zset":
        wanted = {member: float(score) for member, score in wanted.items()}
    assert as_text(found) == (wanted["entries"] if key["type"] == "stream" else wanted)


def test_a_rate_limit_holds_for_a_file(lab, source, target):
    source.pipeline(["SET", f"k{n}", os.urandom(1000)] for n in range(2000))
    load = lab.migrate(write_file(lab, dump(source)), target, "--max-bytes-per-second", "10kb")
    wait_until(lambda: target.call("DBSIZE") >= 5, "the first keys")
    assert target.call("DBSIZE") < 400
    load.run("limit", "--max-bytes-per-second", 0).expect(0)
    assert load.wait_exit() == 0
    assert_same(source, target)


def test_a_keydb_deadline_on_a_member_is_named(lab, target):
    def aux(name, value):
        return b"\xfa" + bytes([len(name)]) + name + bytes([len(value)]) + value

    a_set = b"\xfe\x00\x02\x04tags\x01\x03new"
    member = aux(b"keydb-subexpire-key", b"new") + aux(b"keydb-subexpire-when", b"4102444800000")
    path = write_file(lab, b"REDIS0009" + a_set + member + b"\xff" + bytes(8))
    refusal = load_file(lab, path, target).expect(3).err
    assert "KeyDB" in refusal and '"tags"' in refusal and not target.keys()
    assert count_of(load_file(lab, path, target, "--skip-unsupported").expect(0), "skipped") == 1
    assert target.call("SMEMBERS", "tags") == [b"new"]
