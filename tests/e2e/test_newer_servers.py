"""What Redis 8 and Valkey 9 added. Only the tests of files run on older servers."""

import json
import random
import struct
from pathlib import Path

import pytest
from harness import (
    FIELD_HOLD_BIAS,
    HOLD_BIAS,
    assert_in_sync,
    assert_same,
    contents,
    deadline,
    encode,
    read_value,
)

SAMPLES = Path(__file__).parents[1] / "data" / "rdb"
FAR = 4102444800000
MODES = ["auto", "hold"]
# An entry that is long enough to have its key built in pieces.
BULKY = random.Random(1).randbytes(1 << 20)


def assert_replayed(sidecar, source, target):
    """The sides agree, and not because keys were read from the source again."""
    sidecar.run("verify").expect(0)
    assert "refused" not in sidecar.log()
    sidecar.cut_over()
    assert_same(source, target)


def write_aof(lab, *lines):
    path = lab.path("input.aof")
    path.write_bytes(b"".join(encode(*line.split()) for line in ("SELECT 0", *lines)))
    return path


def test_newer_commands_in_a_file_reach_any_target(lab, target):
    """Each line is in the form that Redis 8.8 or Valkey 9.1 streams."""
    target.needs(6, 0)
    keeping = "HSETEX h KEEPTTL FIELDS 1 f 2.5"
    # Redis 7.4 has field deadlines, but no command that writes a field and keeps its deadline.
    if target.version >= (7, 4) and not target.knows("hsetex"):
        assert "HSETEX" in lab.run("migrate", write_aof(lab, keeping), target).expect(3).err
        assert not target.keys()
        keeping = "HSETEX h FIELDS 1 f 2.5"
    path = write_aof(
        lab,
        f"msetex 3 a 1 b 2 gone 3 PXAT {FAR} xx",
        f"msetex 1 c 3 nx exat {FAR // 1000 + 1}",
        "msetex 2 b pxat keepttl 5 keepttl",
        "set a 4 ifeq pxat keepttl",
        "delex gone",
        "hsetex h fnx fields 3 f 1 fields 2 taken 3",
        keeping,
        "hgetdel h fields 2 taken absent",
        "CLUSTER SYNCSLOTS ACK",
        "CLUSTER SETSLOT 5 STABLE",
        "xadd s 1-1 idmp v",
        "xadd s idmp producer first * f duplicate",
    )
    lab.run("migrate", path, target).expect(0)
    assert {key: (read_value(target, key), deadline(target, key)) for key in target.keys()} == {
        b"a": (b"4", FAR),
        b"b": (b"pxat", FAR),
        b"c": (b"3", FAR + 1000),
        b"keepttl": (b"5", -1),
        b"h": ({b"f": b"2.5", b"fields": b"2"}, -1),
        b"s": ([[b"1-1", [b"idmp", b"v"]]], -1),
    }


@pytest.mark.parametrize(
    "line", ["TRIMSLOTS RANGES 1 0 9", "CLUSTER FLUSHSLOT 5", "msetex 1 a 1 novel", "CLUSTER NEW"]
)
def test_a_command_that_cannot_be_followed_in_a_file_is_named(lab, target, line):
    result = lab.run("migrate", write_aof(lab, "SET k v", line), target).expect(3)
    assert line.split()[0] in result.err
    assert not target.keys()


@pytest.mark.parametrize("sample", ["redis-8.8", "valkey-9.1"])
def test_a_newer_dump_is_loaded_as_far_as_the_target_can_hold_it(lab, target, sample):
    target.needs(7, 0)
    needs = {"array": (8, 8), "vectors": (8, 0), "expiring": (7, 4), "stream:idempotent": (8, 6, 2)}
    if sample == "redis-8.8":
        needs["stream"] = (8, 8)
    keys = json.loads((SAMPLES / f"{sample}.json").read_text())["keys"]

    def fits(key):
        family = key if key.startswith("stream") else key.partition(":")[0]
        return target.version >= needs.get(family, ())

    path = SAMPLES / f"{sample}.rdb"
    if not all(fits(each["key"]) for each in keys):
        assert "cannot hold" in lab.run("migrate", path, target).expect(3).err
        assert not target.keys()
    lab.run("migrate", path, target, "--skip-unsupported").expect(0)
    expected = {each["key"].encode("latin-1") for each in keys if fits(each["key"])}
    assert {*target.keys(), *target.keys(9)} == expected
    assert target.call("XINFO", "GROUPS", "stream:empty")[0][1] == b"g"


