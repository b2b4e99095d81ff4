"""Clients that record what was acknowledged to them, while the side that serves keeps changing."""

import itertools
import shlex
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, Sequence

from .client import Client, Command, ReplyError, Unreachable
from .cluster import Cluster
from .server import Deployment, Server
from .waiting import wait_until

TAGS = ["{a}", "{b}", "{c}"]  # In different thirds of the slots.
LOCK = "{a}lock"
PUSH_AND_COUNT = "redis.call('RPUSH', KEYS[1], ARGV[1]) return redis.call('INCR', KEYS[2])"
RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end return 1"
PAUSE_SECONDS = 0.004


def master_for(side: Deployment, key: str) -> Server:
    return side.owner(key) if isinstance(side, Cluster) else side.masters()[0]


class Session:
    """Like a client library, it looks for its address only when it has no connection."""

    def __init__(self, locate: Callable[[], Deployment], key: str) -> None:
        self._locate, self._key = locate, key
        self._client: Optional[Client] = None

    def client(self) -> Client:
        self._client = self._client or master_for(self._locate(), self._key).connect()
        return self._client

    def run(self, commands: Sequence[Command]) -> Any:
        """Gives the last reply, which may be a ReplyError. Raises if the outcome is unknown."""
        try:
            replies = self.client().pipeline(commands, check=False)
        except Unreachable:
            self.reset()
            raise
        if any(str(each).startswith(("MOVED", "READONLY", "UNBLOCKED")) for each in replies):
            self.reset()
        return replies[-1]

    def reset(self) -> None:
        self._client = None


