"""Switching to and fro behind two gateways, while the migration or a third gateway is killed."""

import random
import subprocess
import time
from collections import Counter
from typing import Any, Callable, Optional

from .compare import assert_same
from .gateway import Move
from .lab import Lab
from .server import Deployment
from .sidecar import command_line
from .strict_traffic import StrictTraffic
from .waiting import PATIENCE, wait_until

# What `switch` says at each of its steps.
STEPS = ["holding", "parking", "releasing", "recording", "moving"]
# Who is killed, and when. The gateway is one without clients.
FAULTS = [*(("migration", s) for s in STEPS), None, *(("gateway", s) for s in STEPS[:3])]
FORBIDDEN = ['ACL ""', 'CONFIG ""', 'CLIENT ""']
KINDS = ["server", "cluster", "sentinel", "managed"]
LONGEST_DELAY_SECONDS = 0.004


def make_sides(lab: Lab, kind: str, replicas: int = 0) -> list[Deployment]:
    """A managed service forbids ACL, CONFIG and CLIENT."""
    if kind == "cluster":
        target = lab.cluster("target", shards=4, replicas=replicas, form=False)
        source = lab.cluster("source", shards=3, replicas=replicas)
        target.form()
        return [source, target]
    if kind == "sentinel":
        return [lab.sentinel_group(side).set_down_after() for side in ("source", "target")]
    return [
        lab.source(rename_command=FORBIDDEN) if kind == "managed" else lab.source(),
        lab.target(),
    ]


def list_replicas(move: Move) -> None:
    """CLUSTER SLOTS leaves a replica out until it has been sent something."""
    for number in range(30):
        move.serving.call("SET", f"key:{number}", 0)
    for node in move.serving.nodes + move.idle.nodes:
        wait_until(lambda: all(len(each) > 3 for each in node.call("CLUSTER", "SLOTS")), "replicas")


def make_move(lab: Lab, kind: str, replicas: int = 0) -> Move:
    move = Move(lab, *make_sides(lab, kind, replicas))
    if kind == "cluster" and replicas:
        list_replicas(move)
    if kind == "managed":
        move.flags += ["--fence", "none"]
    return move


class GatewaySwitches:
    def __init__(self, lab: Lab, kind: str, seed: int, replicas: int = 0) -> None:
        self._random = random.Random(seed)
        self.move = make_move(lab, kind, replicas)
        self.gateways = [self.move.gateway("--max-hold", PATIENCE) for _ in range(3)]
        self._sharded = min(lab.version("source"), lab.version("target")) >= (7, 0)
        self.happened: Counter[str] = Counter()

    def run(self, count: int, on_switch: Callable[[int], None] = lambda _: None) -> int:
        """Gives how many values were compared."""
        traffic = StrictTraffic([each.port for each in self.gateways[:2]], self._sharded)
        with traffic.running():
            for number in range(count):
                traffic.wait_progress()
                self.switch(FAULTS[number % len(FAULTS)])
                on_switch(number + 1)
            traffic.wait_progress()
        compared = traffic.check(self.move.serving)
        self.move.sidecar.wait_in_sync()
        assert_same(self.move.serving, self.move.idle)
        return compared

    def switch(self, fault: Optional[tuple[str, str]] = None) -> None:
        words, sidecar = self.move.command(), self.move.sidecar
        give_up = time.monotonic() + 2 * PATIENCE
        while fault and not self._cut_short([*words, "--dir", sidecar.dir], *fault):
            assert sidecar.running and time.monotonic() < give_up, f"never got to {fault}"
            time.sleep(0.1)
        while (result := sidecar.run(*words)).code and "serving already" not in result.err:
            assert sidecar.running and time.monotonic() < give_up, result.text
            self.happened["refused"] += 1
            time.sleep(0.1)
        self.move.switches += 1
        self.happened["switch"] += 1

    def _cut_short(self, words: list[Any], victim: str, step: str) -> bool:
        """Whether the switch got as far as that step."""
        process: Any = self.move.sidecar if victim == "migration" else self.gateways[-1]
        with subprocess.Popen(
            command_line(words), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as command:
            assert command.stdout
            if reached := any(f" {step} " in line for line in command.stdout):
                time.sleep(self._random.choice([0, self._random.uniform(0, LONGEST_DELAY_SECONDS)]))
                process.kill()
                process.start()
                self.happened[f"kill of the {victim} at {step}"] += 1
            command.communicate()
        self.move.sidecar.status()
        return reached
