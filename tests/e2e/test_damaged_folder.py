"""Each file of a migration's data folder is damaged, deleted or replaced by an older copy in turn.

It ends in a repair, a new copy or a stop that names the file. What follows the harm needs every
file: a deadline that must be held in time, keys that were on the target before, a flush by name
of keys whose AOF files are gone, and a restart. test_damaged_aof.py has more on the AOF's own.
"""

import re

import pytest
from harness import assert_in_sync, assert_same, differences, wait_until

FLAGS = ("--existing", "replace", "--rotate-size", "16kb", "--reclaim-after", "16kb")
FILES = [
    "migration.json",
    "migration.twin",
    "foreign-keys",
    "keyferry.lock",
    "keyferry.sock",
    "keyferry.record",
    "shard-0/ledger",
    "shard-0/reserve",
    "shard-0/appendonlydir/*.manifest",
    "shard-0/appendonlydir/*.incr.aof",
    "shard-0/journal/checkpoint",
    "shard-0/journal/doubts",
    "shard-0/journal/inventory",
    "shard-0/journal/owned",
    "shard-0/journal/real/*",
    "shard-0/journal/held/*",
]
# They come and go by themselves: renamed keys within a moment, the others once they are applied.
PASSING = re.compile(r"/renamed/|/retired/|/temp-|\.base\.rdb$|\.new$|\.gap$")


def is_theirs(db, key):
    return key.startswith(b"theirs")


class Migration:
    """With a history that has left something in every kind of file."""

    def __init__(self, lab, into_cluster):
        self.source = lab.source()
        self.source.needs(4, 0)
        self.source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
        self.target = lab.cluster("target", shards=1) if into_cluster else lab.target()
        for key in ("theirs", "taken-over"):
            self.target.call("RPUSH", key, "theirs")
        self.source.write("SET first 1")
        self.sidecar = lab.synced(self.source, self.target, *FLAGS)
        self.rounds = 0

    def write(self):
        """Until the files that named these keys have been dropped."""
        self.rounds += 1
        name = f"round{self.rounds}"
        self.source.write(f"SET {name} 1", f"SETEX far:{name} 5000 v", f"PSETEX near:{name} 900 v")
        files = set(self.sidecar.dir.rglob("*.incr.aof"))

        def dropped():
            self.source.pipeline([["INCR", "n"], ["SET", "filler", "x" * 20000]])
            return not files & set(self.sidecar.dir.rglob("*.incr.aof"))

        wait_until(dropped, "applied files to be dropped", interval=0.1)
        wait_until(lambda: not list(self.sidecar.dir.glob("*/retired/*")), "them to be read")
        self.source.write("INCR n")
        self.sidecar.wait_in_sync()

    def read(self, pattern):
        found = self.sidecar.dir.glob(pattern)
        return {path: path.read_bytes() for path in found if path.is_file()}

    def settles(self):
        """Whether it gets in sync. Otherwise it has stopped."""
        near = ["EXISTS", "near:round1", "near:round2"]  # The source deletes them if due.
        wait_until(lambda: not self.source.call(*near), "the near deadlines")
        sidecar = self.sidecar
        wait_until(lambda: not sidecar.running or sidecar.in_sync_within(1), "an outcome")
        return sidecar.running


def harm_files(sidecar, pattern, harm, older):
    paths = sorted(sidecar.dir.glob(pattern))
    for path in paths:
        if harm == "older" and path in older:
            path.write_bytes(older[path])
        elif harm == "damaged" and path.is_file():
            size = path.stat().st_size
            with path.open("r+b") as file:
                file.seek(size // 2)
                file.write(b"\xa5" * max(size - size // 2, 40))
        else:
            path.unlink(missing_ok=True)
    return paths


@pytest.mark.parametrize("when", ["running", "stopped"])
@pytest.mark.parametrize("harm", ["damaged", "deleted", "older"])
@pytest.mark.parametrize("pattern", FILES)
def test_every_file_in_turn(lab, pattern, harm, when):
    migration = Migration(lab, into_cluster=pattern.endswith("checkpoint"))
    source, target, sidecar = migration.source, migration.target, migration.sidecar
    migration.write()
    older = migration.read(pattern)
    source.write("RPUSH taken-over ours")
    migration.write()

    if when == "stopped":
        sidecar.kill()
    if pattern.endswith("doubts"):  # It is only there while keys are in doubt.
        (sidecar.dir / pattern).touch()
    harmed = harm_files(sidecar, pattern, harm, older)
    assert harmed
    if when == "stopped":
        sidecar.start()
    elif pattern == "keyferry.sock":
        assert "keyferry.sock" in sidecar.run("status").expect(3).err
        sidecar.restart()
    elif pattern == "keyferry.lock":
        lab.migrate(source, target, *FLAGS, dir=sidecar.dir).wait_refusal("in use")

    def rewrite_all():
        source.write("FLUSHALL", "SET last 1", "RPUSH taken-over anew")

    def write_more():
        source.write("INCR n", "RPUSH taken-over more")

    for step in (write_more, sidecar.restart, rewrite_all):
        step()
        if not migration.settles():
            assert sidecar.exit_code == 3
            last_words = sidecar.log().splitlines()[-1]
            assert any(path.name in last_words for path in harmed), last_words
            break
        assert_same(source, target, ignore=is_theirs)
    assert target.call("LRANGE", "theirs", 0, -1) == [b"theirs"]
    assert source.full_syncs() <= 3


def test_no_file_is_left_out_of_that(lab):
    migration = Migration(lab, into_cluster=True)
    migration.write()
    folder = migration.sidecar.dir
    covered = {path for pattern in FILES for path in folder.glob(pattern)}
    rest = [str(path) for path in folder.rglob("*") if not path.is_dir() and path not in covered]
    assert not [path for path in rest if not PASSING.search(path)]


def test_a_damaged_record_of_the_last_run_is_named(lab, source, target):
    sidecar = lab.synced(source, target)
    sidecar.cut_over()
    (sidecar.dir / "keyferry.last-report").write_text("{")
    assert "keyferry.last-report" in sidecar.run("status").expect(3).err
    target.write("SET k new")
    sidecar.start()
    sidecar.wait_refusal("has been cut over")
    assert differences(source, target)


@pytest.mark.parametrize("harm", ["damaged", "deleted"])
def test_keys_in_doubt_are_repaired_although_their_log_is_lost(lab, source, harm):
    source.needs(6, 2)
    target = lab.cluster("target", shards=1)
    source.write("SADD a 1 2 3", "ACL SETUSER ferry on >secret allkeys allchannels +@all")
    sidecar = lab.synced(f"redis://ferry:secret@{source.host_port}", target)
    source.write("ACL SETUSER ferry -dump", "SUNIONSTORE b a")
    sidecar.wait_error("keys in doubt")
    sidecar.kill()
    assert harm_files(sidecar, "shard-0/journal/doubts", harm, {})
    source.write("ACL SETUSER ferry +dump")
    sidecar.start()
    assert_in_sync(sidecar, source, target)
