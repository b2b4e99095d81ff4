"""Clients of gateways that must notice nothing: any error, reconnect, gap or repeat fails them."""

import itertools
import threading
import time
from contextlib import contextmanager
from typing import Any, Callable, Iterator, Optional, Sequence

from .bare_client import BareClient, Refusal
from .client import Command
from .history import PUSH_AND_COUNT, master_for
from .server import Deployment
from .waiting import wait_until

PAUSE_SECONDS = 0.003
LAST = b"last"
# Between 3 shards and 4, the tags {d} and {q} change their port at a gateway, and {a} does not.


class Follower:
    """Follows MOVED, as a cluster client does, and keeps every connection that it has made."""

    def __init__(self, port: int) -> None:
        self._clients = {port: BareClient(port)}
        self.client = self._clients[port]
        self.longest_wait = 0.0

    def run(self, *commands: Command) -> Any:
        began = time.monotonic()
        while True:
            replies = self.client.pipeline(commands)
            if not (refusals := [each for each in replies if isinstance(each, Refusal)]):
                self.longest_wait = max(self.longest_wait, time.monotonic() - began)
                return replies[-1]
            assert refusals[0].code == "MOVED", f"{commands[0][0]}: {refusals[0].text}"
            port = int(refusals[0].text.rsplit(":", 1)[1])
            if port not in self._clients:
                self._clients[port] = BareClient(port)
            self.client = self._clients[port]


class StrictTraffic:
    """Those who write use the first of `ports`, and those who listen the last."""

    def __init__(self, ports: Sequence[int], sharded: bool = False) -> None:
        self._ports = ports
        self._kinds = ["SUBSCRIBE", "PSUBSCRIBE", *(["SSUBSCRIBE"] if sharded else [])]
        self._stop = threading.Event()
        self._failures: list[BaseException] = []
        self._writers: list[Follower] = []
        self.sent: dict[str, list[bytes]] = {}
        self.received: dict[str, list[bytes]] = {}

    @property
    def longest_wait(self) -> float:
        return max(each.longest_wait for each in self._writers)

    def forget_waits(self) -> None:
        for each in self._writers:
            each.longest_wait = 0

    def _writer(self, name: str, form: Callable[[bytes], list[Command]]) -> Callable[[], None]:
        follower, sent = Follower(self._ports[0]), self.sent.setdefault(name, [])
        self._writers.append(follower)

        def write() -> None:
            for number in itertools.count():
                value = LAST if self._stop.wait(PAUSE_SECONDS) else b"%d" % number
                follower.run(*form(value))
                sent.append(value)
                if value == LAST:
                    return

        return write

    def _reader(self, name: str, take: Callable[[], bytes]) -> Callable[[], None]:
        received = self.received.setdefault(name, [])

        def read() -> None:
            while received[-1:] != [LAST]:
                received.append(take())

        return read

    def _subscriber(self, kind: str) -> Callable[[], None]:
        follower = Follower(self._ports[-1])
        follower.run(["EXISTS", "{d}"])  # In a cluster, the publisher is then on another node.
        follower.run([kind, f"{{d}}{kind}"])
        return self._reader(kind, lambda: bytes(follower.client.read()[-1]))

    def _tail(self) -> Callable[[], None]:
        follower, last = Follower(self._ports[-1]), [b"0"]

        def take() -> bytes:
            reply = follower.run(["XREAD", "COUNT", 1, "BLOCK", 0, "STREAMS", "{d}log", last[0]])
            last[0], fields = reply[0][1][0]
            return bytes(fields[1])

        return self._reader("stream", take)

    def _work(self) -> list[Callable[[], None]]:
        loader, worker = Follower(self._ports[0]), Follower(self._ports[-1])
        sha = loader.run(["EXISTS", "{q}"], ["SCRIPT", "LOAD", PUSH_AND_COUNT])
        forms: dict[str, Callable[[bytes], list[Command]]] = {
            "{a}plain": lambda v: [["RPUSH", "{a}plain", v]],
            "{q}scripted": lambda v: [["EVALSHA", sha, 2, "{q}scripted", "{q}count", v]],
            "{d}transacted": lambda v: [["MULTI"], ["RPUSH", "{d}transacted", v], ["EXEC"]],
            "jobs": lambda v: [["RPUSH", "{q}jobs", v]],
            "stream": lambda v: [["XADD", "{d}log", "*", "v", v]],
        }

        def publishing(kind: str) -> Callable[[bytes], list[Command]]:
            command = "SPUBLISH" if kind == "SSUBSCRIBE" else "PUBLISH"
            return lambda value: [[command, f"{{d}}{kind}", value]]

        forms.update({kind: publishing(kind) for kind in self._kinds})
        return [
            self._reader("jobs", lambda: bytes(worker.run(["BLPOP", "{q}jobs", 0])[1])),
            self._tail(),
            *map(self._subscriber, self._kinds),
            *itertools.starmap(self._writer, forms.items()),
        ]

    def _guard(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as error:
            self._failures.append(error)

    def _wait(self, condition: Callable[[], object], what: str) -> None:
        wait_until(lambda: self._failures or condition(), what, interval=0.005)
        assert not self._failures, f"a client has noticed: {self._failures[0]!r}"

    @contextmanager
    def running(self) -> Iterator[None]:
        threads = [
            threading.Thread(target=self._guard, args=[w], daemon=True) for w in self._work()
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._stop.set()
        self._wait(lambda: not any(each.is_alive() for each in threads), "the last messages")

    def wait_progress(self) -> None:
        records = [*self.sent.values(), *self.received.values()]
        marks = [len(each) + 3 for each in records]
        self._wait(lambda: all(len(r) > m for r, m in zip(records, marks)), "the clients to go on")

    def check(self, side: Deployment) -> int:
        """With the clients stopped. Gives how many values were compared."""
        for name, sent in self.sent.items():
            found: Optional[list[bytes]] = self.received.get(name)
            if found is None:
                found = master_for(side, name).call("LRANGE", name, 0, -1)
            lost, doubled = set(sent) - set(found), len(found) - len(set(found))
            assert not lost and not doubled, f"{name}: {len(lost)} lost, {doubled} doubled"
            assert found == sent, f"{name} is out of order"
        return sum(map(len, self.sent.values()))
