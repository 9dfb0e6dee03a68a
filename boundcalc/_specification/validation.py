"""Is the population possible? What must hold is proved by intervals, or else integrated."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import Call, Node, call, walk
from boundcalc._population.expectation import expect, lower
from boundcalc._population.law import NeedsFamilyError, Requirement, TwoMoments
from boundcalc._population.variables import ancestry, in_order
from boundcalc._quadrature.ranges import Ranges
from boundcalc._specification.population import Check, Population
from boundcalc._types import Array

_IMPOSSIBLE = 1e-20  # a probability that no population is large enough to meet
_DRAWS = 4096  # random units, among which an example of a fault is looked for
_WORK = 2e8  # operations; a check that costs more is given up


class Validator:
    """Checks what must hold for every unit, such as a variance above 0, and collects `notes`."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self.grid = population.quadrature.grid()
        self.ranges = Ranges(self.grid)
        self.notes: list[str] = []
        self._chances: dict[Node, float] = {}

    def check_population(self) -> None:
        definitions = sorted(self.population.definitions.values(), key=lambda d: d.node.order[0])
        for definition in definitions:
            label = f"[phase{definition.phase}] {definition.name}"
            written = definition.moments or (definition.law.args if definition.law else ())
            for node in written or [definition.node]:
                self.check_defined(label, node)
            self.check(definition.checks)
        self.check(self.population.formula_checks)

    def check_defined(self, label: str, node: Node) -> None:
        if self.ranges(node).defined:
            return
        for part in walk(node, lambda part: bool(part.free) and not part.opaque):
            if not part.free and not self.ranges(part).defined and not _in_a_branch(node):
                if any(inner.opaque for inner in walk(part)):
                    self.grid.value(part)
                raise InputError(f"{label}: a constant in it is undefined, or too large to hold.")
        demand = (
            "it must be defined for every unit: look for the root or logarithm of a negative"
            " number, or a level that a table lacks"
        )
        self.check([(label, Requirement(call("undefined", node), node, demand))])

    def check(self, checks: Iterable[Check]) -> None:
        for label, requirement in checks:
            breach, value = lower(requirement.breach), lower(requirement.value)
            if self.ranges(breach) != (0, 0) and (where := self.occurs(breach, value)):
                raise InputError(f"{label}: {requirement.demand}; but {where}.")
            if chance := self._chances.get(breach):
                self.notes.append(
                    f"In {label}, {requirement.demand.partition(':')[0]}. That fails only with"
                    f" probability {chance:.0e}, which is ignored."
                )

    def occurs(self, event: Node, value: Node) -> str | None:
        """Words for where `event` happens and what `value` is there, or None if it never does."""
        variables = ancestry(event.variables)
        if not variables:
            happens, values = self.grid.at([event, value], {})[:, 0]
            return f"it is {_shown(values)}" if happens > 0 else None
        # Random draws of a variable with only two moments would test a normal law.
        if any(isinstance(variable.law, TwoMoments) for variable in variables):
            return None
        on_frame = all(variable.is_frame for variable in variables)
        rng = np.random.default_rng(0)
        points = self.grid.setting.columns if on_frame else self.grid.draw(variables, _DRAWS, rng)
        happens, values = self.grid.at([event, value], points)
        if (hits := np.flatnonzero(happens > 0)).size:
            place = self._place(event, dict(points), hits[0])
            if on_frame and self.population.frame:
                first = self.population.frame.source_rows[hits[0]]
                place += f", in row {first} of the frame ({len(hits):,} such in all)"
            return f"it is {_shown(values[hits[0]])} at {place}"
        chance = self._chances[event] = 0.0 if on_frame else self._probability(event)
        if chance > _IMPOSSIBLE:
            names = ", ".join(variable.name for variable in in_order(event.variables))
            return f"that fails with probability {chance:.2g}, for rare values of {names}"
        return None

    def _probability(self, event: Node) -> float:
        with suppress(NoAnswerError, NeedsFamilyError), self.grid.limited_to(_WORK):
            return self.grid.value(expect(event))
        return 0.0

    def _place(self, node: Node, points: dict[str, Array], at: int) -> str:
        parts = []
        for leaf in walk(node):
            if leaf.opaque and (name := getattr(leaf, "name", None)) in points:
                value = points[str(name)][at]
                is_text = self.population.levels.texts(leaf) is not None
                parts.append(
                    f"{name} = {self.population.levels.text(value) if is_text else _shown(value)}"
                )
        others = [v.name for v in in_order(node.variables)]
        return ", ".join(sorted(parts)) or f"some values of {', '.join(others)}"


def _shown(value: float) -> str:
    if np.isnan(value):
        return "undefined"
    digits = 13 if 0.9999 < value < 1.0001 else 4  # a probability just past 1 must not show as 1
    return f"{value + 0.0:.{digits}g}"


def _in_a_branch(node: Node) -> bool:
    return any(isinstance(part, Call) and part.name == "where" for part in walk(node))
