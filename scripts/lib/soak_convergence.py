"""A round's second phase: the faults have stopped, the load goes on, and in-sync must come."""

import time

from harness import Sidecar


class Convergence:
    def __init__(self, sidecar: Sidecar, seconds: int) -> None:
        self._sidecar = sidecar
        self._seconds = seconds
        self._times: list[float] = []

    def judge(self) -> str:
        """Waits for in-sync, and says how long that took. A miss fails the soak."""
        start = time.monotonic()
        assert self._sidecar.in_sync_within(
            self._seconds
        ), f"NOT in sync under load within {self._seconds} s: {self._reason()}"
        self._times.append(time.monotonic() - start)
        return f"in sync under load after {self._times[-1]:.1f} s"

    def _reason(self) -> str:
        status = self._sidecar.status()
        doubts = sum(shard["keys_in_doubt"] or 0 for shard in status["shards"])
        lag = "unknown" if status["lag_ms"] is None else f"{status['lag_ms']} ms"
        named = "".join(f"; {each}" for each in [status["error"], *status["warnings"]] if each)
        return f"{status['state']}, {doubts} keys in doubt, lag {lag}{named}"

    def summary(self) -> str:
        slowest = f", the slowest in {max(self._times):.1f} s" if self._times else ""
        return f"{len(self._times)} rounds converged under load{slowest}"
