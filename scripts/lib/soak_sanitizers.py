"""Collects what a sanitizer says of any keyferry process, even one that is then killed."""

import os
import re
from pathlib import Path

VARIABLES = ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS")
# Beside ASan, GCC's UBSan writes to standard error whatever it is told.
IN_LOG = re.compile(r"^.*(runtime error:|Sanitizer).*$", re.MULTILINE)


class Sanitizers:
    def __init__(self, folder: Path) -> None:
        """Applies to the processes that are started from now on."""
        self._folder = folder
        for name in VARIABLES:
            ours = f"halt_on_error=1:print_stacktrace=1:log_path={folder}/sanitizer"
            os.environ[name] = f"{os.environ.get(name, '')}:{ours}"

    def assert_silent(self, log: str) -> None:
        reports = [path.read_text(errors="replace") for path in self._folder.glob("sanitizer.*")]
        reports += [found.group() for found in IN_LOG.finditer(log)]
        assert not reports, "a sanitizer reports:\n" + "\n".join(reports)
