"""Migrates under random writes and faults. After each round of faults, it waits for in-sync while
the writes go on, then stops them and compares the sides. It ends with a cutover."""

import argparse
import random
import shlex
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import nullcontext, suppress
from typing import Any, Optional

from harness import Lab, Server, Unsupported, assert_no_bookkeeping, assert_same, contents
from harness import differences, outlast_short_ttls, wait_until
from harness.client import ReplyError, Unreachable
from harness.disk import SmallDisk
from harness.gateway_switches import KINDS, GatewaySwitches
from harness.load import DATABASES
from harness.server import Deployment
from harness.switches import Switches
from soak_convergence import Convergence
from soak_events import DISK_BYTES, MAX_DISK_BYTES, Stage
from soak_links import LinkedKeys
from soak_load import SoakLoad, write_commands
from soak_meter import Cost, SourceMeter, naming_own_connections
from soak_sanitizers import Sanitizers
from soak_sides import AsIfReleased, Side

CATCH_UP_SECONDS = 60
# A sweep or a new copy mends what an earlier fault broke, so a round has few kinds of event.
MOST_KINDS_PER_ROUND = 3
MOST_STEPS_FOR_COVERAGE = 50_000
LOG_LINES_SHOWN = 30
KEYS_EXPLAINED = 4
SMALL_DISK = ["--max-disk", MAX_DISK_BYTES, "--rotate-size", "128kb", "--reclaim-after", "256kb"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    add = parser.add_argument
    add("seed", type=int, metavar="SEED")
    add("minutes", type=float, metavar="MINUTES")
    sides = ["both", "source", "target"]
    add("--cluster", nargs="?", const="both", choices=sides, help="which side is one (both)")
    add("--expiry", choices=["auto", "hold"], help="default: hold if 3 divides the seed")
    add("--select", action="store_true", help="leave some keys out, and map a database")
    add("--events", metavar="NAME,...", help="only these")
    add("--round", type=float, default=15, metavar="SECONDS", help="of faults in a round (15)")
    add(
        "--converge-within",
        type=int,
        default=10,
        metavar="SECONDS",
        help="from the last fault to in-sync, under load (10)",
    )
    add("--must-converge", action="store_true", help=argparse.SUPPRESS)  # As it always must.
    add("--switches", type=int, metavar="COUNT", help="instead, switch back and forth this often")
    add("--gateway", choices=KINDS, help="with --switches: behind gateways, between such sides")
    add("--rate", type=int, default=600, help="writes a second (600)")
    add("--no-tmpfs", action="store_true", help="keep the data folder on the usual disk")
    add("--flags", default="", help="for keyferry, as in --flags='--fsync no'")
    arguments = parser.parse_args()
    if min(arguments.minutes, arguments.round, arguments.converge_within, arguments.rate) <= 0:
        parser.error("MINUTES, --round, --converge-within and --rate must be positive")
    if arguments.gateway and not arguments.switches:
        parser.error("--gateway needs --switches")
    arguments.expiry = arguments.expiry or ("auto" if arguments.seed % 3 else "hold")
    return arguments


def settle(where: Deployment) -> None:
    """Waits until nothing is about to expire, or has expired and is yet to be deleted."""
    outlast_short_ttls(where)
    for master in where.masters() if where.version >= (7, 4) else []:
        for db in master.key_counts():
            wait_until(lambda: not hides_fields(master, db), "expired fields to be deleted")


def hides_fields(server: Server, db: int) -> bool:
    """HLEN counts the expired fields that HKEYS leaves out."""
    keys = server.call("KEYS", "hash:*", db=db)
    counts = server.pipeline((["HLEN", key] for key in keys), db)
    return counts != list(map(len, server.pipeline((["HKEYS", key] for key in keys), db)))


def small_disk(lab: Lab) -> Optional[SmallDisk]:
    try:
        return lab.own(SmallDisk(lab.path("disk"), DISK_BYTES))
    except Unsupported as reason:
        say(f"{reason}, so --max-disk stands in for a full disk")
        return None


def follow_resets(lab: Lab, flags: list[str]) -> list[str]:
    """A source that the soak rolls back may lose most keys, and nobody is there to lift a hold."""
    flag = "--on-source-reset"
    # Older builds, which the soak is also run on for comparison, always follow.
    known = flag in lab.run("migrate", "--help").out
    return [flag, "follow"] if known and not any(flag in each for each in flags) else []


class Soak:
    def __init__(self, lab: Lab, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._random = random.Random(arguments.seed)
        self._sanitizers = Sanitizers(lab.dir)
        self._rounds = 0
        self._happened: Counter[str] = Counter()
        source, target = (
            Side(lab, name, arguments.cluster in (name, "both"), self._random)
            for name in ("source", "target")
        )
        self._source, self._target = source.where, target.where
        dbs = [0] if arguments.cluster else DATABASES
        spare = lab.source()
        # The target may be older; only what both sides know is written.
        version = min(self._source.version, self._target.version)
        self._wanted = write_commands(spare if spare.version == version else target.any_master())
        if arguments.cluster:
            self._wanted -= {"MOVE", "SWAPDB"}
        if version < (6, 2, 7):
            self._wanted -= {"ZRANGESTORE"}  # It can crash the server.
        self._load = SoakLoad(self._source, arguments.seed, dbs, version, spare)
        self._load.refill()
        self._links = LinkedKeys(source, arguments.seed, dbs, version)
        self._links.refill()
        self._meter = SourceMeter(source)
        self._cost_in_faults = self._cost_after_faults = Cost()
        flags = ["--expiry", arguments.expiry, *shlex.split(arguments.flags)]
        flags += follow_resets(lab, flags)
        disk = None if arguments.no_tmpfs else small_disk(lab)
        limited = arguments.seed % 2 or not disk
        flags += SMALL_DISK if limited else []
        flags += ["--on-source-reset", "follow"]  # A rolled-back source may have few keys.
        self._selection: dict[str, Any] = {}
        if arguments.select:
            flags += ["--exclude-key", "*7", "--db-map", "5:7"]
            self._selection = {"keep": lambda _, key: not key.endswith(b"7"), "db_map": {5: 7}}
        self.folder = disk.path / "data" if disk else lab.path("data")
        self._sidecar = lab.migrate(self._source, self._target, *flags, dir=self.folder)
        self._convergence = Convergence(self._sidecar, arguments.converge_within)
        room = MAX_DISK_BYTES if limited else DISK_BYTES
        self._stage = Stage(
            source, target, self._sidecar, self._load, spare, dbs, self._random, disk, room
        )
        self._events = {**self._stage.faults(), **self._stage.drastic_writes()}
        if arguments.events:
            names = arguments.events.split(",")
            if not set(names) <= self._events.keys():
                print(f"The events are {', '.join(self._events)}", file=sys.stderr)
                sys.exit(2)
            self._events = {name: self._events[name] for name in names}
        self._compared: Deployment = self._target
        if arguments.expiry == "hold":
            self._compared = AsIfReleased(self._target)
        say(f"seed {arguments.seed}, {' '.join(map(str, flags))}")

    def run(self) -> None:
        end = time.monotonic() + self._arguments.minutes * 60
        try:
            self._use_every_command()
            self._compare()
            while time.monotonic() < end:
                self._round(min(end, time.monotonic() + self._arguments.round))
                self._compare()
            self._cut_over()
        finally:
            # A report ends the process that makes it, and so is the cause of any other failure.
            self._sanitizers.assert_silent(self._sidecar.log())
        tally = ", ".join(f"{name} {count}" for name, count in sorted(self._happened.items()))
        total = sum(self._happened.values())
        say(f"{self._rounds} rounds, {self._load.steps} writes, {total} events: {tally}")
        say(self._convergence.summary())
        say(f"the source during faults: {self._cost_in_faults}")
        say(f"the source after faults: {self._cost_after_faults}")

    def _use_every_command(self) -> None:
        self._sidecar.wait_in_sync(CATCH_UP_SECONDS)
        for event in self._stage.drastic_writes().values():
            event()
        while unused := self._wanted - self._load.worked:
            assert self._load.steps < MOST_STEPS_FOR_COVERAGE, f"never worked: {sorted(unused)}"
            self._load.run(500)
        say(f"all {len(self._wanted)} write commands have been used")

    def _round(self, end: float) -> None:
        count = min(len(self._events), self._random.randint(1, MOST_KINDS_PER_ROUND))
        names = self._random.sample(list(self._events), count)
        # The number of events that fit depends on timing, which must not change later rounds.
        next_seed = self._random.getrandbits(64)
        self._meter.take()  # A cluster's counters include what the last comparison read.
        with self._load.running(self._arguments.rate), self._links.running():
            self._inject_faults(names, end)
            self._converge()
        self._random.seed(next_seed)
        self._rounds += 1

    def _inject_faults(self, names: list[str], end: float) -> None:
        while time.monotonic() < end:
            self._stage.pause(2)
            self._stage.assert_running()
            self._cost_in_faults += self._meter.take()  # Before a crash can lose the figures.
            name = self._random.choice(names)
            say(name)
            self._events[name]()
            self._happened[name] += 1
            self._links.refill()
        self._cost_in_faults += self._meter.take()

    def _converge(self) -> None:
        steps, jobs = self._load.steps, self._links.jobs_moved
        try:
            say(self._convergence.judge())
        finally:
            cost = self._meter.take()
            self._cost_after_faults += cost
            say(f"the source meanwhile: {cost}")
        # In-sync proves nothing here if a writer has died or cannot reach the source.
        wait_until(lambda: self._load.steps > steps, "the load to go on after the faults")
        wait_until(lambda: self._links.jobs_moved > jobs, "jobs to move after the faults")

    def _compare(self) -> None:
        for master in self._source.masters():
            master.drop_clients()
        settle(self._source)
        self._sidecar.wait_in_sync(CATCH_UP_SECONDS)
        assert_same(self._source, self._compared, **self._selection)
        say(f"equal after {self._load.steps} writes")

    def _cut_over(self) -> None:
        say("cutover")
        can_pause = self._source.version >= (6, 2)
        with self._load.running(self._arguments.rate):
            self._load.wait_steps(self._arguments.rate)
            self._load.halted = not can_pause
            try:
                self._sidecar.cut_over("--timeout", CATCH_UP_SECONDS // 2)
            finally:
                self._load.halted = True
                # The writes that wait behind the pause belong to clients that have now moved.
                for master in self._source.masters() if can_pause else []:
                    master.pipeline([["CLIENT", "KILL", "TYPE", "normal"], ["CLIENT", "UNPAUSE"]])
                    master.drop_clients()
        self._compared = self._target
        settle(self._source)
        settle(self._target)
        assert_same(self._source, self._target, **self._selection)
        assert_no_bookkeeping(self._target)
        say("equal after the cutover")

    def explain(self) -> None:
        print("The end of keyferry's log:")
        print(*self._sidecar.log().splitlines()[-LOG_LINES_SHOWN:], sep="\n")
        found = "\n".join(differences(self._source, self._compared, **self._selection))
        keys = [key for key in self._load.history if repr(key) in found]
        for key in keys[:KEYS_EXPLAINED]:
            for side in (self._source, self._target):
                print(f"{key!r} at {side.address}: {describe(side, key)}")
            print(f"The last writes to {key!r}:")
            for when, db, command in self._load.history[key]:
                print(f"  {clock(when)} db {db} {command!r:.150}")


def describe(where: Deployment, key: bytes) -> list[str]:
    found = []
    for master in where.masters():
        for db in master.key_counts():
            if key in master.keys(db):
                kinds = contents.types(master, db, [key])
                value = contents.values(master, db, [key], kinds)[0]
                beyond = contents.beyond_value(master, db, key, kinds[0])
                found.append(f"db {db} {value!r:.1500} {beyond!r:.500}")
    return found


def clock(when: float) -> str:
    return f"{time.strftime('%T', time.localtime(when))}.{int(when * 1000) % 1000:03}"


def say(text: str) -> None:
    print(clock(time.time()), text)


def switch_back_and_forth(lab: Lab, arguments: argparse.Namespace) -> None:
    end = time.monotonic() + arguments.minutes * 60

    def tell(count: int) -> None:
        assert time.monotonic() < end, f"only {count} switches were made in the time"
        if count % 10 == 0:
            say(f"{count} switches")

    if arguments.gateway:
        behind = GatewaySwitches(lab, arguments.gateway, arguments.seed)
        compared = behind.run(arguments.switches, tell)
        say(", ".join(f"{name} {count}" for name, count in sorted(behind.happened.items())))
        say(f"{compared} writes, jobs and messages, each once and in order")
        return
    source, target = (
        "cluster" if arguments.cluster in (name, "both") else "sentinel"
        for name in ("source", "target")
    )
    switches = Switches(lab, (source, target), arguments.seed)
    switches.run(arguments.switches, tell)
    history = switches.history
    say(", ".join(f"{name} {count}" for name, count in sorted(switches.happened.items())))
    say(
        f"{len(history.acknowledged)} writes acknowledged and {len(history.refused)} refused, "
        f"{len(history.taken)} jobs taken, {len(history.heard)} messages, {history.locks} locks"
    )


def main() -> int:
    arguments = parse_arguments()
    # Behind a gateway no slow log is read, and a side may forbid names.
    with nullcontext() if arguments.gateway else naming_own_connections(), Lab() as lab:
        soak: Optional[Soak] = None
        try:
            if arguments.switches:
                switch_back_and_forth(lab, arguments)
            else:
                soak = Soak(lab, arguments)
                soak.run()
        except Exception:
            traceback.print_exc(file=sys.stdout)
            kept = tempfile.mkdtemp(prefix=f"keyferry-soak-{arguments.seed}-")
            # Files come and go while keyferry runs, and its socket cannot be copied.
            with suppress(shutil.Error):
                shutil.copytree(lab.dir, kept, dirs_exist_ok=True)
            if soak and lab.dir not in soak.folder.parents:
                with suppress(shutil.Error, FileNotFoundError):
                    shutil.copytree(soak.folder, f"{kept}/data")
            print(f"Failed with seed {arguments.seed}. The logs and the data folder are in {kept}.")
            print(f"Again: scripts/soak {shlex.join(sys.argv[1:])}")
            try:
                if soak:
                    soak.explain()
            except (ReplyError, *Unreachable) as error:
                print(f"The sides cannot be compared now: {error}")
            return 1
    print(f"Passed with seed {arguments.seed}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
