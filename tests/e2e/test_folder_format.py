"""A migration's data folder of each format still opens."""

import json
import shutil
from pathlib import Path

import pytest
from harness import deadline, read_value, wait_until

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"


def crc64(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x95AC9329AC4BC9B5 if crc & 1 else 0)
    return crc


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_fills_an_emptied_target_without_its_source(lab, target, version):
    target.needs(7, 0)
    folder, away = lab.path("data"), f"127.0.0.1:{lab.port()}"
    shutil.unpack_archive(FIXTURES / f"migration-format-{version}.tar.gz", folder)
    record = json.loads((folder / "migration.json").read_text())
    assert record["format"] == version
    record["sources"][0]["address"], record["target"]["address"] = away, target.host_port
    text = json.dumps(record).encode()
    (folder / "migration.json").write_bytes(text)
    if version > 1:
        (folder / "migration.twin").write_bytes(text + b"%016x\n" % crc64(text))

    sidecar = lab.migrate(away, target, "--existing", "replace", dir=folder)
    wait_until(lambda: target.call("EXISTS", "late"), "the end of the AOF")
    assert sorted(target.keys()) == [b"dated", b"early", b"late"]
    assert (read_value(target, "early"), read_value(target, "late")) == (b"2", [b"a", b"b"])
    assert deadline(target, "dated") == 4102444800000
    assert "damaged" not in sidecar.log()
