"""Type filters, a key prefix and rate limits."""

import time

import pytest
from harness import assert_in_sync, deadline, outlast_short_ttls, read_value, wait_until


@pytest.mark.parametrize("flag", ["--include-type", "--exclude-type"])
def test_types_are_chosen_in_the_snapshot_and_the_stream(lab, source, target, load, flag):
    with load(source).fill().running() as writes:
        sidecar = lab.synced(source, target, flag, "hash,List", flag, "zset")
        writes.wait_steps(1500)
    source.write("HSET turns f v", "SET turns string", "RPUSH a 2 1", "SORT a STORE b", "SADD s 1")
    source.write("ZUNIONSTORE z 1 s", "RENAME s a")

    def carried(db, key):
        listed = source.call("TYPE", key, db=db) in (b"hash", b"list", b"zset")
        return listed == (flag == "--include-type")

    sidecar.wait_in_sync()
    for db in source.key_counts():
        assert set(target.keys(db)) == {key for key in source.keys(db) if carried(db, key)}
    assert_in_sync(sidecar, source, target, keep=carried)
    sidecar.run("verify").expect(0)
    lab.run("verify", source, target, flag, "hash,list,zset").expect(0)


@pytest.mark.parametrize("kind", ["lone", "cluster"])
def test_a_prefix_goes_before_every_key(lab, source, load, kind):
    target = lab.target() if kind == "lone" else lab.cluster("target")
    target.call("SET", "theirs", "v")
    source.call("RPUSH", "large", *[b"%d" % n * 30000 for n in range(30)])
    source.call("CONFIG", "SET", "rdbcompression", "no")
    with load(source, dbs=[0], short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, target, "--key-prefix", "eu:")
        writes.wait_steps(500)
        sidecar.restart()
        writes.wait_steps(1000)
    outlast_short_ttls(source)
    sidecar.wait_in_sync()
    target.call("DEL", "eu:large")
    assert sidecar.run("verify", "--repair", "--json").expect(0).json["missing"] == 1
    sidecar.cut_over()
    assert set(target.keys()) == {b"eu:" + key for key in source.keys()} | {b"theirs"}
    for key in source.keys():
        assert read_value(target, b"eu:" + key) == read_value(source, key), key
        assert deadline(target, b"eu:" + key) == deadline(source, key), key
    lab.run("verify", source, target, "--key-prefix", "eu:").expect(0)


def test_a_prefixed_source_does_not_flush_the_functions_of_others(lab, source, target):
    source.needs(7, 0)
    target.needs(7, 0)
    library = "#!lua name=theirs\nredis.register_function('f', function() end)"
    target.call("FUNCTION", "LOAD", library)
    sidecar = lab.synced(source, target, "--key-prefix", "eu:")
    source.write("FUNCTION FLUSH")
    sidecar.wait_in_sync()
    assert b"theirs" in target.libraries()


@pytest.mark.parametrize("phase", ["snapshot", "stream"])
@pytest.mark.parametrize("flag, rate", [("commands", 100), ("bytes", 10000)])
def test_a_rate_limit_holds_until_it_is_lifted(lab, source, target, phase, flag, rate):
    def write():
        source.pipeline(["SET", f"k{n}", bytes(range(100))] for n in range(5000))

    if phase == "snapshot":
        write()
    began = time.monotonic()
    sidecar = lab.migrate(source, target, f"--max-{flag}-per-second", rate)
    if phase == "stream":
        sidecar.wait_in_sync()
        write()
    wait_until(lambda: target.call("DBSIZE") >= 50, "the first keys")
    assert target.call("DBSIZE") <= 100 * (time.monotonic() - began) + 20
    assert sidecar.status()[f"max_{flag}_per_second"] == rate
    assert "no limit" in sidecar.run("limit", f"--max-{flag}-per-second", 0).expect(0).out
    assert_in_sync(sidecar, source, target)
