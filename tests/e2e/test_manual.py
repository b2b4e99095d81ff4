"""Holds the manual to the program: its commands, flags, fields, metrics, messages and links."""

import functools
import re
import subprocess

import manual
from harness import KEYFERRY, wait_until
from harness.sidecar import REPOSITORY
from tools import Tool, fetch

PAGES = sorted([*REPOSITORY.glob("*.md"), *manual.DOCS.rglob("*.md")])
OWN_KEYS = {"lag": "lag.md", "aof check": "aof-tools.md", "switch": "switch.md"}
OWN_KEYS["gateway"] = "gateway.md"


@functools.cache
def help_of(command):
    return subprocess.check_output([KEYFERRY, *command.split(), "--help"], text=True)


@functools.cache
def commands(family=""):
    listed = help_of(family).partition("Commands:\n")[2].partition("\n\n")[0]
    names = [f"{family} {line.split()[0]}".strip() for line in listed.splitlines()]
    return [command for name in names for command in commands(name) or [name]]


def flags_of(command):
    """Each flag's name, and its line of help."""
    return dict(re.findall(r"^  --([a-z-]+)(.*(?:\n {20}.*)?)", help_of(command), re.MULTILINE))


@functools.cache
def program_text():
    """The program's source, with adjacent string literals joined."""
    folders = (REPOSITORY / name for name in ["config", "core", "proxy", "migrate", "cli"])
    files = (file for each in folders for file in each.rglob("*") if file.suffix in (".cc", ".h"))
    text = "".join(file.read_text() for file in files)
    return re.sub(r'"\s*\n\s*"', "", re.sub(r"^\s*//.*", "", text, flags=re.MULTILINE))


def first_column(text):
    return [span for row in manual.table_rows(text) for span in manual.code_spans(row[0])]


def fields_of(value):
    if isinstance(value, dict):
        return set(value).union(*map(fields_of, value.values()))
    return set().union(*map(fields_of, value)) if isinstance(value, list) else set()


def test_the_commands_are_those_of_the_program():
    listed = first_column(manual.sections(manual.page("commands.md"))["Commands"])
    assert {re.match(r"[a-z]+( [a-z]+)?", each)[0] for each in listed} == set(commands())


def test_the_settings_and_their_defaults_are_those_of_the_program():
    defaults = {}
    for row in manual.table_rows(manual.page("configuration.md").partition("## Settings")[2]):
        cells = row[-3:]  # Key, default and meaning; or key and meaning.
        for key in manual.code_spans(cells[0]):
            defaults.setdefault(key, set()).add(cells[1].strip("`") if len(cells) == 3 else "")
    unused = set(defaults)
    for command in commands():
        for flag, help_line in flags_of(command).items():
            key = flag if flag in defaults else flag.replace("target-", "source-")
            unused.discard(key)
            stated = re.search(r"\(([a-z0-9 -]+)\)$", help_line)
            if key not in defaults:
                page = manual.page(OWN_KEYS.get(command, "configuration.md"))
                assert flag == "config" or f"`--{flag}" in page, f"{command} --{flag}"
            elif stated and defaults[key] != {""}:
                assert defaults[key] & {stated[1], stated[1] + "s"}, f"the default of --{flag}"
    assert not unused


def test_examples_use_flags_that_their_command_has():
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", "")
    fenced = (line for _, body in manual.FENCED.findall(text) for line in body.splitlines())
    for line in [*fenced, *manual.code_spans(text)]:
        for command in commands():
            for rest in re.findall(rf"keyferry {command} ([^&|#;]*)", line):
                assert set(re.findall(r"--([a-z-]+)", rest)) <= {*flags_of(command), "help"}, line


def test_the_json_fields_are_those_of_the_program(lab, source, target):
    source.call("SET", "k", "v")
    sidecar = lab.synced(source, target)
    target.call("SET", "k", "other")
    printed = {
        "Of verify": sidecar.run("verify", "--repair", "--json").json,
        "Of status": sidecar.status(),
        "Of cutover": sidecar.cut_over("--json", "--pause", "0").json,
        "Of release": lab.run("release", target, "--json").json,
    }
    sections = manual.sections(manual.page("commands.md"))
    for heading, value in printed.items():
        assert fields_of(value) <= set(manual.code_spans(sections[heading])), heading
        assert set(first_column(sections[heading])) <= fields_of(value), heading


def test_the_metrics_are_those_of_the_program(lab, source, target):
    source.needs(2, 8)
    source.call("SET", "k", "v")
    migration, fleet = lab.port(), lab.port()
    lab.synced(source, target, "--http", migration).run("verify").expect(0)
    Tool(lab, KEYFERRY, "lag", source.address, "--http", fleet)
    wait_until(lambda: (page := fetch(fleet, "/readyz")) and page.status == 200)
    scraped = fetch(migration, "/metrics").text + fetch(fleet, "/metrics").text
    exported = set(re.findall(r"^keyferry_(\w+)", scraped, re.MULTILINE))
    listed = set(first_column(manual.sections(manual.page("monitoring.md"))["Metrics"]))
    assert {"verify_equal", "replica_verdict"} <= exported <= listed
    for name in listed - exported:  # An unknown figure is left out of a scrape.
        assert re.search(rf'"(shard_)?{name.removeprefix("shard_")}"', program_text()), name


def test_each_quoted_message_is_in_the_program():
    sections = manual.sections(manual.page("troubleshooting.md"))
    del sections["Passed on from a server or the system"]
    messages = first_column("".join(sections.values()))
    pieces = {piece.strip() for message in messages for piece in message.split("…")}
    assert "the password was refused" in pieces
    assert not [piece for piece in pieces if piece not in program_text()]


def links_of(page):
    links = re.findall(r"\]\(([^)]+)\)", manual.FENCED.sub("", page.read_text()))
    parted = (link.partition("#") for link in links if "://" not in link)
    return [((page.parent / (path or page.name)).resolve(), anchor) for path, _, anchor in parted]


def test_no_link_is_dead():
    for page in PAGES:
        for file, anchor in links_of(page):
            assert file.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = (each.lower() for each in manual.sections(file.read_text()))
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page.name} links to {file.name}#{anchor}"


def test_each_page_that_another_file_names_exists():
    folders = ["config", "core", "proxy", "migrate", "cli", "packaging", "scripts", "tests/e2e"]
    files = [file for each in folders for file in (REPOSITORY / each).rglob("*")]
    named = {
        (path.decode(), file.name)
        for file in [*files, REPOSITORY / "Dockerfile", manual.DOCS / "alerts.yaml"]
        if file.is_file() and file.suffix != ".pyc"
        for path in re.findall(rb"\bdocs/[\w/-]+\.md", file.read_bytes())
    }
    assert ("docs/monitoring.md", "alerts.yaml") in named
    assert not [each for each in named if not (REPOSITORY / each[0]).exists()]


def test_the_readme_leads_to_every_page():
    readme = REPOSITORY / "README.md"
    assert set(PAGES) - {file for file, _ in links_of(readme)} == {readme}
