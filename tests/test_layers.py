"""Imports run one way, in the order that the architecture page gives."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports(node):
    """The package's own modules, leaving out those that only annotations need."""
    if isinstance(node, ast.ImportFrom):
        yield from re.findall(r"^boundcalc\.(\w+)", node.module)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_each_folder_imports_only_those_above_it():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = " ".join(re.findall(r"^\| (`[^|]*)\|", page.partition("##")[0], re.M))
    order = ["_errors", "_types", *re.findall(r"`(\w+)", rows)]
    upward = {
        (str(path.relative_to(ROOT)), used)
        for own in order[1:]
        for path in [*ROOT.glob(f"boundcalc/{own}/**/*.py"), *ROOT.glob(f"boundcalc/{own}.py")]
        for used in imports(ast.parse(path.read_text(encoding="utf-8")))
        if order.index(used) > order.index(own)
    }
    assert len(order) > 12
    assert upward == set()
