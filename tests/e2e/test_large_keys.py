"""Keys whose DUMP would block the source: they are read in pages, or from a snapshot."""

import pytest
from busy_keys import JOBS, calls, fill, writing
from harness import assert_in_sync, assert_same, wait_until

LISTS = ("{q}waiting", "{q}active")


def back_and_forth(_):
    return [["RPOPLPUSH", *LISTS], ["RPOPLPUSH", *reversed(LISTS)]]


def dumps_of(server, *keys):
    """The server must log every command."""
    logged = (entry[3] for entry in server.call("SLOWLOG", "GET", 10**6))
    return [words for words in logged if words[0] == b"DUMP" and words[1].decode() in keys]


LOG_ALL = {"slowlog_log_slower_than": 0, "slowlog_max_len": 10**6}


def in_doubt(sidecar):
    return sum(shard["keys_in_doubt"] for shard in sidecar.status()["shards"])


def repaired(sidecar):
    return sum(shard["keys_repaired"] for shard in sidecar.status()["shards"])


@pytest.mark.parametrize("kind", ["diskless", "disk", "sync", "cluster", "replica", "distant"])
def test_lists_that_feed_each_other_are_repaired_from_a_snapshot(lab, target, kind):
    lab.needs("source", 4, 0)
    if kind == "cluster":
        source = lab.cluster("source")
        node = source.owner("{q}")
    else:
        make = lab.sync_only_source if kind == "sync" else lab.source
        source = node = make(repl_diskless_sync="no" if kind == "disk" else "yes")
    for key in LISTS:
        fill(node, "RPUSH", key)
    read = lab.replica(node) if kind == "replica" else node
    route = lab.relay(node, delay=0.01) if kind == "distant" else read
    sidecar = lab.synced(route, target)
    with writing(node, back_and_forth) as wait_rounds:
        # The next move fails on the target, which puts both lists in doubt.
        target.call("SET", LISTS[1], "no list")
        wait_until(lambda: repaired(sidecar) >= 2, "a repair")
        sidecar.wait_in_sync()
        wait_rounds(200)
        assert in_doubt(sidecar) == 0
    if kind == "replica":
        read.wait_caught_up(node)
    assert_in_sync(sidecar, source, target)
    assert calls(read, "dump") == 0


def test_the_replay_and_the_guard_go_on_until_the_source_forks(lab, source, target):
    source.needs(4, 0)
    fill(source, "RPUSH", "queue")
    sidecar = lab.synced(source, target)
    source.configure(repl_diskless_sync="yes", repl_diskless_sync_delay=600)
    with writing(source, lambda n: [["RPUSH", "queue", n], ["INCR", "count"]]):
        target.call("SET", "queue", "no list")
        wait_until(lambda: len(source.replicas()) == 2, "the second link")
        source.write("SET meanwhile v PX 1500")
        wait_until(lambda: target.call("PTTL", "meanwhile") > 10**9, "the deadline to be held")
        source.configure(repl_diskless_sync_delay=0)
        sidecar.wait_in_sync()
    wait_until(lambda: not source.call("EXISTS", "meanwhile"), "the key to expire")
    assert_in_sync(sidecar, source, target)
    assert sidecar.status()["source_cost"]["forks"] == source.full_syncs()


def test_large_keys_that_lie_still_are_repaired_without_a_fork(lab, target):
    lab.needs("source", 2, 8)
    source = lab.source(**LOG_ALL)
    fill(source, "RPUSH", "list")
    fill(source, "SADD", "set")
    for at in range(0, JOBS, 1000):
        numbers = range(at, at + 1000)
        source.call("ZADD", "zset", *(each for n in numbers for each in (n / 7, "m" * 70 + str(n))))
        source.call("HMSET", "hash", *(each for n in numbers for each in (n, "v" * (n % 99))))
    source.write("ZADD zset inf top -inf bottom", "PEXPIREAT set 4102444800123")
    source.call("SET", "string", bytes(range(256)) * 20_000)
    keys = ["list", "set", "zset", "hash", "string"]
    sidecar = lab.synced(source, target)
    for key in keys:
        target.call("DEL", key)
        target.call("PFADD" if key != "string" else "LPUSH", key, "x")
    source.write("RPUSH list x", "SADD set x", "ZADD zset 1 x", "HSET hash x y", "APPEND string x")
    assert_in_sync(sidecar, source, target)
    assert repaired(sidecar) == len(keys)
    assert (dumps_of(source, *keys), source.full_syncs()) == ([], 1)


