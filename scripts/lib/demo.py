"""A migration between throwaway servers. scripts/demo runs it."""

import gc
import shlex
import sys
import textwrap

from harness import Cluster, Lab, Load, Sidecar, differences, key_slot, outlast_short_ttls
from harness.gateway import Move
from harness.history import History
from harness.server import Deployment
from harness.strict_traffic import StrictTraffic

SEED = 1
KEYS_PER_DATABASE = 10000
WRITES_PER_STAGE = 2000


def step(text: str) -> None:
    print(f"\n== {text}")


def show(sidecar: Sidecar, *arguments: str) -> None:
    print(f"$ keyferry {shlex.join(arguments)}")
    print(textwrap.indent(sidecar.run(*arguments).expect(0).out.rstrip(), "  "))


def count_keys(where: Deployment) -> int:
    return sum(sum(master.key_counts().values()) for master in where.masters())


def reshape(source: Cluster, target: Cluster) -> None:
    step("Failing over a source shard, and moving slots on both sides")
    source.failover(source.masters()[0])
    for cluster in (source, target):
        giver, taker = cluster.masters()[:2]
        cluster.move_slots(sorted({key_slot(key) for key in giver.keys()})[:2], taker)


def switch_under_writes(sidecar: Sidecar, history: History, target: Deployment) -> None:
    with history.running():
        history.wait_progress()
        step("Switching to the target, with writers, a lock, workers and a subscriber running")
        show(sidecar, "switch", "--yes", "--hook", history.hook(1))
        history.wait_progress()
        sidecar.wait_in_sync()
        show(sidecar, "status")
        step("Going back, and switching again")
        show(sidecar, "switch", "--back", "--yes", "--hook", history.hook(0))
        history.wait_progress()
        show(sidecar, "switch", "--yes", "--hook", history.hook(1))
        history.wait_progress()
    history.check(target)
    print(f"All {len(history.acknowledged):,} acknowledged writes are on the target, once each.")
    print(f"The fence refused {len(history.refused):,}, from a client that never moves.")
    step("Closing the way back")
    sidecar.wait_in_sync()
    show(sidecar, "finish", "--yes")


def migrate(lab: Lab, source: Deployment, target: Deployment) -> int:
    load = Load(source, SEED, keys=KEYS_PER_DATABASE, short_ttls=True).fill()
    print(f"The source holds {count_keys(source):,} keys of every type, some with TTLs.")
    with load.running():
        step("Migrating while the source takes writes")
        print(f"$ keyferry migrate {source.address} {target.address}")
        sidecar = lab.migrate(source, target)
        sidecar.wait_in_sync()
        load.wait_steps(WRITES_PER_STAGE)
        show(sidecar, "status")

        if isinstance(source, Cluster) and isinstance(target, Cluster):
            reshape(source, target)

        step("Killing keyferry with kill -9, and running the same command again")
        sidecar.restart()
        load.wait_steps(WRITES_PER_STAGE)
        sidecar.wait_in_sync()

        step("Verifying, still under writes")
        show(sidecar, "verify")

    outlast_short_ttls(source)
    switch_under_writes(sidecar, History([source, target], lab.path("serving")), target)
    return compare(source, target)


def move_behind_a_gateway(lab: Lab, source: Deployment, target: Deployment) -> int:
    Load(source, SEED, keys=KEYS_PER_DATABASE).fill()
    step(f"Migrating {count_keys(source):,} keys, and starting a gateway")
    print(f"$ keyferry migrate {source.address} {target.address}")
    move = Move(lab, source, target)
    gateway = move.gateway()
    print(f"$ keyferry gateway --listen {gateway.port}")
    traffic = StrictTraffic([gateway.port])
    with traffic.running():
        step("Connecting writers, a script, transactions, blocked workers and subscribers to it")
        traffic.wait_progress()
        for server in [*source.masters(), *target.masters()]:
            server.drop_clients()
        gc.collect()  # Which closes the demo's own connections.
        move.sidecar.wait_status(lambda status: status["direct_clients"]["count"] == 0)
        show(move.sidecar, "status")
        step("Switching, going back, and switching again")
        for command in ("switch", "switch --back", "switch"):
            show(move.sidecar, *command.split(), "--yes")
            traffic.wait_progress()
    print(f"\nAll {traffic.check(target):,} writes, jobs and messages arrived once, and in order.")
    print("No client saw an error or made a new connection.")
    print(f"The slowest reply to a write took {traffic.longest_wait * 1000:.0f} ms.")
    move.sidecar.wait_in_sync()
    show(move.sidecar, "finish", "--yes")
    return compare(source, target)


def compare(source: Deployment, target: Deployment) -> int:
    step("Comparing the two sides without keyferry")
    if found := differences(source, target):
        print(f"DIFFERENT, in {len(found)} places:", *found[:10], sep="\n")
        return 1
    print(f"Equal: {count_keys(target):,} keys with the same values and the same deadlines.")
    return 0


def main() -> int:
    with Lab() as lab:
        try:
            if sys.argv[1:] != ["--cluster"]:
                step("Starting two servers")
                story = move_behind_a_gateway if sys.argv[1:] else migrate
                return story(lab, lab.source(), lab.target())
            step("Starting a cluster of 3 shards with replicas, and one of 4 shards")
            target = lab.cluster("target", shards=4, form=False)
            source = lab.cluster("source", shards=3, replicas=1)
            target.form()
            return migrate(lab, source, target)
        except AssertionError as error:
            print(f"The demo failed: {error}", file=sys.stderr)
            for process in lab.worth_showing():
                print(f"Log of {process.name}:\n{process.log()}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130


if __name__ == "__main__":
    sys.exit(main())
