"""No client of a gateway notices a switch. `scripts/soak --gateway` runs this for longer."""

import pytest
from harness.gateway_switches import KINDS, GatewaySwitches
from harness.strict_traffic import StrictTraffic


@pytest.mark.parametrize("kind", KINDS)
def test_switches_while_the_migration_or_a_gateway_is_killed(lab, seed, kind):
    for side in ("source", "target"):
        lab.needs(side, 6, 2)
    switches = GatewaySwitches(lab, kind, seed)
    count = {"sentinel": 2, "cluster": 6}.get(kind, 9)
    assert switches.run(count) > 10 * count
    assert switches.move.sidecar.status()["switches"] == count


def test_the_clients_notice_a_switch_without_a_gateway(lab, source, target):
    for server in (source, target):
        server.needs(6, 2)
    sidecar, traffic = lab.synced(source, target), StrictTraffic([source.port])
    with pytest.raises(AssertionError, match="has noticed"), traffic.running():
        traffic.wait_progress()
        sidecar.switch()
