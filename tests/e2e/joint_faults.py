"""A joint cutover or switch of two sidecars, with a fault at one message of one of them.

As a program, it puts each sidecar in a network namespace, and the fault is a partition. It must then
be started in a network namespace of its own:  joint_faults.py COMMAND MEMBER STEP
"""

import select
import socket
import ssl
import subprocess
import sys
import threading
import time
from contextlib import suppress

from certificates import make_certificates
from harness import (
    Lab,
    ReplyError,
    Sidecar,
    assert_no_bookkeeping,
    assert_same,
    key_slot,
    wait_until,
)
from harness.client import Unreachable
from harness.ports import HOST
from harness.relay import Listener
from harness.sidecar import command_line
from tools import Tool

SHARES = ["0-8191", "8192-16383"]
COUNTERS = [min("abcdef", key=key_slot), max("abcdef", key=key_slot)]
# Each is the nth line that has those bytes.
STEPS = {
    "request": (b'"command":"switch"|"command":"joint-cutover"', 1),
    "first-ready": (b'"ready":true', 1),
    "first-go": (b"go\n", 1),
    "second-ready": (b'"ready":true', 2),
    "second-go": (b"go\n", 2),
    "outcome": (b'"outcome":', 1),
}
SERVERS_ADDRESS = "10.77.0.1"
CONTROL_PORT = 7379


class Gate:
    """Passes a command's lines on, and calls `fault` in place of one of them."""

    def __init__(self, lab, connect, step, fault):
        self._connect, self._fault = connect, fault
        patterns, self._left = STEPS[step] if step else (b"", 0)
        self._patterns = patterns.split(b"|") if step else []
        self.struck = threading.Event()
        self.address = lab.own(Listener(self._serve)).address

    def _serve(self, client):
        with self._connect() as sidecar:
            back = threading.Thread(target=self._pump, args=(sidecar, client), daemon=True)
            back.start()
            self._pump(client, sidecar)
            back.join()

    def _pump(self, source, sink):
        with suppress(OSError):
            for line in source.makefile("rb"):
                if not self.struck.is_set() and any(each in line for each in self._patterns):
                    self._left -= 1
                    if self._left == 0:
                        self.struck.set()
                        self._fault()
                if not self.struck.is_set():
                    sink.sendall(line)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Counter(threading.Thread):
    """A client of the source that never moves."""

    def __init__(self, server, key):
        super().__init__(daemon=True)
        self.server, self.key, self.acknowledged = server, key, 0
        self.start()

    def run(self):
        with suppress(ReplyError, *Unreachable):
            client = self.server.connect(timeout=600)
            while True:
                self.acknowledged = client.call("INCR", self.key)
                time.sleep(0.005)


class Scene:
    """The sidecars are on loopback."""

    def __init__(self, lab, **settings):
        self.lab = lab
        self.source, self.target = lab.source(**settings), lab.target(**settings)
        self.source.pipeline(["SET", n, "v", "EX", 1000] for n in range(100))
        self.addresses, self.login = [], []
        self.sidecars = [self.start(member) for member in range(len(SHARES))]
        for sidecar in self.sidecars:
            sidecar.wait_in_sync()

    def start(self, member):
        self.addresses.append((HOST, self.lab.port()))
        flags = ["--slots", SHARES[member], "--control", self.addresses[-1][1]]
        return self.lab.migrate(self.source, self.target, *flags)

    def connect(self, member):
        return socket.create_connection(self.addresses[member])

    def play(self, command, member, step, fault, mend):
        """`fault` is given the command's process."""
        counters = [Counter(self.source, key) for key in COUNTERS]
        wait_until(lambda: all(counter.acknowledged for counter in counters))
        moved, running = self.lab.path("moved"), []
        words = [command, "--yes", "--timeout", 3, "--pause", 300, "--hook", f"touch {moved}"]
        gates = [
            Gate(
                self.lab,
                lambda each=each: self.connect(each),
                step if each == member else None,
                lambda: fault(running[0]),
            )
            for each in range(len(SHARES))
        ]
        running.append(Tool(self.lab, *command_line([*words, "--at", *gates, *self.login[:2]])))
        assert running[0].wait_exit() != 0 and gates[member].struck.is_set(), running[0].log()
        if moved.exists():
            self.assert_nothing_lost(counters)
        mend()
        again = [*words, "--at", *(f"{host}:{port}" for host, port in self.addresses), *self.login]

        def completed():
            result = self.lab.run(*again)
            print(result.text)
            return result.code == 0 or "is serving already" in result.err

        # A sidecar may still be starting, or waiting for the command that it has lost.
        wait_until(completed, "the command to succeed", interval=0.2)
        assert moved.exists()
        self.assert_nothing_lost(counters)
        if command == "switch":
            self.target.pipeline(["INCR", key] for key in COUNTERS)
            for sidecar in self.sidecars:
                sidecar.wait_in_sync()
        else:
            assert [sidecar.wait_exit() for sidecar in self.sidecars] == [0, 0]
            assert_no_bookkeeping(self.target)
        assert_same(self.source, self.target)

    def assert_nothing_lost(self, counters):
        for counter in counters:
            # A write that was cut off before its answer may be there too.
            surplus = int(self.target.call("GET", counter.key)) - counter.acknowledged
            assert surplus in (0, 1), f"{counter.key} is off by {surplus}"


