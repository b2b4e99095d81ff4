"""A migration between throwaway servers. scripts/demo runs it."""

import shlex
import sys
import textwrap

from harness import Cluster, Lab, Load, Sidecar, differences, key_slot, outlast_short_ttls
from harness.history import History
from harness.server import Deployment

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
                return migrate(lab, lab.source(), lab.target())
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
