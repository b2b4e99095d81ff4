"""The gateway beside HAProxy in TCP mode, with one thread each; its memory; and its holds."""

import csv
import resource
import statistics
import subprocess
import sys
from typing import Any, Callable, Iterator

from harness import Lab, wait_until
from harness.bare_client import BareClient
from harness.gateway import Move
from harness.gateway_switches import make_move
from harness.ports import HOST
from harness.process import Process
from harness.strict_traffic import StrictTraffic

COLUMNS = ["case", "direct", "HAProxy", "gateway", "ratio", "goal"]
# Requests, and the flags of redis-benchmark.
SPEEDS = {
    "50 clients": (300_000, "-c 50"),
    "50 clients, pipelines of 16": (3_000_000, "-c 50 -P 16"),
    "50 clients, values of 16 KiB": (150_000, "-c 50 -d 16384"),
    "1 client": (60_000, "-c 1"),
}
IDLE_CLIENTS = 10_000
SPARE_FILES = 300
SWITCHES = 20
HAPROXY = """global
  nbthread 1
  maxconn 1000
defaults
  mode tcp
  timeout connect 5s
  timeout client 1h
  timeout server 1h
listen redis
  bind {host}:{port}
  server only {server}
"""


class HaProxy(Process):
    def __init__(self, lab: Lab, server: str) -> None:
        super().__init__("haproxy", lab.path("haproxy"))
        self.port, config = lab.port(), lab.path("config")
        config.write_text(HAPROXY.format(host=HOST, port=self.port, server=server))
        self._spawn(["/usr/sbin/haproxy", "-db", "-f", str(config)])
        ping = ["redis-cli", "-p", str(self.port), "PING"]
        wait_until(lambda: subprocess.run(ping, capture_output=True).returncode == 0, "HAProxy")


def drive(port: int, requests: int, flags: str) -> tuple[float, float]:
    """Requests a second, and the median latency in microseconds; each the mean of SET and GET."""
    command = f"redis-benchmark -p {port} -t set,get -n {requests} --csv {flags}".split()
    rows = list(csv.DictReader(subprocess.check_output(command, text=True).splitlines()))
    rate, latency = (
        statistics.mean(float(r[name]) for r in rows) for name in ("rps", "p50_latency_ms")
    )
    return rate, latency * 1000


def compared(name: str, rounds: list[list[float]], unit: str, goal: str) -> list[str]:
    figures = [f"{statistics.median(column):,.0f}{unit}" for column in zip(*rounds)]
    ratios = [ours / theirs for _, theirs, ours in rounds]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
    return [name, *figures, spread, goal]


def speeds(lab: Lab, scale: float, rounds: int) -> Iterator[list[str]]:
    """The migration is stopped, since its copying would take a core from all three alike."""
    move = Move(lab, lab.source(), lab.target())
    ports = [move.serving.port, lab.own(HaProxy(lab, move.serving.address)).port]
    ports.append(move.gateway().port)
    move.sidecar.stop()
    for name, (requests, flags) in SPEEDS.items():
        found = [[drive(p, int(requests * scale), flags) for p in ports] for _ in range(rounds)]
        yield compared(name, [[each[0] for each in r] for r in found], "/s", "0.9")
        yield compared("  median latency", [[each[1] for each in r] for r in found], " us", "1.2")


def waits(move: Move, port: int) -> str:
    """Of each switch, the longest that any write waited."""
    traffic, longest = StrictTraffic([port], sharded=True), []
    with traffic.running():
        for _ in range(SWITCHES):
            traffic.wait_progress()
            traffic.forget_waits()
            move.switch()
            traffic.wait_progress()
            longest.append(traffic.longest_wait * 1000)
    traffic.check(move.serving)
    return f"{statistics.median(longest):.0f} ms ({min(longest):.0f}-{max(longest):.0f})"


def holds(kind: str, name: str, goal: str) -> Callable[[Lab], Iterator[list[str]]]:
    def measure_one(lab: Lab) -> Iterator[list[str]]:
        move = make_move(lab, kind)
        yield [name, "", "", waits(move, move.gateway().port), "", goal]

    return measure_one


def idle_clients(lab: Lab) -> Iterator[list[str]]:
    """Fewer, where the limit on open files leaves the gateway no room for two each."""
    count = min(
        IDLE_CLIENTS, (resource.getrlimit(resource.RLIMIT_NOFILE)[0] - SPARE_FILES) // 2 - 20
    )
    settings: dict[str, Any] = {"maxclients": count + 100}
    move = Move(lab, lab.source(**settings), lab.target(**settings))
    gateway = move.gateway()
    clients: list[BareClient] = [
        gateway.connect(["CLIENT", "SETNAME", n], ["SELECT", 1], ["GET", "k"]) for n in range(count)
    ]
    yield [
        f"{count:,} idle clients",
        "",
        "",
        f"{gateway.peak_rss() / 2**20:.0f} MiB",
        "",
        "128 MiB",
    ]
    traffic = StrictTraffic([gateway.port])
    with traffic.running():
        traffic.wait_progress()
        traffic.forget_waits()
        move.switch()
        traffic.wait_progress()
    assert all(each.call("CLIENT", "GETNAME") == b"%d" % n for n, each in enumerate(clients))
    yield [
        "  longest wait in a switch",
        "",
        "",
        f"{traffic.longest_wait * 1000:.0f} ms",
        "",
        "100 ms",
    ]


def measure(scale: float, rounds: int) -> list[list[str]]:
    parts: list[Callable[[Lab], Iterator[list[str]]]] = [
        lambda lab: speeds(lab, scale, rounds),
        holds("server", "longest wait in a switch", "100 ms"),
        holds("managed", "  with no pause and no fence", "100 ms"),
        holds("cluster", "  between 3 shards and 4", "250 ms"),
        idle_clients,
    ]
    rows = []
    for part in parts:
        with Lab() as lab:
            for row in part(lab):
                print(*row, sep="  ", file=sys.stderr)
                rows.append(row)
    return rows