@pytest.mark.parametrize("mode", MODES)
def test_conditional_and_expiring_strings(lab, source, target, mode):
    source.needs_command("msetex")
    target.needs(7, 0)
    sidecar = lab.synced(source, target, "--expiry", mode, "--exclude-key", "left-out")
    source.write(f"MSETEX 3 a pxat b 2 left-out 3 PXAT {FAR}", "MSETEX 2 c 3 d 4 NX EX 900")
    source.write("SET a 5 IFEQ pxat KEEPTTL", "MSETEX 1 b 6 XX KEEPTTL", "DEL left-out")
    source.write("DELEX d" if source.knows("delex") else "DELIFEQ d 4")
    sidecar.wait_in_sync()
    assert deadline(target, "a") == FAR + (HOLD_BIAS if mode == "hold" else 0)
    assert_replayed(sidecar, source, target)


@pytest.mark.parametrize("mode", MODES)
def test_a_condition_that_only_some_fields_meet(lab, source, target, mode):
    source.needs(7, 4)
    target.needs(7, 4)
    sidecar = lab.synced(source, target, "--expiry", mode)
    for condition in "NX", "XX", "GT", "LT":
        source.write(
            f"HSET {condition} none 1 early 2 same 3 late 4",
            f"HPEXPIREAT {condition} {FAR - 1} FIELDS 1 early",
            f"HPEXPIREAT {condition} {FAR} FIELDS 1 same",
            f"HPEXPIREAT {condition} {FAR + 1} FIELDS 1 late",
            f"HPEXPIREAT {condition} {FAR} {condition} FIELDS 5 none early same late absent",
        )
    sidecar.wait_in_sync()
    assert_replayed(sidecar, source, target)


def test_fields_that_are_written_with_a_deadline_are_held(lab, source, target):
    source.needs_command("hsetex")
    target.needs(7, 4)
    sidecar = lab.synced(source, target, "--expiry", "hold")
    source.write(f"HSETEX h FNX PXAT {FAR} FIELDS 3 a 1 b 2 c 3", "HINCRBYFLOAT h a 1.5")
    source.write("HGETEX h PERSIST FIELDS 1 b", "HSETEX h FXX KEEPTTL FIELDS 1 c 4")
    if source.flavour == "Redis":
        source.write(f"HSETEX h FIELDS 1 d 5 PXAT {FAR}", f"HPEXPIREAT h {FAR} FIELDS 2 c d NX")
    else:
        source.write(f"HSETEX h XX PXAT {FAR} FIELDS 1 d 5")
    sidecar.wait_in_sync()
    held = FIELD_HOLD_BIAS + FAR
    assert target.call("HPEXPIRETIME", "h", "FIELDS", 4, *"abcd") == [held, -1, held, held]
    assert_replayed(sidecar, source, target)


@pytest.mark.parametrize("mode", MODES)
def test_a_copy_does_not_revive_an_expired_field(lab, source, target, mode):
    source.needs(7, 4)
    target.needs(7, 4)
    sidecar = lab.synced(source, target, "--expiry", mode)
    due = source.now_ms() + 500
    source.write("DEBUG SET-ACTIVE-EXPIRE 0", "HSET h kept 1 count 7")
    source.write(f"HPEXPIREAT h {due} FIELDS 1 count")
    source.wait_past(due)
    source.write("COPY h copy", "HINCRBY copy count 1", "DEL h")
    sidecar.wait_in_sync()
    assert read_value(target, "copy") == {b"kept": b"1", b"count": b"1"}


@pytest.mark.parametrize("size", ["whole", "in pieces"])
def test_a_stream_keeps_what_it_remembers_and_has_released(lab, source, target, size):
    source.needs(8, 8)
    target.needs(8, 8)

    def add_all(server, key):
        named = [["XADD", key, "IDMP", "p", n, "MAXLEN", "~", 99, "*", "f", n] for n in range(6)]
        return server.pipeline([*named, ["XADD", key, "IDMPAUTO", "q", "*", "a", 1, "bb", 22]])

    def make(key):
        source.call("XADD", key, "1-1", "f", BULKY if size == "in pieces" else 1)
        source.call("XCFGSET", key, "IDMP-DURATION", 900)
        ids = add_all(source, key)
        assert add_all(source, key) == ids
        source.write(f"XGROUP CREATE {key} g 0", f"XREADGROUP GROUP g c COUNT 6 STREAMS {key} >")
        source.call("XNACK", key, "g", "FAIL", "IDS", 3, ids[2], ids[0], ids[1])
        source.call("XDELEX", key, "KEEPREF", "IDS", 2, ids[1], ids[5])
        source.call("XACKDEL", key, "g", "DELREF", "IDS", 1, ids[3])
        return ids

    ids = {"early": make("early")}
    sidecar = lab.synced(source, target)
    ids["late"] = make("late")
    sidecar.wait_in_sync()
    assert_replayed(sidecar, source, target)
    for key in ids:
        assert add_all(target, key) == ids[key]
        claim = ["XREADGROUP", "GROUP", "g", "d", "COUNT", 1, "CLAIM", 0, "STREAMS", key, ">"]
        assert target.call(*claim)[0][1][0][0] == ids[key][2]
        assert b"idmp-duration" in (info := target.call("XINFO", "STREAM", key)) and 900 in info


