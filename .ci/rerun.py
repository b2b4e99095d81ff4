"""Runs a part of the tests again, on other servers or under the sanitizers.

    rerun.py versions SKIPPED    SKIPPED is the file that KEYFERRY_SKIPPED named in a full run
    rerun.py sanitizers BUILD    BUILD is a finished build with ASan and UBSan
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Mapping, Sequence

ROOT = Path(__file__).resolve().parents[1]
CORES = len(os.sched_getaffinity(0))

# As conda-forge names them. Each package has a program of the same name.
RELEASES = ["redis-server=6.2", "redis-server=7.4", "redis-server=8.8", "valkey-server=9.1"]
SYSTEM = "the system's Redis"

# What every server must be able to do. A name stands for a test with all of its parameters.
CORE = [
    "test_every_type_and_database_arrives_under_writes",
    "test_late_replay_does_not_stretch_a_ttl",
    "test_every_kind_of_difference_is_named_and_repaired",
    "test_no_acknowledged_write_is_lost",
    "test_killed_ten_times_in_mid_stream",
]
# These run on the system's Redis too, but what they do or expect depends on the version.
BY_VERSION = [
    "test_newer_commands_in_a_file_reach_any_target",
    "test_a_newer_dump_is_loaded_as_far_as_the_target_can_hold_it",
    "test_any_pairing",
    "test_several_sidecars_switch_as_one",
    "test_the_login_the_protocol_the_database_and_the_name",
    "test_blocked_commands_go_on_waiting",
    "test_client_side_caches_are_invalidated",
    "test_a_fleet_is_checked_copied_verified_and_switched_in_waves",
]
# The core, and the paths where connections and buffers end early.
SANITIZED = [
    *CORE,
    "test_cut_links_are_made_again",
    "test_a_signal_stops_cleanly",
    "test_a_file_as_the_source",
    "test_a_command_that_fails_on_the_target_is_repaired",
    "test_sweep_removes_a_revived_key_whose_held_deadline_has_passed",
    "test_the_metrics_are_those_of_the_program",
    "test_what_waits_in_a_slot_follows_it_to_another_node",
    "test_sigterm_lets_transactions_and_blocked_commands_finish",
]

PYTEST = [sys.executable, "-m", "pytest", "-q"]


def name_of(test: str) -> str:
    return test.partition("::")[2].partition("[")[0]


def tests_named(names: Sequence[str]) -> list[str]:
    """Finds tests in whichever file they are, and fails for a name that is gone."""
    listing = subprocess.check_output([*PYTEST, "--collect-only"], cwd=ROOT, text=True)
    found: dict[str, list[str]] = {}
    for test in listing.splitlines():
        found.setdefault(name_of(test), []).append(test)
    if gone := [name for name in names if name not in found]:
        sys.exit(f"{__file__} names tests that do not exist: {', '.join(gone)}")
    return [test for name in names for test in found[name]]


def run_tests(tests: Sequence[str], env: Mapping[str, str]) -> tuple[bool, dict[str, str]]:
    """Returns whether none failed, and the reason for each test that was skipped."""
    # The tests mostly wait, so each core can serve two. A few are over before workers would start.
    workers = os.environ.get("KEYFERRY_WORKERS", min(2 * CORES, 16)) if len(tests) > 3 else 0
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "skipped.json"
        done = subprocess.run(
            [*PYTEST, "-rfE", f"-n{workers}", *tests],
            cwd=ROOT,
            env={**os.environ, **env, "KEYFERRY_SKIPPED": str(record)},
            check=False,
        )
        if done.returncode not in (0, 1):
            sys.exit(f"pytest could not run the tests (exit status {done.returncode}).")
        return done.returncode == 0, json.loads(record.read_text())


def install(release: str) -> str:
    """Returns the server's program, after installing it if that has not been done."""
    prefix = ROOT / "build" / "servers" / release.replace("=", "-")
    # Written last, so that an install that was interrupted is made again.
    finished = prefix / "installed"
    if not finished.exists():
        print(f"Installing {release}")
        shutil.rmtree(prefix, ignore_errors=True)
        create = ["micromamba", "create", "--yes", "--quiet", "--prefix", str(prefix)]
        channel = ["--override-channels", "--channel", "conda-forge"]
        if subprocess.run([*create, *channel, release], check=False).returncode != 0:
            sys.exit(f"micromamba could not install {release}.")
        finished.touch()
    return str(prefix / "bin" / release.partition("=")[0])


