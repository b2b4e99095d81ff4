"""A short soak, and its instruments. docs/internals/soak.md tells how to run a long one."""

import os
import random
import re
import subprocess

import pytest

from harness import KEYFERRY
from harness.client import Client
from harness.sidecar import REPOSITORY

SECONDS = 20


@pytest.fixture
def soak_modules(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "scripts" / "lib")


def test_short_soak(lab, seed):
    for side in ("source", "target"):
        lab.needs(side, 4, 0)
    soak = [REPOSITORY / "scripts" / "soak", str(seed), str(SECONDS / 60), "--round", "4"]
    soak += ["--converge-within", "60"]
    done = subprocess.run(
        soak,
        env={**os.environ, "KEYFERRY_BIN": str(KEYFERRY)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout
    assert "equal after the cutover" in done.stdout
    assert re.search(r"[1-9]\d* rounds converged under load", done.stdout)
    assert re.search(r"the source after faults: [\d.]+ MiB read", done.stdout)


def test_a_round_that_does_not_converge_fails(lab, source, target, soak_modules):
    from soak_convergence import Convergence

    sidecar = lab.synced(source, target)
    with target.frozen():
        source.call("SET", "k", "v")
        with pytest.raises(AssertionError, match="NOT in sync under load within 1 s"):
            Convergence(sidecar, 1).judge()
    assert Convergence(sidecar, 30).judge().startswith("in sync")
    assert target.call("GET", "k") == b"v"


def test_the_meter_counts_keyferrys_commands_and_not_the_soaks(lab, soak_modules):
    from soak_meter import SourceMeter, naming_own_connections
    from soak_sides import Side

    lab.needs("source", 4, 0)
    with naming_own_connections():
        side = Side(lab, "source", False, random.Random(0))
        meter = SourceMeter(side)
        side.any_master().call("SET", "k", "v" * 100_000)
        side.any_master().call("DEBUG", "SLEEP", 0.2)
    like_keyferry = lab.own(Client(side.relay.port))
    like_keyferry.call("GET", "k")
    like_keyferry.call("DEBUG", "sleep", 0.02)
    cost = meter.take()
    assert 100_000 < cost.bytes_read < 101_000
    assert cost.slowest[0] >= 20_000 and cost.slowest[1] == "DEBUG sleep"
    assert meter.take().slowest[0] < cost.slowest[0]
