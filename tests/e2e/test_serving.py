"""Replicas, tools and Sentinel on keyferry's --listen port."""

import contextlib
import resource
import socket
import subprocess
import time

import pytest

from harness import (
    Client,
    Load,
    ReplyError,
    assert_in_sync,
    assert_same,
    encode,
    holds_for,
    wait_until,
)
from harness.ports import HOST
from harness.server import parse_info
from tools import Tool, fetch, needs_tool


@pytest.fixture(autouse=True)
def with_offsets(lab):
    lab.needs("source", 2, 8)


def serve(lab, source, *flags, **options):
    """A proxy that is in sync, with its RESP port in `port`."""
    port = lab.port()
    proxy = lab.proxy(source, "--listen", port, *flags, **options)
    proxy.port = port
    proxy.wait_in_sync()
    return proxy


def info(proxy, password=None):
    return parse_info(Client(proxy.port, password=password).call("INFO"))


def follower(lab, port, **settings):
    replica = lab.target(slaveof=f"{HOST} {port}", **settings)
    replica.wait_linked()
    return replica


def assert_follows(source, *replicas):
    """A last write marks the end, whatever offsets the replicas count."""
    mark = str(time.monotonic_ns()).encode()
    source.call("SET", "mark", mark)
    for replica in replicas:
        wait_until(lambda: replica.info()["loading"] == 0 and replica.call("GET", "mark") == mark)
        assert_same(source, replica, ttl_tolerance=0 if source.version >= (7, 0) else 1000)


def redis_cli(port, *arguments):
    command = ["redis-cli", "-p", str(port), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)


def exchange(port, request):
    """The first line of the answer."""
    with socket.create_connection((HOST, port), timeout=30) as connection:
        connection.sendall(request)
        return connection.makefile("rb").readline()


def free_run(first, count):
    try:
        for port in range(first, first + count):
            socket.create_server((HOST, port)).close()
    except OSError:
        return None
    return first


def test_many_replicas_cost_the_source_one_sync(lab, source, seed):
    with Load(source, seed).fill().running() as load:
        proxy = serve(lab, source)
        load.wait_steps(200)
        replicas = [follower(lab, proxy.port) for _ in range(3)]
        load.wait_steps(200)
    assert_follows(source, *replicas)
    assert source.full_syncs() == 1
    assert info(proxy)["connected_slaves"] == 3
    if source.version >= (7, 0):
        assert replicas[0].info()["master_replid"] == source.info()["master_replid"]
        wait_until(lambda: replicas[0].info()["slave_repl_offset"] == source.offset())
    wait_until(lambda: info(proxy)["slave0"]["offset"] == info(proxy)["master_repl_offset"])


def test_a_replica_resumes_across_our_stop_and_crash(lab, source, seed):
    with Load(source, seed).fill().running() as load:
        proxy = serve(lab, source, "--fsync", "always")
        replica = follower(lab, proxy.port)
        for end in (proxy.stop, proxy.kill):
            load.wait_steps(100)
            end()
            load.wait_steps(100)
            proxy.start()
            proxy.wait_in_sync()
            wait_until(lambda: info(proxy)["connected_slaves"])
            assert info(proxy)["sync_full"] == 0
    assert_follows(source, replica)
    assert source.full_syncs() == 1


def test_a_replica_moves_between_the_source_and_us_without_a_full_sync(lab, source, seed):
    source.needs(7, 0)
    replica = lab.replica(source)
    proxy = serve(lab, source)
    with Load(source, seed).fill().running():
        for port in (proxy.port, source.port):
            wait_until(lambda: replica.info()["slave_repl_offset"] > 0)
            replica.follow(port)
    assert_follows(source, replica)
    assert (info(proxy)["sync_full"], source.full_syncs()) == (0, 2)


