"""TLS to servers, and on keyferry's own RESP port."""

import shutil
import socket
import ssl

import pytest

from certificates import make_certificates
from harness import Load, assert_same, wait_until
from harness.ports import HOST
from harness.relay import Listener
from harness.server import Server


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("keys"))


def tls_server(lab, keys, name="server", **settings):
    """The system's server, which is built with TLS. The test itself uses its plain port."""
    port = lab.port()
    settings |= {
        "tls_port": port,
        "tls_cert_file": keys / f"{name}.crt",
        "tls_key_file": keys / f"{name}.key",
        "tls_ca_cert_file": keys / "ca.crt",
    }
    server = lab.own(Server("redis-server", lab.path("tls"), settings))
    server.start()
    server.tls_port, server.url = port, f"rediss://{HOST}:{port}"
    return server


def flags(keys, side, name="client"):
    files = {"ca": "ca.crt", "cert": f"{name}.crt", "key": f"{name}.key"}
    return [f"--{side}-tls-{flag}={keys / file}" for flag, file in files.items()]


def test_migrates_over_tls_with_client_certificates(lab, keys, seed):
    source, target = tls_server(lab, keys), tls_server(lab, keys)
    with Load(source, seed).fill().running():
        sidecar = lab.migrate(
            source.url, target.url, *flags(keys, "source"), *flags(keys, "target")
        )
        sidecar.wait_in_sync()
        source.call("SET", "large", bytes(range(256)) * 40_000)
    sidecar.wait_in_sync()
    assert_same(source, target)
    sidecar.run("verify").expect(0)


def test_each_fault_is_named(lab, keys):
    server = tls_server(lab, keys)
    trusting, full = [f"--source-tls-ca={keys / 'ca.crt'}"], flags(keys, "source")

    def error(address, *arguments):
        return lab.run("lag", address, *arguments, "--json").json["masters"][0]["error"]

    assert error(server.url, *full) is None
    assert error(server.url, *full, "--source-tls-server-name", "redis.test") is None
    assert error(server.url, *full[1:], "--source-tls-insecure") is None
    assert "not trusted" in error(server.url, *full[1:])
    assert "hostname mismatch" in error(f"rediss://localhost:{server.tls_port}", *full)
    assert "hostname mismatch" in error(server.url, *full, "--source-tls-server-name", "other.test")
    assert error(server.url, *full, "--source-tls-server-name", "redis.test.") is None
    assert "not trusted" in error(server.url, *full[1:], f"--source-tls-ca={keys / 'twin.crt'}")
    assert "client certificate" in error(server.url, *trusting)
    assert "client certificate" in error(
        tls_server(lab, keys, tls_protocols="TLSv1.2").url, *trusting
    )
    assert "was refused" in error(server.url, *flags(keys, "source", "stranger"))
    assert "rediss://" in error(f"{HOST}:{server.tls_port}")
    assert "TLS" in error(f"rediss://{server.host_port}", *trusting)
    assert "cannot use the TLS key" in error(
        server.url, *full[:2], f"--source-tls-key={keys / 'server.key'}"
    )


def test_sends_the_servers_name_but_never_an_address(lab, keys):
    names = []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / "server.crt", keys / "server.key")
    context.sni_callback = lambda connection, name, _: names.append(name)
    port = lab.own(
        Listener(lambda plain: context.wrap_socket(plain, server_side=True).close())
    ).port
    for host in ("localhost", HOST):
        lab.run("lag", f"rediss://{host}:{port}", "--source-tls-insecure").expect(3)
    assert names == ["localhost", None]


def test_serves_replicas_over_tls_to_those_with_a_certificate(lab, keys, seed):
    source = tls_server(lab, keys)
    Load(source, seed).fill()
    port = lab.port()
    lab.proxy(source, "--listen", port, *flags(keys, "listen", "server")).wait_in_sync()
    replica = tls_server(lab, keys, "client", tls_replication="yes", slaveof=f"{HOST} {port}")
    replica.wait_linked()
    source.call("SET", "large", bytes(range(256)) * 40_000)
    wait_until(lambda: replica.call("EXISTS", "large"))
    assert_same(source, replica)

    context = ssl.create_default_context(cafile=keys / "ca.crt")
    with socket.create_connection((HOST, port), timeout=30) as plain:
        with context.wrap_socket(plain, server_hostname="redis.test") as anonymous:
            with pytest.raises(ssl.SSLError, match="(?i)certificate.required"):
                anonymous.recv(99)
    with socket.create_connection((HOST, port), timeout=30) as plain:
        plain.sendall(b"PING\r\n")
        assert b"PONG" not in plain.recv(99)


def test_a_renewal_is_taken_up_once_both_files_fit(lab, keys, source):
    cert, key, port = lab.path("cert"), lab.path("key"), lab.port()
    shutil.copy(keys / "server.crt", cert)
    shutil.copy(keys / "server.key", key)
    proxy = lab.proxy(source, "--listen", port, "--listen-tls-cert", cert, "--listen-tls-key", key)
    proxy.wait_in_sync()

    def shown():
        return ssl.get_server_certificate((HOST, port), timeout=30)

    shutil.copy(keys / "stranger.crt", cert)
    assert shown() == (keys / "server.crt").read_text()
    assert "cannot use the TLS key" in proxy.log()
    shutil.copy(keys / "stranger.key", key)
    assert shown() == (keys / "stranger.crt").read_text()


def test_the_end_of_a_connection_is_announced(lab, keys, source):
    port = lab.port()
    lab.proxy(source, "--listen", port, *flags(keys, "listen", "server")[1:]).wait_in_sync()
    context = ssl.create_default_context(cafile=keys / "ca.crt")
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    with socket.create_connection((HOST, port), timeout=30) as plain:
        with context.wrap_socket(
            plain, server_hostname="redis.test", suppress_ragged_eofs=False
        ) as client:
            client.sendall(b"QUIT\r\n")
            assert [client.recv(99), client.recv(99)] == [b"+OK\r\n", b""]


def test_a_cluster_whose_certificates_are_for_its_hostnames(lab, keys, target):
    by_name = {
        "cluster_announce_hostname": "localhost",
        "cluster_preferred_endpoint_type": "hostname",
    }
    bus = {"cluster_enabled": "yes", "tls_cluster": "yes", "cluster_port": lab.port()}
    node = tls_server(lab, keys, "named", **by_name, **bus)
    node.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    node.configure(cluster_announce_ip=HOST)
    wait_until(lambda: b"cluster_state:ok" in node.call("CLUSTER", "INFO"), "the cluster")
    node.write("SET k v")
    sidecar = lab.synced(f"rediss://localhost:{node.tls_port}", target, *flags(keys, "source"))
    sidecar.cut_over()
    assert target.call("GET", "k") == b"v"
