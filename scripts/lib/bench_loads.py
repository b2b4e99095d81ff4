"""Applications that never stop, through a restart of keyferry and one of the target."""

import json
import shutil
import subprocess
import sys
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from harness import Lab, Server, Sidecar, assert_in_sync, wait_until
from harness.compare import outlast_short_ttls
from harness.process import Process
from harness.server import Deployment
from harness.sidecar import REPOSITORY
from soak_load import write_commands

APPS = REPOSITORY / "scripts" / "apps"
NPM = REPOSITORY / "build" / "npm"
SETTLE_SECONDS = 2
CPU_SECONDS = 6
SAMPLE_SECONDS = 5
SAMPLES_PER_SECOND = 20
OUTAGE_SECONDS = 3
BACKLOG_BYTES = 32 * 2**20
# A fork is the one block that keyferry may cause. The rest are the applications' or our own.
NOT_JUDGED = {"PSYNC", "SYNC", "EVAL", "EVALSHA", "EXEC", "SLOWLOG", "CONFIG"}
COLUMNS = ["load", "target", "commands/s", "source CPU", "after keyferry", "after target"]
COLUMNS += ["in sync", "slowest command", "evicted", "forks"]


def node(program: Path, port: int) -> list[str]:
    if not (NPM / "node_modules" / "bullmq").exists():
        assert shutil.which("npm"), "the Node clients need npm"
        NPM.mkdir(parents=True, exist_ok=True)
        shutil.copy(APPS / "package.json", NPM)
        subprocess.run(["npm", "install", "--silent"], cwd=NPM, check=True)
    return ["node", str(program), str(port)]


def pattern(name: str) -> Callable[[int], list[str]]:
    return lambda port: [sys.executable, str(APPS / "patterns.py"), str(port), name]


LOADS: dict[str, Callable[[int], list[str]]] = {
    "sidekiq": lambda _: ["sidekiq", "-c", "5", "-r", str(APPS / "sidekiq_app.rb")],
    "rq": lambda port: [sys.executable, str(APPS / "rq_app.py"), str(port)],
    "bullmq": lambda port: node(APPS / "bullmq_app.js", port),
    "leaderboard": pattern("leaderboard"),
    "rate-limiter": pattern("rate_limiter"),
    "capped-stream": pattern("capped_stream"),
    "queue": pattern("queue"),
    "sessions": pattern("sessions"),
}
LAYOUTS: dict[str, Callable[[Lab], Deployment]] = {
    "server": lambda lab: lab.target(),
    "cluster": lambda lab: lab.cluster("target"),
}


class Application(Process):
    def __init__(self, lab: Lab, command: list[str], port: int, **env: str) -> None:
        env |= {"REDIS_URL": f"redis://127.0.0.1:{port}", "NODE_PATH": str(NPM / "node_modules")}
        super().__init__("application", lab.path("application"), env)
        self._spawn(command)


@dataclass
class Outcome:
    load: str
    target: str
    commands_per_second: float = 0
    cpu_ratio: float = 0
    seconds_after_keyferry: float = 0
    seconds_after_target: float = 0
    samples: int = 0
    samples_in_sync: int = 0
    slowest: tuple[int, str] = (0, "")  # Microseconds, and the command.
    evicted: int = 0
    forks: int = 0

    def row(self) -> list[str]:
        return [
            self.load,
            self.target,
            f"{self.commands_per_second:,.0f}",
            f"{self.cpu_ratio:.2f}x",
            f"{self.seconds_after_keyferry:.1f} s",
            f"{self.seconds_after_target:.1f} s",
            f"{self.samples_in_sync} of {self.samples}",
            f"{self.slowest[0] / 1000:.1f} ms {self.slowest[1]}",
            str(self.evicted),
            str(self.forks),
        ]


def cpu_and_writes(source: Server) -> tuple[float, int]:
    """Over the next few seconds. Writes are measured in bytes of the stream."""

    def totals() -> tuple[float, int]:
        info = source.info()
        return float(info["used_cpu_sys"]) + float(info["used_cpu_user"]), source.offset()

    time.sleep(SETTLE_SECONDS)
    cpu, offset = totals()
    time.sleep(CPU_SECONDS)
    cpu_after, offset_after = totals()
    return cpu_after - cpu, offset_after - offset


def recover(sidecar: Sidecar, port: int, outcome: Outcome) -> float:
    """Gives the seconds until in-sync, and then samples the state."""
    started = time.monotonic()
    sidecar.wait_in_sync(60)
    took = time.monotonic() - started
    for _ in range(SAMPLE_SECONDS * SAMPLES_PER_SECOND):
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/status") as answer:
            outcome.samples_in_sync += json.load(answer)["state"] == "in-sync"
        outcome.samples += 1
        time.sleep(1 / SAMPLES_PER_SECOND)
    return took


def slowest_read(source: Server) -> tuple[int, str]:
    """Of any client, since the log does not tell keyferry's from the application's."""
    others = write_commands(source) | NOT_JUDGED
    logged = ((e[2], e[3][0].decode().upper()) for e in source.call("SLOWLOG", "GET", 10**5))
    return max((each for each in logged if each[1] not in others), default=(0, ""))


def measure(load: str, layout: str, flags: list[str]) -> Outcome:
    outcome = Outcome(load, layout)
    with Lab() as lab:
        source = lab.source(
            repl_backlog_size=BACKLOG_BYTES, slowlog_log_slower_than=500, slowlog_max_len=10**5
        )
        application = lab.own(Application(lab, LOADS[load](source.port), source.port))
        target = LAYOUTS[layout](lab)
        wait_until(source.key_counts, "the application to write")
        time.sleep(SETTLE_SECONDS)

        native = lab.replica(source)
        commands = source.info()["total_commands_processed"]
        native_cpu, native_writes = cpu_and_writes(source)
        commands = source.info()["total_commands_processed"] - commands
        outcome.commands_per_second = commands / (SETTLE_SECONDS + CPU_SECONDS)
        native.kill()

        source.call("SLOWLOG", "RESET")
        port = lab.port()
        sidecar = lab.synced(source, target, "--http", port, *flags)
        forks = source.full_syncs()
        cpu, writes = cpu_and_writes(source)
        outcome.cpu_ratio = (cpu / writes) / (native_cpu / native_writes)

        memory = source.info("memory")
        full = memory["used_memory"] - memory["mem_replication_backlog"] + BACKLOG_BYTES
        source.configure(maxmemory=int(full * 1.1), maxmemory_policy="volatile-lru")
        sidecar.kill()
        time.sleep(OUTAGE_SECONDS)
        sidecar.start()
        outcome.seconds_after_keyferry = recover(sidecar, port, outcome)
        master = target.masters()[-1]
        master.call("SAVE")
        master.restart()
        outcome.seconds_after_target = recover(sidecar, port, outcome)

        outcome.slowest = slowest_read(source)
        outcome.evicted = source.info("stats")["evicted_keys"]
        outcome.forks = source.full_syncs() - forks
        assert application.running, f"the application has ended:\n{application.log()[-1000:]}"
        application.kill()
        source.configure(maxmemory=0)
        outlast_short_ttls(source)
        assert_in_sync(sidecar, source, target)
    return outcome
