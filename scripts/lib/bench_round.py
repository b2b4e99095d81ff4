"""What the benchmark's cases share: a round's figures, and taking and checking them."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Callable, Iterator, Optional

import bench_data as data
from harness import Server, Sidecar, wait_until
from harness.server import Deployment

TIMEOUT = 1800
POLL_SECONDS = 0.005
PING_SECONDS = 0.01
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
    times_keyferry: bool = True


def check_equal(expected: tuple[int, int], **copies: Deployment) -> None:
    """Each copy is named for who made it."""
    assert expected[0] > 0, "the source is empty"
    with ThreadPoolExecutor() as pool:
        for name, found in zip(copies, pool.map(data.fingerprint, copies.values())):
            assert (
                found == expected
            ), f"the {name} copy differs ({found[0]} keys; the source has {expected[0]})"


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
