"""What a client of the gateway keeps through a switch."""

import hashlib
import socket
import threading
import time

import pytest
from harness import assert_in_sync, encode, wait_until
from harness.bare_client import Push, Refusal
from harness.gateway import Move

MIB = 1 << 20


@pytest.fixture
def move(lab, source, target):
    for server in (source, target):
        server.needs(6, 2)
    return Move(lab, source, target)


@pytest.fixture
def gateway(move):
    return move.gateway()


def about(client):
    text = client.call("CLIENT", "INFO").decode().removeprefix("txt:")
    return dict(field.split("=", 1) for field in text.split())


def sha(script):
    return hashlib.sha1(script.encode()).hexdigest()


def test_the_login_the_protocol_the_database_and_the_name(move, gateway):
    for server in move.sides:
        server.call("ACL", "SETUSER", "app", "on", ">s3cret", "~app:*", "+@all")
    old = gateway.connect(["AUTH", "app", "s3cret"], ["SELECT", 2], ["CLIENT", "SETNAME", "old"])
    new = gateway.connect(["HELLO", 3, "AUTH", "app", "s3cret", "SETNAME", "new"])
    reset = gateway.connect(["AUTH", "app", "s3cret"], ["HELLO", 3], ["SELECT", 5], ["RESET"])
    queued = gateway.connect(["MULTI"], ["SET", "k", 1], ["SELECT", 7], ["EXEC"])
    typed = gateway.connect()
    typed.socket.sendall(b'\r\n*0\r\nselect "\\x33"\nSELECT 99\r\n')
    assert typed.read() == b"OK" and typed.read().code == "ERR"
    assert old.call("AUTH", "app", "wrong").code == "WRONGPASS"
    for _ in range(2):
        move.switch()
        found = [about(each) for each in (old, new, reset, queued, typed)]
        assert [(each["user"], each["db"], each["name"]) for each in found] == [
            ("app", "2", "old"),
            ("app", "0", "new"),
            ("default", "0", ""),
            ("default", "7", ""),
            ("default", "3", ""),
        ]
        assert {each["laddr"] for each in found} == {move.serving.host_port}
        assert old.call("GET", "other").code == "NOPERM"
        assert (new.call("HGETALL", "app:none"), reset.call("HGETALL", "none")) == ({}, [])
    assert "s3cret" not in gateway.log() + move.sidecar.log()


def test_replies_that_are_turned_off_or_skipped(move, gateway):
    off, skipping = gateway.connect(), gateway.connect()
    off.socket.sendall(encode("CLIENT", "REPLY", "OFF") + encode("INCR", "n") + encode("NONSENSE"))
    skipping.send("CLIENT", "REPLY", "SKIP")
    wait_until(lambda: move.serving.call("GET", "n"), "the write")
    move.switch()
    off.send("INCR", "n")
    assert off.call("CLIENT", "REPLY", "ON") == b"OK"
    skipping.send("INCR", "n")
    assert skipping.call("GET", "n") == b"3" == off.call("GET", "n")


def test_transactions(move, gateway):
    plain = gateway.connect(["MULTI"], ["INCR", "a"], ["BLPOP", "none", 0], ["SELECT", 1])
    watching = gateway.connect(["WATCH", "w"])
    watching3 = gateway.connect(["HELLO", 3], ["WATCH", "w"], ["MULTI"], ["SET", "w", 1])
    relenting = gateway.connect(["WATCH", "w"])
    doomed = gateway.connect(["MULTI"], ["INCR", "d"])
    assert doomed.call("NONSENSE").code == "ERR"
    for _ in range(3):
        move.switch()
    assert plain.pipeline([["INCR", "b"], ["EXEC"]])[-1] == [1, None, b"OK", 1]
    attempt = [["MULTI"], ["SET", "w", 2], ["EXEC"]]
    assert watching.pipeline(attempt) == [b"OK", b"QUEUED", None]
    assert watching3.call("EXEC") is None and move.serving.call("GET", "w") is None
    assert watching.pipeline([["WATCH", "w"], *attempt])[-1] == [b"OK"]
    assert relenting.pipeline([["UNWATCH"], *attempt])[-1] == [b"OK"]
    assert doomed.call("EXEC").code == "EXECABORT"
    assert sorted(move.serving.keys()) == [b"a", b"w"] and move.serving.keys(1) == [b"b"]
    assert_in_sync(move.sidecar, move.serving, move.idle)


