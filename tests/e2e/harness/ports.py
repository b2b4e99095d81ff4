"""Loopback ports that no other test process on this machine is using, or about to use."""

import random
import socket

HOST = "127.0.0.1"
BUS_OFFSET = 10000  # A cluster node also listens this far above its port.
# Both ports stay below 32768, where Linux starts handing out ports to outgoing connections.
CANDIDATES = range(11000, 21000)


class Port:
    """Stays reserved until closed, so a server can stop and come back on the same number."""

    def __init__(self) -> None:
        while True:
            self.number = random.SystemRandom().choice(CANDIDATES)
            # An abstract socket name is a machine-wide lock that dies with its process.
            self._claim = socket.socket(socket.AF_UNIX)
            try:
                self._claim.bind(f"\0keyferry-test-port-{self.number}")
                for number in (self.number, self.number + BUS_OFFSET):
                    socket.create_server((HOST, number)).close()
                return
            except OSError:
                self._claim.close()

    def close(self) -> None:
        self._claim.close()
