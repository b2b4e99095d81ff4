"""A short soak. docs/soak.md tells how to run a long one."""

import os
import subprocess

from harness import KEYFERRY
from harness.sidecar import REPOSITORY

SECONDS = 20


def test_short_soak(lab, seed):
    for side in ("source", "target"):
        lab.needs(side, 4, 0)
    soak = [REPOSITORY / "scripts" / "soak", str(seed), str(SECONDS / 60), "--round", "4"]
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
