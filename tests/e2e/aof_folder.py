"""Looks at a sidecar's AOF with Redis's own tools."""

import shutil
import subprocess

from harness import Unsupported, assert_same


def aof_dir(sidecar):
    return sidecar.dir / "shard-0" / "appendonlydir"


def manifest(sidecar):
    """A dict for each line."""
    lines = (aof_dir(sidecar) / "appendonly.aof.manifest").read_text().splitlines()
    return [dict(zip(line.split()[::2], line.split()[1::2])) for line in lines]


def folder_bytes(sidecar):
    """A file that moves during the walk is counted once."""
    sizes = {}
    for path in sidecar.dir.rglob("*"):
        try:
            if path.is_file():
                facts = path.stat()
                sizes[facts.st_ino] = facts.st_size
        except FileNotFoundError:
            pass
    return sum(sizes.values())


def server_on_copy(lab, folder):
    """A stock server, not yet started, with a copy of an appendonlydir."""
    lab.needs("target", 7, 0)
    if lab.version("target")[:2] < lab.version("source")[:2]:
        raise Unsupported("needs a target that can load the source's RDB")
    server = lab.target(start=False, appendonly="yes", aof_load_truncated="no")
    shutil.copytree(folder, server.dir / "appendonlydir")
    return server


def load_aof(lab, folder):
    server = server_on_copy(lab, folder)
    if lab.version("source") < (7, 2):  # Debian's checker knows no newer RDB.
        check = ["redis-check-aof", server.dir / "appendonlydir" / "appendonly.aof.manifest"]
        assert "All AOF files and manifest are valid" in subprocess.check_output(check, text=True)
    server.start()
    return server


def assert_aof_holds(lab, sidecar, source, ttl_tolerance=60000):
    """Stops the sidecar. Deadlines are compared exactly where the source streams them."""
    sidecar.wait_in_sync()
    assert sidecar.stop() == 0
    tolerance = 0 if source.version >= (7, 0) else ttl_tolerance
    assert_same(source, load_aof(lab, aof_dir(sidecar)), ttl_tolerance=tolerance)