def test_blocked_commands_go_on_waiting(move, gateway):
    move.serving.write("XADD old 5-5 f seen", "XGROUP CREATE grouped g $ MKSTREAM")
    cases = {
        "BLPOP a 0": ("RPUSH a x", [b"a", b"x"]),
        "BRPOP b 500": ("RPUSH b x", [b"b", b"x"]),
        "BLMOVE c c2 LEFT LEFT 500.5": ("RPUSH c x", b"x"),
        "BZPOPMIN d 0": ("ZADD d 1 x", [b"d", b"x", b"1"]),
        "XREAD BLOCK 0 STREAMS old $": ("XADD old 6-1 f x", [[b"old", [[b"6-1", [b"f", b"x"]]]]]),
        "XREADGROUP GROUP g block BLOCK 500000 STREAMS grouped >": (
            "XADD grouped 1-1 f x",
            [[b"grouped", [[b"1-1", [b"f", b"x"]]]]],
        ),
    }
    if min(side.version for side in move.sides) >= (7, 0):
        cases["BLMPOP 500 1 e LEFT"] = ("RPUSH e x", [b"e", [b"x"]])
    clients = {command: gateway.connect() for command in cases}
    for command, client in clients.items():
        client.socket.sendall(encode(*command.split()) + encode("INCR", "behind"))
    for _ in range(3):
        move.wait_blocked(len(cases))
        move.switch()
    move.wait_blocked(len(cases))
    assert move.serving.call("GET", "behind") is None
    for number, (command, (push, reply)) in enumerate(cases.items(), 1):
        move.serving.write(push)
        assert [clients[command].read(), clients[command].read()] == [reply, number]
    assert_in_sync(move.sidecar, move.serving, move.idle)


def test_a_blocked_command_keeps_its_deadline_and_its_place_in_a_stream(move, gateway):
    move.serving.write("XADD full 5-5 f seen")
    monitor = move.idle.connect()
    monitor.call("MONITOR")
    popper, reader = gateway.connect(), gateway.connect()
    popper.send("BLPOP", "q", 900)
    reader.send("XREAD", "BLOCK", 900000, "STREAMS", "full", "empty", "$", "$")
    move.wait_blocked(2)
    began = time.monotonic()
    move.sidecar.run("verify").expect(0)
    waited = time.monotonic() - began
    move.switch()
    seen = {}
    while not {"BLPOP", "XREAD"} <= set(seen):
        words = monitor.read().decode().split('"')[1::2]
        seen[words[0]] = words
    assert 800 < float(seen["BLPOP"][2]) < 900 - waited + 0.002
    assert 800000 < int(seen["XREAD"][2]) < 900000 - 1000 * waited + 2
    assert seen["XREAD"][-2:] == ["5-5", "0-0"]


def test_a_blocked_client_that_has_left_takes_nothing(move, gateway):
    client = gateway.connect()
    client.send("BLPOP", "q", 0)
    move.wait_blocked(1)
    move.switch()
    move.wait_blocked(1)
    client.close()
    move.wait_blocked(0)


@pytest.mark.parametrize("protocol", [2, 3])
def test_subscriptions(move, gateway, protocol):
    client = gateway.connect(["HELLO", protocol])
    client.socket.sendall(b"SUBSCRIBE a b c\r\nPSUBSCRIBE p*\r\nUNSUBSCRIBE b\r\n")
    assert [client.read()[2] for _ in range(5)] == [1, 2, 3, 4, 3]
    publisher = gateway.connect()
    for number in (b"1", b"2"):
        move.switch()
        assert [publisher.call("PUBLISH", each, number) for each in ("a", "b", "px")] == [1, 0, 1]
        assert client.read() == [b"message", b"a", number]
        assert client.read() == [b"pmessage", b"p*", b"px", number]
    client.socket.sendall(b"UNSUBSCRIBE\r\nPUNSUBSCRIBE\r\nPUNSUBSCRIBE\r\nRPUSH l message x\r\n")
    assert [client.read()[2] for _ in range(4)] == [2, 1, 0, 0] and client.read() == 2
    assert client.call("LRANGE", "l", 0, -1) == [b"message", b"x"]
    move.switch()
    assert publisher.call("PUBLISH", "a", 3) == 0 and client.call("PING") == b"PONG"


def test_scripts_still_run_by_their_hash(move, gateway):
    loaded, sent, queued, flushed = (f"return {number}" for number in range(4))
    client = gateway.connect(["SCRIPT", "LOAD", flushed], ["SCRIPT", "FLUSH"], ["EVAL", sent, 0])
    client.pipeline([["SCRIPT", "LOAD", loaded], ["SCRIPT", "LOAD", queued]])
    in_multi = gateway.connect(["MULTI"], ["EVALSHA", sha(queued), 0])
    move.sidecar.wait_in_sync()
    move.idle.call("SCRIPT", "FLUSH")  # Before 7.0, they are replicated.
    move.switch()
    other = gateway.connect()
    hashes = [sha(loaded), sha(sent).upper(), sha(loaded), sha(sent)]
    assert other.pipeline(["EVALSHA", each, 0] for each in hashes) == [0, 1, 0, 1]
    assert in_multi.call("EXEC") == [2]
    assert client.call("EVALSHA", sha(flushed), 0).code == "NOSCRIPT"


def test_client_side_caches_are_invalidated(move, gateway):
    move.serving.write("SET k 1")
    listener = gateway.connect()
    listener_id = listener.call("CLIENT", "ID")
    listener.call("SUBSCRIBE", "__redis__:invalidate")
    gateway.connect(["CLIENT", "TRACKING", "ON", "REDIRECT", listener_id, "BCAST", "PREFIX", "k"])
    cache = gateway.connect(["HELLO", 3], ["CLIENT", "TRACKING", "ON"], ["GET", "k"])
    for _ in range(2):
        move.switch()
        assert cache.read() == Push([b"invalidate", None])
        assert listener.read() == [b"message", b"__redis__:invalidate", None]
        cache.call("GET", "k")
        move.serving.write("INCR k")
        assert cache.read() == Push([b"invalidate", [b"k"]]) and listener.read()[2] == [b"k"]


