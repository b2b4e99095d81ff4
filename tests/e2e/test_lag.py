"""`keyferry lag` against replicas that are healthy, silent, frozen and lying."""

import itertools
import json
import re
import signal
import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from harness import KEYFERRY, Load, encode, wait_until
from harness.ports import HOST
from harness.relay import Listener, hang_up, in_background
from harness.sentinel import Sentinel
from tools import Tool


@pytest.fixture
def master(lab):
    """Its replicas fall back to SYNC."""
    lab.needs("source", 2, 8, 18)
    return lab.source(rename_command='PSYNC ""', repl_diskless_sync="no")


class BareReplica:
    """A replication client with no port of its own. It reads while `reading` is set."""

    def __init__(self, master, *request):
        before = len(master.replicas())
        self.socket = socket.create_connection((HOST, master.port))
        self.link = "%s:%d" % self.socket.getsockname()
        self.socket.sendall(encode(*request))
        self.reading = threading.Event()
        self.reading.set()
        self.closed = threading.Event()
        in_background(self._read)
        wait_until(lambda: [each["state"] for each in master.replicas()[before:]] == ["online"])

    def _read(self):
        with suppress(OSError):
            while self.reading.wait() and self.socket.recv(1 << 16):
                pass

    def keep_acking(self, offset):
        """`offset` is asked before each ACK."""

        def ack():
            with suppress(OSError):
                while not self.closed.is_set():
                    self.socket.sendall(encode("REPLCONF", "ACK", offset()))
                    self.closed.wait(0.5)

        in_background(ack)

    def close(self):
        self.closed.set()
        hang_up(self.socket)
        self.reading.set()


@contextmanager
def writing(master):
    with Load(master, seed=1).running() as load:
        load.wait_steps(1)
        yield


def answering(lab, *infos):
    """A server that answers each command with the next INFO, and then repeats the last."""

    def serve(connection):
        for info in itertools.chain(infos, itertools.repeat(infos[-1])):
            if not connection.recv(99):
                return
            connection.sendall(encode(info + "\r\n")[len("*1\r\n") :])

    return lab.own(Listener(serve))


def survey(lab, *arguments, code):
    """The replicas of all masters, by address and by link."""
    result = lab.run("lag", *arguments, "--json")
    report = (result if code is None else result.expect(code)).json
    replicas = [each for master in report["masters"] for each in master["replicas"]]
    return {each[name]: each for each in replicas for name in ("address", "link") if each[name]}


def test_tells_healthy_from_frozen_and_lying_replicas(lab, source):
    source.needs(2, 8)
    healthy, frozen = lab.replica(source), lab.replica(source)
    with writing(source):
        liar = lab.own(BareReplica(source, "PSYNC", "?", -1))
        stuck_at = source.offset()
        liar.keep_acking(lambda: stuck_at)
        wait_until(lambda: source.replicas()[2]["offset"] == stuck_at)
        wait_until(lambda: all(each["offset"] for each in source.replicas()))
        with frozen.frozen():
            frozen_at = source.offset()
            wait_until(lambda: source.offset() > frozen_at)
            found = survey(lab, source, code=1)
            table = lab.run("lag", source).expect(1).out.splitlines()
        assert source.replicas()[2]["lag"] <= 1
    assert found[healthy.host_port]["verdict"] == "ok"
    assert found[healthy.host_port]["lag_ms"] < 1000
    for name in (frozen.host_port, f"{HOST}:0"):
        assert (found[name]["verdict"], found[name]["acks"]) == ("stalled", True)
        assert found[name]["lag_ms"] >= 1500
    assert 0 < found[f"{HOST}:0"]["lag_bytes"] <= source.offset() - stuck_at
    assert "ACKs are fresh" in found[f"{HOST}:0"]["evidence"]
    assert [line.split()[0] for line in table[1:4]] == ["stalled", "stalled", "ok"]