@pytest.mark.parametrize("through_replica", [False, True])
@pytest.mark.parametrize("command", ["PSYNC", "SYNC"])
def test_the_stream_goes_on_in_the_database_that_was_selected(
    lab, source, command, through_replica
):
    upstream = lab.replica(source) if through_replica else source
    source.call("SET", "before", 1, db=3)
    if through_replica:
        upstream.wait_caught_up(source)
    proxy = serve(lab, upstream)
    source.call("SET", "first", 1, db=3)
    source.call("SET", "second", 1, db=5)
    proxy.run("aof", "rewrite").expect(0)
    source.call("SET", "after", 1, db=5)
    if command == "PSYNC":
        replica = follower(lab, proxy.port)
        assert_follows(source, replica)
        assert replica.keys(5) == [b"after", b"second"]
        return
    with socket.create_connection((HOST, proxy.port), timeout=30) as connection:
        connection.sendall(b"SYNC\r\n")
        lines = connection.makefile("rb")
        assert lines.read(int(lines.readline()[1:])).startswith(b"REDIS")
        words = list(iter(lambda: lines.readline().strip().lower(), b"after"))
        assert words[len(words) - words[::-1].index(b"select") + 1] == b"5"
        # With nothing to send, it is kept alive.
        assert any(line == b"PING\r\n" for line in lines)


def test_a_long_tail_reaches_a_new_replica_while_a_frozen_one_holds_up_nobody(lab, source):
    proxy = serve(lab, source)
    frozen = follower(lab, proxy.port)
    with frozen.frozen():
        for batch in range(80):
            source.pipeline([["APPEND", f"k{n}", batch] for n in range(50)])
            source.call("SET", "large", bytes([batch]) * 2**20)
            if batch % 8 == 0:
                proxy.wait_in_sync()
        assert_follows(source, follower(lab, proxy.port))
        assert proxy.peak_rss() < 48 * 2**20
    assert_follows(source, frozen)
    assert (info(proxy)["sync_full"], source.full_syncs()) == (2, 1)


def test_a_replica_is_kept_waiting_while_our_own_snapshot_arrives(lab, source, seed):
    source.needs(2, 8, 18)
    Load(source, seed).fill()
    relay = lab.relay(source, rate=20000)
    port = lab.port()
    proxy = lab.proxy(relay, "--listen", port)
    wait_until(lambda: relay.replied_bytes > 8000)
    with relay.stalled("stream"):
        replica = lab.target(slaveof=f"{HOST} {port}", repl_timeout=2)
        wait_until(lambda: "connected_slaves:1" in redis_cli(port, "INFO").stdout)
        holds_for(4, lambda: "imeout" not in replica.log())
        relay.rate = None
    proxy.wait_in_sync()
    assert_follows(source, replica)


def test_without_a_source_a_replica_is_told_to_ask_again(lab):
    port = lab.port()
    proxy = lab.proxy(lab.source(slaveof=f"{HOST} {lab.port()}"), "--listen", port)
    proxy.wait_log("serving replicas")
    assert exchange(port, encode("PSYNC", "?", -1)) == b"\n"
    assert "master_link_status:down" in redis_cli(port, "INFO").stdout
    assert "NOMASTERLINK keyferry has no snapshot" in redis_cli(port, "SYNC").stderr


def test_a_new_snapshot_of_the_source_reaches_the_replicas(lab, source):
    source.call("SET", "old", 1)
    proxy = serve(lab, source, "--on-source-reset", "follow")
    replica = follower(lab, proxy.port)
    (source.dir / "dump.rdb").unlink(missing_ok=True)
    source.restart()
    assert_follows(source, replica)
    assert replica.keys() == [b"mark"]


def test_a_dropped_base_is_named_with_its_cure(lab, source, target):
    port = lab.port()
    flags = ["--reclaim", "drop", "--rotate-size", "64kb", "--reclaim-after", "64kb"]
    sidecar = lab.migrate(source, target, "--listen", port, *flags)
    sidecar.wait_in_sync()

    def refusal():
        source.call("SET", "k", b"x" * 100_000)
        answer = exchange(port, encode("PSYNC", "?", -1))
        return answer if answer.startswith(b"-") else None

    assert wait_until(refusal, interval=0.1).startswith(b"-NOMASTERLINK keyferry has dropped")
    sidecar.wait_log("keyferry aof rewrite")


