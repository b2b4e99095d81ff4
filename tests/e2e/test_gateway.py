"""`keyferry gateway`, as an operator runs it."""

import gc
import signal
import ssl
import subprocess

import pytest
from certificates import make_certificates
from harness import assert_in_sync, encode, wait_until
from harness.bare_client import BareClient
from harness.gateway import TIMEOUT, Gateway, Move
from harness.gateway_switches import make_move
from harness.pairs import Pairs
from harness.ports import HOST
from harness.sidecar import command_line
from test_tls import flags, tls_server
from tools import fetch

SOON = ["--timeout", "5s"]


@pytest.fixture(autouse=True)
def needs_acls(lab):
    for side in ("source", "target"):
        lab.needs(side, 6, 2)


@pytest.fixture
def move(lab, source, target):
    return Move(lab, source, target)


def serves(client, server):
    return f"run_id:{server.info()['run_id']}".encode() in client.call("INFO", "server")


def is_refusing(gateway):
    try:
        client = gateway.connect()
        return client.has_reply(0.1) and "does not know which side" in client.read().text
    except ConnectionError:
        return False


def test_status_shows_each_gateway_and_who_goes_round_them(lab, source, target):
    port = lab.port()
    move = Move(lab, source, target, "--http", port)
    first, second = move.gateway("--gateway-name", 'a<b>"'), move.gateway("--gateway-name", "b")
    for gateway in (first, first, second):
        gateway.connect(["PING"])
    source.drop_clients()
    gc.collect()  # Which closes the connections of the harness.
    forgotten = first.connect(["CLIENT", "SETNAME", "forgotten"], port=source.port)

    def counts(status):
        return [each["clients"] for each in status["gateways"]], status["direct_clients"]["count"]

    status = move.sidecar.wait_status(lambda status: counts(status) == ([2, 1], 1))
    assert "name forgotten" in status["direct_clients"]["first"][0]
    assert "1 client without a gateway" in move.sidecar.run("status").out
    assert "1 of the clients go round" in move.attempt("--dry-run").expect(0).out
    metrics = fetch(port, "/metrics").text
    assert 'keyferry_gateway_clients{gateway="a<b>\\""} 2' in metrics
    assert "keyferry_direct_clients 1" in metrics and "forgotten" in fetch(port, "/page.json").text
    assert "use `keyferry switch`" in move.sidecar.run("cutover", "--yes").expect(3).err
    forgotten.close()
    assert second.stop() == 0
    move.sidecar.wait_status(lambda status: counts(status) == ([2], 0))
    assert move.switch()["gateways"] == 1


def test_it_lends_no_login_and_a_login_that_would_fail_refuses_the_switch(lab):
    source, target = lab.source(requirepass="old-secret"), lab.target(requirepass="new-secret")
    move = Move(lab, source, target)
    gateway = move.gateway()
    assert gateway.connect().call("GET", "k").code == "NOAUTH"
    client = gateway.connect(["AUTH", "old-secret"], ["SET", "k", "v"])
    refusal = move.attempt().expect(3).err
    assert "AUTH" in refusal and "WRONGPASS" in refusal and client.call("GET", "k") == b"v"
    move.switch("--force")
    client.send("SET", "k", "as nobody")
    assert client.is_closed() and target.call("GET", "k") == b"v"
    assert gateway.connect(["AUTH", "new-secret"]).call("GET", "k") == b"v"
    told = gateway.log() + refusal + (move.dir / "gateways.json").read_text()
    assert "WRONGPASS" in gateway.log() and "secret" not in told


def test_a_client_that_cannot_be_held_calls_the_switch_off(move):
    gateway = move.gateway()
    stuck, other = gateway.connect(), gateway.connect(["WATCH", "w"])
    stuck.socket.sendall(encode("SET", "large", b"x" * (1 << 20))[:-10])
    move.flags = SOON
    wait_until(lambda: "in the middle of a command" in move.attempt().expect(3).err, "its name")
    assert other.pipeline([["MULTI"], ["SET", "w", 1], ["EXEC"]])[-1] == [b"OK"]
    move.switch("--force")
    assert stuck.is_closed() and move.serving.keys() == [b"w"]


