"""A child process with a log file, which can be killed, frozen and started again."""

import glob
import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator, Mapping, Optional, Sequence

from .waiting import PATIENCE


def skewed_clock(seconds: float) -> dict[str, str]:
    """The environment that makes a program's wall clock run `seconds` ahead."""
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    assert libraries, "the faketime package is not installed"
    return {
        # libfaketime and jemalloc deadlock while starting up, so libc's malloc is put first.
        "LD_PRELOAD": f"{libraries[0]} libc.so.6",
        "FAKETIME": f"{seconds:+}",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
    }


class Process:
    def __init__(self, name: str, log_path: Path, env: Optional[Mapping[str, str]] = None) -> None:
        self.name = name
        self.log_path = log_path
        self.env = dict(env or {})
        self._child: Optional[subprocess.Popen[bytes]] = None

    def _spawn(self, argv: Sequence[str]) -> None:
        assert not self.running, f"{self.name} is already running"
        with self.log_path.open("ab") as log:
            # setpriv ends the child even when the test runner itself is killed.
            self._child = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *argv],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.log_path.parent,
                env={**os.environ, **self.env},
                start_new_session=True,
            )

    @property
    def pid(self) -> int:
        assert self._child
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def exit_code(self) -> Optional[int]:
        return self._child.poll() if self._child else None

    def log(self) -> str:
        """Everything written to standard output and error, over all starts."""
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def send_signal(self, number: int) -> None:
        assert self._child
        self._child.send_signal(number)

    def wait_exit(self, timeout: float = PATIENCE) -> int:
        assert self._child
        try:
            return self._child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"{self.name} still runs after {timeout:g} s") from None

    def kill(self) -> None:
        """kill -9, of the process and of any child that it forked."""
        if self.running:
            os.killpg(self.pid, signal.SIGKILL)
            self.wait_exit()

    def stop(self, number: int = signal.SIGTERM) -> int:
        """Asks for a clean stop and returns the exit status."""
        self.send_signal(number)
        return self.wait_exit()

    def freeze(self) -> None:
        self.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.send_signal(signal.SIGCONT)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self.freeze()
        try:
            yield
        finally:
            self.thaw()

    def peak_rss(self) -> int:
        """In bytes, since the last start."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def cpu_seconds(self) -> float:
        """User and system time since the last start."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def close(self) -> None:
        self.kill()
