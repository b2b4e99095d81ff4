"""Keys that commands link: getting in sync while the writers run, and sparing the source."""

import itertools
import random
import socket

import pytest
from busy_keys import calls, fill, writing
from harness import assert_in_sync, assert_same, key_slot


@pytest.fixture
def cluster(lab):
    return lab.cluster("target")


def needs_a_faithful_copy(source):
    source.needs(6, 2)
    if source.flavour == "Valkey" and source.knows("HEXPIRE"):
        pytest.skip("what Valkey 9 has copied is always read from the source")


def test_a_queue_across_slots_never_reads_the_source(lab, source, cluster):
    assert len({key_slot(key) for key in ("waiting", "active", "done")}) == 3
    fill(source, "RPUSH", "waiting")
    sidecar = lab.synced(source, cluster)

    def work(n):
        return [
            ["LPUSH", "waiting", f"new:{n}"],
            ["RPOPLPUSH", "waiting", "active"],
            ["LPUSH", "active", "marker"],
            ["RPOPLPUSH", "active", "done"],
            ["LREM", "active", 1, "marker"],
        ]

    with writing(source, work) as wait_rounds:
        wait_rounds(300)
        sidecar.wait_in_sync()
    assert_in_sync(sidecar, source, cluster)
    assert calls(source, "dump") == 0


def test_a_queue_across_slots_moves_each_job_once_through_crashes(lab, source, cluster):
    fill(source, "RPUSH", "waiting", 5000)
    sidecar = lab.synced(source, cluster)
    moves = [["RPOPLPUSH", "waiting", "active"]] * 3 + [["RPOPLPUSH", "active", "waiting"]] * 3
    with writing(source, lambda _: moves) as wait_rounds:
        for _ in range(4):
            wait_rounds(30)
            sidecar.kill()
            wait_rounds(30)
            sidecar.start()
            sidecar.wait_in_sync()
    assert_in_sync(sidecar, source, cluster)


@pytest.mark.parametrize("flags", [[], ["--expiry", "hold"], ["--key-prefix", "p:"]], ids=str)
def test_renames_and_copies_across_slots_are_made_from_the_target(lab, source, cluster, flags):
    needs_a_faithful_copy(source)
    fill(source, "SADD", "large")
    source.write("PEXPIREAT large 4102444800123", "XADD log 1-1 f v", "XGROUP CREATE log g 0")
    source.write("XREADGROUP GROUP g c STREAMS log >", "HSET hash f v", "SET taken old")
    sidecar = lab.synced(source, cluster, *flags)
    source.write("RENAME large moved", "COPY moved copied", "RENAMENX log newlog")
    source.write("COPY hash taken REPLACE", "HSET hash g w", "SADD copied one", "SET large anew")
    source.pipeline(
        command
        for n in range(600)
        for command in (["SET", "temporary", n], ["RENAME", "temporary", f"page:{n % 50}"])
    )
    source.transaction(["SET", "t", 1], ["RENAME", "t", "u"], ["INCR", "u"])
    sidecar.wait_in_sync()
    assert calls(source, "dump") == 0
    sidecar.cut_over()
    if "--key-prefix" in flags:
        source.call("CLIENT", "UNPAUSE")
        for key in source.keys():
            source.call("RENAME", key, b"p:" + key)
    assert_same(source, cluster)


def test_random_moves_across_slots_end_equal(lab, source, cluster, seed):
    needs_a_faithful_copy(source)
    chance = random.Random(seed)
    sidecar = lab.synced(source, cluster)
    lists = ["a", "b", "c", "{a}d", "{b}e"]
    sets = ["s", "t", "{s}u"]
    serial = itertools.count()

    def step():
        pair, ends = chance.choices(lists, k=2), chance.choices(["LEFT", "RIGHT"], k=2)
        return chance.choice(
            [
                ["RPUSH", pair[0], next(serial), next(serial)],
                ["LPUSH", pair[0], next(serial)],
                ["LTRIM", pair[0], 1, 30],
                ["LMOVE", *pair, *ends],
                ["LMOVE", *pair, *ends],
                ["RPOPLPUSH", *pair],
                ["RENAME", *pair],
                ["COPY", *pair, "REPLACE"],
                ["SADD", chance.choice(sets), chance.randrange(9)],
                ["SMOVE", *chance.choices(sets, k=2), chance.randrange(9)],
            ]
        )

    # A rename or a trim soon hides a mistake, so the sides are compared often.
    for _ in range(15):
        source.pipeline([step() for _ in range(40)], check=False)
        assert_in_sync(sidecar, source, cluster)
    assert calls(source, "dump") == 0


