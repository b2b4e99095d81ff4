"""Flags, config files and passwords, as an operator gives them."""

import re
import urllib.parse
from pathlib import Path

import pytest
from harness import assert_same

COMMANDS = ["migrate", "proxy", "check", "status", "verify", "cutover", "limit", "release", "lag"]
COMMANDS += ["aof check", "aof info", "aof freshest", "aof rewrite"]
PASSWORD = "p@ss:/#?%&wörd"


def flags_of(lab, command):
    text = lab.run(*command.split(), "--help").expect(0).out
    assert re.search(r"\nExamples:(\n  .*keyferry .*)+\n*$", text), text
    return set(re.findall(r"^  --([a-z-]+)", text, re.MULTILINE)) - {"config"}


def test_every_flag_is_a_yaml_key(lab):
    flags = set().union(*(flags_of(lab, command) for command in COMMANDS))
    assert {"max-disk", "hook", "target-tls-ca"} <= flags
    config = lab.path("config")
    for flag in sorted(flags):
        config.write_text(f"{flag}:\n")
        assert f":1: {flag}: has no value" in lab.run("status", "--config", config).expect(2).err


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ([], "a command is missing"),
        (["aof"], "keyferry aof --help"),
        (["migarte"], "the nearest is migrate"),
        (["migrate", "127.0.0.1:1"], "TARGET is missing"),
        (["migrate", "127.0.0.1:1", "dump.rdb"], "target: needs a server"),
        (["migrate", "redis://me:hunter2", "127.0.0.1:1"], "source: the port"),
        (["proxy", "127.0.0.1:1", "redis://:hunter2@127.0.0.1:2"], "too many arguments"),
        (["proxy", "127.0.0.1:1", "--source-pasword=hunter2"], "nearest is --source-password"),
        (["proxy", "127.0.0.1:1", "--source-pasword", "hunter2"], "nearest is --source-password"),
        (["proxy", "127.0.0.1:1", "--fsync", "often"], "always, everysec, no"),
        (["proxy", "127.0.0.1:1", "--max-disk", "20"], "counts bytes"),
        (["proxy", "127.0.0.1:1", "--listen", "0.0.0.0:6390"], "set a password"),
        (["proxy", "127.0.0.1:1", "--source-password-file", "absent"], "absent: No such file"),
        (["proxy", "dump.rdb"], "follows a server"),
        (["status", "--config", "absent.yaml"], "absent.yaml: No such file"),
        (["status", "--dir"], "--dir"),
        (["status", "--timeout", "5"], "--wait in-sync"),
        (["verify", "127.0.0.1:1"], "both SOURCE and TARGET"),
        (["verify", "--include-key", "a*"], "--include-key needs SOURCE and TARGET"),
        (["cutover"], "--yes"),
        (["aof", "rewrite", "--dir", "a", "--dir", "b"], "one --dir"),
        (["status", "--dir", "a", "--dir", "a"], "given twice"),
    ],
)
def test_wrong_usage_is_one_line_and_touches_nothing(lab, arguments, cause):
    result = lab.run(*arguments).expect(2)
    assert cause in result.err
    assert result.out == "" and result.err.count("\n") == 1
    assert "hunter2" not in result.err
    assert not list(lab.dir.iterdir())


def test_one_file_saved_on_windows_drives_every_command(lab, source, target):
    source.pipeline([("SET", "café:1", "a"), ("SET", "other", "b")])
    source.call("SET", "café:2", "c", db=3)
    target.call("SET", "café:1", "stale")
    config = lab.path("config")
    lines = [
        "source: ${OLD}",
        f"target: {target.address}",
        "Existing: REFUSE",
        "max_disk: 1.5 GB",
        "include-key: ['café:*']",
        "db-map: {3: 5}",
    ]
    config.write_text("\r\n".join(lines), encoding="utf-16")
    env = {"OLD": source.address}
    sidecar = lab.start("migrate", "--config", config, "--existing", "replace", env=env)
    sidecar.run("status", "--config", config, "--wait", "in-sync", "--timeout", 30).expect(0)
    assert target.keys() == ["café:1".encode()]
    assert target.call("GET", "café:1") == b"a"
    assert target.call("GET", "café:2", db=5) == b"c"

    verify = ["verify", "--config", config, "--json"]
    assert sidecar.run(*verify, env=env).expect(0).json["exact"]
    sidecar.run("cutover", "--config", config, "--yes", "--pause", "100ms").expect(0)
    assert sidecar.wait_exit() == 0
    assert not sidecar.run(*verify, env=env).expect(0).json["exact"]


@pytest.mark.parametrize("way", ["url", "file", "environment", "flag"])
def test_a_password_works_and_shows_nowhere(lab, way):
    source, target = lab.source(requirepass=PASSWORD), lab.target(requirepass=PASSWORD)
    source.call("SET", "k", "v")
    encoded = urllib.parse.quote(PASSWORD, safe="")
    file = lab.path("password")
    file.write_text(PASSWORD + "\r\n", encoding="utf-8-sig")
    prefix = f"redis://:{encoded}@" if way == "url" else ""
    flags, env = [], {}
    for side in ("source", "target"):
        if way == "environment":
            env[f"KEYFERRY_{side.upper()}_PASSWORD"] = PASSWORD
        flags += [f"--{side}-password-file", file] if way == "file" else []
        flags += [f"--{side}-password", PASSWORD] if way == "flag" else []
    sidecar = lab.migrate(prefix + source.host_port, prefix + target.host_port, *flags, env=env)
    sidecar.wait_in_sync()
    assert_same(source, target)

    seen = [Path(f"/proc/{sidecar.pid}/cmdline").read_bytes()]
    seen.append(sidecar.run("status", "--json").out.encode())
    seen.append(sidecar.run("cutover", "--yes", "--pause", "100ms").expect(0).text.encode())
    assert sidecar.wait_exit() == 0
    seen.append(sidecar.log().encode())
    seen += [path.read_bytes() for path in sidecar.dir.rglob("*") if path.is_file()]
    assert not [text for text in seen if b"p@ss" in text or encoded.encode() in text]


@pytest.mark.parametrize("command", ["migrate", "verify"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_wrong_password_or_address_is_one_plain_sentence(lab, source, command, side):
    locked = lab.target(requirepass="right")
    closed = f"127.0.0.1:{lab.port()}"
    for address, shown, cause in [
        (f"redis://:hunter2@{locked.host_port}", locked.host_port, "password"),
        (locked.host_port, locked.host_port, "password"),
        (closed, closed, "refused"),
    ]:
        addresses = [source, source]
        addresses[side] = address
        error = lab.run(command, *addresses, "--dir", lab.path("data")).expect(3).err
        assert error.count("\n") == 1, error
        assert shown in error and cause in error.lower() and "hunter2" not in error
