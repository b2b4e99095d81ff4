"""Other programs, and HTTP, for the tests of keyferry's ports."""

import http.client
import shutil
from typing import NamedTuple

import pytest

from harness.ports import HOST
from harness.process import Process
from harness.waiting import PATIENCE


def needs_tool(name):
    return pytest.mark.skipif(not shutil.which(name), reason=f"needs {name}")


class Tool(Process):
    """A program that runs until the test ends."""

    def __init__(self, lab, *argv):
        super().__init__(str(argv[0]), lab.path("tool").with_suffix(".log"))
        lab.own(self)._spawn([str(each) for each in argv])


class Page(NamedTuple):
    status: int
    headers: dict
    text: str


def fetch(port, path, method="GET"):
    """None while nothing listens."""
    connection = http.client.HTTPConnection(HOST, port, timeout=PATIENCE)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return Page(response.status, dict(response.getheaders()), response.read().decode())
    except ConnectionRefusedError:
        return None
    finally:
        connection.close()