def test_redis_cli_saves_the_present_data(lab, source, seed):
    load = Load(source, seed).fill()
    proxy = serve(lab, source)
    for syncs in (1, 2):
        copy = lab.target(start=False)
        saved = redis_cli(proxy.port, "--rdb", copy.dir / "dump.rdb")
        assert saved.returncode == 0, saved.stderr
        copy.start()
        assert_same(source, copy)
        # The source is asked again only if it has been written to.
        assert source.full_syncs() == syncs
        load.run(100)
        proxy.wait_in_sync()


def test_a_second_keyferry_follows_the_first(lab, source, target, seed):
    with Load(source, seed).fill().running() as load:
        first = serve(lab, source, env={"KEYFERRY_LISTEN_PASSWORD": "p w"})
        second = lab.migrate(f"redis://:p%20w@{HOST}:{first.port}", target)
        second.wait_in_sync()
        load.wait_steps(200)
    first.wait_in_sync()
    second.wait_in_sync()
    assert_same(source, target, ttl_tolerance=0 if source.version >= (7, 0) else 1000)
    assert source.full_syncs() == 1


def test_a_password_guards_everything(lab, source):
    source.call("SET", "k", "v")
    proxy = serve(lab, source, env={"KEYFERRY_LISTEN_PASSWORD": "s3cret"})
    for command in (["SYNC"], ["PSYNC", "?", -1], ["INFO"], ["PING"], ["CLIENT", "LIST"]):
        assert exchange(proxy.port, encode(*command)).startswith(b"-NOAUTH")
    for login in (["s3cre"], ["s3crets3cret"], [""], ["root", "s3cret"]):
        assert exchange(proxy.port, encode("AUTH", *login)).startswith(b"-WRONGPASS")
    assert_follows(source, follower(lab, proxy.port, masterauth="s3cret"))
    assert "s3cret" not in proxy.log() + str(info(proxy, "s3cret"))


def test_a_port_that_is_taken_is_named(lab, source):
    taken = lab.run("proxy", source, "--listen", source.port).expect(3)
    assert "address already in use" in taken.err


def test_answers_as_a_replica_and_refuses_the_rest(lab, source):
    proxy = serve(lab, source)
    source.call("SET", "k", "v")
    proxy.wait_in_sync()
    client = Client(proxy.port)
    assert redis_cli(proxy.port, "PING").stdout == "PONG\n"
    wait_until(
        lambda: client.call("ROLE")
        == [b"slave", HOST.encode(), source.port, b"connected", source.offset()]
    )
    seen = parse_info(client.call("INFO", "replication"))
    assert (seen["role"], seen["master_link_status"], seen["slave_priority"]) == ("slave", "up", 0)
    assert "run_id" not in seen
    assert abs(int(client.call("TIME")[0]) * 1000 - source.now_ms()) < 5000
    for command in (
        ["SET", "k", "w"],
        ["REPLICAOF", "NO", "ONE"],
        ["REPLICAOF", HOST, lab.port()],
        ["PSYNC", "x", 1, "FAILOVER"],
        ["PSYNC", "x", "y"],
        ["REPLCONF", "ip-address", "a\r\nrole:master"],
        ["PSYNC"],
    ):
        with pytest.raises(ReplyError):
            client.call(*command)
    assert exchange(proxy.port, b"*-9\r\n").startswith(b"-ERR Protocol error")
    assert exchange(proxy.port, b"POST / HTTP/1.1\r\n\r\nPING\r\nQUIT\r\n") == b""
    assert b"over 64" in exchange(proxy.port, b"*1\r\n$999999999\r\n".ljust(65536))
    assert client.call("PING") == b"PONG"