def ip(arguments, pid=None):
    inside = ["nsenter", "--target", str(pid), "--net"] if pid else []
    subprocess.run([*inside, "ip", *arguments.split()], check=True)


class Isolated(Sidecar):
    """Runs in the network namespace of the process `holder`."""

    def start(self):
        inside = ["nsenter", "--target", str(self.holder.pid), "--net"]
        self._spawn([*inside, *command_line([*self.arguments, "--dir", self.dir])])


class Partitioned(Scene):
    """Each sidecar has one link to the servers, and another on which it takes commands."""

    def __init__(self, lab):
        ip("link set lo up")
        ip(f"address add {SERVERS_ADDRESS}/32 dev lo")
        self.keys = make_certificates(lab.dir)
        super().__init__(lab, bind=f"{HOST} {SERVERS_ADDRESS}", protected_mode="no")
        self.login = [
            "--control-token",
            "t",
            "--at-tls-ca",
            self.keys / "ca.crt",
            "--at-tls-server-name",
            "redis.test",
        ]

    def start(self, member):
        holder = Tool(self.lab, "unshare", "--net", "sh", "-c", "echo made && exec sleep infinity")
        wait_until(holder.log)
        for name, net in (("data", f"10.78.{member}"), ("control", f"10.79.{member}")):
            ip(f"link add {name}{member} type veth peer name {name} netns {holder.pid}")
            for device, host, pid in ((f"{name}{member}", 1, None), (name, 2, holder.pid)):
                ip(f"address add {net}.{host}/24 dev {device}", pid)
                ip(f"link set {device} up", pid)
        ip(f"route add {SERVERS_ADDRESS} via 10.78.{member}.1", holder.pid)
        self.addresses.append((f"10.79.{member}.2", CONTROL_PORT))
        arguments = [
            "migrate",
            *(f"{SERVERS_ADDRESS}:{each.port}" for each in (self.source, self.target)),
        ]
        arguments += [
            "--slots",
            SHARES[member],
            "--control",
            f"0.0.0.0:{CONTROL_PORT}",
            "--control-token",
            "t",
        ]
        arguments += [
            f"--control-tls-cert={self.keys}/server.crt",
            f"--control-tls-key={self.keys}/server.key",
        ]
        sidecar = self.lab.own(Isolated(arguments, self.lab.path("data"), self.lab.path("log")))
        sidecar.holder = holder
        sidecar.start()
        return sidecar

    def connect(self, member):
        """Through a relay that ends TLS, since one TLS socket cannot serve two threads."""
        context = ssl.create_default_context(cafile=self.keys / "ca.crt")
        secured = context.wrap_socket(super().connect(member), server_hostname="redis.test")
        ours, theirs = socket.socketpair()
        threading.Thread(target=shuttle, args=(secured, theirs), daemon=True).start()
        return ours


def shuttle(secured, plain):
    with secured, plain, suppress(OSError):
        secured.setblocking(False)
        while True:
            for ready in select.select([secured, plain], [], [])[0]:
                with suppress(ssl.SSLWantReadError):
                    if not (data := ready.recv(1 << 16)):
                        return
                    (plain if ready is secured else secured).sendall(data)


def main(command, member, step):
    with Lab() as lab:
        scene = Partitioned(lab)
        link = f"link set control{member}"
        try:
            scene.play(
                command, int(member), step, lambda _: ip(f"{link} down"), lambda: ip(f"{link} up")
            )
        finally:
            print(*(each.log() for each in lab.worth_showing()), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
