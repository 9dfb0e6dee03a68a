"""Text levels, which the graph handles as numeric codes."""

from collections.abc import Sequence

import numpy as np

from boundcalc._input.column import FrameColumn
from boundcalc._language.functions import Array
from boundcalc._language.graph import Call, Level, Node
from boundcalc._population.variables import Column, Variable

_FIRST_CODE = 1 << 40


class Levels:
    """One code for each text in a study, so that columns and declared levels can be compared."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._texts: list[str] = []
        self.columns: dict[str, FrameColumn] = {}  # those that hold text

    def __contains__(self, text: str) -> bool:
        return text in self._codes

    def code(self, text: str) -> int:
        if text not in self._codes:
            self._codes[text] = _FIRST_CODE + len(self._texts)
            self._texts.append(text)
        return self._codes[text]

    def node(self, text: str) -> Level:
        return Level.of(text, self.code(text))

    def text(self, code: float) -> str:
        return self._texts[int(code) - _FIRST_CODE]

    def coded(self, name: str, column: FrameColumn) -> Array:
        if column.levels is None:
            return column.values
        self.columns[name] = column
        codes = np.array([self.code(level) for level in column.levels], dtype=float)
        return codes[column.values.astype(np.intp)]

    def texts(self, node: Node) -> Sequence[str] | None:
        """The texts that `node` can take, or None if it is a number."""
        if isinstance(node, Level):
            return [node.name]
        if isinstance(node, Column):
            return self.columns[node.name].levels if node.name in self.columns else None
        if isinstance(node, Variable):
            choices: Sequence[Node] = [value for value, _ in node.law.levels]
        elif isinstance(node, Call) and node.name in ("where", "pick"):
            choices = node.args[1:]
        else:
            return None
        if not choices or self.texts(choices[0]) is None:
            return None
        return list(dict.fromkeys(text for item in choices for text in self.texts(item) or ()))

    def label(self, node: Node, value: float) -> str:
        """A value of `node` as the user would write it."""
        if self.texts(node) is not None and np.isfinite(value):
            return self.text(value)
        return f"{value + 0.0:.15g}"
