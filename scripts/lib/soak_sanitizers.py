"""Collects what a sanitizer says of any keyferry process, even one that is then killed."""

import os
import re
from pathlib import Path

from harness.sidecar import REPOSITORY

OPTIONS = {
    "ASAN_OPTIONS": "detect_stack_use_after_return=1",
    "UBSAN_OPTIONS": "print_stacktrace=1",
    "TSAN_OPTIONS": f"suppressions='{REPOSITORY}/tests/tsan.supp'",
}
# Beside ASan, GCC's UBSan writes to standard error whatever it is told.
IN_LOG = re.compile(r"^.*(runtime error:|Sanitizer).*$", re.MULTILINE)


class Sanitizers:
    def __init__(self, folder: Path) -> None:
        """Applies to the processes that are started from now on."""
        self._folder = folder
        for name, options in OPTIONS.items():
            given = os.environ.get(name, "")
            os.environ[name] = f"halt_on_error=1:{options}:{given}:log_path='{folder}/sanitizer'"

    def assert_silent(self, log: str) -> None:
        reports = [path.read_text(errors="replace") for path in self._folder.glob("sanitizer.*")]
        reports += [found.group() for found in IN_LOG.finditer(log)]
        assert not reports, "a sanitizer reports:\n" + "\n".join(reports)
