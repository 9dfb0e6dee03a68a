"""Formulas under a time limit: worked out if there is time, else with means left standing."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Generic, TypeVar

import sympy as sp
from sympy.polys.polyerrors import BasePolynomialError

from boundcalc._errors import BoundcalcError
from boundcalc._output.document import Formula
from boundcalc._specification.specification import Specification
from boundcalc._symbolic.integration.translate import Style, Translator
from boundcalc._symbolic.limit import Deadline, NoFormulaError, OutOfTimeError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import line

Source = TypeVar("Source")
T = TypeVar("T")
SYMPY_FAILURES = (ArithmeticError, NotImplementedError, TypeError, ValueError, BasePolynomialError)
_SHARE = 0.6  # of the time that is left, so that one hard formula does not cost the easy ones
_WRITING_OUT = 2.0  # seconds past the limit


class Attempts(Generic[Source]):
    """Tries for each formula under a time limit: in closed form, then with means left standing.

    `source` makes, from a translator, the object that formulas are asked of.
    """

    def __init__(
        self,
        spec: Specification,
        kept: Collection[str],
        source: Callable[[Translator], Source],
        deadline: Deadline,
    ) -> None:
        self._source = source
        self.translators = [Translator(spec, kept, Style(on)) for on in (True, False)]
        self._deadlines = [deadline, Deadline(_WRITING_OUT)]

    @cached_property
    def _sources(self) -> list[Source]:
        return [self._source(formula) for formula in self.translators]

    def get(self, work: Callable[[Source], T]) -> tuple[T | None, str]:
        """The result or None, and the cause of any shortfall."""
        cause = ""
        for source, deadline in zip(self._sources, self._deadlines, strict=True):
            try:
                return deadline.run(partial(work, source), _SHARE), cause
            except OutOfTimeError as error:
                cause = cause or str(error)
            except NoFormulaError as error:
                return None, cause or str(error)
            except BoundcalcError:
                return None, cause or "the formula could not be checked by quadrature"
            except SYMPY_FAILURES as error:
                return None, cause or f"SymPy could not work with it ({type(error).__name__})"
        return None, cause


def conditions(translators: Sequence[Translator]) -> list[Expr]:
    """What the formulas take to be positive, without those that follow from another."""
    positive = [c for formula in translators for c in formula.regime.conditions]
    positive = [c for c in dict.fromkeys(positive) if not c.has(sp.Dummy) and not c.is_nonnegative]
    return [c for c in positive if not any((c - other).is_positive for other in positive)]


def condition_notes(translators: Sequence[Translator], subject: str = "The formulas") -> list[str]:
    notes, first = [], translators[0]
    if written := [f"{line(condition).text} > 0" for condition in conditions(translators)]:
        notes.append(f"{subject} hold where {' and '.join(written)}.")
    if first.spec.design.measure and first.spec.design.kind != "pps" and first.kept:
        notes.append(f"{subject} hold while no other units come to have their π capped at 1.")
    return notes


def definitions(attempts: Attempts[Source], names: Collection[str]) -> list[Formula]:
    """The equation of each root that has one of these names."""
    equations = {
        root.args[0].name: line(signs.WHERE, root, *signs.solves(equation))
        for formula in reversed(attempts.translators)
        for root, equation in formula.equations.items()
    }
    return [definition for name, definition in equations.items() if name in names]