def versions(record: Path) -> list[str]:
    """Returns what failed."""
    if not record.exists():
        sys.exit(f"{record} is missing, so the tests have not run on {SYSTEM}.")
    skipped_first: dict[str, str] = json.loads(record.read_text())
    never_ran = dict(skipped_first)
    programs = {release: install(release) for release in RELEASES} | {SYSTEM: "redis-server"}
    required = tests_named(CORE + BY_VERSION)
    failures = []

    def run_pair(source: str, target: str, tests: Sequence[str]) -> dict[str, str]:
        print(f"-- from {source} to {target}")
        env = {
            "KEYFERRY_SOURCE_SERVER": programs[source],
            "KEYFERRY_TARGET_SERVER": programs[target],
        }
        passed, skipped = run_tests(tests, env)
        if not passed:
            failures.append(f"tests from {source} to {target}")
        for test in set(tests) - set(skipped):
            never_ran.pop(test, None)
        return skipped

    # A test that one release has passed may still take another path on the next.
    for release in RELEASES:
        skipped = run_pair(release, release, sorted({*required, *skipped_first}))
        lost = {name_of(test) for test in skipped}.intersection(CORE)
        failures += [f"{name} was skipped on {release}" for name in sorted(lost)]

    # What is left mostly needs a target that is older than the source, so those pairs come first.
    order = [RELEASES[0], SYSTEM, *RELEASES[1:]]
    upward = list(itertools.combinations(order, 2))
    for source, target in [(new, old) for old, new in reversed(upward)] + upward:
        if never_ran:
            run_pair(source, target, sorted(never_ran))

    ran = len(skipped_first) - len(never_ran)
    print(f"Of the {len(skipped_first)} tests that {SYSTEM} skips, {ran} ran on other servers.")
    for test, reason in sorted(never_ran.items()):
        print(f"Never ran: {test}: {reason}")
    return failures


def sanitizers(build: Path) -> list[str]:
    """Returns what failed."""
    failures = []
    with tempfile.TemporaryDirectory() as reports:
        # A test may kill a process or expect it to fail, so reports go to files and are counted.
        # Beside ASan, GCC's UBSan writes only to standard error. It therefore aborts, and ASan
        # reports the abort.
        to_files = f"log_path={reports}/report"
        env = {
            "ASAN_OPTIONS": f"{to_files}:handle_abort=1:detect_stack_use_after_return=1",
            "UBSAN_OPTIONS": f"{to_files}:abort_on_error=1:print_stacktrace=1",
            "KEYFERRY_BIN": str(build / "keyferry"),
        }
        ctest = ["ctest", "--output-on-failure", "--no-tests=error", f"-j{CORES}"]
        if subprocess.run(ctest, cwd=build, env={**os.environ, **env}, check=False).returncode != 0:
            failures.append("unit tests")
        passed, skipped = run_tests(tests_named(SANITIZED), env)
        if not passed:
            failures.append("end-to-end tests")
        failures += [f"{test} was skipped" for test in skipped]
        if written := sorted(Path(reports).iterdir()):
            failures.append(f"a sanitizer reported on {len(written)} processes")
        for report in written[:5]:
            print(report.read_text(errors="replace"))
    return failures


def main() -> int:
    match sys.argv[1:]:
        case ["versions", record]:
            failures = versions(Path(record))
        case ["sanitizers", build]:
            failures = sanitizers(Path(build).resolve())
        case _:
            sys.exit(__doc__)
    for failure in failures:
        print(f"Failed: {failure}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
