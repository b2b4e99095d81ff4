"""What real client libraries see of a switch and a switch back.

Each program enqueues numbered jobs and publishes a message for each, beside a worker that appends
them to the list `done`, and a subscriber. It prints "ok NUMBER" for each job that was acknowledged,
"heard NUMBER" for each message, and "error ROLE TEXT" for each error that its library raises. Its
keys and its channel start with $PREFIX, and $CLUSTER asks for the library's cluster mode. Here it
reaches the server through a relay, which stands for a name or an address that the hook moves.
"""

import sys
import threading
from collections import Counter
from functools import partial
from typing import Callable

from bench_loads import APPS, Application, node
from harness import Lab, Server, assert_in_sync, wait_until
from harness.relay import Relay

PROGRAMS = APPS / "clients"
SWITCHES = 10
STEPS_BETWEEN = 40
COLUMNS = ["client", "jobs", "lost", "doubled", f"errors in {SWITCHES} switches"]
CLIENTS: dict[str, Callable[[int], list[str]]] = {
    "redis-py": lambda port: [sys.executable, str(PROGRAMS / "redis_py.py"), str(port)],
    "ioredis with BullMQ": lambda port: node(PROGRAMS / "ioredis_bullmq.js", port),
    "node-redis": lambda port: node(PROGRAMS / "node_redis.js", port),
    "Sidekiq": lambda _: ["sidekiq", "-c", "2", "-r", str(PROGRAMS / "sidekiq_jobs.rb")],
    "phpredis": lambda port: ["php", str(PROGRAMS / "phpredis.php"), str(port)],
}


def moving_hook(mailbox: Server, relay: Relay) -> str:
    """A hook that has the relay lead to the new side, through a third server."""

    def serve() -> None:
        client = mailbox.connect()
        for _ in range(SWITCHES):
            relay.repoint(int(client.call("BLPOP", "move", 0)[1]))
            client.call("RPUSH", "moved", 1)

    threading.Thread(target=serve, daemon=True).start()
    cli = f"redis-cli -p {mailbox.port}"
    return f"{cli} RPUSH move $KEYFERRY_TARGET_PORT && {cli} BLPOP moved 0"


def lines_of(program: Application, word: str) -> list[str]:
    whole = program.log().split("\n")[:-1]
    return [line.removeprefix(word).strip() for line in whole if line.startswith(word)]


def measure(name: str) -> list[str]:
    with Lab() as lab:
        sides = [lab.source(), lab.target()]
        relay = lab.relay(sides[0])
        hook = moving_hook(lab.server(), relay)
        sidecar = lab.synced(*sides)
        program = lab.own(Application(lab, CLIENTS[name](relay.port), relay.port))

        lines = partial(lines_of, program)

        def go_on(side: Server) -> None:
            def counts() -> list[int]:
                return [len(lines("ok")), len(lines("heard")), side.call("LLEN", "done")]

            goals = [count + STEPS_BETWEEN for count in counts()]
            wait_until(lambda: all(map(int.__ge__, counts(), goals)), f"{name} to go on", 60)

        for number in range(SWITCHES):
            go_on(sides[number % 2])
            sidecar.switch("--hook", hook, *(["--back"] if number % 2 else []))
        serving = sides[0]
        go_on(serving)
        acknowledged = {int(each) for each in lines("ok")}

        def done() -> Counter[int]:
            return Counter(map(int, serving.call("LRANGE", "done", 0, -1)))

        # A job that was lost never comes, so the wait is for those that were enqueued later.
        wait_until(lambda: max(done()) > max(acknowledged) + STEPS_BETWEEN, "the last jobs")
        errors = Counter(lines("error"))
        program.kill()
        found = done()
        found.update(map(int, serving.call("LRANGE", "jobs", 0, -1)))
        serving.pipeline(["PERSIST", key] for key in serving.keys())
        assert_in_sync(sidecar, *sides)
        told = "; ".join(f"{count} x {text}" for text, count in sorted(errors.items()))
        doubled = sum(count > 1 for count in found.values())
        return [
            name,
            str(len(acknowledged)),
            str(len(acknowledged - set(found))),
            str(doubled),
            told or "none",
        ]
