"""`keyferry verify`, between two addresses and through a running migration."""

import json
import threading
import time
from contextlib import contextmanager

import pytest
from harness import assert_in_sync, assert_same, differences, wait_until

FAR = 4102444800000
LARGE = 30000

# What both sides hold, what the target is then spoilt with, and what that must be called.
DAMAGE = {
    "gone": ("SET gone v", "DEL gone", "missing"),
    "stray": ("PING", "SET stray v", "extra"),
    "text": ("SET text aaa", "SET text aab", "value"),
    "h": ("HSET h f aaa", "HSET h f bbb", "value"),
    "order": ("RPUSH order a b", "RPOPLPUSH order order", "value"),
    "members": ("SADD members 1 2", "SADD members 3", "value"),
    "score": ("ZADD score 0.12345678901234566 a", "ZADD score 0.12345678901234568 a", "value"),
    "retyped": ("RPUSH retyped a", "SET retyped a", "value"),
    "drifted": (f"PEXPIREAT drifted {FAR}", f"PEXPIREAT drifted {FAR + 1}", "ttl"),
    "immortal": (f"PEXPIREAT immortal {FAR}", "PERSIST immortal", "ttl"),
    "mortal": ("SET mortal v", f"PEXPIREAT mortal {FAR}", "ttl"),
}
EXPECTED = {(2, key, kind) for key, (_, _, kind) in DAMAGE.items()}


def prepare(server):
    server.write("MSET drifted v immortal v intact v", *(d[0] for d in DAMAGE.values()), db=2)


def spoil(server):
    server.write(*(each[1] for each in DAMAGE.values()), db=2)


def found(report):
    return {(each["db"], each["key"], each["kind"]) for each in report["differences"]}


