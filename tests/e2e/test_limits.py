"""Very large commands, transactions and names, and very many databases."""

import pytest
from busy_keys import calls
from harness import assert_in_sync, wait_until

MIB = 2**20


@pytest.fixture(params=["server", "cluster"])
def either(lab, request):
    return lab.cluster("target") if request.param == "cluster" else lab.target()


@pytest.fixture
def roomy(lab):
    return lab.source(client_output_buffer_limit="slave 0 0 0")


def growth(sidecar):
    """Gives a function for how far the peak has risen since."""
    before = sidecar.peak_rss()
    return lambda: sidecar.peak_rss() - before


def test_a_large_command_is_held_once(lab, roomy, either):
    size = 64 * MIB
    sidecar = lab.synced(roomy, either)
    grown = growth(sidecar)
    value = bytes(range(256)) * (size // 256)
    for command in (
        ["SET", "plain", value],
        ["RPUSH", "list", "small", value[: size // 2], value[size // 2 :]],
        ["MSET", "a", value[: size // 2], "b", value[size // 2 :]],
        ["SET", "expiring", value, "PXAT", 4102444800123] if roomy.version >= (7, 0) else ["PING"],
    ):
        roomy.call(*command)
        sidecar.wait_in_sync()
    assert grown() < 1.6 * size
    assert sidecar.shard()["keys_repaired"] == 0
    assert_in_sync(sidecar, roomy, either)


def test_a_large_command_gets_its_prefix(lab, roomy, either):
    sidecar = lab.synced(roomy, either, "--key-prefix", "p:")
    name, value = b"k" * 8000, bytes(range(256)) * 20_000
    roomy.transaction(["RPUSH", name, value, name], ["RPUSH", name, "after"])
    sidecar.wait_in_sync()
    assert either.call("LRANGE", b"p:" + name, 0, -1) == [value, name, b"after"]


def test_a_large_transaction_passes_in_flat_memory_and_once(lab, roomy, either):
    roomy.needs(5, 0)
    sidecar = lab.synced(roomy, either)
    grown = growth(sidecar)
    script = "for n = 1, 200000 do redis.call('INCR', string.rep('k', 200) .. n % 1000) end"
    roomy.call("EVAL", script, 0)
    sidecar.wait_in_sync()
    assert grown() < 40 * MIB and calls(roomy, "dump") == 0
    key = "k" * 200 + "1"
    roomy.call("EVAL", script, 0)
    wait_until(lambda: either.call("GET", key) != b"200", "the replay to begin", interval=0.001)
    sidecar.restart()
    assert_in_sync(sidecar, roomy, either)


def test_long_names_are_verified_in_flat_memory(lab, roomy, target):
    roomy.pipeline(["SET", b"%03d" % n * (MIB // 3), n] for n in range(100))
    sidecar = lab.synced(roomy, target)
    grown = growth(sidecar)
    assert sidecar.run("verify", "--json").expect(0).json["compared"] == 100
    assert grown() < 100 * MIB


def test_the_work_grows_with_the_number_of_databases_and_no_faster(lab):
    count = 1500
    source, target = lab.source(databases=count), lab.target(databases=count + 1)
    source.pipeline(each for db in range(count) for each in (["SELECT", db], ["SET", "k", db]))
    source.drop_clients()
    sidecar = lab.synced(source, target)
    before = sidecar.status()["source_cost"]["bytes_read"]
    assert sidecar.run("verify", "--json").expect(0).json["compared"] == count
    read = sidecar.status()["source_cost"]["bytes_read"] - before
    # Each INFO with the keyspace has some 30 bytes for every database.
    assert read < 3000 * count


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_a_snapshot_that_can_never_fit_is_refused(lab, diskless):
    lab.needs("source", 4, 0)
    source = lab.source(rdbcompression="no", repl_diskless_sync=diskless)
    source.populate(5000, size=1000)
    lab.proxy(source, "--max-disk", "2mb").wait_refusal("snapshot", "--max-disk")


def test_a_stop_is_prompt_when_a_master_of_the_target_dies_in_a_sweep(lab, source):
    cluster = lab.cluster("target")
    source.populate(100_000)
    sidecar = lab.synced(source, cluster)
    master = cluster.masters()[0]
    master.call("SAVE")
    master.restart()
    wait_until(lambda: calls(master, "dump") > 0, "the sweep to begin", interval=0.005)
    master.kill()
    sidecar.wait_error(str(master.port))
    assert sidecar.stop() == 0
