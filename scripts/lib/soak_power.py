"""What a power loss does to a data folder, as far as that can be staged without one."""

import json
import random
from pathlib import Path

# The parts of a shard's journal that keyferry never syncs.
UNSYNCED = ("real/*", "held/*", "renamed/*", "doubts")


def lose_unsynced_writes(folder: Path, chance: random.Random) -> None:
    """Each such file is kept, lost, cut short, or ends in zeros. keyferry must not be running."""
    record_path = folder / "migration.json"
    if not record_path.exists():
        return
    for pattern in UNSYNCED:
        for path in sorted(folder.glob(f"shard-*/journal/{pattern}")):
            size, fate = path.stat().st_size, chance.choice(["kept", "lost", "cut", "zeros"])
            if fate == "lost":
                path.unlink()
            elif fate != "kept":
                with path.open("r+b") as file:
                    file.truncate(chance.randint(0, size))
                    if fate == "zeros":
                        file.truncate(size)
    record = json.loads(record_path.read_text())
    # In place and no longer than before, since the disk may be full.
    with record_path.open("r+") as text:
        json.dump({**record, "boot_id": "another"}, text, separators=(",", ":"))
        text.truncate()
