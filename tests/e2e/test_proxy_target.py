"""twemproxy as the target."""

import socket
from contextlib import suppress

import pytest
from harness import deadline, outlast_short_ttls, read_value, wait_until
from harness.ports import HOST
from tools import Tool

FLAGS = ["--target-proxy", "7.0", "--existing", "replace"]


@pytest.fixture
def pool(lab):
    """The proxy's address, and the servers behind it."""
    lab.needs("target", 7, 0)
    servers, port = [lab.target(), lab.target()], lab.port()
    config = lab.path("nutcracker").with_suffix(".yml")
    config.write_text(
        f"pool:\n  listen: {HOST}:{port}\n  redis: true\n  timeout: 2000\n  servers:\n"
        + "".join(f"   - {server.host_port}:1 s{n}\n" for n, server in enumerate(servers))
    )
    # Only root may write Debian's default log.
    stats, log = ["-a", HOST, "-s", lab.port()], ["-o", "/dev/stderr"]
    Tool(lab, "/usr/sbin/nutcracker", "-c", config, *stats, *log)

    def listening():
        with suppress(OSError), socket.create_connection((HOST, port)):
            return True

    wait_until(listening, "twemproxy")
    return f"{HOST}:{port}", servers


def assert_spread(source, servers):
    homes = {key: server for server in servers for key in server.keys()}
    assert sorted(homes) == sorted(source.keys())
    assert set(homes.values()) == set(servers)
    for key, home in homes.items():
        assert read_value(home, key) == read_value(source, key), key
        assert deadline(home, key) == deadline(source, key), key


def test_a_mixed_load_arrives_through_a_kill_and_a_cutover(lab, source, pool, load):
    address, servers = pool
    source.call("RPUSH", "large", *[bytes([n]) + bytes(range(256)) * 200 for n in range(30)])
    source.configure(rdbcompression="no")
    with load(source, dbs=[0], short_ttls=True).fill().running() as writes:
        sidecar = lab.synced(source, address, *FLAGS, "--skip-unsupported")
        writes.wait_steps(700)
        sidecar.restart()
        writes.wait_steps(700)
    outlast_short_ttls(source)
    sidecar.wait_in_sync()
    assert any("proxy" in warning for warning in sidecar.status()["warnings"])
    assert "extra" in sidecar.run("verify").expect(0).out
    next(server for server in servers if server.call("EXISTS", "large")).call("RPOP", "large")
    assert sidecar.run("verify", "--repair", "--json").expect(0).json["value"] == 1
    sidecar.cut_over()
    assert_spread(source, servers)


def test_a_key_that_expired_behind_the_proxy_comes_back(lab, source, pool):
    address, servers = pool
    source.pipeline(["SET", f"k{n}", n] for n in range(20))
    sidecar = lab.synced(source, address, *FLAGS)
    source.write("PSETEX renewed 1500 v")
    sidecar.wait_in_sync()
    sidecar.kill()
    source.write("PERSIST renewed")
    wait_until(lambda: not any(s.call("EXISTS", "renewed") for s in servers), "the expiry")
    sidecar.start()
    sidecar.wait_in_sync()
    assert_spread(source, servers)


def test_a_server_behind_the_proxy_is_waited_for(lab, source, pool):
    address, servers = pool
    sidecar = lab.synced(source, address, *FLAGS)
    servers[0].kill()
    source.pipeline(["INCR", f"k{n % 20}"] for n in range(100))
    sidecar.wait_error("Connection")
    servers[0].restart()
    sidecar.wait_in_sync()
    assert_spread(source, servers)


def test_what_a_proxy_cannot_promise_must_be_accepted(lab, source, pool):
    refusal = lab.run("migrate", source, pool[0], *FLAGS[:2], "--dir", lab.path("data")).expect(2)
    assert "--existing replace" in refusal.err


def test_check_asks_a_proxy_only_what_it_takes(lab, source, pool):
    source.write("SET a 1")
    report = lab.run("check", source, pool[0], *FLAGS, "--json").expect(0).json
    assert "proxy" in [each["topic"] for each in report["findings"]]
    source.write("SET a 1", db=1)
    assert "--db-map 1:0" in lab.run("check", source, pool[0], *FLAGS).expect(1).out


def test_a_file_through_a_proxy(lab, source, pool):
    source.needs(7, 0)
    address, servers = pool
    source.pipeline(["SETEX", f"k{n}", 1000, n] for n in range(20))
    source.call("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() end)")
    source.call("SAVE")
    load = ["migrate", source.dir / "dump.rdb", address, "--dir", lab.path("data")]
    assert "--existing replace" in lab.run(*load, *FLAGS[:2]).expect(2).err
    assert 'library "lib"' in lab.run(*load, *FLAGS).expect(3).err
    lab.run(*load, *FLAGS, "--skip-unsupported").expect(0)
    assert_spread(source, servers)