@contextmanager
def hammering(server, *commands):
    """Repeats the commands about a thousand times a second."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.0007):
            server.write(*commands)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_equal_servers(lab, source, target):
    prepare(source)
    prepare(target)
    report = lab.run("verify", source, target, "--json").expect(0).json
    assert report["equal"] is True and report["differences"] == []
    assert report["source_keys"] == report["target_keys"] == source.key_counts()[2]


@pytest.mark.parametrize("through", ["addresses", "migration"])
def test_every_kind_of_difference_is_named_and_repaired(lab, source, target, through):
    prepare(source)
    if through == "migration":
        verify = lab.synced(source, target).run
    else:
        prepare(target)

        def verify(command, *flags):
            return lab.run(command, source, target, *flags)

    spoil(target)
    report = verify("verify", "--json").expect(1).json
    assert report["equal"] is False
    assert found(report) == EXPECTED
    assert [report[kind] for kind in ("missing", "extra", "value", "ttl")] == [1, 1, 6, 3]
    assert differences(source, target), "verify alone must change nothing"

    assert verify("verify", "--repair").code in (0, 1)
    assert_same(source, target)
    verify("verify").expect(0)


def test_a_changed_value_is_named_with_the_defaults(lab, source, target):
    source.write("HSET profile f aaa")
    target.write("HSET profile f bbb")
    assert "profile" in lab.run("verify", source, target).expect(1).out


def test_a_database_that_only_the_target_uses(lab, source, target):
    target.write("SET stray v", db=9)
    assert found(lab.run("verify", source, target, "--json").expect(1).json) == {
        (9, "stray", "extra")
    }


@pytest.mark.parametrize("mode", [["--counts-only"], ["--sample", 1]], ids=["counts", "sample"])
def test_a_quicker_mode_says_what_it_left_out(lab, source, target, mode):
    for server in (source, target):
        server.populate(100)
    assert "not compared" in lab.run("verify", source, target, *mode).expect(0).text.lower()
    target.write("DEL key:1")
    lab.run("verify", source, target, *mode).expect(1)


def test_one_changed_element_of_a_large_key(lab, source, target):
    elements = [f"{n:060}" for n in range(LARGE)]
    for server in (source, target):
        server.call("RPUSH", "list", *elements)
        server.call("SADD", "set", *elements)
        server.call("HMSET", "hash", *(word for each in elements for word in (each, "v")))
        server.call("ZADD", "zset", *(word for each in elements for word in (1, each)))
        server.call("SET", "string", "".join(elements))
        elements.reverse()
    target.call("DEL", "list", "string")
    target.pipeline([["RPUSH", "list", *elements], ["SET", "string", "".join(elements)]])
    lab.run("verify", source, target).expect(0)

    one = elements[LARGE // 2]
    target.write(f"LSET list {LARGE - 2} x", f"SREM set {one}", "SADD set x")
    target.write(f"HSET hash {one} w", f"ZADD zset 2 {one}", "SETRANGE string 1500000 x")
    report = lab.run("verify", source, target, "--json").expect(1).json
    assert found(report) == {(0, k, "value") for k in ("list", "set", "hash", "zset", "string")}


def test_stream_groups_are_compared(lab, source, target):
    for server in (source, target):
        server.needs(5, 0)
        server.write("XADD log 1-1 f v", "XGROUP CREATE log g 0")
        server.write("XREADGROUP GROUP g reader STREAMS log >")
    lab.run("verify", source, target).expect(0)
    target.write("XACK log g 1-1")
    assert found(lab.run("verify", source, target, "--json").expect(1).json) == {
        (0, "log", "value")
    }


def test_ttl_tolerance(lab, source, target):
    source.write("SET k v", f"PEXPIREAT k {FAR}")
    target.write("SET k v", f"PEXPIREAT k {FAR + 500}")
    lab.run("verify", source, target, "--ttl-tolerance", 500).expect(0)
    lab.run("verify", source, target, "--ttl-tolerance", 499).expect(1)


def test_the_report_holds_every_difference_whatever_the_names(lab, source, target):
    hostile = b'\x1b[2J\xff\x00"\n'
    source.populate(3000)
    source.call("SET", hostile, "v")
    path = lab.path("report")
    result = lab.run("verify", source, target, "--report", path).expect(1)
    assert len(result.out.splitlines()) < 60
    report = json.loads(path.read_text())
    assert sorted(bytes.fromhex(each["key_hex"]) for each in report["differences"]) == source.keys()
    source.write("FLUSHALL")
    source.call("SET", hostile, "v")
    assert "\x1b" not in lab.run("verify", source, target).expect(1).text


def test_the_rate_limit_slows_it_down(lab, source, target):
    for server in (source, target):
        server.populate(3000)
    started = time.monotonic()
    lab.run("verify", source, target, "--rate", 2000).expect(0)
    assert time.monotonic() - started > 0.9


@pytest.mark.parametrize("mode", ["auto", "hold"])
def test_no_false_alarm_under_writes(lab, source, target, load, mode):
    source.needs(2, 8)
    with load(source, short_ttls=True).fill().running():
        sidecar = lab.synced(source, lab.relay(target, delay=0.002), "--expiry", mode)
        with hammering(source, "INCR hot", "PEXPIRE hot 100000", "SET blink v", "DEL blink"):
            for _ in range(4):
                report = sidecar.run("verify", "--json").json
                assert (report["equal"], report["differences"]) == (True, [])


def test_a_hot_key_that_is_really_wrong_is_found_and_repaired(lab, source, target):
    source.needs(2, 8)
    source.write("SET hot 0", "RPUSH queue a")
    sidecar = lab.synced(source, target)
    with hammering(source, "INCR hot", "RPUSH queue x"):
        target.write("INCR hot", "LSET queue 0 b")
        report = sidecar.run("verify", "--json").expect(1).json
        assert found(report) == {(0, "hot", "value"), (0, "queue", "value")}
        assert sidecar.run("verify", "--repair").code in (0, 1)
        sidecar.run("verify").expect(0)
    assert_in_sync(sidecar, source, target)


def test_a_wrong_key_is_found_though_a_write_on_its_way_makes_it_look_right(lab, source, target):
    for server in (source, target):
        server.needs(7, 0)
    source.write("SET first v")
    source.write("SET counter 5", db=1)
    relay = lab.relay(source)
    sidecar = lab.synced(relay, target)
    target.write("INCR counter", db=1)

    def reads():
        return source.info("commandstats").get("cmdstat_getrange", {}).get("calls", 0)

    # The rate leaves a second between the two keys.
    verify = lab.start("verify", "--rate", 1, dir=sidecar.dir)
    wait_until(lambda: reads() >= 1, "the first key to be read")
    with relay.stalled("stream"):
        source.write("INCR counter", db=1)
        wait_until(lambda: reads() >= 2, "the counter to be read")
        assert source.call("GET", "counter", db=1) == target.call("GET", "counter", db=1)
    assert verify.wait_exit() == 1
    assert "counter" in verify.log()


def test_anyones_copy_is_checked_with_rechecks(lab, source):
    source.populate(500)
    replica = lab.replica(source)
    with hammering(source, "INCR hot"):
        report = lab.run("verify", source, replica, "--json").json
    # The hot key may stay unsettled, but must not be called wrong.
    assert [report[kind] for kind in ("missing", "extra", "value", "ttl")] == [0, 0, 0, 0]
    replica.wait_caught_up(source)
    lab.run("verify", source, replica).expect(0)
