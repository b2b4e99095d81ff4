"""The program under test, seen from outside."""

import json
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence

from .process import Process
from .server import Server
from .waiting import PATIENCE, wait_until

REPOSITORY = Path(__file__).resolve().parents[3]
KEYFERRY = Path(os.environ.get("KEYFERRY_BIN", REPOSITORY / "build" / "keyferry")).resolve()

Status = dict[str, Any]


def command_line(arguments: Sequence[Any]) -> list[str]:
    """A server, cluster or relay among the arguments stands for its address."""
    return [str(KEYFERRY), *(str(getattr(each, "address", each)) for each in arguments)]


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def text(self) -> str:
        return self.out + self.err

    @property
    def json(self) -> Any:
        return json.loads(self.out)

    def expect(self, code: int = 0) -> "Result":
        assert self.code == code, f"exit status {self.code}, not {code}:\n{self.text}"
        return self


def run(
    arguments: Sequence[Any],
    cwd: Path,
    stdin: str = "",
    env: Optional[Mapping[str, str]] = None,
    timeout: float = 2 * PATIENCE,
) -> Result:
    done = subprocess.run(
        command_line(arguments),
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        cwd=cwd,
        env={**os.environ, **(env or {})},
        timeout=timeout,
        check=False,
    )
    return Result(done.returncode, done.stdout, done.stderr)


class Sidecar(Process):
    """A running `keyferry migrate` or `keyferry proxy`, with its data folder in `dir`."""

    def __init__(
        self,
        arguments: Sequence[Any],
        folder: Path,
        log_path: Path,
        env: Optional[Mapping[str, str]] = None,
    ) -> None:
        super().__init__(log_path.stem, log_path, env)
        self.arguments = list(arguments)
        self.dir = folder

    def start(self) -> None:
        """The same command again, after a stop or a kill."""
        self._spawn(command_line([*self.arguments, "--dir", self.dir]))

    def restart(self) -> None:
        """kill -9, then the same command again."""
        self.kill()
        self.start()

    def run(self, *arguments: Any, **options: Any) -> Result:
        """Another subcommand on this data folder, such as run("cutover", "--yes")."""
        return run([*arguments, "--dir", self.dir], self.log_path.parent, **options)

    def status(self) -> Status:
        return self.wait_status(lambda _: True, "status to answer")

    def shard(self, index: int = 0) -> Status:
        shards = self.wait_status(lambda status: len(status["shards"]) > index)["shards"]
        return dict(shards[index])

    def wait_status(
        self, condition: Callable[[Status], object], what: str = "", timeout: float = PATIENCE
    ) -> Status:
        """Returns the first status that meets the condition."""
        last: list[str] = []

        def met() -> Optional[Status]:
            assert self.running, f"{self.name} exited with {self.exit_code}"
            result = self.run("status", "--json")
            last[:] = [result.text]
            status = result.json if result.out.startswith("{") else {}
            return status if "state" in status and condition(status) else None

        try:
            return wait_until(met, what or "a status", timeout, interval=0.05)
        except AssertionError as error:
            raise AssertionError(f"{error}; last status: {''.join(last)}") from None

    def wait_state(self, *states: str) -> Status:
        return self.wait_status(lambda status: status["state"] in states, " or ".join(states))

    def wait_error(self, *words: str) -> str:
        """Waits until status names an obstacle with all the words, in any letter case."""

        def named(status: Status) -> bool:
            error = (status["error"] or "").lower()
            return bool(error) and all(word.lower() in error for word in words)

        return str(self.wait_status(named, f"an error with {words}")["error"])

    def wait_log(self, text: str, timeout: float = PATIENCE) -> None:
        wait_until(lambda: text.lower() in self.log().lower(), f"{text!r} in the log", timeout)

    def wait_received(self, source: Server) -> None:
        """Waits until the AOF has all that the source has written so far."""
        source.needs(2, 8)
        offset = source.offset()
        self.wait_status(
            lambda status: any((s["received_offset"] or 0) >= offset for s in status["shards"]),
            f"offset {offset} to be received",
        )

    def cut_over(self, *flags: Any) -> Result:
        """A cutover that must succeed and end the process."""
        result = self.run("cutover", "--yes", *flags).expect(0)
        assert self.wait_exit() == 0
        return result

    def switch(self, *flags: Any) -> Status:
        """A switch that must succeed. Gives its outcome."""
        return dict(self.run("switch", "--yes", "--json", *flags).expect(0).json)

    def in_sync_within(self, seconds: int) -> bool:
        wait = ["status", "--wait", "in-sync", "--timeout", seconds]
        return self.run(*wait, timeout=seconds + PATIENCE).code == 0

    def wait_in_sync(self, timeout: float = PATIENCE) -> None:
        """`status --wait in-sync`, given up early if the process dies."""
        wait = ["status", "--wait", "in-sync", "--timeout", int(timeout), "--dir", self.dir]
        give_up = time.monotonic() + timeout + PATIENCE
        with subprocess.Popen(
            command_line(wait), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as waiter:
            while self.running and time.monotonic() < give_up:
                try:
                    output = waiter.communicate(timeout=0.2)[0]
                except subprocess.TimeoutExpired:
                    continue
                assert waiter.returncode == 0, f"not in sync:\n{output}"
                return
            waiter.kill()
        raise AssertionError(f"not in sync; the exit status of {self.name} is {self.exit_code}")

    def wait_refusal(self, *words: str) -> str:
        """Waits for the run to stop with exit status 3 and all the words in its output."""
        code = self.wait_exit()
        assert code == 3, f"exit status {code}, not 3"
        absent = [word for word in words if word.lower() not in self.log().lower()]
        assert not absent, f"the output does not name {absent}"
        return self.log()
