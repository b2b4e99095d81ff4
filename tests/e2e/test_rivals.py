"""No write reaches a target twice, or comes back to its source."""

import shutil

import pytest
from harness import assert_in_sync, assert_same, wait_until

SHARE = ("--existing", "replace")


def assert_refused(lab, source, target, *flags, saying):
    findings = lab.run("check", source, target, "--json", *flags).expect(1).json["findings"]
    assert any(each["topic"] == "rivals" and saying in each["message"] for each in findings)
    lab.migrate(source, target, *flags).wait_refusal(saying)


def assert_counted_once(sidecar, source, target):
    source.write("INCR n")
    # Before 7.0, another migration's checkpoint is a key on the source.
    assert_in_sync(sidecar, source, target, keep=lambda _, key: b"__keyferry__" not in key)
    assert source.call("GET", "n") == b"1"


@pytest.mark.parametrize("existing", ["replace", "flush"])
@pytest.mark.parametrize("named", ["directly", "through relays", "by a replica"])
def test_a_second_migration_in_the_other_direction(lab, source, target, existing, named):
    source.write("SET k v")
    sidecar = lab.synced(source, target)
    back = {
        "directly": lambda: (target, source),
        "through relays": lambda: (lab.relay(target), lab.relay(source)),
        "by a replica": lambda: (lab.replica(target), source),
    }[named]()
    assert_refused(lab, *back, "--existing", existing, saying="go round")
    assert_counted_once(sidecar, source, target)


def test_the_way_back_to_the_master_of_the_replica_that_is_read(lab, source, target):
    source.write("SET k v")
    replica = lab.replica(source)
    sidecar = lab.synced(replica, target)
    assert_refused(lab, target, source, *SHARE, saying="go round")
    source.write("INCR n")
    replica.wait_caught_up(source)
    assert_in_sync(sidecar, source, target)


def test_prefixes_do_not_keep_a_ring_apart(lab, source, target):
    lab.synced(source, target, "--key-prefix", "a:")
    assert_refused(lab, target, source, "--key-prefix", "b:", saying="go round")


def test_a_ring_of_three(lab):
    a, b, c = lab.source(), lab.source(), lab.source()
    a.write("SET k v")
    lab.synced(a, b)
    lab.synced(b, c)
    assert_refused(lab, c, a, *SHARE, saying="go round")


def test_a_second_way_to_the_end_of_a_chain(lab):
    a, b, c = lab.source(), lab.source(), lab.source()
    a.write("SET k v")
    lab.synced(a, b)
    lab.synced(b, c)
    assert_refused(lab, a, c, *SHARE, saying="twice")


@pytest.mark.parametrize("named", ["directly", "through relays", "by a replica"])
@pytest.mark.parametrize("flags", [(), ("--include-key", "n*"), ("--slots", "0-8000")], ids=str)
def test_a_second_migration_of_the_same_keys(lab, source, target, named, flags):
    sidecar = lab.synced(source, target)
    again = {
        "directly": lambda: (source, target),
        "through relays": lambda: (lab.relay(source), lab.relay(target)),
        "by a replica": lambda: (lab.replica(source), target),
    }[named]()
    assert_refused(lab, *again, *SHARE, *flags, saying="twice")
    assert_counted_once(sidecar, source, target)


def test_clusters_are_known_by_any_of_their_nodes(lab):
    source, target = lab.cluster("source", shards=2, form=False), lab.cluster("target", shards=2)
    source.form()
    lab.synced(source.masters()[0], target.masters()[0])
    assert_refused(lab, source.masters()[1], target.masters()[1], *SHARE, saying="twice")
    assert_refused(lab, target.masters()[1], source.masters()[1], *SHARE, saying="go round")


def test_two_that_share_out_the_keys_publish_each_message_once(lab, source, target):
    source.needs(2, 8)
    parts = [lab.synced(source, target, *SHARE, "--include-key", glob) for glob in ("a*", "b*")]
    listener = target.connect()
    listener.call("SUBSCRIBE", "news")
    source.write("INCR a", "INCR b", "PUBLISH news once")
    for part in parts:
        part.wait_in_sync()
    target.write("PUBLISH news end")
    assert [listener.read()[2], listener.read()[2]] == [b"once", b"end"]
    assert_same(source, target)


def test_one_source_may_feed_two_targets(lab, source):
    for target in (lab.target(), lab.target()):
        sidecar = lab.synced(source, target)
        source.write("INCR n")
        assert_in_sync(sidecar, source, target)


def test_a_stopped_migration_does_not_resume_into_a_ring(lab, source, target):
    source.write("SET k v")
    forward = lab.synced(source, target)
    forward.stop()
    back = lab.synced(target, source, *SHARE)
    forward.start()
    forward.wait_refusal("go round")
    assert_counted_once(back, target, source)


def test_of_two_that_start_together_at_most_one_goes_on(lab, source, target):
    source.write("SET k v")
    both = [lab.migrate(source, target, *SHARE) for _ in range(2)]
    wait_until(lambda: not all(each.running for each in both), "one to give way")
    both[0].kill()
    both[1].kill()
    sidecar = lab.synced(source, target, *SHARE)
    assert_counted_once(sidecar, source, target)


def test_a_copy_of_the_folder_does_not_run_beside_it(lab, source, target):
    source.write("SET k v")
    sidecar = lab.synced(source, target)
    sidecar.stop()
    shutil.copytree(sidecar.dir, copy := lab.path("copy"))
    sidecar.start()
    sidecar.wait_in_sync()
    lab.migrate(source, target, dir=copy).wait_refusal("twice")
    assert_counted_once(sidecar, source, target)
