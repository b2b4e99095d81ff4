"""The server behind --http: its headers, limits and connections. test_web.py has what it shows."""

import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import KEYFERRY, wait_until
from harness.ports import HOST
from harness.waiting import PATIENCE
from tools import Tool, fetch

MAX_REQUEST_BYTES = 16 << 10
MAX_CONNECTIONS = 64
HEALTHZ = b"GET /healthz HTTP/1.1\r\n"


@pytest.fixture
def server(lab, source):
    """`lag --http`, with its port in `port`."""
    port = lab.port()
    tool = Tool(lab, KEYFERRY, "lag", source.address, "--http", port)
    tool.port = port
    wait_until(lambda: (page := fetch(port, "/readyz")) and page.status == 200)
    return tool


def connect(server):
    return socket.create_connection((HOST, server.port), timeout=PATIENCE)


def rest_of(connection):
    with connection.makefile("rb") as stream:
        return stream.read()


def exchange(server, request):
    """All that the server sends before it closes."""
    with connect(server) as connection:
        connection.sendall(request)
        return rest_of(connection)


def status_of(reply):
    return int(reply.split()[1])


def http_threads(server):
    names = Path(f"/proc/{server.pid}/task").glob("*/comm")
    return [name for name in names if name.read_text() == "http\n"]


@pytest.mark.parametrize(
    "request_line, status, body",
    [
        (b"GET /healthz HTTP/1.1", "200 OK", b"ok\n"),
        (b"GET /healthz HTTP/1.0", "200 OK", b"ok\n"),
        (b"GET http://example:1/healthz?a=/b HTTP/1.1", "200 OK", b"ok\n"),
        (b"GET /healthz/ HTTP/1.1", "404 Not Found", b"Not Found\n"),
        (b"DELETE /healthz HTTP/1.1", "405 Method Not Allowed", b"Method Not Allowed\n"),
        (b"GET /healthz SMTP", "400 Bad Request", b"Bad Request\n"),
    ],
)
def test_every_answer_has_the_same_headers(server, request_line, status, body):
    head, _, sent = exchange(server, request_line + b"\r\n\r\n").partition(b"\r\n\r\n")
    assert head.decode().split("\r\n") == [
        f"HTTP/1.1 {status}",
        "Content-Type: text/plain; charset=utf-8",
        f"Content-Length: {len(body)}",
        "Allow: GET, HEAD",
        "Cache-Control: no-store",
        "Connection: close",
        "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; "
        "connect-src 'self'; img-src data:; base-uri 'none'",
        "X-Content-Type-Options: nosniff",
    ]
    assert sent == body


def test_head_gives_the_headers_of_get_and_no_body(server):
    head, end, body = exchange(server, b"GET /page.js HTTP/1.1\r\n\r\n").partition(b"\r\n\r\n")
    assert body
    assert exchange(server, b"HEAD /page.js HTTP/1.1\r\n\r\n") == head + end


def test_a_connection_serves_one_request(server):
    assert exchange(server, (HEALTHZ + b"\r\n") * 2).count(b"HTTP/1.1 ") == 1


def test_a_request_may_come_in_pieces_or_end_with_a_half_close(server):
    with connect(server) as connection:
        for byte in HEALTHZ + b"Host: h\r\n\r\n":
            # Once another request is answered, the server has seen the byte before this one.
            assert fetch(server.port, "/healthz").status == 200
            connection.sendall(bytes([byte]))
        connection.shutdown(socket.SHUT_WR)
        assert rest_of(connection).endswith(b"\r\n\r\nok\n")


@pytest.mark.parametrize("short_lines", [0, 2000])
def test_the_size_limit_counts_the_whole_header(server, short_lines):
    start = HEALTHZ + b"A: b\r\n" * short_lines + b"Cookie: "
    for size, status in [(MAX_REQUEST_BYTES, 200), (MAX_REQUEST_BYTES + 1, 431)]:
        assert status_of(exchange(server, start.ljust(size - 4, b"x") + b"\r\n\r\n")) == status


def test_a_body_is_neither_awaited_nor_in_the_way_of_the_answer(server):
    post = b"POST /status HTTP/1.1\r\n"
    assert status_of(exchange(server, post + b"Transfer-Encoding: chunked\r\n\r\n")) == 405
    body = b"x" * 200_000
    assert status_of(exchange(server, post + b"Content-Length: 200000\r\n\r\n" + body)) == 405


def test_a_client_that_keeps_sending_still_runs_out_of_time(server):
    with connect(server) as connection:
        connection.sendall(HEALTHZ)
        connection.settimeout(0.1)

        def answer():
            connection.sendall(b"A: b\r\n")
            try:
                return connection.recv(999)
            except TimeoutError:
                return None

        assert status_of(wait_until(answer, "a refusal")) == 408


def test_idle_connections_cost_no_thread_and_the_oldest_makes_room(server):
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(server)) for _ in range(MAX_CONNECTIONS)]
        assert fetch(server.port, "/metrics").status == 200
        assert len(http_threads(server)) == 1
        assert rest_of(idle[0]) == b""
        idle[1].sendall(HEALTHZ + b"\r\n")
        assert status_of(rest_of(idle[1])) == 200


def test_open_connections_do_not_hold_up_a_stop(server):
    with connect(server) as idle:
        assert fetch(server.port, "/healthz").status == 200
        assert server.stop() == 0
        assert rest_of(idle) == b""  # Had it waited, this would be a 408.
