"""Common uses of Redis, at a steady rate. The arguments are the port and the name of one."""

import itertools
import random
import sys
import time
from typing import Any, Callable, Iterator

import redis

Commands = Iterator[list[Any]]
TICKS_PER_SECOND = 200
PLAYERS = 500_000
JOBS = 100_000


def leaderboard(tick: int) -> Commands:
    if tick == 0:
        for first in range(0, PLAYERS, 1000):
            yield ["ZADD", "board", *(x for n in range(first, first + 1000) for x in (n, f"p{n}"))]
    for _ in range(10):
        yield ["ZINCRBY", "board", random.randrange(1000), f"p{random.randrange(PLAYERS)}"]
    if tick % 20 == 0:
        yield ["ZRANGESTORE", "top", "board", -10, -1]


def rate_limiter(tick: int) -> Commands:
    for _ in range(5):
        window = f"hits:{random.randrange(2000)}:{tick // TICKS_PER_SECOND}"
        commands: list[list[Any]] = [["MULTI"], ["INCR", window], ["EXPIRE", window, 2], ["EXEC"]]
        yield from commands
    yield ["HINCRBY", "totals", tick % 100, 5]


def capped_stream(tick: int) -> Commands:
    for number in range(30_000 if tick == 0 else 10):
        yield ["XADD", "events", "MAXLEN", "~", 30_000, "LIMIT", 1000, "*", "n", f"{number:060}"]


def queue(tick: int) -> Commands:
    """Two long lists that feed each other, beside keys that expire."""
    if tick == 0:
        for name, first in itertools.product(["waiting", "active"], range(0, JOBS, 1000)):
            yield ["RPUSH", name, *(f"job:{n:040}" for n in range(first, first + 1000))]
    yield from (["RPOPLPUSH", "waiting", "active"], ["RPOPLPUSH", "active", "waiting"])
    yield ["SET", f"lease:{tick}", "held", "EX", 2]


def sessions(_: int) -> Commands:
    """20,000 a second."""
    for _ in range(100):
        yield ["SETEX", f"session:{random.randrange(20_000)}", 3600, "v" * 64]


PATTERNS: dict[str, Callable[[int], Commands]] = {
    each.__name__: each for each in (leaderboard, rate_limiter, capped_stream, queue, sessions)
}


def main() -> None:
    connection = redis.Connection("127.0.0.1", int(sys.argv[1]))
    pattern = PATTERNS[sys.argv[2]]
    due = time.monotonic()
    for tick in itertools.count():
        commands = list(pattern(tick))
        connection.send_packed_command(connection.pack_commands(commands))
        for _ in commands:
            connection.read_response()
        due = max(due + 1 / TICKS_PER_SECOND, time.monotonic() - 0.1)
        time.sleep(max(0, due - time.monotonic()))


if __name__ == "__main__":
    main()
