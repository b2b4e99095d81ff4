"""Starts everything that one test needs, in one temporary folder, and ends it afterwards."""

import itertools
import os
import resource
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Mapping, Optional, Protocol, TypeVar

from . import sidecar
from .cluster import Cluster
from .ports import HOST, Port
from .process import Process, skewed_clock
from .recorded import RecordedSource
from .relay import Relay
from .sentinel import Sentinel, SentinelGroup
from .server import Server, Version, require, version_of
from .sidecar import Result, Sidecar

NODE_TIMEOUT_MS = 5000
SENTINEL_DOWN_AFTER_MS = 1500


class Closable(Protocol):
    def close(self) -> None:
        ...


Owned = TypeVar("Owned", bound=Closable)


def server_binary(side: str) -> str:
    """For "source" or "target"; any other side gets the default."""
    default = os.environ.get("KEYFERRY_SERVER") or "redis-server"
    return os.environ.get(f"KEYFERRY_{side.upper()}_SERVER") or default


class Lab:
    def __init__(self) -> None:
        # A login shell's 1,024 files are too few for hundreds of servers.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self.dir = Path(tempfile.mkdtemp(prefix="keyferry-"))
        self._numbers = itertools.count()
        self._processes: list[Process] = []
        self._cleanup = ExitStack()
        if not os.environ.get("KEYFERRY_KEEP"):
            self._cleanup.callback(shutil.rmtree, self.dir, ignore_errors=True)

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def own(self, thing: Owned) -> Owned:
        """Closes `thing` when the test ends."""
        self._cleanup.callback(thing.close)
        if isinstance(thing, Process):
            self._processes.append(thing)
        return thing

    def path(self, name: str) -> Path:
        """A path that nothing uses yet."""
        return self.dir / f"{name}-{next(self._numbers)}"

    def port(self) -> int:
        """A free port, for --listen or --http."""
        return self.own(Port()).number

    def worth_showing(self) -> list[Process]:
        """The processes whose logs may explain a failure."""
        servers = [each for each in self._processes if isinstance(each, Server)]
        others = [each for each in self._processes if not isinstance(each, Server)]
        return [*(each for each in servers if each.exit_code not in (None, 0, -9)), *others]

    def version(self, side: str) -> Version:
        return version_of(server_binary(side))

    def needs(self, side: str, *version: int) -> None:
        """Skips the test if that side's server is older; call it before using newer settings."""
        require(self.version(side), version)

    def server(
        self, side: str = "server", start: bool = True, clock_skew: float = 0, **settings: Any
    ) -> Server:
        """Settings are keywords, such as repl_backlog_size="1mb"."""
        env = skewed_clock(clock_skew) if clock_skew else None
        server = self.own(Server(server_binary(side), self.path(side), settings, env))
        if start:
            server.start()
        return server

    def source(self, **settings: Any) -> Server:
        return self.server("source", **settings)

    def sync_only_source(self, **settings: Any) -> Server:
        """A source that knows SYNC and not PSYNC."""
        if self.version("source") >= (2, 8):
            settings["rename_command"] = 'PSYNC ""'
        return self.source(**settings)

    def target(self, **settings: Any) -> Server:
        return self.server("target", **settings)

    def replica(self, master: Server, **settings: Any) -> Server:
        """A replica of the same version that has finished its first sync."""
        if master.password:
            settings = {"masterauth": master.password, "requirepass": master.password, **settings}
        settings = {"slaveof": f"{HOST} {master.port}", **settings}
        replica = self.own(Server(master.binary, self.path("replica"), settings))
        replica.start()
        replica.wait_linked()
        return replica

    def sentinel_group(
        self, side: str, replicas: int = 1, sentinels: int = 1, name: str = "main", **settings: Any
    ) -> SentinelGroup:
        master = self.server(side, **settings)
        others = [self.replica(master, **settings) for _ in range(replicas)]
        return self.watch([master, *others], sentinels, name)

    def watch(self, servers: list[Server], sentinels: int = 1, name: str = "main") -> SentinelGroup:
        """Starts Sentinels for a master, given first, and its replicas.

        A Sentinel looks for replicas when it starts, and after that only every ten seconds.
        """
        master = servers[0]
        master.needs(2, 8)
        lines = [
            f"monitor {name} {HOST} {master.port} {sentinels // 2 + 1}",
            f"down-after-milliseconds {name} {SENTINEL_DOWN_AFTER_MS}",
            f"failover-timeout {name} 10000",
        ]
        watchers = [
            self.own(Sentinel(master.binary, self.path("sentinel"), {"sentinel": lines}))
            for _ in range(sentinels)
        ]
        for watcher in watchers:
            watcher.start()
        group = SentinelGroup(name, servers, watchers)
        group.wait_formed()
        return group

    def cluster(
        self, side: str, shards: int = 3, replicas: int = 0, form: bool = True, **settings: Any
    ) -> Cluster:
        """A new node serves only after two seconds. To overlap two waits, call `form` later."""
        self.needs(side, 3, 2)
        settings = {"cluster_enabled": "yes", "cluster_node_timeout": NODE_TIMEOUT_MS, **settings}
        if self.version(side) >= (6, 2):
            settings.setdefault("cluster_allow_replica_migration", "no")
        cluster = Cluster(lambda: self.server(side, **settings), shards, replicas)
        if form:
            cluster.form()
        return cluster

    def relay(self, to: Any, delay: float = 0, rate: Optional[int] = None) -> Relay:
        """`to` is a port, or anything that has one."""
        return self.own(Relay(getattr(to, "port", to), delay, rate))

    def recorded_source(self, name: str, late: float = 0) -> RecordedSource:
        return self.own(RecordedSource(name, late))

    def run(self, *arguments: Any, **options: Any) -> Result:
        """Runs keyferry to its end. Options: stdin, env, timeout."""
        return sidecar.run(arguments, self.dir, **options)

    def start(
        self,
        *arguments: Any,
        dir: Optional[Path] = None,
        env: Optional[Mapping[str, str]] = None,
        clock_skew: float = 0,
    ) -> Sidecar:
        """Starts keyferry in the background, on a new data folder unless `dir` names one."""
        env = {**(skewed_clock(clock_skew) if clock_skew else {}), **(env or {})}
        log = self.path("keyferry").with_suffix(".log")
        process = self.own(Sidecar(arguments, dir or self.path("data"), log, env))
        process.start()
        return process

    def migrate(self, source: Any, target: Any, *flags: Any, **options: Any) -> Sidecar:
        return self.start("migrate", source, target, *flags, **options)

    def synced(self, source: Any, target: Any, *flags: Any, **options: Any) -> Sidecar:
        """A migration that has reached in-sync."""
        migration = self.migrate(source, target, *flags, **options)
        migration.wait_in_sync()
        return migration

    def proxy(self, source: Any, *flags: Any, **options: Any) -> Sidecar:
        return self.start("proxy", source, *flags, **options)
