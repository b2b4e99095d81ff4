"""What the benchmark measures. A case yields one Round for each pair of runs."""

import statistics
import subprocess
import time
from functools import partial
from typing import Iterator, Optional

import bench_data as data
from bench_round import (
    SOURCE_SETTINGS,
    TIMEOUT,
    Case,
    Round,
    Run,
    check_equal,
    note_usage,
    observing,
    wait_replicated,
)
from bench_route import Route
from harness import Lab, Load, Server, wait_until

LINK_DELAY_SECONDS = 0.02


def native_copy(lab: Lab, source: Server, route: Route) -> tuple[float, Server]:
    """The seconds that it took, and the copy, which no longer follows the source."""
    replica, port = lab.target(**route.settings(lab)), route.port(lab, source)
    started = time.monotonic()
    replica.follow(port, wait=False)
    wait_replicated(replica, 0)
    took = time.monotonic() - started
    replica.call("REPLICAOF", "NO", "ONE")
    return took, replica


def snapshot(recipe: str, size: int, run: Run, route: Optional[Route] = None) -> Iterator[Round]:
    route = route or Route()
    with Lab() as outer:
        source = outer.source(**SOURCE_SETTINGS, **route.settings(outer))
        data.fill(source, recipe, run.count(size))
        expected = data.fingerprint(source)
        for _ in range(run.rounds):
            result = Round()
            with Lab() as lab:
                result.native, replica = native_copy(lab, source, route)
                target = route.target(lab)
                arguments = route.arguments(lab, source, target)
                with observing(result, target):
                    started = time.monotonic()
                    sidecar = lab.migrate(*arguments, *run.flags)
                    sidecar.wait_in_sync(TIMEOUT)
                    result.keyferry = time.monotonic() - started
                note_usage(result, sidecar)
                check_equal(expected, native=replica, keyferry=target)
            yield result


def piped_ttls(run: Run) -> Iterator[Round]:
    """The least that the target needs: redis-cli stands in for keyferry, and only sends a file."""
    with Lab() as outer:
        source, commands = outer.source(**SOURCE_SETTINGS), outer.path("commands")
        data.fill(source, data.STRING_WITH_TTL, run.count(2_000_000))
        data.save_as_commands(source, commands)
        expected = data.fingerprint(source)
        for _ in range(run.rounds):
            result = Round()
            with Lab() as lab:
                result.native, replica = native_copy(lab, source, Route())
                target = lab.target()
                pipe = ["redis-cli", "-p", str(target.port), "--pipe"]
                with observing(result, target), commands.open("rb") as file:
                    started = time.monotonic()
                    subprocess.run(pipe, stdin=file, stdout=subprocess.DEVNULL, check=True)
                    result.keyferry = time.monotonic() - started
                check_equal(expected, native=replica, piped=target)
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
            check_equal(data.fingerprint(source), native=replica, keyferry=target)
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
    check_equal(data.fingerprint(source), **{copy.name: copy})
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


def verify(run: Run, route: Optional[Route] = None) -> Iterator[Round]:
    with Lab() as lab:
        source, target = lab.source(**SOURCE_SETTINGS), (route or Route()).target(lab)
        data.fill(source, data.STRING, run.count(2_000_000))
        expected = data.fingerprint(source)
        sidecar = lab.migrate(source, target, *run.flags)
        sidecar.wait_in_sync(TIMEOUT)
        check_equal(expected, keyferry=target)
        for _ in range(run.rounds):
            result = Round()
            with Lab() as inner:
                result.native, replica = native_copy(inner, source, Route())
                check_equal(expected, native=replica)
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
                check_equal(data.fingerprint(source), keyferry=target)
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
                check_equal(data.fingerprint(source), keyferry=target)
            yield result


def idle(run: Run) -> Iterator[Round]:
    seconds = max(1.0, min(10.0, 10 * run.scale))
    with Lab() as lab:
        source, target = lab.source(**SOURCE_SETTINGS), lab.target()
        data.fill(source, data.STRING_WITH_TTL, run.count(100_000))
        sidecar = lab.synced(source, target, *run.flags)
        check_equal(data.fingerprint(source), keyferry=target)
        for _ in range(run.rounds):
            result, before = Round(), sidecar.cpu_seconds()
            time.sleep(seconds)
            note_usage(result, sidecar, before)
            result.keyferry = (sidecar.cpu_seconds() - before) / seconds * 100
            yield result


strings = partial(snapshot, data.STRING, 2_000_000)
plain_backlog = partial(backlog, data.PLAIN_WRITES, 2_000_000)
sharded = Route(shards=3)
distant = Route(delay=LINK_DELAY_SECONDS)

CASES = {
    "strings": Case("snapshot, 2M strings of 64 bytes", strings, goal="1.0x"),
    "ttls": Case(
        "the same, each with a TTL", partial(snapshot, data.STRING_WITH_TTL, 2_000_000), goal="1.2x"
    ),
    "ttls-piped": Case(
        "the same, with redis-cli --pipe in keyferry's place",
        piped_ttls,
        by_default=False,
        times_keyferry=False,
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
    "cluster": Case("the strings, into 3 shards (native: one)", partial(strings, route=sharded)),
    "cluster-backlog": Case("the backlog, into 3 shards", partial(plain_backlog, route=sharded)),
    "cluster-verify": Case("the verify, of 3 shards", partial(verify, route=sharded)),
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
