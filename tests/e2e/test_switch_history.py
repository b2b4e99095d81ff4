"""No acknowledged write is lost in a switch. `scripts/soak --switches` runs this for longer."""

import pytest
from harness.history import History
from harness.switches import STEPS, Switches


@pytest.mark.parametrize("kinds", [("server", "server"), ("cluster", "sentinel")], ids="-".join)
def test_switches_that_are_cut_short_at_every_step(lab, seed, kinds):
    for side in ("source", "target"):
        lab.needs(side, 6, 2)
    switches = Switches(lab, kinds, seed)
    switches.run(len(STEPS) + 1)
    assert sum(name.startswith("kill") for name in switches.happened) == len(STEPS)
    assert switches.history.straggler_writes and switches.history.refused


def test_the_history_notices_what_a_bare_move_of_the_clients_loses(lab, source, target):
    for server in (source, target):
        server.needs(6, 2)
    history = History([source, target], lab.path("serving"))
    with history.running():
        history.wait_progress()
    with pytest.raises(AssertionError, match="lost"):
        history.check(target)
    history.check(source)
