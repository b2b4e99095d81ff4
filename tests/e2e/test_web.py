"""--http: metrics, probes and the page, read by Prometheus's tools and a real browser."""

import html
import json
import re
import socket
import subprocess
from contextlib import ExitStack
from urllib.parse import quote

import pytest

from harness import KEYFERRY, Load, wait_until
from harness.ports import HOST
from harness.relay import Listener
from harness.sidecar import REPOSITORY
from tools import Tool, fetch, needs_tool

ALERTS = REPOSITORY / "docs" / "alerts.yaml"
DASHBOARD = REPOSITORY / "docs" / "dashboard.json"
HOSTILE = '</script><img src=x onerror="document.title=1"> \\ {{state}}'


@pytest.fixture
def migration(lab, source, target, seed):
    """In sync, through a relay to the source, with its HTTP port in `port`."""
    source.needs(2, 8)
    Load(source, seed, keys=50).fill()
    port, relay = lab.port(), lab.relay(source)
    sidecar = lab.migrate(relay, target, "--http", port)
    sidecar.port, sidecar.relay = port, relay
    sidecar.wait_in_sync()
    wait_until(lambda: fetch(port, "/readyz").status == 200)
    return sidecar


@pytest.fixture
def fleet(lab):
    """The port of `lag --http` on a master with a replica, and a server with a hostile error."""
    source = lab.source()
    source.needs(2, 8)
    lab.replica(source)

    def complain(connection):
        while connection.recv(99):
            connection.sendall(b"-ERR \xff\x1b" + HOSTILE.encode() + b"\r\n")

    port = lab.port()
    servers = [source.address, lab.own(Listener(complain)).address, 'unix:///no/"such\\socket']
    Tool(lab, KEYFERRY, "lag", *servers, "--http", port, "--interval", "200ms")
    wait_until(lambda: (page := fetch(port, "/status")) and "1 ok" in page.text)
    return port


def metrics(port):
    lines = (line.rpartition(" ") for line in fetch(port, "/metrics").text.splitlines())
    return {name: float(value) for name, _, value in lines if not name.startswith("#")}


