"""Follows docs/runbook.md on real servers, with the commands taken from the page itself."""

import os
import re
import signal
import threading
import time

import pytest

import manual
from harness import KEYFERRY, ReplyError, assert_no_bookkeeping, assert_same, wait_until
from harness.waiting import PATIENCE
from tools import Tool

STEPS = {
    heading: blocks
    for heading, text in manual.sections(manual.page("runbook.md")).items()
    if (blocks := manual.shell_blocks(text)) and heading != "Runbook"
}
ABANDON = "Abandoning before the cutover"
# Before Redis 7.0, min-replicas-to-write lets this through, so it would not do as the fence.
BY_SCRIPT = ["EVAL", "return redis.call('INCR', KEYS[1])", 1, "counter"]


class Operator:
    """Types each step's commands into a shell. `migrate` gets a terminal of its own."""

    def __init__(self, lab, old, new):
        self.lab = lab
        self.done = set()
        self.migration = None
        programs = lab.path("bin")
        programs.mkdir()
        (programs / "keyferry").symlink_to(KEYFERRY)
        self.shell = ["env", f"PATH={programs}:{os.environ['PATH']}"]
        for name, side in {"OLD": old, "NEW": new}.items():
            nodes = side.nodes if side.clustered else getattr(side, "servers", [side])
            servers = " ".join(each.address for each in nodes)
            self.shell += [f"{name}={side.address}", f"{name}_SERVERS={servers}"]
        self.shell += ["APP_USER=default", "bash", "-euc"]

    def follow(self, *headings):
        printed = ""
        for heading in headings:
            for block in STEPS[heading]:
                if block.startswith("keyferry migrate"):
                    self.migration = Tool(self.lab, *self.shell, f"exec {block}")
                    continue
                terminal = Tool(self.lab, *self.shell, block)
                assert terminal.wait_exit(2 * PATIENCE) == 0, block
                assert "ERR" not in terminal.log(), block  # redis-cli exits 0 on an error.
                printed += terminal.log()
            self.done.add(heading)
        return printed


def owner(where, key):
    return where.owner(key) if where.clustered else where.masters()[0]


def call(where, command, key, *arguments):
    return owner(where, key).call(command, key, *arguments)


class Straggler(threading.Thread):
    """A client that nobody moves. It counts until it is refused, which the block must cause."""

    def __init__(self, where, *command):
        super().__init__(daemon=True)
        self.command = command
        self.server = owner(where, "counter")
        self.acknowledged = 0
        self.refusal = None

    def run(self):
        client = self.server.connect(timeout=4 * PATIENCE)
        try:
            while True:
                client.call(*self.command)
                self.acknowledged += 1
                time.sleep(0.005)
        except ReplyError as error:
            self.refusal = error

    def wait_paused(self):
        wait_until(lambda: self.server.info("clients")["blocked_clients"], "a write to wait")

    def __enter__(self):
        self.start()
        wait_until(lambda: self.acknowledged, "a first write")
        return self

    def __exit__(self, failure, *_):
        if not failure:
            self.join(PATIENCE)
            assert re.search("no permissions|can't run this command", str(self.refusal))


@pytest.fixture(params=["lone", "sentinel", "cluster"])
def sides(request, lab):
    lab.needs("source", 6, 2)
    lab.needs("target", 6, 2)
    if request.param == "lone":
        return lab.source(), lab.target()
    if request.param == "sentinel":
        groups = lab.sentinel_group("source"), lab.sentinel_group("target")
        for group in groups:  # So that it does not matter how long the pause lasts.
            sentinel = group.sentinels[0]
            sentinel.call("SENTINEL", "SET", group.name, "down-after-milliseconds", 600000)
        return groups
    clusters = lab.cluster("source", form=False), lab.cluster("target", shards=2, form=False)
    for cluster in clusters:
        cluster.form()
    return clusters


def test_there_and_back_loses_no_acknowledged_write(lab, sides, load, seed):
    old, new = sides
    operator = Operator(lab, old, new)
    writes = load(old, keys=100).fill()
    call(old, "SET", "deleted-later", "v")
    operator.follow("1. Check")
    with writes.running(300):
        assert "Equal." in operator.follow("2. Migrate", "3. Watch", "4. Verify")
    with Straggler(old, *BY_SCRIPT) as on_old:
        operator.follow("5. Cut over")
        assert operator.migration.wait_exit() == 0
        on_old.wait_paused()
        operator.follow("6. Fence the source and move the clients")
    assert int(call(new, "GET", "counter")) == on_old.acknowledged
    assert_same(old, new)

    call(new, "DEL", "deleted-later")
    writes = load(new, keys=100, seed=seed + 1, version=old.version).run(200)
    with writes.running(300):
        assert "Equal." in operator.follow("Lift the fence", "Migrate back")
    with Straggler(new, "INCR", "counter") as on_new:
        operator.follow("Cut back")
    assert operator.migration.wait_exit() == 0
    assert_same(new, old)
    assert_no_bookkeeping(old)
    assert not call(old, "EXISTS", "deleted-later")
    assert call(old, "INCR", "counter") == on_old.acknowledged + on_new.acknowledged + 1
    assert operator.done == STEPS.keys() - {ABANDON}


@pytest.mark.parametrize("sides", ["lone", "cluster"], indirect=True)
def test_abandoning_leaves_nothing_behind(lab, sides, load):
    old, new = sides
    operator = Operator(lab, old, new)
    load(old, keys=100).fill()
    operator.follow("2. Migrate", "3. Watch")
    assert operator.migration.stop(signal.SIGINT) == 0
    operator.follow(ABANDON)
    assert_same(old, new)
    assert_no_bookkeeping(new)
    assert not (lab.dir / "keyferry-data").exists()
    wait_until(lambda: not any(master.replicas() for master in old.masters()))
