"""Runs Redis's own replication and keyferry side by side, and checks that each copy is equal."""

import argparse
import itertools
import json
import os
import shlex
import statistics
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Callable, Iterable, Optional

import bench_clients
import bench_gateway
import bench_gateway_clients
import bench_loads
import bench_pairs
from bench_limits import ALL_CASES as CASES
from bench_plot import draw
from bench_round import Case, Round, Run
from harness.lab import server_binary

COLUMNS = ["case", "native", "keyferry", "ratio", "goal"]
COLUMNS += ["keyferry CPU s", "target CPU s", "peak MiB", "worst PING ms"]


def parse_arguments() -> argparse.Namespace:
    cases = [
        f"  {n:<16} {c.about}{'' if c.by_default else ' (only if named)'}" for n, c in CASES.items()
    ]
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=f"{__doc__}\nNeeds Redis 7.0 or later, and an otherwise idle machine.",
        epilog="\n".join(["cases:", *cases]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument(
        "--loads",
        nargs="*",
        choices=list(bench_loads.LOADS),
        metavar="LOAD",
        help=f"instead of cases, and from Redis 6.2 on: {', '.join(bench_loads.LOADS)} (all)",
    )
    parser.add_argument("--clients", action="store_true", help="instead: what they see of a switch")
    parser.add_argument(
        "--gateway", action="store_true", help="instead: beside HAProxy; or with --clients"
    )
    parser.add_argument("--pairs", type=int, metavar="N", help="instead: that many in one process")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size (1)")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each contender (3)")
    parser.add_argument("--flags", default="", help="for keyferry, as in --flags='--fsync no'")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the times, as SVG")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every round there")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"no case is called {unknown[0]}; there are {', '.join(CASES)}")
    if arguments.scale <= 0 or arguments.rounds < 1:
        parser.error("--scale and --rounds must be positive")
    return arguments


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), "CPU")
    server = subprocess.check_output([server_binary("source"), "--version"], text=True)
    return f"{len(os.sched_getaffinity(0))} cores of {model}; {server.split(' sha=')[0]}"


def summary(
    figures: Iterable[Optional[float]],
    combine: Callable[[list[float]], float] = statistics.median,
    form: str = "{:.2f}",
) -> str:
    known = [figure for figure in figures if figure is not None]
    return form.format(combine(known)) if known else "-"


def spread(figures: list[Optional[float]], unit: str) -> str:
    """The median, then the range."""
    if figures[0] is None:
        return "-"
    extremes = f" ({summary(figures, min)}-{summary(figures, max)})" if len(figures) > 1 else ""
    return f"{summary(figures)} {unit}{extremes}"


def row(name: str, case: Case, rounds: list[Round]) -> list[str]:
    return [
        name,
        spread([each.native for each in rounds], case.unit),
        spread([each.keyferry for each in rounds], case.unit),
        summary((each.keyferry / each.native for each in rounds if each.native), form="{:.2f}x"),
        case.goal or "-",
        summary(each.keyferry_cpu_seconds for each in rounds),
        summary(each.target_cpu_seconds for each in rounds),
        summary((each.peak_rss_mib for each in rounds), max, "{:.0f}"),
        summary((each.target_worst_ping_ms for each in rounds), max, "{:.0f}"),
    ]


def print_table(columns: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(columns, *rows)]
    for cells in [columns, ["-" * width for width in widths], *rows]:
        print("|", " | ".join(map(str.ljust, cells, widths)), "|")


def run_loads(names: list[str], flags: list[str]) -> int:
    rows, failed = [], []
    for name, layout in itertools.product(names, bench_loads.LAYOUTS):
        try:
            rows.append(bench_loads.measure(name, layout, flags).row())
            print(*rows[-1], sep="  ", file=sys.stderr)
        except AssertionError as error:
            print(f"{name} into a {layout} failed: {error}", file=sys.stderr)
            failed.append(name)
    print(f"\n{describe_machine()}. Each copy below was equal to its source.\n")
    print_table(bench_loads.COLUMNS, rows)
    return 1 if failed else 0


def main() -> int:
    arguments = parse_arguments()
    if arguments.gateway:
        module = bench_gateway_clients if arguments.clients else bench_gateway
        rows = module.measure(arguments.scale, arguments.rounds)
        print(f"\n{describe_machine()}.\n")
        print_table(module.COLUMNS, rows)
        return 0
    if arguments.clients:
        rows = [bench_clients.measure(name) for name in bench_clients.CLIENTS]
        print(f"{describe_machine()}.\n")
        print_table(bench_clients.COLUMNS, rows)
        return 0
    if arguments.pairs:
        rows = bench_pairs.measure(arguments.pairs)
        print(f"\n{describe_machine()}. Each copy was equal to its source.\n")
        print_table(bench_pairs.COLUMNS, rows)
        return 0
    if arguments.loads is not None:
        return run_loads(arguments.loads or list(bench_loads.LOADS), shlex.split(arguments.flags))
    run = Run(arguments.scale, arguments.rounds, shlex.split(arguments.flags))
    results: dict[str, list[Round]] = {}
    failed = []
    for name in arguments.cases or [name for name, case in CASES.items() if case.by_default]:
        try:
            for result in CASES[name].measure(run):
                results.setdefault(name, []).append(result)
                print(*row(name, CASES[name], [result]), sep="  ", file=sys.stderr)
        except AssertionError as error:
            print(f"{name} failed: {error}", file=sys.stderr)
            results.pop(name, None)
            failed.append(name)

    machine = describe_machine()
    print(f"\n{machine}. Scale {run.scale:g}, rounds {run.rounds}.")
    print("Medians, but the highest memory and PING. Each copy below was equal to its source.\n")
    print_table(COLUMNS, [row(name, CASES[name], rounds) for name, rounds in results.items()])
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    if arguments.plot:
        drawn = [name for name in results if CASES[name].unit == "s" and CASES[name].times_keyferry]
        arguments.plot.write_text(draw({name: results[name] for name in drawn}))
    if arguments.json:
        cases = {
            n: {"unit": CASES[n].unit, "rounds": list(map(asdict, r))} for n, r in results.items()
        }
        report = {"machine": machine, **asdict(run), "cases": cases, "failed": failed}
        arguments.json.write_text(json.dumps(report, indent=2) + "\n")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