def test_a_replica_that_stops_while_another_is_watched_is_not_left_ok(lab):
    info = "role:master\r\n"
    for n, offset in enumerate((50, 100)):
        info += f"slave{n}:ip={HOST},port=0,state=online,offset={offset},lag=0\r\n"
    offsets = [100] * 4 + [200]
    master = answering(lab, *(f"{info}master_repl_offset:{offset}" for offset in offsets))
    report = lab.run("lag", master, "--window", "1m", "--json").expect(1).json
    found = [(each["verdict"], each["lag_bytes"]) for each in report["masters"][0]["replicas"]]
    assert sorted(found) == [("stalled", 100), ("stalled", 150)]


def test_thresholds_decide_on_a_replica_that_trails(lab, source):
    source.needs(2, 8)
    trailing = lab.own(BareReplica(source, "PSYNC", "?", -1))
    with writing(source):
        # Four ACKs late, which is two seconds.
        offsets = [source.offset()] * 4
        trailing.keep_acking(lambda: offsets.append(source.offset()) or offsets[-5])
        wait_until(lambda: len(offsets) > 9)
        late = survey(lab, source, code=1)[f"{HOST}:0"]
        assert late["verdict"] == "behind" and 1000 < late["lag_ms"] < 6000
        assert survey(lab, source, "--max-lag", "1m", code=0)[f"{HOST}:0"]["verdict"] == "ok"
        survey(lab, source, "--max-lag", "1m", "--max-lag-bytes", "10", code=1)


def test_an_idle_master_raises_no_alarm_and_is_not_written_to(lab, source):
    source.needs(2, 8)
    replica = lab.replica(source)
    source.call("SET", "k", "v")
    replica.wait_caught_up(source)
    source.call("CONFIG", "RESETSTAT")
    found = survey(lab, source, code=0)[replica.host_port]
    assert (found["verdict"], found["lag_bytes"], found["lag_ms"]) == ("ok", 0, 0)
    asked = {name[len("cmdstat_") :].split("|")[0] for name in source.info("commandstats")}
    assert asked <= {"ping", "info", "client", "config", "replconf"}


def test_judges_silent_sync_replicas_by_other_means(lab, master):
    healthy, frozen = lab.replica(master), lab.replica(master)
    relay = lab.relay(master)
    cut_off = lab.source()
    cut_off.follow(relay.port)
    reader, sleeper = (lab.own(BareReplica(master, "SYNC")) for _ in range(2))
    reader.socket.sendall(encode("REPLCONF", "ACK", 0))  # As after a diskless snapshot.
    sleeper.reading.clear()
    idle = survey(lab, master, code=None)
    assert [idle[name]["verdict"] for name in (healthy.host_port, reader.link)] == ["ok", "ok"]
    with writing(master), frozen.frozen(), relay.stalled("stream"):
        found = survey(lab, master, code=1)
    verdicts = [
        found[name]["verdict"]
        for name in (
            healthy.host_port,
            reader.link,
            frozen.host_port,
            cut_off.host_port,
            sleeper.link,
        )
    ]
    assert verdicts == ["ok", "ok", "stalled", "stalled", "stalled"]
    assert not any(each["acks"] for each in found.values())
    assert [each["offset"] for each in master.replicas()] == [0] * 5
    assert "SYNC" in found[healthy.host_port]["advice"]
    assert found[healthy.host_port]["lag_ms"] < 1000


def test_a_probe_times_a_delay_that_nothing_else_shows(lab, master):
    relay = lab.relay(master)
    replica = lab.source()
    replica.follow(relay.port)
    relay.delay = 0.6
    found = survey(lab, master, "--probe", "--max-lag", "300ms", code=1)[replica.host_port]
    assert (found["verdict"], found["lag_basis"]) == ("behind", "measured")
    assert found["lag_ms"] >= 590
    assert master.key_counts() == {}


def test_works_with_the_documented_permissions_and_with_fewer(lab, master):
    master.needs(6, 2)
    replica = lab.replica(master)
    grants = ["+ping", "+info", "+client|list", "+publish", "+subscribe", "&__keyferry__:*"]
    address = f"redis://watcher:pw@{master.host_port}"
    for count, evidence in [(len(grants), "probe"), (2, "idle|pace")]:
        for server in (master, replica):
            server.call(
                "ACL", "SETUSER", "watcher", "reset", "resetchannels", "on", ">pw", *grants[:count]
            )
        found = survey(lab, address, "--probe", code=0)[replica.host_port]
        assert found["acks"] is False and re.search(evidence, found["evidence"])


