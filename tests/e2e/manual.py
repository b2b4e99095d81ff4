"""Reads the manual's Markdown, for the tests that hold it to the program."""

import re

from harness.sidecar import REPOSITORY

DOCS = REPOSITORY / "docs"
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def page(name):
    return (DOCS / name).read_text()


def sections(text):
    """Each heading with the text up to the next one."""
    found, heading, fenced = {}, "", False
    for line in text.splitlines(keepends=True):
        fenced ^= line.startswith("```")
        if line.startswith("#") and not fenced:
            heading = line.lstrip("#").strip()
            line = ""
        found[heading] = found.get(heading, "") + line
    return found


def shell_blocks(text):
    return [body for language, body in FENCED.findall(text) if language == "sh"]


def code_spans(text):
    """What stands between backticks. A span with a backtick in it stands between two."""
    spans = re.findall(r"(`+) ?(.+?) ?\1", FENCED.sub("", text), re.DOTALL)
    return [" ".join(span.split()) for _, span in spans]


def table_rows(text):
    """The cells of each row, less the headers."""
    lines = text.splitlines()
    return [
        [cell.strip() for cell in line.strip("|").split("|")]
        for line, following in zip(lines, [*lines[1:], ""])
        if line.startswith("| ") and not following.startswith("|-")
    ]
