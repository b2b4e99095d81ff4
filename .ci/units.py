"""Checks the C++ sources through build/compile_commands.json.

    units.py tidy                clang-tidy on the units that the build compiles
    units.py syntax FOLDER...    each source by itself, which shows a missing include
"""

import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
# Library templates that a unit never uses are not parsed, which saves time.
LAZY = "-fdelayed-template-parsing"


def database() -> dict[Path, list[str]]:
    entries = json.loads((BUILD / "compile_commands.json").read_text())
    return {Path(each["file"]).resolve(): shlex.split(each["command"]) for each in entries}


def output_of(command: list[str]) -> str:
    return command[command.index("-o") + 1]


def tidy(units: dict[Path, list[str]]) -> list[list[str]]:
    # The entries that keyferry_index adds are already inside the units of their folders.
    built = [file for file, command in units.items() if "_index.dir/" not in output_of(command)]
    return [
        ["clang-tidy", "-p", str(BUILD), "--quiet", f"--extra-arg={LAZY}", str(file)]
        for file in built
    ]


def syntax(units: dict[Path, list[str]], folders: list[str]) -> list[list[str]]:
    sources = sorted(file for folder in folders for file in (ROOT / folder).rglob("*.cc"))
    if unlisted := [str(file) for file in sources if file not in units]:
        sys.exit(f"compile_commands.json lacks {', '.join(unlisted)}")
    # The build has judged the warnings. Clang parses sooner than GCC, and is what clangd uses.
    return [["clang++", *units[file][1:], "-fsyntax-only", "-w", LAZY] for file in sources]


def passes(command: list[str]) -> bool:
    done = subprocess.run(command, cwd=BUILD, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        print(done.stdout + done.stderr, flush=True)
    return done.returncode == 0


def main() -> int:
    match sys.argv[1:]:
        case ["tidy"]:
            commands = tidy(database())
        case ["syntax", *folders]:
            commands = syntax(database(), folders)
        case _:
            sys.exit(__doc__)
    if not commands:
        sys.exit("There is nothing to check.")
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(passes, commands))
    print(f"{sum(results)} of {len(results)} units passed.")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
