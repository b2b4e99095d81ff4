"""A fleet of small pairs in one process, from the check to the finish."""

import time
from pathlib import Path
from typing import Any

from harness import Lab, Sidecar, assert_same
from harness.pairs import Pairs

KEYS = 1000
WAVES = 3
SETTLE_SECONDS = 15
IDLE_SECONDS = 20
TIMEOUT = 900
COLUMNS = ["step", "result"]


def idle(fleet: Sidecar) -> str:
    time.sleep(SETTLE_SECONDS)
    before = fleet.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    share = (fleet.cpu_seconds() - before) / IDLE_SECONDS
    threads, files = (len(list(Path(f"/proc/{fleet.pid}/{n}").iterdir())) for n in ("task", "fd"))
    assert fleet.status()["state"] == "in-sync", fleet.run("status").out[:2000]
    return f"{share:.0%} of a core, {threads:,} threads, {files:,} open files"


def measure(count: int) -> list[list[str]]:
    rows = []
    with Lab() as lab:
        # Fewer ticks than usual, so that a thousand idle servers leave keyferry some CPU.
        pairs = Pairs(lab, count, KEYS, hz=2, repl_backlog_size="1mb")
        folder = lab.path("data")

        def step(name: str, *words: Any) -> None:
            started = time.monotonic()
            lab.run(*words, "--dir", folder, timeout=TIMEOUT).expect(0)
            rows.append([name, f"{time.monotonic() - started:.1f} s"])
            print(*rows[-1], flush=True)

        step("check", "check", "--pairs", pairs.table)
        fleet = lab.start("migrate", "--pairs", pairs.table, dir=folder)
        step("copy", "status", "--wait", "in-sync")
        rows.append(["idle", idle(fleet)])
        print(*rows[-1], flush=True)
        step("status", "status")
        step("verify", "verify")
        for wave in range(WAVES):
            only = [word for name in list(pairs.sides)[wave::WAVES] for word in ("--only", name)]
            step(f"switch, wave {wave + 1} of {WAVES}", "switch", "--yes", "--hook", "true", *only)
        for _, target in pairs.sides.values():
            target.call("INCR", "after the switch")
        step("the ways back catch up", "status", "--wait", "in-sync")
        rows.append(["idle after the switch", idle(fleet)])
        rows.append(["peak memory", f"{fleet.peak_rss() / 2**20:.0f} MiB"])
        print(*rows[-2:], flush=True)
        step("finish", "finish", "--yes")
        assert fleet.wait_exit() == 0, fleet.log()[-2000:]
        for source, target in pairs.sides.values():
            assert_same(target, source)
    return rows