def test_a_large_array_keeps_the_text_of_its_numbers(lab, source, target, seed):
    source.needs(8, 8)
    target.needs(8, 8)
    rng = random.Random(seed)
    # An array stores as numbers only doubles whose last two bits are clear, printed as by ZSCORE.
    patterns = [rng.getrandbits(62) & ~3 | rng.getrandbits(1) << 63 for _ in range(20000)]
    patterns += [rng.randrange(990, 1110) << 52 | rng.getrandbits(50) << 2 for _ in range(40000)]
    numbers = list(struct.unpack("60000d", struct.pack("60000Q", *patterns)))
    numbers += [n * 10.0**power for n in range(-300, 300) for power in range(-12, 30)]
    source.call("ZADD", "printer", *(word for at, n in enumerate(numbers) for word in (n, at)))
    texts = source.call("ZRANGE", "printer", 0, -1, "WITHSCORES")[1::2]
    source.call("DEL", "printer")
    source.call("ARSET", "array", 7, BULKY, "", -5, "-0.0", *texts, *(t + b".0" for t in texts))
    source.write(f"ARSET array {contents.LAST_INDEX} last", f"ARSEEK array {2**64 - 1}")
    sidecar = lab.synced(source, target)
    assert_replayed(sidecar, source, target)
    lab.run("verify", source, target).expect(0)
    target.call("ARSEEK", "array", 3)
    lab.run("verify", source, target).expect(1)


def test_vector_sets_are_compared_without_their_graphs(lab, source, target):
    source.needs(8, 4)
    target.needs(8, 4)

    def add(key, first):
        rows = ([n, n % 7, 1, n, "SETATTR", f'{{"n":{n}}}'] for n in range(first, 200, 2))
        source.pipeline(["VADD", key, "REDUCE", 2, "VALUES", 3, *row] for row in rows)

    add("early", 0)
    sidecar = lab.synced(source, target)
    add("early", 1)
    add("late", 0)
    source.write("VADD late REDUCE 2 VALUES 3 1 2 3 x CAS", "VREM early 4", "VSETATTR late 6 {}")
    sidecar.wait_in_sync()
    assert_replayed(sidecar, source, target)
    target.write("VSETATTR early 6 {}", "VADD late REDUCE 2 VALUES 3 9 9 9 8")
    assert lab.run("verify", source, target, "--json").expect(1).json["value"] == 2


def test_a_vector_that_the_source_changes_in_silence_is_warned_of_and_mended(lab, source, target):
    source.needs(8, 4)
    target.needs(8, 4)
    assert "VADD" not in lab.run("check", source, target).text
    source.write("VADD v VALUES 2 1 2 e")
    sidecar = lab.synced(source, target)
    assert "VADD" in sidecar.log()
    source.write("VADD v VALUES 2 5 1 e")
    sidecar.run("verify", "--repair")
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("when", ["snapshot", "stream"])
@pytest.mark.parametrize(
    "since, cause, lines",
    [
        ((8, 0), "cannot", ["VADD too-new VALUES 2 1 2 e"]),
        ((8, 6, 2), "IDMP", ["XADD too-new IDMP p i * f v"]),
        ((8, 8), "an array", ["ARSET too-new 5 v"]),
        (
            (8, 8),
            "XNACK",
            [
                "XADD too-new 1-1 f v",
                "XGROUP CREATE too-new g 0",
                "XNACK too-new g FAIL IDS 1 1-1 FORCE",
            ],
        ),
    ],
    ids=["vector set", "idempotency", "array", "released entry"],
)
def test_what_only_redis_8_holds_is_named(lab, source, target, when, since, cause, lines):
    source.needs(*since)
    if target.version >= since:
        pytest.skip("needs a target older than the source")
    sidecar = lab.synced(source, target) if when == "stream" else None
    source.write(*lines)
    (sidecar or lab.migrate(source, target)).wait_refusal("too-new", cause, "--skip-unsupported")
