"""A gateway in front of clusters and of Sentinel."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from harness import assert_same, wait_until
from harness.gateway import TIMEOUT, Gateway, Move
from harness.gateway_switches import list_replicas, make_move, make_sides
from harness.ports import HOST
from harness.strict_traffic import Follower, StrictTraffic


@pytest.fixture(autouse=True)
def needs_acls(lab):
    for side in ("source", "target"):
        lab.needs(side, 6, 2)


def flattened(value):
    parts = value.items() if isinstance(value, dict) else value
    return (
        [x for each in parts for x in flattened(each)]
        if type(value) in (list, dict, tuple)
        else [value]
    )


def ports_in(slots):
    return {node[1] for each in slots for node in each[2:]}


def port_of(gateway, key):
    moved = gateway.connect().call("EXISTS", key)
    return int(moved.text.rsplit(":", 1)[1])


def test_a_cluster_client_learns_only_the_gateway_s_addresses(lab):
    target = lab.cluster("target", shards=2, replicas=1, form=False)
    source = lab.cluster("source", shards=3, replicas=1)
    target.form()
    move = Move(lab, source, target)
    gateway = move.gateway()
    list_replicas(move)
    client = redis.RedisCluster(HOST, gateway.port, read_from_replicas=True)
    first = gateway.connect().call("CLUSTER", "SLOTS")[0]
    reader = gateway.connect(["READONLY"], port=first[3][1])
    for count in (6, 4, 6):
        for protocol in (2, 3):
            asker = gateway.connect(["HELLO", protocol])
            ports = ports_in(asker.call("CLUSTER", "SLOTS"))
            assert len(ports) == count and ports <= set(gateway.node_ports)
            lines = asker.call("CLUSTER", "NODES").decode()
            assert {int(port) for port in re.findall(rf" {HOST}:(\d+)@", lines)} == ports
            if move.serving.version >= (7, 0):
                words = flattened(asker.call("CLUSTER", "SHARDS"))
                assert {after for word, after in zip(words, words[1:]) if word == b"port"} == ports
        for number in range(30):
            client.set(f"key:{number}", count)
        client.set("{b}", count)
        wait_until(lambda: reader.call("GET", "{b}") == b"%d" % count, "a replica to have it")
        assert reader.call("ROLE")[0] == b"slave"
        move.switch()
    # Failovers and moving slots behind it.
    side = move.serving
    side.failover(side.owner("{b}"))
    other = next(each for each in side.masters() if each is not side.owner("{a}"))
    side.begin_move(15495, other)
    ask = Follower(gateway.port)
    with pytest.raises(AssertionError, match="ASK 15495") as asked:
        ask.run(["GET", "{a}"])
    assert int(re.search(r":(\d+)", str(asked.value))[1]) in gateway.node_ports
    assert Follower(gateway.port).run(["INCR", "{b}"]) == 7


def test_what_waits_in_a_slot_follows_it_to_another_node(lab):
    move = make_move(lab, "cluster")
    gateway = move.gateway()
    port = port_of(gateway, "{d}")
    blocked = gateway.connect(port=port)
    blocked.send("BLPOP", "{d}jobs", 0)
    open_multi = gateway.connect(["MULTI"], ["INCR", "{d}n"], port=port)
    sharded = min(side.version for side in move.sides) >= (7, 0)
    if sharded:
        listener = gateway.connect(["SSUBSCRIBE", "{d}"], ["SSUBSCRIBE", "{a}"], port=port)
        only_far = gateway.connect(["SSUBSCRIBE", "{d}"], port=port)
    move.wait_blocked(1)
    move.switch()
    assert port_of(gateway, "{d}") != port
    move.wait_blocked(1)
    move.serving.call("RPUSH", "{d}jobs", "x")
    assert blocked.read() == [b"{d}jobs", b"x"]
    assert open_multi.pipeline([["INCR", "{d}n"], ["EXEC"]]) == [b"QUEUED", [1, 2]]
    for client in (blocked, open_multi):
        assert client.call("GET", "{d}n").code == "MOVED" and client.call("EXISTS", "{a}") == 0
    if sharded:
        for channel, count in (("{d}", 2), ("{a}", 1)):
            assert move.serving.call("SPUBLISH", channel, "x") == count
            assert listener.read() == [b"smessage", channel.encode(), b"x"]
        assert only_far.read()[0] == b"smessage" and only_far.call("PING") == [b"pong", b""]
        assert listener.call("SUNSUBSCRIBE", "{d}") == [b"sunsubscribe", b"{d}", 1]
        assert only_far.call("SUNSUBSCRIBE") == [b"sunsubscribe", b"{d}", 0]
        wait_until(lambda: move.serving.call("SPUBLISH", "{d}", "y") == 0, "nobody to listen")
        assert listener.call("SUNSUBSCRIBE") == [b"sunsubscribe", b"{a}", 0]


def test_a_message_that_is_still_between_two_nodes_is_not_lost(lab):
    """The bus leaves a small write waiting until the one before it has been acknowledged."""
    move = make_move(lab, "cluster")
    gateway = move.gateway()
    listener = gateway.connect(["PSUBSCRIBE", "*"], port=port_of(gateway, "{a}"))
    publisher, stop, sent = gateway.connect(), threading.Event(), []

    def publish():
        while not stop.wait(0.001):
            sent.append(b"%d" % len(sent))
            publisher.call("PUBLISH", "news", sent[-1])

    with ThreadPoolExecutor() as pool:
        publishing = pool.submit(publish)
        try:
            for _ in range(4):
                move.switch()
        finally:
            stop.set()
        publishing.result()
    assert [listener.read()[3] for _ in sent] == sent
    assert "cmdstat_subscribe" in move.serving.nodes[0].info("commandstats")


def test_several_sidecars_turn_a_gateway_as_one(lab):
    source, target = make_sides(lab, "cluster")
    sidecars = [lab.synced(source, target, "--slots", s) for s in ("0-11499", "11500-16383")]
    both = [word for each in sidecars for word in ("--dir", each.dir)]
    traffic = StrictTraffic([Gateway(lab, *both).start().port])
    with traffic.running():
        for flags in ([], ["--back"]):
            traffic.wait_progress()
            lab.run("switch", "--yes", *both, *flags, *TIMEOUT).expect(0)
        traffic.wait_progress()
    traffic.check(source)
    status = lab.run("status", *both, "--wait", "in-sync", "--json").expect(0).json
    assert len(status["gateways"]) == 1
    assert_same(source, target)


def test_a_sentinel_failover_is_followed_without_the_migration(lab, target):
    source = lab.sentinel_group("source")
    move = Move(lab, source, target)
    gateway = move.gateway()
    move.sidecar.kill()
    before = gateway.connect(["SET", "k", 1])
    master = source.failover()
    assert before.is_closed()

    def has_followed():
        try:
            return f"tcp_port:{master.port}".encode() in gateway.connect().call("INFO")
        except ConnectionError:
            return False

    wait_until(has_followed, "the new master")


def test_no_gateway_between_a_server_and_a_cluster(lab, source):
    sidecar = lab.synced(source, lab.cluster("target", shards=1))
    refused = sidecar.run("gateway", "--listen", lab.port()).expect(2)
    assert "is a cluster" in refused.err and not sidecar.status()["gateways"]
