"""A keyferry command that a test watches and answers while it runs."""

import os
import pty
import re
import select
import subprocess
import termios

from harness import wait_until
from harness.sidecar import command_line


class Background:
    """A command that runs while the test goes on; with `columns`, on a terminal that wide."""

    def __init__(self, *arguments, columns=None):
        self.screen, theirs = pty.openpty() if columns else os.pipe()
        if columns:
            termios.tcsetwinsize(theirs, (24, columns))
        self.child = subprocess.Popen(
            command_line(arguments),
            stdin=theirs if columns else subprocess.DEVNULL,
            stdout=theirs,
            stderr=theirs,
            env={**os.environ, "TERM": "xterm"},
        )
        os.close(theirs)
        self.bytes = b""

    def output(self):
        while select.select([self.screen], [], [], 0)[0]:
            try:
                more = os.read(self.screen, 65536)
            except OSError:  # A terminal's way of saying that the other side has closed.
                break
            if not more:
                break
            self.bytes += more
        return self.bytes.decode(errors="replace")

    def wait_for(self, pattern):
        return wait_until(lambda: re.search(pattern, self.output()), pattern)

    def wait_exit(self):
        wait_until(lambda: [self.output()] and self.child.poll() is not None, "the exit")
        return self.child.returncode

    def close(self):
        self.child.kill()
        self.child.wait()
        os.close(self.screen)
