"""--control and --at: the commands over TCP, and the API as curl sees it."""

import json
import socket
import subprocess

import pytest
from certificates import make_certificates
from harness import assert_same, wait_until
from harness.pairs import Pairs
from harness.ports import HOST
from tools import needs_tool

TOKEN = "a-long-token"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("keys"))


def curl(url, *arguments):
    argv = ["curl", "-s", "--noproxy", "*", "-w", "%{http_code}", url, *map(str, arguments)]
    body, _, status = subprocess.check_output(argv, text=True).rpartition("\n")
    return int(status), json.loads(body)


def test_every_command_works_over_tls_with_a_token(lab, keys, source, target):
    source.needs(6, 2)
    source.populate(100)
    at = f"{HOST}:{lab.port()}"
    secured = ["--control-tls-cert", keys / "server.crt", "--control-tls-key", keys / "server.key"]
    sidecar = lab.migrate(
        source, target, "--control", at, "--control-token", TOKEN, *secured, "--linger"
    )
    login = ["--at", at, "--at-tls-ca", keys / "ca.crt"]

    def run(*words):
        return lab.run(*words, *login, env={"KEYFERRY_CONTROL_TOKEN": TOKEN})

    run("status", "--wait", "in-sync").expect(0)
    assert TOKEN not in open(f"/proc/{sidecar.pid}/cmdline").read()
    assert "token is missing or wrong" in lab.run("switch", "--yes", *login).expect(3).err
    assert "--at-tls-ca" in lab.run("status", "--at", at).expect(3).err
    assert (
        "not trusted"
        in lab.run("status", "--at", at, "--at-tls-ca", keys / "stranger.crt").expect(3).err
    )
    assert run("verify", "--json").expect(0).json["source"] == source.address
    assert "9,000" in run("limit", "--max-commands-per-second", 9000).expect(0).out
    run("aof", "rewrite").expect(0)
    assert "not been reset" in run("resync", "--yes").expect(3).err
    # Longer than the silence that counts as a dead link.
    assert run("switch", "--yes", "--json", "--hook", "sleep 6").expect(0).json["hook_status"] == 0
    run("finish", "--yes").expect(0)
    sidecar.wait_log("idle until stopped")
    assert run("status", "--json").expect(0).json["state"] == "done"
    report = run("report").expect(0).out
    assert "| switch |" in report and TOKEN not in report
    assert_same(source, target)


def test_a_client_certificate_is_a_login(lab, keys, source):
    at = f"{HOST}:{lab.port()}"
    files = {"cert": "server.crt", "key": "server.key", "ca": "ca.crt"}
    lab.proxy(
        source, "--control", at, *(f"--control-tls-{k}={keys / v}" for k, v in files.items())
    ).status()
    for name, code in [("client", 0), ("stranger", 3)]:
        own = [
            f"--at-tls-{kind}={keys / name}.{end}"
            for kind, end in [("cert", "crt"), ("key", "key")]
        ]
        lab.run("status", "--at", at, "--at-tls-ca", keys / "ca.crt", *own).expect(code)
    assert (
        "certificate" in lab.run("status", "--at", at, "--at-tls-ca", keys / "ca.crt").expect(3).err
    )


def test_beyond_loopback_it_needs_tls_and_a_login(lab, keys, source):
    for flags in ([], ["--control-token", TOKEN], ["--control-tls-cert", keys / "server.crt"]):
        refusal = lab.run("proxy", source, "--control", f"0.0.0.0:{lab.port()}", *flags).expect(2)
        assert "--control-tls-cert" in refusal.err


@needs_tool("curl")
def test_the_api_as_a_script_uses_it(lab):
    lab.needs("source", 6, 2)
    pairs, port = Pairs(lab, 2), lab.port()
    fleet = pairs.migrate("--control", port)
    fleet.status()
    api = f"http://{HOST}:{port}/v1"
    status, reply = curl(f"{api}/wait", "-d", '{"timeout_ms": 30000}')
    assert (status, reply["version"], reply["report"]["state"]) == (200, 1, "in-sync")
    pairs.sides["p1"][1].call("DEL", "p1:0")
    status, reply = curl(f"{api}/verify", "-d", '{"pair": "p1"}')
    assert status == 200 and bytes.fromhex(reply["differences"][0]["key_hex"]) == b"p1:0"
    for path, arguments, expected in [
        ("switch", ["-d", '{"pair": "p1"}'], 409),
        ("switch", ["-d", "{}"], 400),
        ("switch", ["-d", '{"pair": "p0", "switch": {"dryrun": true}}'], 400),
        ("verify", ["-d", '{"pair": "p0", "verify": {"rate": 0}}'], 400),
        ("switch", [], 405),
        ("nothing", [], 404),
        ("switch", ["-d", "x" * 20_000], 413),
        ("status", ["-H", "Cookie: " + "x" * 9000], 431),
        ("status", ["-H", "Origin: https://example.com"], 403),
        ("status", ["-H", "Host: example.com"], 403),
    ]:
        status, reply = curl(f"{api}/{path}", *arguments)
        assert status == expected and reply["error"], (path, arguments[:1])
    assert curl(f"{api}/status")[1]["report"]["pairs"][0]["switches"] == 0
    with socket.create_connection((HOST, port)):
        assert curl(f"{api}/switch", "-d", '{"pair": "p0"}')[1]["outcome"]["fenced"]
    assert "switch" in [
        each["kind"]
        for each in curl(f"{api}/record", "-d", '{"pair": "p0"}')[1]["record"]["events"]
    ]


def test_a_sidecar_that_does_not_answer_is_a_row_and_lists_come_from_files_and_globs(
    lab, source, target
):
    source.populate(100)
    ports, folder = [lab.port(), lab.port()], lab.path("shares")
    first, second = (
        lab.synced(source, target, "--slots", slots, "--control", port, dir=folder / slots)
        for slots, port in zip(["0-8000", "8001-16383"], ports)
    )
    addresses, folders = lab.path("addresses"), lab.path("folders")
    addresses.write_text("Host;Port\r\n" + "".join(f"{HOST};{port}\r\n" for port in ports))
    folders.write_text(f"# both\n{first.dir}\n\n{second.dir}\n")
    lists = [["--at", f"@{addresses}"], ["--at", *ports], ["--dir", f"@{folders}"]]
    lists += [
        ["--dir", folder / "*"],
        ["--dir", first.dir, second.dir],
        ["--dir", first.dir, "--at", ports[1]],
    ]
    for each in lists:
        assert lab.run("verify", *each, "--json").expect(0).json["compared"] == 100
    second.kill()
    for each in lists:
        status = lab.run("status", *each, "--json").expect(3).json
        assert [row["state"] for row in status["sidecars"]] == [None, "in-sync"]
        assert status["lag_ms"] is None and not status["cutover"]["safe"]
    second.start()
    wait_until(lambda: lab.run("status", *lists[0]).code == 0)
    with second.frozen():
        assert f"{ports[1]}  no answer" in lab.run("status", *lists[0]).expect(3).out
