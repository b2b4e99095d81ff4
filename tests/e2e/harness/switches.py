"""Switching back and forth under a recorded load, while keyferry is killed and sides fail over."""

import random
import subprocess
import time
from collections import Counter
from typing import Callable, Optional

from .cluster import Cluster
from .compare import assert_in_sync
from .history import History
from .lab import Lab
from .sentinel import SentinelGroup
from .server import Deployment
from .sidecar import Sidecar, command_line
from .waiting import PATIENCE

# What `switch` says at each of its steps.
STEPS = ["checking", "pausing", "releasing", "fencing", "recording", "moving", "running the hook"]
LONGEST_DELAY_SECONDS = 0.01


def make_side(lab: Lab, role: str, kind: str) -> Deployment:
    if kind == "cluster":
        return lab.cluster(role, shards=3 if role == "source" else 2, replicas=1)
    if kind == "sentinel":
        return lab.sentinel_group(role).set_down_after()
    return lab.server(role)


class Switches:
    def __init__(self, lab: Lab, kinds: tuple[str, str], seed: int) -> None:
        self._random = random.Random(seed)
        self._sides = [make_side(lab, *each) for each in zip(["source", "target"], kinds)]
        self._serving = 0
        self.history = History(self._sides, lab.path("serving"))
        self.sidecar: Sidecar = lab.synced(*self._sides)
        self.happened: Counter[str] = Counter()

    def run(self, count: int, on_switch: Callable[[int], None] = lambda _: None) -> None:
        """Every eighth switch is left alone, and the others are each cut short at one step."""
        steps: list[Optional[str]] = [None, *STEPS]
        with self.history.running():
            for number in range(count):
                self.history.wait_progress()
                # With an even number of steps, each would always meet the same direction.
                self._switch(steps[(number + number // len(steps)) % len(steps)])
                if number % 4 == 2:
                    self._fail_over(self._random.randrange(2))
                on_switch(number + 1)
            self.history.wait_progress()
        serving, idle = self._sides[self._serving], self._sides[1 - self._serving]
        self.history.check(serving)
        assert_in_sync(self.sidecar, serving, idle)

    def _switch(self, kill_at: Optional[str]) -> None:
        goal = 1 - self._serving
        words = [
            "switch",
            "--yes",
            "--hook",
            self.history.hook(goal),
            *([] if goal else ["--back"]),
        ]
        give_up = time.monotonic() + 2 * PATIENCE
        while kill_at and not self._cut_short([*words, "--dir", str(self.sidecar.dir)], kill_at):
            assert self.sidecar.running and time.monotonic() < give_up, f"never got to {kill_at}"
            time.sleep(0.1)
        # One that is called off, as after a failover, is tried again.
        while (result := self.sidecar.run(*words)).code and "serving already" not in result.err:
            assert self.sidecar.running and time.monotonic() < give_up, result.text
            self.happened["refused"] += 1
            time.sleep(0.1)
        self._serving = goal
        self.happened["switch"] += 1

    def _cut_short(self, words: list[str], step: str) -> bool:
        """Whether the switch got as far as that step."""
        with subprocess.Popen(
            command_line(words), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as command:
            assert command.stdout
            if reached := any(step in line for line in command.stdout):
                time.sleep(self._random.choice([0, self._random.uniform(0, LONGEST_DELAY_SECONDS)]))
                self.sidecar.kill()
                self.happened[f"kill at {step}"] += 1
            command.communicate()
        if reached:
            self.sidecar.start()
            self.sidecar.status()
        return reached

    def _fail_over(self, index: int) -> None:
        """Sentinel's own failover loses writes, so only the idle side gets one."""
        side = self._sides[index]
        role = "serving" if index == self._serving else "idle"
        if isinstance(side, Cluster):
            side.failover(self._random.choice(side.masters()))
        elif isinstance(side, SentinelGroup) and role == "idle":
            side.failover()
        else:
            return
        self.happened[f"failover of the {role} side"] += 1
