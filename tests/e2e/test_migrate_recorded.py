"""What servers from 2.6 on really sent, played into a real target."""

import pytest
from harness import Recording, deadline, read_value, wait_until
from harness.contents import stream_groups


def text(value):
    """In the form of the recordings' JSON, where bytes are Latin-1 characters."""
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, dict):
        return {text(name): text(each) for name, each in value.items()}
    return [text(each) for each in value] if isinstance(value, (list, tuple)) else value


def expected_value(key):
    value = key["value"]
    if key["type"] == "zset":
        return {member: float(score) for member, score in value.items()}
    if key["type"] == "stream":
        groups = {name: [g["last_id"], g["pending"]] for name, g in value["groups"].items()}
        return [value["entries"], groups]
    return sorted(value) if key["type"] == "set" else value


def actual_value(target, key):
    name, db = key["key"].encode("latin-1"), key["db"]
    value = read_value(target, name, db)
    return text([value, stream_groups(target, db, name)] if key["type"] == "stream" else value)


@pytest.mark.parametrize("name", Recording.names())
def test_a_recorded_stream_that_arrives_late(lab, target, name):
    source = lab.recorded_source(name, late=1)
    recording = source.recording
    if any(key["type"] == "stream" for key in recording.keys):
        target.needs(5, 0)
    if recording.product == "valkey":
        target.needs(7, 0)  # An older one needs the stream repaired, which a recording cannot do.
    if recording.version.startswith("7.4"):
        target.needs(7, 4)  # It has hash-field deadlines.
    sidecar = lab.migrate(source, target)
    wait_until(lambda: source.played.is_set() or not sidecar.running, "the end of the recording")
    sidecar.wait_in_sync()

    held = {(db, text(key)) for db in target.key_counts() for key in target.keys(db)}
    held = {(db, key) for db, key in held if db != 15 or "__keyferry__" not in key}
    assert held == {(key["db"], key["key"]) for key in recording.keys}
    for key in recording.keys:
        assert actual_value(target, key) == expected_value(key), key["key"]
        found = deadline(target, key["key"].encode("latin-1"), key["db"])
        assert found == key["deadline_ms"], key["key"]

    last_offset = recording.clock[-1]["offset"]
    if last_offset is None:
        assert not source.acks, "2.6 would answer an ACK inside the stream"
    else:
        wait_until(lambda: source.acks[-1:] == [last_offset], f"an ACK of {last_offset}")
