"""An RQ worker, and a thread that keeps its queue from running dry. The argument is the port."""

import itertools
import sys
import threading
import time

import redis
from rq import Queue, SimpleWorker

BACKLOG = 1000


def produce(queue: Queue) -> None:
    for number in itertools.count():
        if len(queue) >= BACKLOG:
            time.sleep(0.01)
        else:
            queue.enqueue("time.sleep", 0.005, result_ttl=2, description=f"job {number}")


if __name__ == "__main__":
    connection = redis.Redis("127.0.0.1", int(sys.argv[1]))
    jobs = Queue(connection=connection)
    threading.Thread(target=produce, args=[jobs], daemon=True).start()
    SimpleWorker([jobs], connection=connection).work(logging_level="WARNING")
