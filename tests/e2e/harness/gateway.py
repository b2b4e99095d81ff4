"""A running `keyferry gateway`, and a migration that is switched to and fro behind it."""

from pathlib import Path
from typing import Any, Optional

from .bare_client import BareClient, Refusal
from .lab import Lab
from .ports import HOST
from .process import Process
from .server import Deployment
from .sidecar import Result, Sidecar, Status, command_line
from .waiting import wait_until

# Above the ports of the harness, and below those that Linux hands out.
NODE_PORTS = range(31008, 32736, 24)
# A tenth of this is how long a switch waits for one client, and a busy machine needs more.
TIMEOUT = ["--timeout", "100s"]


class Gateway(Process):
    def __init__(self, lab: Lab, *flags: Any) -> None:
        super().__init__("gateway", lab.path("gateway").with_suffix(".log"))
        self._lab = lab
        self.port = lab.port()
        self.address = f"{HOST}:{self.port}"
        first = NODE_PORTS[self.port % len(NODE_PORTS)]
        self.node_ports = range(first, first + NODE_PORTS.step)
        ports = f"{first}-{self.node_ports[-1]}"
        self.arguments = ["gateway", "--listen", self.port, "--node-ports", ports, *flags]
        lab.own(self)

    def start(self, wait: bool = True) -> "Gateway":
        before = self.log().count(" serving ")
        self._spawn(command_line(self.arguments))

        def serves() -> bool:
            assert self.running, self.log()
            lines = self.log().split(" serving ")[before + 1 :]
            return any(not line.startswith("nobody") for line in lines)

        if wait:
            wait_until(serves, "the gateway to serve")
        return self

    def connect(self, *greeting: list[Any], port: Optional[int] = None) -> BareClient:
        client = self._lab.own(BareClient(port or self.port))
        refusals = [each for each in client.pipeline(greeting) if isinstance(each, Refusal)]
        assert not refusals, refusals
        return client


class Move:
    """Two sides, the migration between them, and its gateways."""

    def __init__(self, lab: Lab, source: Deployment, target: Deployment, *flags: Any) -> None:
        self._lab = lab
        self.sides = [source, target]
        self.sidecar: Sidecar = lab.synced(source, target, *flags)
        self.switches = 0
        self.flags: list[Any] = list(TIMEOUT)

    @property
    def serving(self) -> Any:
        return self.sides[self.switches % 2]

    @property
    def idle(self) -> Any:
        return self.sides[1 - self.switches % 2]

    @property
    def dir(self) -> Path:
        return self.sidecar.dir

    def gateway(self, *flags: Any) -> Gateway:
        return Gateway(self._lab, "--dir", self.dir, *flags).start()

    def command(self) -> list[Any]:
        return ["switch", "--yes", *(["--back"] if self.switches % 2 else []), *self.flags]

    def attempt(self, *flags: Any) -> Result:
        result = self.sidecar.run(*self.command(), *flags)
        self.switches += result.code == 0 and "--dry-run" not in flags
        return result

    def switch(self, *flags: Any) -> Status:
        return dict(self.attempt("--json", *flags).expect(0).json)

    def wait_blocked(self, count: int) -> None:
        def blocked() -> int:
            return sum(each.info("clients")["blocked_clients"] for each in self.serving.masters())

        wait_until(lambda: blocked() == count, f"{count} blocked clients")
