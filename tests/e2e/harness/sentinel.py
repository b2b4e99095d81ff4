"""A master, its replicas and the Sentinels that watch them."""

from typing import Any

from .client import ReplyError, pairs
from .ports import HOST
from .server import Server
from .waiting import wait_until


class Sentinel(Server):
    def _command_line(self) -> list[str]:
        config = self.dir / "sentinel.conf"
        if not config.exists():  # A Sentinel keeps its state there.
            lines = [f"bind {HOST}", f"port {self.port}", f"dir {self.dir}"]
            lines += [f"sentinel {line}" for line in self.settings["sentinel"]]
            config.write_text("\n".join(lines) + "\n")
        return [self.binary, str(config), "--sentinel"]


class SentinelGroup:
    clustered = False

    def __init__(self, name: str, servers: list[Server], sentinels: list[Sentinel]) -> None:
        self.name = name
        self.servers = servers
        self.sentinels = sentinels
        self.version = servers[0].version

    @property
    def address(self) -> str:
        hosts = ",".join(sentinel.host_port for sentinel in self.sentinels)
        return f"redis+sentinel://{hosts}/{self.name}"

    def _ask(self, subcommand: str) -> Any:
        sentinel = next(each for each in self.sentinels if each.running)
        return sentinel.call("SENTINEL", subcommand, self.name)

    @property
    def master(self) -> Server:
        port = int(self._ask("get-master-addr-by-name")[1])
        found = [server for server in self.servers if server.port == port]
        assert found, f"Sentinel promoted a stranger, on port {port}"
        return found[0]

    def masters(self) -> list[Server]:
        return [self.master]

    def call(self, *words: Any, db: int = 0) -> Any:
        return self.master.call(*words, db=db)

    def set_down_after(self, milliseconds: int = 5000) -> "SentinelGroup":
        """The default is the least that `switch` accepts."""
        for sentinel in self.sentinels:
            sentinel.call("SENTINEL", "SET", self.name, "down-after-milliseconds", milliseconds)
        return self

    def known(self, kind: str) -> list[dict[bytes, bytes]]:
        """The "slaves" or the other "sentinels" that Sentinel has learnt of."""
        return [pairs(each) for each in self._ask(kind)]

    def wait_formed(self) -> None:
        def formed() -> bool:
            linked = [each for each in self.known("slaves") if each[b"master-link-status"] == b"ok"]
            others = self.known("sentinels")
            return len(linked) >= len(self.servers) - 1 and len(others) >= len(self.sentinels) - 1

        wait_until(formed, "Sentinel to find every server")

    def failover(self, crash: bool = False) -> Server:
        """Returns the new master. With `crash` the old one is killed.

        Otherwise it is made a replica at once, which Sentinel alone would do some seconds later.
        """
        old = self.master
        for server in self.servers:
            if server.running:
                server.wait_streaming(old)
        if crash:
            old.kill()
        else:
            wait_until(self.start_failover, "Sentinel to start a failover")
        wait_until(lambda: self.master is not old, "Sentinel to name a new master")
        for server in self.servers:
            server.drop_clients()  # Sentinel has closed the new master's.
        if not crash:
            old.follow(self.master.port, wait=False)
        return self.master

    def start_failover(self) -> bool:
        try:
            return bool(self._ask("failover"))
        except ReplyError:  # No replica is fit yet, or the last failover has not ended.
            return False
