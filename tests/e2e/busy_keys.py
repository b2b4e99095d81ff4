"""Large keys, writers that keep changing them, and what a server was asked meanwhile."""

import threading
from contextlib import contextmanager

from harness import wait_until

JOBS = 50_000


def calls(server, command):
    return server.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


def fill(source, command, key, count=JOBS):
    """Well over 1 MiB, which makes the key a large one."""
    items = [f"{key}:{n:040}" for n in range(count)]
    source.pipeline([command, key, *items[at : at + 1000]] for at in range(0, count, 1000))


@contextmanager
def writing(source, commands):
    """Sends each list that `commands` gives, for the length of the block. Yields a wait."""
    stop, sent = threading.Event(), []

    def write():
        with source.client() as client:
            while not stop.wait(0.002):
                for command in commands(len(sent)):
                    client.execute_command(*command)
                sent.append(True)

    def wait_rounds(count):
        goal = len(sent) + count
        wait_until(lambda: len(sent) >= goal, f"{count} more rounds of writes")

    thread = threading.Thread(target=write, daemon=True)
    thread.start()
    try:
        yield wait_rounds
        assert thread.is_alive(), "the writer has failed"
    finally:
        stop.set()
        thread.join()
