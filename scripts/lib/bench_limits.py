"""Cases that have no native counterpart, and are about memory, recovery or a switch."""

import time
from contextlib import suppress
from functools import partial
from typing import Iterator

import bench_data as data
from bench_cases import CASES
from bench_round import (
    SOURCE_SETTINGS,
    TIMEOUT,
    Case,
    Round,
    Run,
    check_equal,
    note_usage,
    observing,
)
from harness import Lab, Sidecar
from harness.client import Client, Unreachable
from harness.cluster import Cluster
from harness.server import Deployment, Server

MEMBER = "redis.call('zadd', 'scores', n / 7, 'member:' .. n)"
MEBIBYTE = "redis.call('append', 'blob', string.rep(text(65536, n), 16))"


def copy_and_verify(lab: Lab, source: Deployment, target: Server, run: Run) -> Round:
    started = time.monotonic()
    sidecar = lab.migrate(source, target, *run.flags)
    sidecar.wait_in_sync(TIMEOUT)
    result = Round(keyferry=time.monotonic() - started)
    sidecar.run("verify", timeout=TIMEOUT).expect(0)
    note_usage(result, sidecar)
    sidecar.stop()
    check_equal(data.fingerprint(source), keyferry=target)
    return result


def huge_keys(run: Run) -> Iterator[Round]:
    with Lab() as outer:
        source = outer.source(**SOURCE_SETTINGS)
        data.fill(source, MEMBER, run.count(10_000_000))
        data.fill(source, MEBIBYTE, run.count(400))
        for _ in range(run.rounds):
            with Lab() as lab:
                yield copy_and_verify(lab, source, lab.target(proto_max_bulk_len="1mb"), run)


def many_shards(run: Run) -> Iterator[Round]:
    with Lab() as outer:
        # Gossip spreads at a pace that the node timeout sets.
        source = outer.cluster("source", run.count(100), cluster_node_timeout=20000)
        for node in source.masters():
            tag = next(t for t in range(10**6) if source.owner(f"{{{t}}}") is node)
            node.pipeline(["SET", f"{{{tag}}}{n}", "%064d" % n, "EX", 86400] for n in range(10000))
        for _ in range(run.rounds):
            with Lab() as lab:
                yield copy_and_verify(lab, source, lab.target(), run)


def sweep(run: Run) -> Iterator[Round]:
    """From when a restarted target answers until every key has been checked again."""
    with Lab() as lab:
        source, target = lab.source(**SOURCE_SETTINGS), lab.target()
        data.fill(source, data.STRING, run.count(2_000_000))
        expected = data.fingerprint(source)
        sidecar = lab.migrate(source, target, *run.flags)
        sidecar.wait_in_sync(TIMEOUT)
        for _ in range(run.rounds):
            target.call("SAVE")
            target.restart()
            result, cpu_before = Round(), sidecar.cpu_seconds()
            with observing(result, target):
                started = time.monotonic()
                sidecar.wait_in_sync(TIMEOUT)
                result.keyferry = time.monotonic() - started
            note_usage(result, sidecar, cpu_before)
            assert target.info("commandstats")["cmdstat_scan"]["calls"], "no key was checked"
            check_equal(expected, keyferry=target)
            yield result


def time_switch(lab: Lab, sidecar: Sidecar, old: Server, new: Server, *flags: str) -> float:
    """In milliseconds: the longest wait between two writes of a client that follows at once."""
    command = lab.start("switch", "--yes", *flags, dir=sidecar.dir)
    times, count = [time.monotonic()], int(old.call("GET", "writes") or 0)

    def write(writer: Client) -> None:
        assert writer.call("INCR", "writes") == count + len(times), "a write was lost or doubled"
        times.append(time.monotonic())
        time.sleep(0.001)

    writer = old.connect()
    with suppress(*Unreachable):
        while command.exit_code in (None, 0):
            write(writer)
    assert command.exit_code in (None, 0), command.log()
    write(new.connect())
    assert command.wait_exit() == 0, command.log()
    return max(after - before for before, after in zip(times, times[1:])) * 1000


def switches(clusters: bool, run: Run) -> Iterator[Round]:
    """Each round is a switch in the other direction."""
    with Lab() as lab:
        sides: list[Deployment] = []
        if clusters:
            sides += [lab.cluster("source", 3, **SOURCE_SETTINGS), lab.cluster("target", 4)]
        else:
            sides += [lab.source(**SOURCE_SETTINGS), lab.target()]
        filled = lab.source(**SOURCE_SETTINGS)
        data.fill(filled, data.STRING_WITH_TTL, run.count(2_000_000))
        filler = lab.migrate(filled, sides[0])
        filler.wait_in_sync(TIMEOUT)
        filler.cut_over()
        filled.kill()
        sidecar = lab.migrate(sides[0], sides[1], *run.flags)
        for number in range(run.rounds):
            sidecar.wait_in_sync(TIMEOUT)
            old, new = (
                side.owner("writes") if isinstance(side, Cluster) else side.masters()[0]
                for side in sides
            )
            flags = ["--back"] if number % 2 else []
            yield Round(keyferry=time_switch(lab, sidecar, old, new, *flags))
            sides.reverse()
        sidecar.wait_in_sync(TIMEOUT)
        check_equal(data.fingerprint(sides[0]), keyferry=sides[1])


ALL_CASES = {
    **CASES,
    "switch": Case(
        "the wait of writes in a switch of 2M keys", partial(switches, False), "ms", "100 ms"
    ),
    "cluster-switch": Case("the same, from 3 shards to 4", partial(switches, True), "ms", "100 ms"),
    "sweep": Case("checking the 2M strings after the target restarts", sweep, by_default=False),
    "huge": Case("a 10M-member sorted set and a 400 MiB string", huge_keys, "s", "128 MiB", False),
    "shards": Case("100 source shards of 10,000 keys each", many_shards, "s", "300 MiB", False),
}
