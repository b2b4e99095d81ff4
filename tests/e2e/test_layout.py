"""The source keeps to the layout that docs/internals/architecture.md describes."""

import graphlib
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LAYERS = ["config", "core", "proxy", "migrate", "cli"]
SOURCES = {
    path.relative_to(ROOT): path.read_text()
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*")
    if path.suffix in (".h", ".cc")
}


def includes():
    for path, text in SOURCES.items():
        for included in re.findall(r'^#include "(.*)"', text, re.MULTILINE):
            yield path, Path(included)


def shared_names(pairs):
    places = defaultdict(set)
    for name, path in pairs:
        places[name].add(str(path))
    assert len(places) > 100
    return {name: paths for name, paths in places.items() if len(paths) > 1}


def test_a_layer_includes_only_those_below_it():
    rank = LAYERS.index
    assert not [(a, b) for a, b in includes() if rank(b.parts[0]) > rank(a.parts[0])]


def test_the_folders_of_a_layer_include_each_other_one_way():
    graph = defaultdict(set)
    for a, b in includes():
        if min(len(a.parts), len(b.parts)) > 2 and a.parts[:2] != b.parts[:2]:
            graph[a.parts[:2]].add(b.parts[:2])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 20


def test_the_translator_reaches_nothing_that_applies():
    reached = {b.parts[:2] for a, b in includes() if a.parts[:2] == ("migrate", "translate")}
    assert {each for each in reached if each[0] == "migrate"} == {("migrate", "translate")}


def test_no_two_files_share_a_name():
    assert not shared_names((path.name, path) for path in SOURCES)


def test_no_two_types_share_a_name():
    definition = re.compile(r"^(?:class|struct|enum class) (\w+)(?: final)?(?: : | \{)", re.M)
    assert not shared_names(
        (name, path) for path, text in SOURCES.items() for name in definition.findall(text)
    )


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs" / "internals" / "architecture.md").read_text()
    named = re.findall(r"`(\w+/[\w/]+\.(?:cc|h))`", text)
    assert named and not [name for name in named if Path(name) not in SOURCES]
