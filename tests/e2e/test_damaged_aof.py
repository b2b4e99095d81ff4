"""Files of the AOF that are damaged, cut, deleted or replaced never become wrong data."""

import pytest
from aof_folder import aof_dir, assert_aof_holds, manifest
from harness import assert_in_sync, assert_same, wait_until

SMALL_FILES = ("--rotate-size", "64kb")


def write(source, batches, prefix="k"):
    for batch in range(batches):
        source.pipeline(["SET", f"{prefix}{batch}:{n}", "v" * 1000] for n in range(40))


def flip(path):
    """Inside a value, so that the file still parses."""
    at = path.read_bytes().rindex(b"vvvv")
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"w")


def cut(path):
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size // 2)


def delete(path):
    path.unlink()


@pytest.mark.parametrize("harm", [flip, cut, delete])
def test_a_backlog_file_is_harmed_while_the_target_is_away(lab, source, target, harm):
    relay = lab.relay(target)
    write(source, 1, "first")
    sidecar = lab.synced(source, relay, *SMALL_FILES)
    relay.refusing = True
    relay.cut()
    sidecar.wait_error()
    while len(manifest(sidecar)) < 6:
        write(source, 2, f"at{source.offset()}:")
    sidecar.wait_received(source)
    path = aof_dir(sidecar) / manifest(sidecar)[3]["file"]
    harm(path)
    relay.refusing = False
    sidecar.wait_log(f"{path.name} is damaged")
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() == 2


def test_a_proxy_finds_harm_to_files_that_nobody_reads(lab):
    source = lab.source(rdbcompression="no", rdbchecksum="no")
    write(source, 1, "first")
    sidecar = lab.proxy(source, *SMALL_FILES)
    for syncs, (harm, line) in enumerate([(flip, 0), (flip, 1), (delete, -1)], start=2):
        sidecar.wait_in_sync()
        while len(manifest(sidecar)) < 3:
            write(source, 2)
        sidecar.wait_in_sync()
        path = aof_dir(sidecar) / manifest(sidecar)[line]["file"]
        harm(path)
        sidecar.wait_log(f"{path.name} is damaged")
        wait_until(lambda: source.full_syncs() == syncs, "a new copy")
    assert_aof_holds(lab, sidecar, source)


def test_a_replica_is_not_served_a_damaged_base(lab):
    lab.needs("source", 4, 0)
    source, port = lab.source(rdbcompression="no", rdbchecksum="no"), lab.port()
    write(source, 5)
    sidecar = lab.proxy(source, "--listen", f"127.0.0.1:{port}")
    replica = lab.source()
    sidecar.wait_in_sync()
    flip(aof_dir(sidecar) / manifest(sidecar)[0]["file"])
    replica.follow(port)
    assert_same(source, replica)


def test_the_ledger_and_the_manifest_are_written_again(lab, source):
    write(source, 1)
    sidecar = lab.proxy(source)
    sidecar.wait_in_sync()
    shard = aof_dir(sidecar).parent
    paths = [shard / "ledger", shard / "reserve", aof_dir(sidecar) / "appendonly.aof.manifest"]
    for path in paths:
        path.unlink()
    wait_until(lambda: all(path.exists() for path in paths), "the files to be back")
    sidecar.restart()
    assert_aof_holds(lab, sidecar, source)
    assert source.full_syncs() == 1


def test_an_older_ledger_leads_to_a_new_copy(lab, source, target):
    write(source, 1)
    sidecar = lab.synced(source, target, *SMALL_FILES, "--reclaim", "rewrite")
    ledger = aof_dir(sidecar).parent / "ledger"
    older = ledger.read_bytes()
    write(source, 5, "later")
    sidecar.run("aof", "rewrite").expect(0)
    sidecar.stop()
    ledger.write_bytes(older)
    source.call("DEL", "later0:0")
    sidecar.start()
    assert_in_sync(sidecar, source, target)
    assert "ledger is older" in sidecar.log()


def flip_middle(path):
    with path.open("r+b") as file:
        at = file.seek(path.stat().st_size // 2)
        byte = file.read(1)[0]
        file.seek(at)
        file.write(bytes([byte ^ 1]))


def files_of(sidecar):
    folder, lines = aof_dir(sidecar), manifest(sidecar)
    return {
        "base": folder / lines[0]["file"],
        "first-incr": folder / lines[1]["file"],
        "last-incr": folder / lines[-1]["file"],
        "manifest": folder / "appendonly.aof.manifest",
        "ledger": folder.parent / "ledger",
        "reserve": folder.parent / "reserve",
    }


@pytest.mark.parametrize("when", ["running", "stopped"])
@pytest.mark.parametrize("harm", ["flip", "delete", "older"])
@pytest.mark.parametrize(
    "which", ["base", "first-incr", "last-incr", "manifest", "ledger", "reserve"]
)
def test_each_file_of_the_aof_in_turn(lab, source, target, which, harm, when):
    lab.needs("source", 4, 0)

    def count():
        source.pipeline(["INCR", f"n{n}"] for n in range(20))
        sidecar.wait_in_sync()

    sidecar = lab.synced(source, target, *SMALL_FILES, "--reclaim", "rewrite")
    count()
    older = files_of(sidecar)[which].read_bytes()
    sidecar.run("aof", "rewrite").expect(0)
    count()
    if which == "first-incr":
        older = files_of(sidecar)[which].read_bytes()
    while len(manifest(sidecar)) < 3:
        write(source, 1)
        count()
    if which == "last-incr":
        older = files_of(sidecar)[which].read_bytes()
    count()

    path = files_of(sidecar)[which]
    if when == "stopped":
        assert sidecar.stop() == 0
    {"flip": flip_middle, "delete": delete, "older": lambda _: path.write_bytes(older)}[harm](path)
    if when == "stopped":
        sidecar.start()
        if which == "ledger" and harm != "older":
            sidecar.wait_refusal(str(path))
            assert_same(source, target)
            return
    elif (which, harm) == ("last-incr", "flip"):
        write(source, 2, "closing")  # A file that is still growing is read through once it closes.
    if which in ("base", "first-incr", "last-incr"):
        sidecar.wait_log(path.name)
    count()
    assert_in_sync(sidecar, source, target)
    assert source.full_syncs() <= 3  # The first, the rewrite, and at most one new copy.
    assert_aof_holds(lab, sidecar, source)
