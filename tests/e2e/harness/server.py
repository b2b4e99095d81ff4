"""One real Redis or Valkey server."""

import functools
import re
import subprocess
import threading
from pathlib import Path
from typing import Any, Iterable, Mapping, Optional, Protocol

import redis

from .client import Client, Command, Unreachable
from .ports import HOST, Port
from .process import Process
from .waiting import PATIENCE, wait_until

Version = tuple[int, ...]

# What a test server gets, each from the version that knows it.
DEFAULTS: list[tuple[Version, str, str]] = [
    ((2, 6), "save", '""'),
    ((2, 8), "repl-backlog-size", "16mb"),
    ((2, 8, 18), "repl-diskless-sync-delay", "0"),
    ((7, 0), "enable-debug-command", "yes"),
    ((7, 0), "shutdown-timeout", "0"),
]


class Unsupported(Exception):
    """The chosen server version lacks what a test needs. The test is reported as skipped."""


class Deployment(Protocol):
    """What a Server, a SentinelGroup and a Cluster have in common."""

    version: Version
    clustered: bool

    @property
    def address(self) -> str:
        ...

    def masters(self) -> list["Server"]:
        ...


@functools.cache
def release_of(binary: str) -> tuple[str, Version]:
    """The flavour, "Redis" or "Valkey", and its own version."""
    banner = subprocess.check_output([binary, "--version"], text=True)
    found = re.search(r"v=(\d+)\.(\d+)\.(\d+)", banner)
    assert found, f"{binary} is not a Redis or Valkey server: {banner}"
    return "Redis" if banner.startswith("Redis") else "Valkey", tuple(map(int, found.groups()))


def version_of(binary: str) -> Version:
    """The Redis version that the program behaves as."""
    flavour, version = release_of(binary)
    if flavour == "Redis":
        return version
    return (7, 4, 0) if version >= (9, 0) else (7, 2, 4)


def require(version: Version, needed: Version) -> None:
    if version < needed:
        raise Unsupported(f"needs Redis {'.'.join(map(str, needed))} or later")


def _info_value(text: str) -> Any:
    if "=" in text:
        fields = (field.partition("=") for field in text.split(","))
        return {name: _info_value(value) for name, _, value in fields}
    return int(text) if re.fullmatch(r"-?\d{1,19}", text) else text


def parse_info(text: bytes) -> dict[str, Any]:
    lines = (line.partition(":") for line in text.decode(errors="replace").splitlines())
    return {name: _info_value(value) for name, colon, value in lines if colon}


