"""A round's second phase: the faults have stopped, the load goes on, and in-sync must come."""

import time
from typing import Optional

from harness import Sidecar


class Convergence:
    def __init__(self, sidecar: Sidecar, seconds: int, required: bool) -> None:
        self._sidecar = sidecar
        self._seconds = seconds
        self._required = required
        self._times: list[Optional[float]] = []  # None for a round that did not converge.

    def judge(self) -> str:
        """Waits for in-sync, and returns the verdict. If it is required, a miss fails the soak."""
        start = time.monotonic()
        if self._sidecar.in_sync_within(self._seconds):
            took = time.monotonic() - start
            self._times.append(took)
            return f"in sync under load after {took:.1f} s"
        self._times.append(None)
        verdict = f"NOT in sync under load within {self._seconds} s: {self._reason()}"
        assert not self._required, verdict
        return verdict

    def _reason(self) -> str:
        status = self._sidecar.status()
        doubts = sum(shard["keys_in_doubt"] or 0 for shard in status["shards"])
        lag = "unknown" if status["lag_ms"] is None else f"{status['lag_ms']} ms"
        error = f", {status['error']}" if status["error"] else ""
        return f"{status['state']}, {doubts} keys in doubt, lag {lag}{error}"

    def summary(self) -> str:
        times = [each for each in self._times if each is not None]
        slowest = f", the slowest in {max(times):.1f} s" if times else ""
        return f"{len(times)} of {len(self._times)} rounds converged under load{slowest}"
