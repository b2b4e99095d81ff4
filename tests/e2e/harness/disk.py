"""A small file system that can really run out of space."""

import errno
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from .server import Unsupported

HOLD = 'mount -t tmpfs -o "size=$1" keyferry "$2" && cd "$2" && echo mounted && exec cat'


class SmallDisk:
    """A tmpfs in a mount namespace of its own, so that no mount outlives the test.

    One process keeps the namespace until its input ends, and the others reach the disk through that
    one's working directory. Unsupported where the user may not make a namespace.
    """

    def __init__(self, mount_point: Path, size: int) -> None:
        mount_point.mkdir()
        user = ["--map-root-user"] if os.geteuid() else []
        self._holder = subprocess.Popen(
            ["unshare", "--mount", *user, "sh", "-c", HOLD, "sh", str(size), mount_point],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert self._holder.stdout
        answer = self._holder.stdout.readline().strip()
        if answer != "mounted":
            self.close()
            raise Unsupported(f"cannot mount a tmpfs ({answer})")
        self.path = Path(f"/proc/{self._holder.pid}/cwd")
        self._ballast = self.path / "ballast"

    def fill(self, leave: int = 0) -> None:
        """Takes all the space that is free now, as another program might, but for `leave` bytes."""
        with self._ballast.open("ab", buffering=0) as ballast:
            try:
                while True:
                    ballast.write(bytes(1 << 20))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            ballast.truncate(max(ballast.tell() - leave, 0))

    def make_room(self) -> None:
        self._ballast.unlink(missing_ok=True)

    @contextmanager
    def full(self, leave: int = 0) -> Iterator[None]:
        self.fill(leave)
        try:
            yield
        finally:
            self.make_room()

    def close(self) -> None:
        self._holder.communicate()