class Server(Process):
    """Settings are keywords, with _ for -. A list repeats the directive."""

    clustered = False

    def __init__(
        self,
        binary: str,
        folder: Path,
        settings: Mapping[str, Any],
        env: Optional[Mapping[str, str]] = None,
    ) -> None:
        folder.mkdir()
        self._port = Port()
        self.port = self._port.number
        super().__init__(f"{folder.name} (port {self.port})", folder / "server.log", env)
        self.binary = binary
        self.dir = folder
        self.flavour = release_of(binary)[0]
        self.version = version_of(binary)
        self.settings = {name.replace("_", "-"): value for name, value in settings.items()}
        self.password: Optional[str] = self.settings.get("requirepass")
        self._clients: dict[tuple[int, int], Client] = {}

    @property
    def host_port(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def address(self) -> str:
        """As keyferry takes it, with the password if there is one."""
        return f"redis://:{self.password}@{self.host_port}" if self.password else self.host_port

    def masters(self) -> list["Server"]:
        return [self]

    def needs(self, *version: int) -> None:
        """Skips the test on an older server."""
        require(self.version, version)

    def knows(self, command: str) -> bool:
        """For what a version alone does not tell, such as "msetex" or "cluster|migration"."""
        return self.version >= (7, 0) and self.call("COMMAND", "INFO", command)[0] is not None

    def needs_command(self, command: str) -> None:
        if not self.knows(command):
            raise Unsupported(f"needs a server with {command.upper()}")

    def start(self, wait: bool = True, **settings: Any) -> None:
        """Starts on the same port and folder as before, with any settings changed."""
        self.settings.update({name.replace("_", "-"): value for name, value in settings.items()})
        self.drop_clients()
        self._spawn(self._command_line())
        if wait:
            self.wait_ready()

    def _command_line(self) -> list[str]:
        chosen: dict[str, Any] = {"bind": HOST, "port": self.port, "dir": self.dir}
        chosen.update({name: value for since, name, value in DEFAULTS if self.version >= since})
        chosen.update(self.settings)
        with (self.dir / "server.conf").open("w") as file:
            for name, value in chosen.items():
                for each in value if isinstance(value, list) else [value]:
                    print(name, each, file=file)
        return [self.binary, str(self.dir / "server.conf")]

    def start_loading(self, seconds_per_key: float) -> None:
        """Starts on the saved data, and returns while the server still answers -LOADING."""
        self.needs(7, 0)
        delay = int(seconds_per_key * 1e6)
        self.start(False, key_load_delay=delay, loading_process_events_interval_bytes=1024)
        wait_until(self._is_loading, f"{self.name} to start loading", interval=0.005)

    def _is_loading(self) -> Optional[bool]:
        """None while the server does not answer."""
        assert self.running, f"{self.name} did not start:\n{self.log()}"
        try:
            return bool(self.info().get("loading"))
        except Unreachable:
            return None

    def wait_ready(self) -> None:
        wait_until(lambda: self._is_loading() is False, f"{self.name} to start", interval=0.005)

    def restart(self, **settings: Any) -> None:
        """Crashes and comes back with what it last saved."""
        self.kill()
        self.start(**settings)

    def connect(self, db: int = 0, timeout: float = PATIENCE) -> Client:
        """A connection of the caller's own."""
        return Client(self.port, db, self.password, timeout)

    def client(self, db: int = 0, **options: Any) -> redis.Redis:
        """A redis-py client, for those who prefer its methods to `call`."""
        options = {"password": self.password, "socket_timeout": PATIENCE, **options}
        return redis.Redis(HOST, self.port, db, **options)

    def _shared(self, db: int) -> Client:
        name = (threading.get_ident(), db)
        clients = self._clients  # Another thread may drop them.
        if name not in clients:
            clients[name] = self.connect(db)
        clients[name].forget_if_closed()
        return clients[name]

    def drop_clients(self) -> None:
        """Makes the next `call` connect afresh."""
        self._clients = {}

    def call(self, *words: Any, db: int = 0) -> Any:
        return self._shared(db).call(*words)

    def pipeline(self, commands: Iterable[Command], db: int = 0, check: bool = True) -> list[Any]:
        return self._shared(db).pipeline(commands, check)

    def write(self, *lines: str, db: int = 0) -> None:
        """Runs commands whose words are parted by spaces, such as "SET k v"."""
        self.pipeline((line.split() for line in lines), db)

    def transaction(self, *commands: Command, db: int = 0) -> Any:
        return self._shared(db).transaction(*commands)

    def info(self, *section: str) -> dict[str, Any]:
        return parse_info(self.call("INFO", *section))

    def configure(self, **settings: Any) -> None:
        for name, value in settings.items():
            self.call("CONFIG", "SET", name.replace("_", "-"), value)

    def now_ms(self) -> int:
        seconds, micros = self.call("TIME")
        return int(seconds) * 1000 + int(micros) // 1000

    def wait_past(self, time_ms: int) -> None:
        """Waits until this server's clock has passed a deadline."""
        wait_until(lambda: self.now_ms() > time_ms, f"the clock of {self.name}")

    def offset(self) -> int:
        return int(self.info("replication")["master_repl_offset"])

    def full_syncs(self) -> int:
        """How many snapshots this server has been asked for."""
        self.needs(2, 8)
        return int(self.info("stats")["sync_full"])

    def replicas(self) -> list[dict[str, Any]]:
        """The slaveN lines of INFO."""
        info = self.info("replication")
        return [info[name] for name in info if re.fullmatch(r"slave\d+", name)]

    def key_counts(self) -> dict[int, int]:
        """DBSIZE of each database that holds keys."""
        return {int(name[2:]): db["keys"] for name, db in self.info("keyspace").items()}

    def keys(self, db: int = 0) -> list[bytes]:
        return sorted(self.call("KEYS", "*", db=db))

    def libraries(self) -> dict[bytes, bytes]:
        """The code of each function library."""
        if self.version < (7, 0):
            return {}
        return {each[1]: each[-1] for each in self.call("FUNCTION", "LIST", "WITHCODE")}

    def populate(self, count: int, prefix: str = "key", size: int = 64, db: int = 0) -> None:
        """Makes strings named PREFIX:N, quickly. They need not enter the replication stream."""
        if self.version >= (4, 0):
            self.call("DEBUG", "POPULATE", count, prefix, size, db=db)
        else:
            values = (f"value:{n}".ljust(size, "\0")[:size] for n in range(count))
            self.pipeline((["SET", f"{prefix}:{n}", value] for n, value in enumerate(values)), db)

    def follow(self, port: int, wait: bool = True) -> None:
        """Becomes a replica of whatever listens on `port`."""
        self.call("SLAVEOF", HOST, port)
        if wait:
            self.wait_linked()

    def wait_linked(self) -> None:
        wait_until(
            lambda: self.info("replication").get("master_link_status") == "up",
            f"{self.name} to sync with its master",
        )

    def wait_caught_up(self, master: "Server") -> None:
        """Waits until this replica has everything that `master` has written so far."""
        master.needs(2, 8)
        offset = master.offset()
        self.wait_linked()
        wait_until(
            lambda: int(self.info("replication")["slave_repl_offset"]) >= offset,
            f"{self.name} to reach offset {offset}",
        )

    def wait_streaming(self, master: "Server") -> None:
        """Waits until this replica has at least half of the keys of `master`.

        After a diskless sync the stream may take a second to start. A replica that is promoted
        before then has lost nearly all, and keyferry rightly takes that for a reset.
        """
        wait_until(
            lambda: 2 * sum(self.key_counts().values()) >= sum(master.key_counts().values()),
            f"{self.name} to get the keys",
        )

    def promote(self) -> None:
        self.call("SLAVEOF", "NO", "ONE")

    def close(self) -> None:
        super().close()
        self.drop_clients()
        self._port.close()
