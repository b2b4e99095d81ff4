"""RediSearch, as a real module's values and commands."""

from pathlib import Path

import pytest
from harness import wait_until

MODULE = Path("/usr/lib/redis/modules/redisearch.so")


@pytest.fixture
def searching(lab):
    if not MODULE.exists() or {lab.version("source")[:2], lab.version("target")[:2]} != {(7, 0)}:
        pytest.skip("needs Debian's RediSearch and the Redis that it is built for")
    source = lab.source(loadmodule=MODULE)
    source.write("FT.CREATE books SCHEMA title TEXT", "FT.ADD books early 1 FIELDS title ferry")
    return source


def found(server):
    return sorted(server.call("FT.SEARCH", "books", "ferry", "NOCONTENT")[1:])


def test_an_index_and_later_documents_arrive(lab, searching):
    target = lab.target(loadmodule=MODULE)
    sidecar = lab.synced(searching, target)
    searching.write("FT.ADD books late 1 FIELDS title ferry")
    sidecar.wait_in_sync()
    wait_until(lambda: found(target) == found(searching) == [b"early", b"late"], "both documents")
    assert sorted(target.keys()) == sorted(searching.keys())


def test_a_target_without_it_is_told_which_key_and_module(lab, searching, target):
    lab.migrate(searching, target).wait_refusal("module type ft_", "--skip-unsupported")
    target = lab.target()
    sidecar = lab.synced(searching, target, "--skip-unsupported")
    searching.write("FT.ADD books late 1 FIELDS title ferry", "SET after v")
    sidecar.wait_in_sync()
    assert sorted(target.keys()) == [b"after", b"early"]
    assert sidecar.status()["shards"][0]["skipped"] == 4  # The index, two terms and the command.
