"""What the benchmark measures. A case yields one Round for each pair of runs."""

import statistics
import subprocess
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Callable, Iterator, Optional

import bench_data as data
from harness import Lab, Load, Server, Sidecar, wait_until
from harness.server import Deployment

TIMEOUT = 1800
POLL_SECONDS = 0.005
PING_SECONDS = 0.01
LINK_DELAY_SECONDS = 0.02
# A whole backlog must be able to wait on the source, and native must not idle before its fork.
SOURCE_SETTINGS: dict[str, Any] = {
    "client_output_buffer_limit": "replica 0 0 0",
    "repl_diskless_sync_delay": 0,
    "repl_timeout": TIMEOUT,
    "busy_reply_threshold": TIMEOUT * 1000,
}


@dataclass
class Round:
    """`native` and `keyferry` are in the case's unit. A figure that was not measured is None."""

    native: Optional[float] = None
    keyferry: float = 0
    keyferry_cpu_seconds: Optional[float] = None
    target_cpu_seconds: Optional[float] = None
    peak_rss_mib: Optional[float] = None
    target_worst_ping_ms: Optional[float] = None


@dataclass
class Run:
    scale: float
    rounds: int
    flags: list[str] = field(default_factory=list)

    def count(self, full_size: int) -> int:
        return max(10, round(full_size * self.scale))


@dataclass
class Case:
    about: str
    measure: Callable[[Run], Iterator[Round]]
    unit: str = "s"
    goal: str = ""
    by_default: bool = True


def check_equal(expected: tuple[int, int], copy: Deployment, name: str) -> None:
    found = data.fingerprint(copy)
    assert expected[0] > 0, "the source is empty"
    assert (
        found == expected
    ), f"{name}'s copy differs ({found[0]} keys; the source has {expected[0]})"


def cpu_seconds(where: Deployment) -> float:
    return sum(server.cpu_seconds() for server in where.masters())


@contextmanager
def observing(result: Round, target: Deployment) -> Iterator[None]:
    """Notes the target's CPU time and its slowest answer to a PING."""
    stop = threading.Event()
    waits = [0.0]
    clients = [server.connect(timeout=TIMEOUT) for server in target.masters()]

    def ping() -> None:
        while not stop.wait(PING_SECONDS):
            for client in clients:
                started = time.monotonic()
                client.call("PING")
                waits.append(time.monotonic() - started)

    thread = threading.Thread(target=ping, daemon=True)
    before = cpu_seconds(target)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    result.target_cpu_seconds = cpu_seconds(target) - before
    result.target_worst_ping_ms = max(waits) * 1000


def note_usage(result: Round, sidecar: Sidecar, cpu_before: float = 0) -> None:
    result.keyferry_cpu_seconds = sidecar.cpu_seconds() - cpu_before
    result.peak_rss_mib = sidecar.peak_rss() / 2**20


def wait_replicated(replica: Server, offset: int) -> None:
    client = replica.connect(timeout=TIMEOUT)

    def reached() -> bool:
        role = client.call("ROLE")
        return bool(role[3] == b"connected" and role[4] >= offset)

    wait_until(reached, "the native replica", TIMEOUT, POLL_SECONDS)


@dataclass
class Route:
    """How both contenders reach the servers."""

    shards: int = 0
    delay: float = 0
    tls: bool = False
    _certificate: dict[str, Any] = field(default_factory=dict)

    def settings(self, lab: Lab) -> dict[str, Any]:
        if not self.tls:
            return {}
        if not self._certificate:
            key, cert = lab.path("key"), lab.path("cert")
            request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=bench"
            names = ["-addext", "subjectAltName=IP:127.0.0.1"]
            command = [*request.split(), *names, "-keyout", str(key), "-out", str(cert)]
            subprocess.run(command, check=True, capture_output=True)
            self._certificate = {
                "tls_key_file": key,
                "tls_cert_file": cert,
                "tls_ca_cert_file": cert,
            }
        on = {"tls_port": lab.port(), "tls_auth_clients": "no", "tls_replication": "yes"}
        return {**self._certificate, **on}

    def port(self, lab: Lab, server: Server) -> int:
        port = int(server.settings.get("tls-port", server.port))
        return lab.relay(port, delay=self.delay).port if self.delay else port

    def target(self, lab: Lab) -> Deployment:
        if self.shards:
            return lab.cluster("target", self.shards, cluster_node_timeout=TIMEOUT * 1000)
        return lab.target(**self.settings(lab))

    def arguments(self, lab: Lab, source: Server, target: Deployment) -> list[Any]:
        scheme = "rediss" if self.tls else "redis"
        sides = [f"{scheme}://127.0.0.1:{self.port(lab, s)}" for s in (source, target.masters()[0])]
        ca = self._certificate.get("tls_ca_cert_file")
        return sides + (["--source-tls-ca", ca, "--target-tls-ca", ca] if ca else [])


def native_copy(source: Server, route: Route, expected: tuple[int, int]) -> float:
    with Lab() as lab:
        replica, port = lab.target(**route.settings(lab)), route.port(lab, source)
        started = time.monotonic()
        replica.follow(port, wait=False)
        wait_replicated(replica, 0)
        took = time.monotonic() - started
        check_equal(expected, replica, "native replication")
        return took