def test_a_large_stream_is_repaired_with_its_groups(lab, source, target):
    source.needs(5, 0)
    source.pipeline(["XADD", "log", f"{n}-1", "f", "v" * 100] for n in range(1, 20_000))
    source.write("XGROUP CREATE log g 0", "XREADGROUP GROUP g c COUNT 5 STREAMS log >")
    sidecar = lab.synced(source, target)
    target.call("SET", "log", "no stream")
    source.write("XADD log * f v")
    assert_in_sync(sidecar, source, target)
    assert (calls(source, "dump"), source.full_syncs()) == (0, 2)


def test_small_keys_are_repaired_while_a_large_one_waits(lab, source, target):
    source.needs(6, 0)
    source.pipeline(["XADD", "log", f"{n}-1", "f", "v" * 100] for n in range(1, 20_000))
    sidecar = lab.synced(source, target)
    source.write("ACL SETUSER default -psync -sync")
    target.write("SET log no-stream", "SET small no-list")
    source.write("XADD log * f v")
    sidecar.wait_status(lambda status: '"log"' in " ".join(status["warnings"]), "the key's name")
    source.write("RPUSH small v")
    wait_until(lambda: target.call("TYPE", "small") == b"list", "the small key's repair")
    source.write("ACL SETUSER default +psync +sync")
    assert_in_sync(sidecar, source, target)


@pytest.mark.parametrize("differs", [False, True])
def test_verify_compares_busy_keys_in_one_snapshot(lab, target, differs):
    lab.needs("source", 4, 0)
    source = lab.source(**LOG_ALL)
    keys = [f"queue:{n}" for n in range(3)]
    for key in keys:
        fill(source, "RPUSH", key)
    sidecar = lab.synced(source, target)
    if differs:
        target.call("LSET", keys[1], 7, "changed")
    with writing(source, lambda n: [["RPUSH", key, n] for key in keys]):
        found = sidecar.run("verify", "--json").expect(1 if differs else 0).json
        assert [each["key"] for each in found["differences"]] == (keys[1:2] if differs else [])
        assert source.full_syncs() <= 2
        if differs:
            sidecar.run("verify", "--repair")
    assert_in_sync(sidecar, source, target)
    assert dumps_of(source, *keys) == []


@pytest.mark.parametrize("restarted", ["keyferry", "target"])
def test_a_queue_is_in_sync_again_after_a_restart(lab, target, restarted):
    lab.needs("source", 4, 0)
    source = lab.source(**LOG_ALL)
    for key in LISTS:
        fill(source, "RPUSH", key)
    sidecar = lab.synced(source, target)

    def work(n):
        return [["SET", f"lease:{n % 50}", n, "PX", 1200], *back_and_forth(n)]

    with writing(source, work) as wait_rounds:
        wait_rounds(50)
        if restarted == "keyferry":
            sidecar.kill()
            wait_until(lambda: target.info("stats")["expired_keys"], "leases to expire")
            sidecar.start()
        else:
            target.call("SAVE")
            target.restart()
        sidecar.wait_in_sync()
        wait_rounds(100)
    source.call("DEL", *(f"lease:{n}" for n in range(50)))
    assert_in_sync(sidecar, source, target)
    assert dumps_of(source, *LISTS) == []
    if restarted == "keyferry":
        assert source.full_syncs() == 1 and calls(source, "lrange") == 0


def test_a_stop_ends_the_wait_for_a_snapshot(lab, source, target):
    source.needs(4, 0)
    fill(source, "RPUSH", "queue")
    sidecar = lab.synced(source, target)
    source.configure(repl_diskless_sync="yes", repl_diskless_sync_delay=600)
    with writing(source, lambda n: [["RPUSH", "queue", n]]):
        target.call("SET", "queue", "no list")
        wait_until(lambda: len(source.replicas()) == 2, "the second link")
        assert sidecar.stop() == 0
        source.configure(repl_diskless_sync_delay=0)
        sidecar.start()
        sidecar.wait_in_sync()
    sidecar.wait_in_sync()
    assert_same(source, target)