def test_a_silent_gateway_calls_the_switch_off_unless_there_is_a_fence(move):
    gateway = move.gateway()
    client = gateway.connect(["SET", "k", 1])
    move.flags = SOON
    with gateway.frozen():
        move.sidecar.restart()
        move.sidecar.wait_status(lambda status: status["gateways"][0]["state"] == "silent")
        move.sidecar.wait_in_sync()
        assert "does not answer" in move.attempt("--fence", "none").expect(3).err
        assert "does not answer" in move.switch()["warnings"][0]
    move.sidecar.wait_status(
        lambda status: status["gateways"][0]["serving"] == move.serving.address
    )
    assert client.is_closed() and gateway.connect().call("INCR", "k") == 2
    assert_in_sync(move.sidecar, move.serving, move.idle)

    gateway.kill()
    move.sidecar.wait_status(lambda status: status["gateways"][0]["state"] == "silent")
    move.attempt("--dry-run", "--force").expect(0)
    assert not move.sidecar.status()["gateways"]


def test_it_serves_without_the_migration_but_starts_only_with_it(lab, move):
    gateway = move.gateway()
    move.switch()
    move.sidecar.kill()
    assert serves(gateway.connect(), move.serving)
    late = Gateway(lab, "--dir", move.dir).start(wait=False)
    wait_until(lambda: is_refusing(late), "a refusal")
    move.sidecar.start()
    wait_until(lambda: f"serving {move.serving.address}" in late.log(), "the side")
    assert serves(late.connect(), move.serving)

    move.sidecar.wait_in_sync()
    move.sidecar.run("finish", "--yes").expect(0)
    assert move.sidecar.wait_exit() == 0
    gateway.kill()
    assert serves(gateway.start().connect(), move.serving)


def test_a_new_data_folder_does_not_send_the_clients_back(lab, move):
    gateway = move.gateway()
    move.switch("--one-way")
    assert move.sidecar.wait_exit() == 0
    client = gateway.connect()
    assert serves(client, move.serving)
    move.dir.rename(lab.path("old"))
    lab.run("unfence", move.idle).expect(0)
    again = lab.synced(move.idle, lab.target(), dir=move.dir)
    again.wait_status(lambda status: any("takes no orders" in w for w in status["warnings"]))
    assert "another migration" in again.run("switch", "--yes").expect(3).err
    assert serves(client, move.serving)


def test_without_a_fence_it_serves_nobody_while_a_switch_is_in_doubt(lab):
    move = make_move(lab, "managed")
    gateway, slow = move.gateway("--max-hold", "5s"), move.gateway("--max-hold", "100s")
    client, stuck = gateway.connect(["SET", "k", 1]), slow.connect()
    large = encode("SET", "large", b"x" * (1 << 20))
    stuck.socket.sendall(large[:-10])
    # The stuck client keeps the switch at its first step, and a stopped command before its last.
    with subprocess.Popen(command_line([*move.command(), "--dir", move.dir])) as command:
        move.sidecar.wait_log("holding")
        command.send_signal(signal.SIGSTOP)
        stuck.socket.sendall(large[-10:])
        try:
            move.sidecar.wait_log("releasing")
            move.sidecar.kill()
        finally:
            command.kill()
    client.send("INCR", "k")
    assert client.is_closed() and is_refusing(gateway)
    move.sidecar.start()
    assert stuck.read() == b"OK" and stuck.call("INCR", "k") == 2
    wait_until(lambda: gateway.log().count(f"serving {move.serving.address}") == 2, "the side")
    assert gateway.connect().call("INCR", "k") == 3