class History:
    """The clients find the side that serves in a file, which `hook` writes. One never looks."""

    def __init__(self, sides: Sequence[Deployment], pointer: Path) -> None:
        self._sides, self._pointer = sides, pointer
        self._stop = threading.Event()
        self._serials = itertools.count()
        self._holders: set[str] = set()
        self._failures: list[BaseException] = []
        self.acknowledged: list[tuple[str, bytes]] = []  # The list, and what was pushed to it.
        self.refused: list[tuple[str, bytes]] = []
        self.taken: list[bytes] = []
        self.heard: list[bytes] = []
        self.locks = self.double_holds = self.straggler_writes = 0
        pointer.write_text("0")

    def hook(self, side: int) -> str:
        path = shlex.quote(str(self._pointer))
        return f"printf {side} > {path}.new && mv {path}.new {path}"

    def _serving(self) -> Deployment:
        return self._sides[int(self._pointer.read_text())]

    def _push(self, session: Session, key: str, commands: Callable[[bytes], list[Command]]) -> bool:
        value = str(next(self._serials)).encode()
        reply = session.run(commands(value))
        refused = isinstance(reply, ReplyError)
        (self.refused if refused else self.acknowledged).append((key, value))
        return not refused

    def _writer(self, kind: str, tag: str) -> Callable[[], object]:
        session, key, count = Session(self._serving, tag), tag + kind, f"{tag}{kind}:count"
        forms: dict[str, Callable[[bytes], list[Command]]] = {
            "scripted": lambda value: [["EVAL", PUSH_AND_COUNT, 2, key, count, value]],
            "transacted": lambda v: [["MULTI"], ["RPUSH", key, v], ["INCR", count], ["EXEC"]],
        }
        form = forms.get(kind, lambda value: [["RPUSH", key, value]])
        return lambda: self._push(session, key, form)

    def _straggler(self) -> Callable[[], object]:
        session, key = Session(lambda: self._sides[0], "{b}"), "{b}straggler"

        def write() -> None:
            self.straggler_writes += self._push(session, key, lambda v: [["RPUSH", key, v]])

        return write

    def _locker(self, name: str, locate: Callable[[], Deployment]) -> Callable[[], object]:
        session = Session(locate, LOCK)

        def take_turn() -> None:
            # Its own last turn may have been cut short, and left the lock taken.
            session.run([["EVAL", RELEASE, 1, LOCK, name]])
            if session.run([["SET", LOCK, name, "NX"]]) != b"OK":
                return
            self._holders.add(name)
            self._stop.wait(PAUSE_SECONDS)
            self.locks += 1
            self.double_holds += len(self._holders) > 1
            self._holders.remove(name)
            session.run([["EVAL", RELEASE, 1, LOCK, name]])

        return take_turn

    def _worker(self) -> Callable[[], object]:
        session = Session(self._serving, "{c}")

        def work() -> None:
            job = session.run([["BLMOVE", "{c}jobs", "{c}done", "LEFT", "RIGHT", 1]])
            if isinstance(job, bytes):
                self.taken.append(job)

        return work

    def _publisher(self) -> Callable[[], object]:
        session = Session(self._serving, "{a}")
        return lambda: session.run([["PUBLISH", "news", next(self._serials)]])

    def _subscriber(self) -> None:
        session = Session(self._serving, "{a}")
        session.run([["SUBSCRIBE", "news"]])
        while not self._stop.is_set():
            if session.client().has_reply(0.1):
                self.heard.append(session.client().read()[2])

    def _repeat(self, step: Callable[[], object]) -> None:
        try:
            while not self._stop.wait(PAUSE_SECONDS):
                # A cluster in a failover may name no owner for a slot.
                with suppress(*Unreachable, StopIteration):
                    step()
        except BaseException as error:
            self._failures.append(error)

    @contextmanager
    def running(self) -> Iterator[None]:
        steps = [self._writer(*each) for each in zip(["plain", "scripted", "transacted"], TAGS)]
        steps += [self._writer("jobs", "{c}"), self._worker(), self._worker(), self._straggler()]
        steps += [self._locker(name, self._serving) for name in ("first", "second")]
        steps += [self._locker("straggler", lambda: self._sides[0])]
        steps += [self._publisher(), self._subscriber]
        threads = [threading.Thread(target=self._repeat, args=[s], daemon=True) for s in steps]
        self._stop.clear()
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._stop.set()
            for thread in threads:
                thread.join()
        assert not self._failures, f"a client has failed: {self._failures[0]!r}"

    def wait_progress(self) -> None:
        """Until the writers, the workers and the subscriber have each got somewhere."""
        records: list[list[Any]] = [self.acknowledged, self.taken, self.heard]
        marks = [len(each) + 3 for each in records]
        wait_until(
            lambda: self._failures or all(len(r) > mark for r, mark in zip(records, marks)),
            "the clients to go on",
        )

    def check(self, side: Deployment) -> None:
        """With the clients stopped."""

        def read(*words: Any) -> Any:
            return master_for(side, words[1]).call(*words)

        lists = {key: Counter(read("LRANGE", key, 0, -1)) for key in dict(self.acknowledged)}
        lists["{c}jobs"] += Counter(read("LRANGE", "{c}done", 0, -1))
        lost = [each for each in self.acknowledged if each[1] not in lists[each[0]]]
        assert not lost, f"{len(lost)} acknowledged writes are lost, such as {lost[:5]}"
        ghosts = [each for each in self.refused if each[1] in lists.get(each[0], ())]
        assert not ghosts, f"{len(ghosts)} refused writes took effect, such as {ghosts[:5]}"
        for name, values in {
            **lists,
            "jobs taken": Counter(self.taken),
            "messages": Counter(self.heard),
        }.items():
            doubled = [value for value, count in values.items() if count > 1]
            assert not doubled, f"{name}: {len(doubled)} are doubled, such as {doubled[:5]}"
        for key in ("{b}scripted", "{c}transacted"):
            assert int(read("GET", f"{key}:count")) == len(lists[key]), f"{key} is torn"
        assert (
            self.locks and not self.double_holds
        ), f"the lock had two holders {self.double_holds} times"
