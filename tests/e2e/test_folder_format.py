"""A migration's data folder of each format still opens."""

import json
import shutil
from pathlib import Path

from harness import deadline, read_value, wait_until

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"


def test_format_1_fills_an_emptied_target_without_its_source(lab, target):
    target.needs(7, 0)
    folder, away = lab.path("data"), f"127.0.0.1:{lab.port()}"
    shutil.unpack_archive(FIXTURES / "migration-format-1.tar.gz", folder)
    record = json.loads((folder / "migration.json").read_text())
    record["sources"][0]["address"], record["target"]["address"] = away, target.host_port
    (folder / "migration.json").write_text(json.dumps(record))

    lab.migrate(away, target, "--existing", "replace", dir=folder)
    wait_until(lambda: target.call("EXISTS", "late"), "the end of the AOF")
    assert sorted(target.keys()) == [b"dated", b"early", b"late"]
    assert (read_value(target, "early"), read_value(target, "late")) == (b"2", [b"a", b"b"])
    assert deadline(target, "dated") == 4102444800000