def test_a_move_from_a_key_that_the_target_has_lost_is_repaired(lab, source, cluster):
    source.write("RPUSH list 1 2 3", "SET name v")
    sidecar = lab.synced(source, cluster)
    for key in ("list", "name"):
        cluster.call("DEL", key)
    source.write("RPOPLPUSH list other", "RENAME name renamed")
    assert_in_sync(sidecar, source, cluster)


def test_a_key_that_is_only_read_is_not_read_again(lab, source, cluster):
    source.write("ZADD board 1 a 2 b", "SADD left a", "SADD right b")
    sidecar = lab.synced(source, cluster)
    source.write("ZUNIONSTORE top 1 board", "SUNIONSTORE both left right")
    sidecar.wait_in_sync()
    assert calls(source, "dump") == 2
    assert_same(source, cluster)


def test_a_stream_that_is_capped_with_a_limit_is_replayed(lab, source, target):
    source.needs(6, 2)
    sidecar = lab.synced(source, target)
    capped = ["XADD", "s", "MAXLEN", "~", 150, "LIMIT", 1000, "*", "limit", "v"]
    source.pipeline([capped] * 600)
    source.write("XTRIM s MAXLEN ~ 10 LIMIT 100")
    assert_in_sync(sidecar, source, target)
    assert (sidecar.shard()["commands_refused"], calls(source, "dump")) == (0, 0)


def test_keys_that_stay_in_doubt_are_named(lab, source, target):
    source.needs(6, 0)
    sidecar = lab.synced(source, target)
    source.call("ACL", "SETUSER", "default", "-dump")
    target.call("SET", "queue", "no list")
    source.call("RPUSH", "queue", "job")
    named = 'starting with "queue" in db 0 (the target refused a command on it)'
    sidecar.wait_status(lambda status: named in " ".join(status["warnings"]), "the key's name")
    refused = sidecar.run("cutover", "--yes", "--timeout", "1s")
    assert refused.code != 0 and named in refused.text
    source.call("ACL", "SETUSER", "default", "+dump")
    assert_in_sync(sidecar, source, target)
    assert sidecar.status()["warnings"] == []


def test_a_busy_source_is_named(lab, target):
    source = lab.source(lua_time_limit=100)
    sidecar = lab.synced(source, target)
    with socket.create_connection(("127.0.0.1", source.port)) as looping:
        looping.sendall(b'EVAL "while true do end" 0\r\n')
        sidecar.wait_error("BUSY", "SCRIPT KILL")
        source.call("SCRIPT", "KILL")
        assert looping.recv(99).startswith(b"-ERR")
    source.call("SET", "k", "v")
    assert_in_sync(sidecar, source, target)


def test_a_lag_is_given_its_reason(lab, source, target):
    sidecar = lab.synced(source, target, "--max-commands-per-second", 10)
    source.pipeline(["SET", n, n] for n in range(1000))
    sidecar.wait_status(lambda status: "rate limit" in " ".join(status["warnings"]), "the reason")


def test_the_cost_to_the_source_is_what_the_source_counts(lab, source, target):
    source.needs(5, 0)
    source.populate(3000)
    relay = lab.relay(source)
    own_commands = source.info("stats")["total_commands_processed"] + 1
    sidecar = lab.synced(relay, target)
    sidecar.run("verify").expect(0)
    before = sidecar.status()["source_cost"]
    stats, relayed = source.info("stats"), relay.replied_bytes
    after = sidecar.status()["source_cost"]
    # A few are always on their way.
    counted = stats["total_commands_processed"] - own_commands
    assert 3000 < before["commands"] - 50 <= counted <= after["commands"]
    assert before["bytes_read"] <= relayed <= after["bytes_read"] + 20_000
    assert after["forks"] == stats["sync_full"] == 1
    assert "1 fork on the source" in sidecar.run("status").out


def test_a_cutover_leaves_to_its_pause_what_the_writers_keep_in_doubt(lab, cluster):
    lab.needs("source", 6, 2)
    source = lab.source()
    fill(source, "RPUSH", "queue")
    sidecar = lab.synced(source, cluster)
    source.configure(repl_diskless_sync="yes", repl_diskless_sync_delay=600)
    with writing(source, lambda n: [["RPUSH", "queue", n], ["LPOP", "queue"]]) as wait_rounds:
        cluster.call("SET", "queue", "no list")
        waiting = "repl-diskless-sync-delay"
        sidecar.wait_status(lambda status: waiting in " ".join(status["warnings"]), "the wait")
        wait_rounds(10)
        sidecar.cut_over()
        assert_same(source, cluster)
        source.call("CLIENT", "UNPAUSE")
    assert calls(source, "dump") == 0