def promtool(*arguments, stdin=None):
    done = subprocess.run(
        ["promtool", *map(str, arguments)], input=stdin, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


def rendered(lab, port):
    """The page's markup once its script has run, less the figures that came with it."""
    browser = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-first-run"]
    browser += ["--disable-background-networking", "--disable-component-update"]
    browser += [f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}"]
    browser += [f"--user-data-dir={lab.path('browser')}", "--virtual-time-budget=1500"]
    dom = subprocess.run(
        [*browser, "--dump-dom", f"http://{HOST}:{port}/"],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout
    assert "has not answered" not in dom
    return re.sub(r'<script id="state".*?</script>', "", dom)


def first_line(port, request):
    with socket.create_connection((HOST, port), timeout=30) as connection:
        connection.sendall(request)
        return connection.makefile("rb").readline()


def test_figures_agree_with_the_servers_and_are_absent_when_unknown(migration, source, target):
    port = migration.port
    keys = sum(source.key_counts().values())
    wait_until(lambda: metrics(port).get('keyferry_keys{side="target"}') == keys)
    applied = 'keyferry_shard_offset_bytes{shard="0",stage="applied"}'
    wait_until(lambda: metrics(port)[applied] == source.offset())
    assert json.loads(fetch(port, "/status").text).keys() == migration.status().keys()
    assert json.loads(fetch(port, "/page.json").text)["cutover"]["safe"]

    with target.frozen():
        source.call("SET", "late", "x" * 5000)
        wait_until(lambda: metrics(port)["keyferry_lag_seconds"] > 1.2)
        assert metrics(port)['keyferry_shard_stage_lag_bytes{shard="0",stage="replay"}'] > 5000
        assert (fetch(port, "/healthz").status, fetch(port, "/readyz").status) == (200, 503)
        assert not json.loads(fetch(port, "/page.json").text)["cutover"]["safe"]
    migration.relay.close()
    wait_until(lambda: metrics(port)["keyferry_lag_known"] == 0)
    assert not {"keyferry_lag_seconds", "keyferry_lag_bytes"} & metrics(port).keys()
    assert fetch(port, "/readyz").status == 503


@needs_tool("prometheus")
def test_prometheus_accepts_scrapes_and_alerts(lab, migration, fleet):
    migration.run("verify").expect(0)
    exposed = ""
    for port in (migration.port, fleet):
        exposed += (text := fetch(port, "/metrics").text)
        promtool("check", "metrics", stdin=text)
    promtool("check", "rules", ALERTS)
    for name in set(re.findall(r"keyferry_\w+", ALERTS.read_text())):
        assert f"# TYPE {name} " in exposed

    targets = [f"{HOST}:{port}" for port in (migration.port, fleet)]
    config, port = lab.path("prometheus.yml"), lab.port()
    job = {"job_name": "keyferry", "static_configs": [{"targets": targets}]}
    periods = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
    config.write_text(
        json.dumps({"global": periods, "rule_files": [str(ALERTS)], "scrape_configs": [job]})
    )
    Tool(
        lab,
        "prometheus",
        f"--config.file={config}",
        f"--storage.tsdb.path={lab.path('tsdb')}",
        f"--web.listen-address={HOST}:{port}",
    )

    def query(expression):
        page = fetch(port, f"/api/v1/query?query={quote(expression)}")
        return json.loads(page.text)["data"]["result"] if page and page.status == 200 else []

    wait_until(lambda: query('keyferry_state{state="in-sync"} == 1'), interval=0.2)
    wait_until(lambda: query('keyferry_replica_verdict{verdict="ok"} == 1'), interval=0.2)
    alerts = wait_until(lambda: query("ALERTS"), interval=0.2)
    assert {each["metric"]["alertname"] for each in alerts} == {"RedisMasterUnreachable"}
    assert 'unix:///no/"such\\socket' in {each["metric"]["master"] for each in alerts}

    if migration.run("switch", "--yes").code == 0:  # A fence needs Redis 6.2.
        for panel in json.loads(DASHBOARD.read_text())["panels"]:
            for each in panel["targets"]:
                expression = re.sub(r"\$(instance|pair)", ".*", each["expr"]).replace(
                    "$__rate_interval", "1m"
                )
                wait_until(lambda: query(expression), expression, interval=0.2)


@needs_tool("chromium")
def test_the_page_shows_a_migration(lab, migration, source):
    migration.run("verify").expect(0)
    keys = sum(source.key_counts().values())
    wait_until(lambda: metrics(migration.port).get('keyferry_keys{side="target"}') == keys)
    wait_until(lambda: len(json.loads(fetch(migration.port, "/page.json").text)["history"]) > 1)
    dom = rendered(lab, migration.port)
    assert "Safe to cut over: in sync, and the last verify found no difference." in dom
    assert dom.count(f">{keys:,}</div>") == 2
    assert f">{migration.relay.host_port}</td>" in dom and "<polyline" in dom
    assert not re.search("undefined|NaN|null", dom)


@needs_tool("chromium")
def test_the_page_shows_a_proxy_in_its_snapshot(lab, source, seed):
    Load(source, seed).fill()
    port = lab.port()
    lab.proxy(lab.relay(source, rate=2000), "--http", port).wait_state("snapshot")
    dom = rendered(lab, port)
    assert "This is a proxy" in dom and "snapshot: " in dom and "Keys on the target" not in dom
    assert not re.search("undefined|NaN|null", dom)


@needs_tool("chromium")
def test_the_page_shows_a_fleet_and_a_servers_text_stays_text(lab, fleet):
    dom = rendered(lab, fleet)
    assert "3 masters (2 unreachable), 1 replica: 1 ok" in dom
    assert html.escape(HOSTILE, quote=False) in dom and "<img" not in dom
    assert dom.index(">error<") < dom.index(">ok<")
    for path in ("/", "/page.css", "/page.js"):
        assert set(re.findall(r"https?://[^/]*", fetch(fleet, path).text)) <= {"http://www.w3.org"}


def test_bad_requests_are_refused_and_lock_nobody_out(fleet):
    assert fetch(fleet, "/nothing").status == 404
    assert fetch(fleet, "/status", "POST").status == 405
    assert fetch(fleet, "/healthz?from=test").text == "ok\n"
    assert fetch(fleet, "/metrics", "HEAD")[::2] == (200, "")
    assert b" 400 " in first_line(fleet, b"\x00\xff nonsense\r\n\r\n")
    assert b" 431 " in first_line(fleet, b"GET / HTTP/1.1\r\nCookie: " + b"x" * 100_000)
    assert b" 405 " in first_line(fleet, b"PUT / HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n")
    with ExitStack() as idle:
        for _ in range(100):
            last = idle.enter_context(socket.create_connection((HOST, fleet), timeout=30))
            last.sendall(b"GET /")
        assert fetch(fleet, "/metrics").status == 200
        assert b" 408 " in last.recv(99)
