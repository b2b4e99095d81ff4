"""Many pairs of real servers, and the table that names them."""

from pathlib import Path
from typing import Any

from .lab import Lab
from .server import Server
from .sidecar import Sidecar


class Pairs:
    def __init__(self, lab: Lab, count: int, keys: int = 50, **settings: Any) -> None:
        self._lab, self._keys, self._settings = lab, keys, settings
        self.table: Path = lab.path("pairs").with_suffix(".csv")
        self.table.write_text("name,source,target\n")
        self.sides: dict[str, tuple[Server, Server]] = {}
        for number in range(count):
            self.add(f"p{number:0{len(str(count - 1))}}")

    def add(self, name: str) -> tuple[Server, Server]:
        source, target = self._lab.source(**self._settings), self._lab.target(**self._settings)
        source.pipeline(
            ["SET", f"{name}:{n}", "%064d" % n, *(["EX", 86400] if n % 2 else [])]
            for n in range(self._keys)
        )
        with self.table.open("a") as table:
            print(name, source.address, target.address, sep=",", file=table)
        self.sides[name] = source, target
        return source, target

    def migrate(self, *flags: Any) -> Sidecar:
        return self._lab.start("migrate", "--pairs", self.table, *flags)
