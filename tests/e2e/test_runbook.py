"""Follows docs/runbook.md on real servers, with the commands taken from the page itself."""

import os
import re
import signal
import threading
import time

import pytest

import manual
from harness import KEYFERRY, ReplyError, assert_no_bookkeeping, assert_same, wait_until
from harness.client import Unreachable
from harness.waiting import PATIENCE
from tools import Tool

STEPS = {
    heading: blocks
    for heading, text in manual.sections(manual.page("runbook.md")).items()
    if (blocks := manual.shell_blocks(text)) and heading != "Runbook"
}
ABANDON = "Abandoning before a switch"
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
        moved = lab.path("moved")
        self.shell += [f"OLD={old.address}", f"NEW={new.address}"]
        self.shell += [f"MOVE=echo $KEYFERRY_TARGET >> {moved}", "bash", "-euc"]
        self.moves = lambda: len(moved.read_text().splitlines())

    def follow(self, *headings):
        printed = ""
        for heading in headings:
            for block in STEPS[heading]:
                if block.startswith("keyferry migrate"):
                    self.migration = Tool(self.lab, *self.shell, f"exec {block}")
                    continue
                terminal = Tool(self.lab, *self.shell, block)
                assert terminal.wait_exit(2 * PATIENCE) == 0, block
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
        while not self.refusal:
            try:
                self.server.call(*self.command)
                self.acknowledged += 1
                time.sleep(0.005)
            except ReplyError as error:
                self.refusal = error
            except Unreachable:
                pass  # The switch closes its connection.

    def __enter__(self):
        self.start()
        wait_until(lambda: self.acknowledged, "a first write")
        return self

    def __exit__(self, failure, *_):
        if not failure:
            self.join(PATIENCE)
            assert re.search("(?i)no permissions|can't run this command", str(self.refusal))


@pytest.fixture(params=["lone", "sentinel", "cluster"])
def sides(request, lab):
    lab.needs("source", 6, 2)
    lab.needs("target", 6, 2)
    if request.param == "lone":
        return lab.source(), lab.target()
    if request.param == "sentinel":
        # So that it does not matter how long the pause lasts.
        return [lab.sentinel_group(side).set_down_after(600000) for side in ("source", "target")]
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
        assert "Equal." in operator.follow("2. Migrate", "3. Verify")
    with Straggler(old, *BY_SCRIPT) as on_old:
        operator.follow("4. Switch")
    assert int(call(new, "GET", "counter")) == on_old.acknowledged

    call(new, "DEL", "deleted-later")
    load(new, keys=100, seed=seed + 1, version=old.version).run(200)
    with Straggler(new, "INCR", "counter") as on_new:
        operator.follow("Going back")
    assert not call(old, "EXISTS", "deleted-later")
    assert call(old, "INCR", "counter") == on_old.acknowledged + on_new.acknowledged + 1

    operator.follow("3. Verify", "4. Switch", "5. Finish")
    assert operator.migration.wait_exit() == 0 and operator.moves() == 3
    assert_same(new, old)
    operator.follow("Using the old side for something else")
    assert_no_bookkeeping(old)
    assert call(old, "INCR", "counter") == call(new, "INCR", "counter")
    assert operator.done == STEPS.keys() - {ABANDON}


@pytest.mark.parametrize("sides", ["lone", "cluster"], indirect=True)
def test_abandoning_leaves_nothing_behind(lab, sides, load):
    old, new = sides
    operator = Operator(lab, old, new)
    load(old, keys=100).fill()
    operator.follow("2. Migrate", "3. Verify")
    assert operator.migration.stop(signal.SIGINT) == 0
    operator.follow(ABANDON)
    assert_same(old, new)
    assert_no_bookkeeping(new)
    assert not (lab.dir / "keyferry-data").exists()
    wait_until(lambda: not any(master.replicas() for master in old.masters()))