def test_a_replica_that_awaits_its_snapshot_is_syncing(lab, source):
    source.needs(2, 8, 18)
    source.configure(repl_diskless_sync="yes", repl_diskless_sync_delay=60)
    replica = lab.source()
    replica.follow(source.port, wait=False)
    wait_until(source.replicas)
    found = survey(lab, source, code=1)[replica.host_port]
    assert (found["verdict"], found["lag_bytes"], found["lag_ms"]) == ("syncing", None, None)


def test_finds_masters_through_a_cluster_a_sentinel_or_a_replica(lab):
    cluster = lab.cluster("source", shards=3, replicas=1, form=False)
    group = lab.sentinel_group("source")
    cluster.form()
    seed = cluster.replica_of(cluster.masters()[0])
    for arguments, masters in [
        ([seed], cluster.masters()),
        ([group], [group.master]),
        ([group.sentinels[0]], [group.master]),
        ([group.servers[1], f"localhost:{group.master.port}"], [group.master]),
    ]:
        found = lab.run("lag", *arguments, "--json").json["masters"]
        ports = sorted(int(each["address"].split(":")[1]) for each in found)
        assert ports == sorted(each.port for each in masters)
        assert [len(each["replicas"]) for each in found] == [1] * len(masters)


def test_a_sentinel_need_not_share_the_password(lab):
    master = lab.source(requirepass="secret")
    lines = [f"monitor main {HOST} {master.port} 1", "auth-pass main secret"]
    sentinel = lab.own(Sentinel(master.binary, lab.path("sentinel"), {"sentinel": lines}))
    sentinel.start()
    report = lab.run("lag", f"redis://:secret@{sentinel.host_port}", "--json").expect(0).json
    assert [each["address"] for each in report["masters"]] == [master.host_port]


def test_a_detached_replica_is_reported_under_its_master(lab):
    master = lab.source(requirepass="secret")
    replica = lab.source(requirepass="secret", slaveof=f"{HOST} {master.port}")
    assert survey(lab, replica, code=1)[replica.host_port]["verdict"] == "stalled"


@pytest.mark.parametrize("belief", ["master_link_status:up", "master_sync_in_progress:1"])
def test_a_replica_that_only_believes_itself_attached_is_not_lost(lab, source, belief):
    replica = answering(
        lab, f"role:slave\r\nmaster_host:{HOST}\r\nmaster_port:{source.port}\r\n{belief}"
    )
    assert survey(lab, replica, code=1)[replica.address]["verdict"] == "stalled"


def test_reads_a_list_and_reports_dead_masters_beside_live_ones(lab, source):
    mute = lab.own(Listener(lambda connection: connection.recv(1 << 16) and connection.recv(1)))
    locked = lab.source(requirepass="right")
    dead = f"{HOST}:{lab.port()}"
    listing = lab.path("masters")
    listing.write_text(
        f"# fleet\r\n\r\n{source.host_port}, {dead} # retired\r\n{mute.address};"
        f"redis://:wr0ng,pass@{locked.host_port}\r\n{source.host_port}",
        encoding="utf-16",
    )
    result = lab.run("lag", listing, "--json").expect(1)
    assert [(each["address"], each["error"]) for each in result.json["masters"]] == [
        (source.host_port, None),
        (dead, "connection refused"),
        (mute.address, "no answer within 1 s"),
        (locked.host_port, "the password was refused"),
    ]
    assert result.json["masters"][1]["offset"] is None and "wr0ng" not in result.text
    lab.run("lag", dead).expect(3)
    lab.run("lag", "-", stdin=source.address).expect(0)
    assert "line 2" in lab.run("lag", "-", stdin=f"{dead}\nnonsense\n").expect(2).err


