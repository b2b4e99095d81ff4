"""What real client libraries see of many switches behind a gateway.

The programs are those of bench_clients.py, and all run at once.
"""

import sys
from collections import Counter
from pathlib import Path
from typing import Any, Iterator

from bench_clients import CLIENTS, lines_of
from bench_loads import Application
from harness import Lab, wait_until
from harness.gateway import Gateway
from harness.gateway_switches import FAULTS, GatewaySwitches

COLUMNS = ["sides", "client", "jobs", "lost", "doubled", "messages", "lost", "doubled"]
COLUMNS += ["connections closed", "errors"]
SWITCHES = 100
STEPS_BETWEEN = 5
# The sides, and whether the migration or another gateway is killed in mid-switch.
CASES = [
    ("server", False),
    ("cluster", False),
    ("managed", False),
    ("server", True),
    ("managed", True),
]
WITHOUT_CLUSTER_MODE = {"Sidekiq"}
ESTABLISHED = "01"


class Program(Application):
    def __init__(self, lab: Lab, library: str, gateway: Gateway, cluster: bool) -> None:
        # Between 3 shards and 4, that tag changes its port at the gateway.
        self.library, self.prefix = library, f"{{q}}{library.split()[0]}:"
        self._ports = {gateway.port, *gateway.node_ports}
        mode = {"CLUSTER": "1"} if cluster else {}
        super().__init__(
            lab, CLIENTS[library](gateway.port), gateway.port, PREFIX=self.prefix, **mode
        )

    def numbers(self, word: str) -> list[int]:
        return [int(each) for each in lines_of(self, word)]

    def connections(self) -> set[str]:
        """To the gateway, of the program and its children, by their inodes."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        own = {
            str(fd.readlink())
            for p in [self.pid, *children]
            for fd in Path(f"/proc/{p}/fd").iterdir()
            if fd.is_symlink()
        }
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        open_to_it = (r for r in rows if r[3] == ESTABLISHED and int(r[2][-4:], 16) in self._ports)
        return {row[9] for row in open_to_it if f"socket:[{row[9]}]" in own}

    def row(self, side: Any, connections_before: set[str]) -> list[str]:
        closed = len(connections_before - self.connections())
        acknowledged = set(self.numbers("ok"))

        def done() -> Counter[int]:
            return Counter(map(int, side.call("LRANGE", f"{self.prefix}done", 0, -1)))

        # What was lost never comes, so the wait is for what was sent later.
        later = max(acknowledged) + 10 * STEPS_BETWEEN
        wait_until(lambda: min(max(done()), max(self.numbers("heard"))) > later, "the last jobs")
        errors = Counter(lines_of(self, "error"))
        self.kill()
        heard = Counter(self.numbers("heard"))
        published = {each for each in acknowledged if each >= min(heard)}
        cells = [self.library]
        for sent, found in ((acknowledged, done()), (published, heard)):
            doubled = sum(count > 1 for count in found.values())
            cells += map(str, [len(sent), len(sent - set(found)), doubled])
        told = "; ".join(f"{count} x {text}" for text, count in sorted(errors.items()))
        return [*cells, f"{closed} of {len(connections_before)}", told or "none"]


def measure_case(lab: Lab, kind: str, kills: bool, count: int) -> Iterator[list[str]]:
    # phpredis 5.3 crashes when a master without a replica redirects it to a new node.
    switches, cluster = GatewaySwitches(lab, kind, seed=1, replicas=1), kind == "cluster"
    libraries = [name for name in CLIENTS if not (cluster and name in WITHOUT_CLUSTER_MODE)]
    programs = [lab.own(Program(lab, name, switches.gateways[0], cluster)) for name in libraries]

    def go_on(steps: int) -> None:
        for each in programs:
            goal = each.log().count("heard") + steps
            wait_until(lambda: each.log().count("heard") >= goal, f"{each.library} to go on", 60)

    go_on(50 * STEPS_BETWEEN)
    before = [each.connections() for each in programs]
    for number in range(count):
        switches.switch(FAULTS[number % len(FAULTS)] if kills else None)
        go_on(STEPS_BETWEEN)
    for program, connections in zip(programs, before):
        yield [
            kind + (", kills" if kills else ""),
            *program.row(switches.move.serving, connections),
        ]


def measure(scale: float, _rounds: int) -> list[list[str]]:
    rows = []
    for kind, kills in CASES:
        with Lab() as lab:
            for row in measure_case(lab, kind, kills, max(2, round(SWITCHES * scale))):
                print(*row, sep="  ", file=sys.stderr)
                rows.append(row)
    return rows