def test_a_masters_own_failover_to_us_is_aborted(lab, source):
    source.needs(6, 2)
    proxy = serve(lab, source)
    wait_until(lambda: source.replicas()[0]["state"] == "online")
    source.call("FAILOVER", "TO", HOST, proxy.port)
    wait_until(lambda: "aborted" in source.log())
    assert source.call("SET", "k", "v") == b"OK"
    assert_follows(source, follower(lab, proxy.port))


def test_lag_judges_us_and_our_replicas(lab, source):
    proxy = serve(lab, source)
    replica = follower(lab, proxy.port)
    source.call("SET", "k", "v")
    assert_follows(source, replica)
    wait_until(lambda: source.replicas()[0]["offset"] and info(proxy)["slave0"]["offset"])
    with replica.frozen():
        source.call("SET", "k", "w")
        proxy.wait_in_sync()
        masters = lab.run("lag", f"{HOST}:{proxy.port}", "--json").expect(1).json["masters"]
    assert [(each["address"], each["replicas"][0]["verdict"]) for each in masters] == [
        (f"{HOST}:{proxy.port}", "stalled"),
        (source.host_port, "ok"),
    ]


def test_each_shard_has_its_own_port(lab, seed):
    cluster = lab.cluster("source", shards=3)
    Load(cluster, seed).fill()
    first = wait_until(lambda: free_run(lab.port(), 3))
    lab.proxy(cluster, "--listen", first).wait_in_sync()
    masters = []
    for port in range(first, first + 3):
        wait_until(lambda: redis_cli(port, "PING").returncode == 0)
        master = cluster.node_at(Client(port).call("ROLE")[2])
        assert follower(lab, port).keys() == master.keys()
        masters.append(master)
    assert len(set(masters)) == 3


@needs_tool("prometheus-redis-exporter")
def test_the_redis_exporter_reads_us(lab, source):
    proxy = serve(lab, source)
    port = lab.port()
    Tool(
        lab,
        "prometheus-redis-exporter",
        f"-redis.addr={HOST}:{proxy.port}",
        f"-web.listen-address={HOST}:{port}",
    )
    metrics = wait_until(lambda: fetch(port, "/metrics")).text
    assert "\nredis_up 1\n" in metrics
    assert f'redis_master_link_up{{master_host="{HOST}",master_port="{source.port}"}} 1' in metrics


@pytest.mark.parametrize("password", ["", "unknown to Sentinel"])
def test_sentinel_neither_promotes_us_nor_waits_for_us(lab, password):
    lab.needs("source", 6, 2)
    master = lab.source()
    replica = lab.replica(master)
    proxy = serve(lab, master, env={"KEYFERRY_LISTEN_PASSWORD": password} if password else {})
    group = lab.watch([master, replica])
    sentinel = group.sentinels[0]
    wait_until(lambda: sentinel.info()["master0"]["slaves"] == 2)
    if password:
        wait_until(lambda: f"+sdown slave {HOST}:{proxy.port}" in sentinel.log())
    else:
        wait_until(
            lambda: "slave_priority:0" in repr(sentinel.call("SENTINEL", "INFO-CACHE", "main"))
        )
        assert [int(each[b"port"]) for each in group.known("slaves")] == [replica.port]
    assert group.failover() is replica
    wait_until(lambda: "+switch-master" in sentinel.log())
    assert "timeout" not in sentinel.log().split("+try-failover")[1]
    assert (f"+slave-reconf-done slave {HOST}:{proxy.port}" in sentinel.log()) == (not password)


def test_idle_connections_leave_the_migration_its_files(lab, source, target):
    port = lab.port()
    sidecar = lab.synced(source, target, "--listen", port)
    resource.prlimit(sidecar.pid, resource.RLIMIT_NOFILE, (1024, 1024))
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection((HOST, port), 30)) for _ in range(300)]
        assert idle[-1].recv(100) == b"-ERR max number of clients reached\r\n"
        target.call("CLIENT", "KILL", "TYPE", "normal")
        source.write("SETEX dated 1000 v")
        assert_in_sync(sidecar, source, target)

    def served():
        return redis_cli(port, "PING").stdout.strip() == "PONG"

    wait_until(served, "room for a new client")
