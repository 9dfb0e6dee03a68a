"""The package can be read one file at a time: no class name has two meanings, no import circles."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def modules():
    """Each module's syntax tree, by its dotted name."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text(encoding="utf-8")
        )
        for path in sorted(ROOT.glob("boundcalc/**/*.py"))
    }


def imported(tree, modules):
    """The package's modules that `tree` imports, even inside a function or for annotations."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            dotted = [f"{node.module}.{alias.name}" for alias in node.names]
            names |= {name if name in modules else node.module for name in dotted}
    return names & modules.keys()


def test_no_class_name_stands_for_two_things(modules):
    homes = defaultdict(list)
    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
    assert "Study" in homes
    assert {name: places for name, places in homes.items() if len(places) > 1} == {}


def test_imports_form_no_circle(modules):
    graph = {module: imported(tree, modules) for module, tree in modules.items()}
    assert "boundcalc._study" in graph["boundcalc"]
    # The top module holds the version, and loads the public classes only when they are asked for.
    del graph["boundcalc"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))
