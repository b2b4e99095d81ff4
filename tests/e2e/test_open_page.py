"""The page, left open in a real browser while things happen."""

import os
import shutil

import pytest
from harness import KEYFERRY, wait_until
from harness.pairs import Pairs
from harness.gateway import TIMEOUT, Gateway
from harness.ports import HOST
from tools import Tool, fetch, needs_tool

webdriver = pytest.importorskip("selenium.webdriver")
pytestmark = needs_tool("chromedriver")
CONTRAST = """
const luminance = (colour) => colour.match(/\\d+/g).slice(0, 3).map((part) => part / 255)
  .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4))
  .reduce((sum, part, index) => sum + part * [0.2126, 0.7152, 0.0722][index], 0.05);
const ratio = luminance(getComputedStyle(document.body).backgroundColor)
  / luminance(getComputedStyle(document.querySelector("a")).color);
return Math.max(ratio, 1 / ratio);
"""


class Browser:
    def __init__(self, lab, port, phone=False):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
        flags += [
            "disable-background-networking",
            "disable-component-update",
            "disable-dev-shm-usage",
        ]
        flags += [
            f"host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
            f"user-data-dir={lab.path('browser')}",
        ]
        for flag in flags + (["no-sandbox"] if os.geteuid() == 0 else []):
            options.add_argument(f"--{flag}")
        if phone:
            options.add_experimental_option(
                "mobileEmulation", {"deviceMetrics": {"width": 360, "height": 640}}
            )
        service = webdriver.chrome.service.Service(shutil.which("chromedriver"), port=lab.port())
        self.driver = webdriver.Chrome(service=service, options=options)
        lab.own(self)
        wait_until(lambda: fetch(port, "/"))
        self.driver.get(f"http://{HOST}:{port}/")

    def close(self):
        self.driver.quit()

    def run(self, script):
        return self.driver.execute_script(script)

    def wait_for(self, *words, within="body"):
        """Gives all that is visible."""
        seen = []

        def shown():
            seen[:] = [self.run(f"return document.querySelector('{within}')?.innerText ?? ''")]
            return all(word in seen[0] for word in words)

        try:
            wait_until(shown, interval=0.1)
        except AssertionError:
            pytest.fail(f"the page lacks {words}: {seen}")
        text = self.run("return document.body.innerText")
        assert not [word for word in ("undefined", "NaN", "null") if word in text]
        return text


def test_across_obstacles_a_restart_a_switch_and_a_fatal_error(lab):
    lab.needs("source", 6, 2)
    source, target, port = lab.source(databases=4), lab.target(), lab.port()
    source.populate(1000)
    sidecar = lab.synced(source, target, "--http", port)
    page = Browser(lab, port)
    page.wait_for("Safe to cut over")
    target.configure(maxmemory=1)
    source.call("SET", "k", "v")
    page.wait_for("Not safe", "OOM", within=".headline")
    target.configure(maxmemory_policy="allkeys-random")
    target.configure(maxmemory=0, maxmemory_policy="noeviction")
    page.wait_for("evicted", within=".headline")
    sidecar.wait_received(source)
    wait_until(lambda: sidecar.run("verify", "--repair").code == 0)
    page.wait_for("Safe to cut over")

    sidecar.kill()
    assert "Safe to" not in page.wait_for("has not answered")
    sidecar.start()
    sidecar.wait_in_sync()
    assert "has not answered" not in page.wait_for("Safe to cut over")
    Gateway(lab, "--dir", sidecar.dir, "--gateway-name", "<i>gate</i>").start()
    page.wait_for("<i>gate</i>", "Clients without a gateway")
    sidecar.switch(*TIMEOUT)
    page.wait_for(
        f"{target.address} is serving. Safe to switch back", "Direction\nreverse", "Fence\nup"
    )
    target.call("SET", "k", "v", db=9)
    assert sidecar.wait_exit() == 3
    text = page.wait_for("keyferry exited", "Failed: the way back has stopped")
    assert "has not answered" not in text and "Safe to" not in text


def test_through_a_diskless_copy_of_a_cluster_and_its_cutover(lab, target):
    lab.needs("source", 6, 2)
    source, port = lab.cluster("source", repl_diskless_sync="yes"), lab.port()
    for number in range(3000):
        source.call("SET", number, "v")
    for master in source.masters():
        master.configure(repl_diskless_sync_delay=1000)
    sidecar = lab.migrate(source, target, "--http", port, "--max-commands-per-second", 50)
    page = Browser(lab, port)
    text = page.wait_for(
        "waiting its turn", "still being copied", *(each.address for each in source.masters())
    )
    assert "not connected" not in text
    asked = wait_until(lambda: next((each for each in source.masters() if each.replicas()), None))
    asked.configure(repl_diskless_sync_delay=0)
    page.wait_for("% of 3,000 keys", " left", "Keys on the source\n3,000")
    for master in source.masters():
        master.configure(repl_diskless_sync_delay=0)
    sidecar.run("limit", "--max-commands-per-second", 0).expect(0)
    sidecar.wait_in_sync()
    sidecar.cut_over()
    text = page.wait_for("keyferry exited", f"done, and {target.address} is serving")
    assert "has not answered" not in text and not page.run("return document.body.className")


def test_pairs_and_replicas_on_a_phone(lab):
    pairs, port, lag_port = Pairs(lab, 3), lab.port(), lab.port()
    pairs.add("<img src=x>")[1].call("SET", "in-the-way", 1)
    pairs.migrate("--http", port)
    source = pairs.sides["p0"][0]
    Tool(lab, KEYFERRY, "lag", source.address, "--min-replicas", 2, "--http", lag_port)
    page = Browser(lab, port, phone=True)
    page.wait_for("<img src=x>", "failed", "is not empty", within="tbody tr")
    assert page.run(CONTRAST) >= 4.5
    page.run(
        "window.row = document.querySelector('tbody tr'); document.querySelector('a').focus(); scrollTo(0, 300)"
    )
    pairs.add("late")
    page.wait_for("late")
    assert page.run("return [row.isConnected, scrollY > 0, document.activeElement.text]") == [
        True,
        True,
        "status",
    ]
    widest = "return Math.max(...[...document.querySelectorAll('td')].map((cell) => cell.getBoundingClientRect().right))"
    assert page.run(widest) <= 360
    page.driver.get(f"http://{HOST}:{lag_port}/")
    page.wait_for("too-few", "it lacks 1")
    assert page.run(widest) <= 360
