"""Fixtures for the end-to-end tests. docs/internals/testing.md shows how to use them."""

import functools
import json
import os
import zlib

import pytest

pytest.register_assert_rewrite("harness")

from harness import Lab, Load, Unsupported  # noqa: E402

LOG_LINES_SHOWN = 40


@pytest.fixture
def lab():
    """Starts servers, relays and keyferry, and ends them all after the test."""
    with Lab() as started:
        yield started


@pytest.fixture
def source(lab):
    return lab.source()


@pytest.fixture
def target(lab):
    return lab.target()


@pytest.fixture
def seed(request):
    """The same for a test on every run, unless KEYFERRY_SEED says otherwise."""
    value = int(os.environ.get("KEYFERRY_SEED", zlib.crc32(request.node.name.encode())))
    print(f"KEYFERRY_SEED={value}")
    return value


@pytest.fixture
def load(lab, seed):
    """Makes a Load with the test's seed, of commands that the target's version knows."""
    return functools.partial(Load, seed=seed, version=lab.version("target"))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    if call.excinfo and call.excinfo.errisinstance(Unsupported):
        report.outcome = "skipped"
        report.longrepr = (str(item.path), item.location[1], f"Skipped: {call.excinfo.value}")
    elif report.failed and "lab" in getattr(item, "funcargs", {}):
        for process in item.funcargs["lab"].worth_showing():
            lines = process.log().splitlines()[-LOG_LINES_SHOWN:]
            report.sections.append((f"log of {process.name}", "\n".join(lines)))


def pytest_terminal_summary(terminalreporter):
    """Records the skipped tests with their reasons, so that CI can try them on other servers."""
    if path := os.environ.get("KEYFERRY_SKIPPED"):
        reports = terminalreporter.stats.get("skipped", [])
        reasons = {each.nodeid: each.longrepr[2].removeprefix("Skipped: ") for each in reports}
        with open(path, "w") as file:
            json.dump(reasons, file, indent=2, sort_keys=True)