def snapshot(recipe: str, size: int, run: Run, route: Optional[Route] = None) -> Iterator[Round]:
    route = route or Route()
    with Lab() as outer:
        source = outer.source(**SOURCE_SETTINGS, **route.settings(outer))
        data.fill(source, recipe, run.count(size))
        expected = data.fingerprint(source)
        for _ in range(run.rounds):
            result = Round(native=native_copy(source, route, expected))
            with Lab() as lab:
                target = route.target(lab)
                arguments = route.arguments(lab, source, target)
                with observing(result, target):
                    started = time.monotonic()
                    sidecar = lab.migrate(*arguments, *run.flags)
                    sidecar.wait_in_sync(TIMEOUT)
                    result.keyferry = time.monotonic() - started
                note_usage(result, sidecar)
                check_equal(expected, target, "keyferry")
            yield result


def backlog(
    lines: list[str], size: int, run: Run, route: Optional[Route] = None
) -> Iterator[Round]:
    """Both are frozen while the source takes the writes, then drain the same backlog in turn."""
    route = route or Route()
    for _ in range(run.rounds):
        with Lab() as lab:
            source, replica, target = lab.source(**SOURCE_SETTINGS), lab.target(), route.target(lab)
            replica.follow(route.port(lab, source))
            flags = ["--link-timeout", f"{TIMEOUT}s", *run.flags]
            sidecar = lab.synced(*route.arguments(lab, source, target), *flags)
            replica.configure(repl_timeout=TIMEOUT)
            wait_until(lambda: all(each["state"] == "online" for each in source.replicas()))
            source.pipeline([["SET", "warm", "v"], ["WAIT", 2, 30000]])
            replica.freeze()
            sidecar.freeze()
            data.write(source, lines, run.count(size))
            offset = source.offset()

            started = time.monotonic()
            replica.thaw()
            wait_replicated(replica, offset)
            result = Round(native=time.monotonic() - started)

            cpu_before = sidecar.cpu_seconds()
            with observing(result, target):
                started = time.monotonic()
                sidecar.thaw()
                sidecar.wait_in_sync(TIMEOUT)
                result.keyferry = time.monotonic() - started
            note_usage(result, sidecar, cpu_before)
            expected = data.fingerprint(source)
            check_equal(expected, replica, "native replication")
            check_equal(expected, target, "keyferry")
        yield result


def p99_visible_ms(source: Server, copy: Server, samples: int) -> float:
    """From sending a write to the source until the copy announces it."""
    copy.configure(notify_keyspace_events="E$")
    writer, listener = source.connect(), copy.connect()
    listener.call("SUBSCRIBE", "__keyevent@0__:set")
    waits = []
    for n in range(samples + 1):
        started = time.perf_counter()
        writer.send("SET", "probe", n)
        while listener.read()[2] != b"probe":
            pass
        waits.append((time.perf_counter() - started) * 1000)
        writer.read()
        time.sleep(0.001)
    check_equal(data.fingerprint(source), copy, copy.name)
    return statistics.quantiles(waits[1:], n=100)[98]  # The first may wait for the link to open.


def latency(run: Run) -> Iterator[Round]:
    samples = max(100, run.count(3000))
    for _ in range(run.rounds):
        with Lab() as lab:
            source = lab.source()
            result = Round(native=p99_visible_ms(source, lab.replica(source), samples))
        with Lab() as lab:
            source, target = lab.source(), lab.target()
            sidecar = lab.synced(source, target, *run.flags)
            result.keyferry = p99_visible_ms(source, target, samples)
            note_usage(result, sidecar)
        yield result


def verify(run: Run) -> Iterator[Round]:
    with Lab() as lab:
        source, target = lab.source(**SOURCE_SETTINGS), lab.target()
        data.fill(source, data.STRING, run.count(2_000_000))
        expected = data.fingerprint(source)
        sidecar = lab.migrate(source, target, *run.flags)
        sidecar.wait_in_sync(TIMEOUT)
        check_equal(expected, target, "keyferry")
        for _ in range(run.rounds):
            result = Round(native=native_copy(source, Route(), expected))
            cpu_before = sidecar.cpu_seconds()
            with observing(result, target):
                started = time.monotonic()
                report = sidecar.run("verify", "--json", timeout=TIMEOUT).expect(0).json
                result.keyferry = time.monotonic() - started
            assert report["source_keys"] == expected[0]
            note_usage(result, sidecar, cpu_before)
            yield result


