"""One cluster moved by two sidecars with --slots, which the commands address as one."""

import os

import pytest
from background import Background
from harness import assert_same, key_slot, wait_until

KEYS = [f"key:{number}" for number in range(300)]
FIRST_OF_SECOND_SHARE = 8000  # Within the middle shard, which both sidecars therefore follow.


@pytest.mark.parametrize("expiry", ["auto", "hold"])
def test_status_verify_and_cutover_over_two_shares(lab, expiry):
    lab.needs("source", 6, 2)
    source, target = lab.cluster("source", form=False), lab.cluster("target", shards=2)
    source.form()
    for key in KEYS:
        source.call("SET", key, "v", "EX", 1000)
    shares = [f"0-{FIRST_OF_SECOND_SHARE - 1}", f"{FIRST_OF_SECOND_SHARE}-16383"]
    one, two = (lab.migrate(source, target, "--slots", s, "--expiry", expiry) for s in shares)
    both = ["--dir", one.dir, "--dir", two.dir]
    wait = ["status", *both, "--wait", "in-sync", "--timeout", 30]

    status = lab.run(*wait, "--json").expect(0).json
    assert len(status["shards"]) == 4
    wait_until(lambda: lab.run("status", *both, "--json").json["target_keys"] == len(KEYS))

    low, high = min(KEYS, key=key_slot), max(KEYS, key=key_slot)
    target.call("DEL", low)
    target.call("APPEND", high, "wrong")
    found = lab.run("verify", *both, "--json").expect(1).json
    assert [(each["key"], each["kind"]) for each in found["differences"]] == [
        (low, "missing"),
        (high, "value"),
    ]
    assert (found["source_keys"], found["target_keys"]) == (len(KEYS), len(KEYS) - 1)
    lab.run("verify", *both, "--repair").expect(0)

    cutover = ["cutover", *both, "--json", "--hook", "echo hook$?"]
    terminal = lab.own(Background(*cutover, "--timeout", "1s", columns=80))
    terminal.wait_for(r"\[y/N\]")
    with two.frozen():
        os.write(terminal.screen, b"y\n")
        assert terminal.wait_exit() == 3
    output = terminal.output()
    assert f"{one.dir}: pausing writes" in output and "releasing" not in output
    assert f"no cutover: {two.dir}" in output and "hook0" not in output
    for key in (low, high):
        source.call("APPEND", key, "later")

    lab.run(*wait).expect(0)
    done = lab.run(*cutover, "--yes").expect(0)
    assert done.err.count("hook0") == 1
    assert done.json["paused"] and done.json["keys"] == len(KEYS)
    assert (one.wait_exit(), two.wait_exit()) == (0, 0)
    assert_same(source, target)
    assert lab.run("status", *both, "--json").expect(0).json["state"] == "done"