def test_an_id_from_before_the_switch_names_the_same_client(move, gateway):
    blocked, other = gateway.connect(), gateway.connect()
    told = blocked.call("CLIENT", "ID")
    blocked.send("BLPOP", "q", 0)
    move.wait_blocked(1)
    move.switch()
    move.wait_blocked(1)
    assert other.call("CLIENT", "UNBLOCK", told) == 1 and blocked.read() is None


def test_a_scan_returns_every_element(move, gateway):
    names = {b"%d" % number for number in range(2000)}
    move.serving.pipeline([["SET", name, 1] for name in names], db=1)
    move.serving.pipeline([["SADD", "set", b"m" + name] for name in names])
    move.serving.pipeline([["HSET", "hash", name, name] for name in names])
    clients = {"SCAN": gateway.connect(["SELECT", 1]), "SSCAN set": gateway.connect()}
    clients["HSCAN hash"] = gateway.connect()
    cursors, found = dict.fromkeys(clients, 0), {command: set() for command in clients}
    for step in range(1000):
        for command, cursor in list(cursors.items()):
            scan = [*command.split(), cursor, "COUNT", 200]
            if command == "SSCAN set":
                cursor, elements = clients[command].pipeline([["MULTI"], scan, ["EXEC"]])[-1][0]
            else:
                cursor, elements = clients[command].call(*scan)
            found[command] |= {element.removeprefix(b"m") for element in elements}
            assert int(cursor) < 2**53
            cursors[command] = cursor
            if cursor == b"0":
                del cursors[command]
        if step == 4:
            assert len(cursors) == 3
            move.switch()
    assert not cursors and all(each == names for each in found.values())


def test_what_cannot_be_moved_is_closed_and_counted(move, gateway):
    monitor, other = gateway.connect(["MONITOR"]), gateway.connect(["SET", "seen", 1])
    while b"seen" not in monitor.read():
        pass
    quitter = gateway.connect(["QUIT"])
    move.switch()
    assert monitor.is_closed() and quitter.is_closed() and other.call("GET", "seen") == b"1"
    move.sidecar.wait_status(lambda status: status["gateways"][0]["clients_closed"] == 1)


def test_large_values_and_deep_pipelines_in_flat_memory(move, gateway):
    value, depth = bytes(range(256)) * (96 * MIB // 256), 300000
    before = gateway.peak_rss()
    client = gateway.connect()
    assert client.call("SET", "large", value) == b"OK"
    client.send("GET", "large")
    wait_until(lambda: "cmdstat_get" in move.serving.info("commandstats"), "the read")
    assert client.read() == value
    client.call("DEL", "large")
    # All is sent before anything is read, with a switch in the middle.
    half = encode("INCR", "n") * (depth // 2)
    client.socket.sendall(half)
    move.switch()
    client.socket.sendall(half)
    assert [client.read() for _ in range(depth)] == list(range(1, depth + 1))
    assert gateway.peak_rss() - before < 48 * MIB


def test_a_command_or_a_transaction_that_is_too_large_to_move_is_let_finish(move, gateway):
    large = encode("SET", "large", b"x" * 2 * MIB)
    streaming, transacting = gateway.connect(), gateway.connect(["MULTI"])
    transacting.socket.sendall(large)
    assert transacting.read() == b"QUEUED"
    streaming.socket.sendall(large[:-MIB])
    small = gateway.connect()
    small.socket.sendall(encode("INCR", "n")[:-3])
    switching = threading.Thread(target=move.switch)
    switching.start()
    move.sidecar.wait_status(lambda status: status["gateways"][0]["state"] == "holding")
    streaming.socket.sendall(large[-MIB:])
    assert streaming.read() == b"OK" and transacting.call("EXEC") == [b"OK"]
    switching.join()
    small.socket.sendall(encode("INCR", "n")[-3:])
    assert move.switches == 1 and small.read() == 1 and small.call("STRLEN", "large") == 2 * MIB


def test_bad_input_gets_the_server_s_own_answer(move, gateway):
    inputs = [
        b"*x\r\n",
        b"*1\r\n+PING\r\n",
        b'SET a "b\r\n',
        b"*1\r\n$9999999999999\r\n",
        b"*1\r\n$2000000000\r\n",
        b"x" * 70000,
    ]
    for bad in inputs:
        answers = []
        for port in (move.serving.port, gateway.port):
            client = gateway.connect(port=port)
            client.socket.sendall(b"PING\r\n" + bad)
            answers.append([client.read(), client.read(), client.is_closed()])
        assert answers[0] == answers[1] and isinstance(answers[0][1], Refusal)
    # A client that sends and hangs up at once still has its command run.
    client = gateway.connect()
    client.send("SET", "last", "words")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read() == b"OK" and client.is_closed()