def mixed_under_writes(over_sync: bool, run: Run) -> Iterator[Round]:
    with Lab() as outer:
        source = (outer.sync_only_source if over_sync else outer.source)(**SOURCE_SETTINGS)
        data.fill(source, data.MIXED, run.count(1_000_000))
        load = Load(source, seed=1, keys=2000).fill()
        for _ in range(run.rounds):
            result = Round()
            with Lab() as lab:
                replica = lab.target()
                with load.running():
                    started = time.monotonic()
                    replica.follow(source.port, wait=False)
                    wait_replicated(replica, 0)
                    result.native = time.monotonic() - started
                wait_until(lambda: data.fingerprint(source) == data.fingerprint(replica), "native")
            with Lab() as lab:
                target = lab.target()
                with load.running():
                    with observing(result, target):
                        started = time.monotonic()
                        sidecar = lab.migrate(source, target, *run.flags)
                        sidecar.wait_in_sync(TIMEOUT)
                        result.keyferry = time.monotonic() - started
                    load.wait_steps(1000)
                sidecar.wait_in_sync(TIMEOUT)
                note_usage(result, sidecar)
                assert sidecar.shard()["protocol"].lower() == ("sync" if over_sync else "psync")
                check_equal(data.fingerprint(source), target, "keyferry")
            yield result


def cutover(run: Run) -> Iterator[Round]:
    """From the last write that the source took until the command ends: at least the pause."""
    with Lab() as outer:
        source = outer.source(**SOURCE_SETTINGS)
        data.fill(source, data.STRING_WITH_TTL, run.count(2_000_000))
        for _ in range(run.rounds):
            with Lab() as lab:
                target, writer = lab.target(), source.connect()
                sidecar = lab.migrate(source, target, *run.flags)
                sidecar.wait_in_sync(TIMEOUT)
                result = Round(peak_rss_mib=sidecar.peak_rss() / 2**20)
                limits = ["--timeout", TIMEOUT, "--pause", TIMEOUT]
                last_write = time.monotonic()
                command = lab.start("cutover", "--yes", *limits, dir=sidecar.dir)
                writer.send("INCR", "writes")
                while command.running:
                    if writer.has_reply(timeout=0.001):
                        writer.read()
                        last_write = time.monotonic()
                        time.sleep(0.001)
                        writer.send("INCR", "writes")
                result.keyferry = time.monotonic() - last_write
                assert command.exit_code == 0, command.log()
                # A script counts as a write, so the source is read after its held write is dropped.
                writer.close()
                wait_until(lambda: not source.info("clients")["blocked_clients"])
                source.call("CLIENT", "UNPAUSE")
                check_equal(data.fingerprint(source), target, "keyferry")
            yield result


def idle(run: Run) -> Iterator[Round]:
    seconds = max(1.0, min(10.0, 10 * run.scale))
    with Lab() as lab:
        source, target = lab.source(**SOURCE_SETTINGS), lab.target()
        data.fill(source, data.STRING_WITH_TTL, run.count(100_000))
        sidecar = lab.synced(source, target, *run.flags)
        check_equal(data.fingerprint(source), target, "keyferry")
        for _ in range(run.rounds):
            result, before = Round(), sidecar.cpu_seconds()
            time.sleep(seconds)
            note_usage(result, sidecar, before)
            result.keyferry = (sidecar.cpu_seconds() - before) / seconds * 100
            yield result


strings = partial(snapshot, data.STRING, 2_000_000)
plain_backlog = partial(backlog, data.PLAIN_WRITES, 2_000_000)
distant = Route(delay=LINK_DELAY_SECONDS)

CASES = {
    "strings": Case("snapshot, 2M strings of 64 bytes", strings, goal="1.0x"),
    "ttls": Case(
        "the same, each with a TTL", partial(snapshot, data.STRING_WITH_TTL, 2_000_000), goal="1.2x"
    ),
    "hashes": Case(
        "snapshot, 500k hashes of 10 fields", partial(snapshot, data.HASH, 500_000), goal="1.2x"
    ),
    "backlog": Case("draining 2M SET, INCR, HSET and LPUSH", plain_backlog, goal="1.5x"),
    "latency": Case("p99 from a write until the target shows it", latency, "ms", "+1 ms"),
    "verify": Case("full verify of the 2M strings, against native's copy", verify, goal="2x"),
    "mixed": Case("1M mixed keys under writes", partial(mixed_under_writes, False), goal="64 MiB"),
    "mixed-sync": Case("the same over SYNC", partial(mixed_under_writes, True), goal="64 MiB"),
    "cutover": Case("the pause at 2M keys with TTLs", cutover, goal="1 s"),
    "idle": Case("CPU use with nothing to do", idle, "% core", "1 %"),
    "ttl-backlog": Case(
        "draining 2M SET EX and EXPIRE", partial(backlog, data.TTL_WRITES, 2_000_000)
    ),
    "large": Case("snapshot, 2,000 strings of 256 KiB", partial(snapshot, data.LARGE_STRING, 2000)),
    "cluster": Case(
        "the strings, into 3 shards (native: one)", partial(strings, route=Route(shards=3))
    ),
    "tls": Case("the strings, with TLS on every link", partial(strings, route=Route(tls=True))),
    "distant": Case(
        "the strings, with 20 ms each way on every link", partial(strings, route=distant)
    ),
    "distant-backlog": Case(
        "the backlog, with the same delay", partial(plain_backlog, route=distant)
    ),
    "tenfold": Case(
        "snapshot, 20M strings; needs 8 GiB of memory",
        partial(snapshot, data.STRING, 20_000_000),
        goal="64 MiB",
        by_default=False,
    ),
}
