"""Carrying part of the source: key filters, excluded databases and database maps."""

from harness import assert_in_sync, outlast_short_ttls, read_value


def test_key_filters_hold_in_the_snapshot_and_the_stream(lab, source, target, load):
    # The load moves and merges data between keys, so some commands cross the filter.
    flags = ["--include-key", "*[0-4]", "--include-key", "hash:*", "--exclude-key", "*:{1}:*"]

    def chosen(db, key):
        return (key[-1:] in b"01234" or key.startswith(b"hash:")) and b":{1}:" not in key

    with load(source).fill().running() as writes:
        sidecar = lab.synced(source, target, *flags)
        writes.wait_steps(1500)
    assert_in_sync(sidecar, source, target, keep=chosen)
    sidecar.run("verify").expect(0)


def test_commands_that_cross_the_filter(lab, source, target):
    source.write("RPUSH out:list a b", "SADD out:set m", "SET in:leaving v", "SET in:gone v")
    sidecar = lab.synced(source, target, "--include-key", "in:*")
    source.write(
        "MSET in:a 1 out:b 2 in:c 3",
        "DEL out:b in:gone",
        "RPOPLPUSH out:list in:list",
        "SUNIONSTORE in:set out:set",
        "RENAME in:leaving out:left",
        "RENAME out:list in:renamed",
        "RPUSH in:renamed z",
    )
    assert_in_sync(sidecar, source, target, keep=lambda db, key: key.startswith(b"in:"))
    assert read_value(target, "in:renamed") == [b"a", b"z"]


def test_databases_are_mapped(lab, source, target, load):
    flags = ["--db-map", "0:1", "--db-map", "1:0", "--db-map", "5:9"]
    with load(source, short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, target, *flags)
        writes.wait_steps(1000)
    source.write("FLUSHDB", "SET after v", db=1)
    outlast_short_ttls(source)
    assert_in_sync(sidecar, source, target, db_map={0: 1, 1: 0, 5: 9})
    sidecar.run("verify").expect(0)


def test_an_excluded_database_is_left_alone(lab, source, target, load):
    target.write("SET theirs v", db=1)
    with load(source).fill().running() as writes:
        sidecar = lab.synced(source, target, "--exclude-db", 1, "--existing", "replace")
        writes.wait_steps(1000)
    source.write("FLUSHDB", db=1)
    assert_in_sync(
        sidecar, source, target, keep=lambda db, key: db != 1, ignore=lambda db, key: db == 1
    )
    assert target.keys(db=1) == [b"theirs"]


def test_a_flush_of_the_source_spares_keys_outside_the_filter(lab, source, target):
    source.write("SET in:old v")
    target.write("SET theirs v")
    sidecar = lab.synced(source, target, "--include-key", "in:*", "--existing", "replace")
    source.write("FLUSHALL", "SET in:new v")
    sidecar.wait_in_sync()
    assert target.keys() == [b"in:new", b"theirs"]


def test_a_database_that_the_target_lacks_is_named(lab, source):
    target = lab.target(databases=4)
    source.write("SET k v", db=9)
    lab.migrate(source, target).wait_refusal("9", "--db-map")
    assert b"k" not in target.keys()
