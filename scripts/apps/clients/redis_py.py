"""redis-py with its default settings. scripts/lib/bench_clients.py says what it is to do."""

import itertools
import os
import sys
import threading
import time
from typing import Any, Callable

import redis

JOBS, DONE, NEWS = (os.environ.get("PREFIX", "") + name for name in ("jobs", "done", "news"))
kind: Any = redis.RedisCluster if os.environ.get("CLUSTER") else redis.Redis
client = kind("127.0.0.1", int(sys.argv[1]))


def say(line: str) -> None:
    sys.stdout.write(line + "\n")
    sys.stdout.flush()


def repeat(role: str, step: Callable[[int], None]) -> None:
    for number in itertools.count():
        try:
            step(number)
        except redis.RedisError as error:
            say(f"error {role} {type(error).__name__}")
        time.sleep(0.005)


def write(number: int) -> None:
    client.rpush(JOBS, number)
    say(f"ok {number}")
    client.publish(NEWS, number)


def listen(_: int) -> None:
    with client.pubsub(ignore_subscribe_messages=True) as news:
        news.subscribe(NEWS)
        for message in news.listen():
            say(f"heard {int(message['data'])}")


threading.Thread(target=repeat, args=["subscriber", listen], daemon=True).start()
threading.Thread(
    target=repeat, args=["worker", lambda _: client.brpoplpush(JOBS, DONE)], daemon=True
).start()
repeat("writer", write)
