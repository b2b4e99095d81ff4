"""Waiting on conditions."""

import os
import time
from typing import Callable, Optional, TypeVar

T = TypeVar("T")

# Seconds. Generous, because only a failing test waits this long.
PATIENCE = float(os.environ.get("KEYFERRY_PATIENCE", 30))


def wait_until(
    condition: Callable[[], Optional[T]],
    what: str = "",
    timeout: float = PATIENCE,
    interval: float = 0.02,
) -> T:
    """Returns the first true value that `condition` gives."""
    give_up = time.monotonic() + timeout
    while True:
        if value := condition():
            return value
        if time.monotonic() > give_up:
            raise AssertionError(f"waited {timeout:g} s for {what or 'a condition'}")
        time.sleep(interval)


def holds_for(seconds: float, condition: Callable[[], object], what: str = "") -> None:
    """Fails as soon as `condition` is false during the next `seconds`."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        assert condition(), f"no longer true: {what or 'a condition'}"
        time.sleep(0.05)