def test_sigterm_lets_transactions_and_blocked_commands_finish(move):
    gateway = move.gateway("--drain-timeout", "100s")
    idle, in_multi, blocked = (
        gateway.connect(["PING"]),
        gateway.connect(["MULTI"]),
        gateway.connect(),
    )
    blocked.send("BLPOP", "q", 0)
    move.wait_blocked(1)
    gateway.send_signal(signal.SIGTERM)
    assert idle.is_closed()
    with pytest.raises(ConnectionRefusedError):
        gateway.connect()
    move.switch()
    assert in_multi.pipeline([["RPUSH", "q", "x"], ["EXEC"]]) == [b"QUEUED", [1]]
    assert blocked.read() == [b"q", b"x"] and blocked.is_closed() and in_multi.is_closed()
    assert gateway.wait_exit() == 0 and not move.sidecar.status()["gateways"]


def test_tls_on_both_legs_and_on_the_way_to_the_migration(lab):
    keys = make_certificates(lab.dir)
    source, target = tls_server(lab, keys), tls_server(lab, keys)
    at = f"{HOST}:{lab.port()}"
    control = ["--control", at, "--control-token", "a-token", *flags(keys, "control", "server")[1:]]
    sidecar = lab.synced(
        source.url, target.url, *flags(keys, "source"), *flags(keys, "target"), *control
    )
    reach = ["--at", at, "--at-tls-ca", keys / "ca.crt", "--control-token", "a-token"]
    gateway = Gateway(
        lab, *reach, *flags(keys, "upstream"), *flags(keys, "listen", "named")
    ).start()
    context = ssl.create_default_context(cafile=keys / "ca.crt")
    with pytest.raises(OSError):
        BareClient(gateway.port, context).call("PING")
    context.load_cert_chain(keys / "client.crt", keys / "client.key")
    client, blocked = (lab.own(BareClient(gateway.port, context)) for _ in range(2))
    value = bytes(range(256)) * 8192
    assert client.call("SET", "k", value) == b"OK"
    blocked.send("BLPOP", "q", 0)
    wait_until(lambda: source.info("clients")["blocked_clients"], "the block")
    sidecar.switch(*TIMEOUT)
    assert client.call("GET", "k") == value and serves(client, target)
    assert client.call("RPUSH", "q", "x") == 1 and blocked.read() == [b"q", b"x"]

    # keyferry's own certificate is not the gateway's.
    bare = Gateway(lab, *reach, "--upstream-tls-ca", keys / "ca.crt").start().connect()
    bare.send("PING")
    assert bare.is_closed()
    assert "certificate" in sidecar.run("switch", "--back", "--dry-run").expect(1).out


def test_one_pair_of_a_table(lab):
    pairs = Pairs(lab, 2)
    sidecar = pairs.migrate()
    sidecar.wait_in_sync()
    assert "name one" in sidecar.run("gateway", "--listen", lab.port()).expect(2).err
    client = Gateway(lab, "--dir", sidecar.dir, "--only", "p1").start().connect()
    assert serves(client, pairs.sides["p1"][0])
    sidecar.run("switch", "--yes", *TIMEOUT).expect(0)
    assert serves(client, pairs.sides["p1"][1])


def test_refusals_and_limits(lab, move):
    gateway = move.gateway("--max-clients", 1)
    client = gateway.connect(["PING"])
    assert "max number of clients" in gateway.connect().read().text and client.call("PING")
    for words, code, message in [
        ([], 2, "give --listen"),
        (["--listen", gateway.port], 3, "already in use"),
        (["--listen", lab.port(), "--node-ports", "9-1"], 2, "--node-ports"),
        (["--listen", lab.port(), "--announce", "host:1"], 2, "no port"),
        (["--listen", lab.port(), "--upstream-tls-key", "x"], 2, "needs upstream-tls-cert"),
    ]:
        assert message in move.sidecar.run("gateway", *words).expect(code).err
    renaming = lab.synced(lab.source(), lab.target(), "--key-prefix", "a:")
    assert "--key-prefix" in renaming.run("gateway", "--listen", lab.port()).expect(2).err