def test_asks_540_masters_at_once(lab):
    """No master answers until all have been asked, so asking in turns could never finish."""
    count = 540
    all_asked = threading.Barrier(count, timeout=20)
    info = "role:master\r\nslave0:ip=127.0.0.1,port=1,state=online,offset=7,lag=0\r\n"
    answer = encode(info + "master_repl_offset:7\r\n")[len("*1\r\n") :]

    def serve(connection):
        connection.recv(99)
        all_asked.wait()
        connection.sendall(b"+PONG\r\n")
        while connection.recv(99):
            connection.sendall(answer)

    masters = [lab.own(Listener(serve)) for _ in range(count)]
    result = lab.run("lag", *masters, "--answer-timeout", "20s").expect(0)
    assert "540 masters, 540 replicas: 540 ok" in result.out


@pytest.mark.parametrize("offset", ["-5", "9223372036854775807", "x", "99"])
def test_a_masters_nonsense_is_unknown_and_stays_text(lab, offset):
    info = f"role:master\r\nslave0:ip=\x1b[2J,port=0,state=online,offset={offset},lag=0\r\n"
    master = answering(lab, info + "master_repl_offset:7")
    out = lab.run("lag", master, "--window", "1.5s").expect(1).out
    assert out.splitlines()[1].startswith("unknown") and "\x1b" not in out


def test_watch_follows_a_replica_until_interrupted(lab, source):
    source.needs(2, 8)
    replica = lab.replica(source)
    source.call("SET", "k", "first")
    replica.wait_caught_up(source)
    watcher = Tool(lab, KEYFERRY, "lag", source.address, "--watch", "--json", "--interval", "200ms")

    def latest(verdict):
        lines = watcher.log().split("\n")[:-1]
        found = lines and json.loads(lines[-1])["masters"][0]["replicas"][0]
        return found if found and found["verdict"] == verdict else None

    wait_until(lambda: latest("ok"))
    with replica.frozen():
        source.call("SET", "k", "v")
        # Longer than one survey, so the master's past is remembered.
        wait_until(lambda: ((latest("stalled") or {}).get("lag_ms") or 0) > 2500)
    wait_until(lambda: latest("ok"))
    assert watcher.stop(signal.SIGINT) == 0


def watching(lab, *arguments):
    """Gives a function that waits for a round which meets a condition."""
    watcher = Tool(lab, KEYFERRY, "lag", *arguments, "--watch", "--json", "--interval", "200ms")

    def until(condition):
        seen = len(watcher.log().split("\n")[:-1])
        return wait_until(
            lambda: next(
                filter(condition, map(json.loads, watcher.log().split("\n")[seen:-1])), None
            )
        )

    return until


def test_a_replica_that_vanishes_stays_a_problem(lab, source):
    source.needs(2, 8)
    replica = lab.replica(source)
    until = watching(lab, source.address)
    until(lambda found: found["healthy"])
    replica.kill()
    wait_until(lambda: not source.replicas())
    found = until(lambda found: "is gone" in json.dumps(found))
    assert not found["healthy"] and not found["masters"][0]["replicas"][0]["attached"]
    assert (
        lab.run("lag", source, "--min-replicas", 1)
        .expect(1)
        .out.splitlines()[1]
        .startswith("too-few")
    )
    replica.start()
    until(lambda found: found["healthy"] and len(found["masters"][0]["replicas"]) == 1)


def test_a_listed_replica_that_is_frozen_is_no_master(lab, source):
    source.needs(2, 8)
    replica = lab.replica(source)
    with replica.frozen():
        (master,) = lab.run("lag", source, replica, "--json").expect(1).json["masters"]
    assert [(each["address"], each["verdict"]) for each in master["replicas"]] == [
        (replica.address, "stalled")
    ]


def test_a_cluster_outlives_the_node_that_was_given(lab):
    cluster = lab.cluster("source")
    seed = cluster.masters()[0]
    until = watching(lab, seed.address)
    until(lambda found: len(found["masters"]) == 3)
    seed.kill()
    for _ in range(2):
        assert len(until(lambda found: not found["healthy"])["masters"]) == 3
