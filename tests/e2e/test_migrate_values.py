"""Values that are easy to get slightly wrong."""

import subprocess
from pathlib import Path

import pytest
from harness import assert_in_sync, read_value

MIB = 2**20
AWKWARD_SCORES = {b"a": 0.12345678901234566, b"b": 1e-12, b"c": float("inf"), b"d": float("-inf")}
FILL_ZSET = "for n = 1, ARGV[1] do redis.call('zadd', KEYS[1], n / 7, ARGV[2] .. n) end"


def test_scores_keep_every_digit(lab, source):
    lab.needs("target", 5, 0)
    target = lab.target(proto_max_bulk_len="1mb")  # So that the largest set goes in pieces.
    for key, size in (("small", 0), ("medium", 1000), ("large", 60000)):
        source.call("ZADD", key, *(w for m, s in AWKWARD_SCORES.items() for w in (repr(s), m)))
        source.call("EVAL", FILL_ZSET, 1, key, size, "a-member-with-a-long-name-")
    assert_in_sync(lab.migrate(source, target), source, target)
    for key in ("small", "medium", "large"):
        assert AWKWARD_SCORES.items() <= read_value(target, key).items()


def test_awkward_names_and_strings(lab, source, target):
    names = [b"", b" ", b"\r\n", b"\x00\xff", b"*3\r\n$3", b"{}", b"#TS:1", b"k" * 70000]
    values = [b"", b"007", b"-0", b"9223372036854775807", b"9223372036854775808", b"ab" * MIB]

    def write(db):
        source.pipeline((["RPUSH", name, *values] for name in names), db)
        source.pipeline((["SET", f"value:{n}", value] for n, value in enumerate(values)), db)

    write(db=0)
    sidecar = lab.synced(source, target)
    write(db=1)
    assert_in_sync(sidecar, source, target)
    sidecar.run("verify").expect(0)


def test_streams_keep_their_groups(lab, source):
    source.needs(5, 0)
    lab.needs("target", 5, 0)
    target = lab.target(proto_max_bulk_len="1mb")

    def write(db):
        for key, size in (("small", 10), ("large", 6000)):
            entries = range(1, size)
            source.pipeline((["XADD", key, f"{n}-1", "f", f"{n**70:x}"] for n in entries), db)
            source.write(
                f"XGROUP CREATE {key} busy 0",
                f"XGROUP CREATE {key} idle $",
                f"XREADGROUP GROUP busy one COUNT 4 STREAMS {key} >",
                f"XACK {key} busy 1-1",
                f"XCLAIM {key} busy two 0 2-1",
                f"XDEL {key} 7-1 {size - 1}-1",
                db=db,
            )
        source.write("XGROUP CREATE empty g $ MKSTREAM", "XADD drained MAXLEN 0 5-5 f v", db=db)

    write(db=0)
    sidecar = lab.synced(source, target)
    write(db=1)
    assert_in_sync(sidecar, source, target)
    sidecar.run("verify").expect(0)


def test_sides_that_encode_differently(lab, source, load):
    compact = ["hash_max_ziplist_entries", "zset_max_ziplist_entries", "set_max_intset_entries"]
    target = lab.target(**dict.fromkeys(compact, 0))
    load(source).fill()
    sidecar = lab.migrate(source, target)
    assert_in_sync(sidecar, source, target, by_digest=False)
    sidecar.run("verify").expect(0)


def test_one_huge_collection_travels_in_flat_memory(lab, source):
    lab.needs("target", 5, 0)
    target = lab.target(proto_max_bulk_len="1mb")
    source.needs(3, 2)
    source.configure(rdbcompression="no")
    members = 100000
    source.call("EVAL", FILL_ZSET, 1, "huge", members, "m" * 1000)  # 100 MB.
    source.write("EXPIRE huge 5000")
    sidecar = lab.migrate(source, target)
    assert_in_sync(sidecar, source, target)
    sidecar.run("verify").expect(0)
    assert sidecar.peak_rss() < 64 * MIB


def test_a_string_beyond_the_targets_limit_is_carried(lab, source):
    lab.needs("target", 5, 0)
    target = lab.target(proto_max_bulk_len="1mb")
    source.call("SET", "too-long", b"x" * 3 * MIB)
    assert_in_sync(lab.migrate(source, target), source, target)


@pytest.mark.parametrize("kind", ["stream", "field deadline"])
def test_what_an_older_target_cannot_hold_is_named(lab, source, target, kind):
    since = (5, 0) if kind == "stream" else (7, 4)
    source.needs(*since)
    if target.version >= since:
        pytest.skip("needs a target older than the source")
    if kind == "stream":
        source.write("XADD too-new * f v")
    else:
        source.write("HSET too-new f v", "HEXPIRE too-new 600 FIELDS 1 f")
    lab.migrate(source, target).wait_refusal("too-new")


@pytest.fixture
def module(lab):
    lab.needs("source", 4, 0)
    code = Path(__file__).parents[1] / "fixtures" / "module.c"
    library = lab.dir / "sample.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, code], check=True)
    return library


def test_a_module_key_stops_the_run_unless_skipped(lab, target, module):
    source = lab.source(loadmodule=module)
    source.populate(1000)
    source.write("SAMPLE.SET exotic")
    lab.migrate(source, target).wait_refusal("exotic", "sample-kf", "--skip-unsupported")

    target = lab.target()
    sidecar = lab.migrate(source, target, "--skip-unsupported")
    assert_in_sync(sidecar, source, target, keep=lambda db, key: key != b"exotic")
    assert "skip" in sidecar.run("status").out.lower()
    sidecar.stop()
    assert "exotic" in sidecar.run("report").expect(0).out.partition("## Skipped")[2]


def test_a_module_key_reaches_a_target_with_the_module(lab, module):
    lab.needs("target", 4, 0)
    source, target = lab.source(loadmodule=module), lab.target(loadmodule=module)
    source.write("SAMPLE.SET early", "EXPIRE early 1000")
    sidecar = lab.synced(source, target)
    source.write("SAMPLE.SET late")
    assert_in_sync(sidecar, source, target)
    assert target.call("TYPE", "late") == b"sample-kf"


def test_values_and_transactions_over_the_query_buffer_limit(lab, source):
    target = lab.target(client_query_buffer_limit="2mb")
    sidecar = lab.synced(source, target)
    source.call("SET", "value", "v" * 5_000_000)
    source.transaction(*(["APPEND", f"part:{n % 40}", "p" * 50_000] for n in range(120)))
    source.pipeline(["APPEND", f"plain:{n % 40}", "p" * 50_000] for n in range(120))
    assert_in_sync(sidecar, source, target)
    assert sidecar.shard()["keys_repaired"] <= 41
