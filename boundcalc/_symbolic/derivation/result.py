"""`derive`: the steps from a target to its bounds, each with its formulas and its reason."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import sympy as sp

from boundcalc._bounds.result import declared_bounds
from boundcalc._bounds.summary import study_blocks, study_dict
from boundcalc._language.graph import ZERO
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph
from boundcalc._output.result import Result, jsonable
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import trials
from boundcalc._symbolic.attempts import Attempts, condition_notes, definitions
from boundcalc._symbolic.derivation import optimum, split
from boundcalc._symbolic.derivation import sentences as say
from boundcalc._symbolic.derivation.influences import Shown
from boundcalc._symbolic.derivation.workings import Workings
from boundcalc._symbolic.export import exported, readable, user_symbols
from boundcalc._symbolic.limit import Deadline
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import line
from boundcalc._symbolic.solution import Defined

if TYPE_CHECKING:
    import pandas as pd

_FUNCTIONS = ("eif_full", "d", "eif_observed", "pi_optimal")


@dataclass(frozen=True, repr=False, eq=False)
class Derivation(Result):
    """A derivation to read, and its functions as SymPy columns in the order of `targets`.

    They are in the study's variables and parameters, `delta`, and the targets' names for their
    true values; `pi_optimal` also holds the multiplier `lambda`. One with no formula is None.
    """

    targets: tuple[str, ...]
    eif_full: sp.ImmutableMatrix | None
    d: sp.ImmutableMatrix | None
    eif_observed: sp.ImmutableMatrix | None
    pi_optimal: sp.ImmutableMatrix | None
    notes: tuple[str, ...]
    _spec: Specification
    _steps: tuple[tuple[str, Sequence[Paragraph | Formula]], ...]

    def _blocks(self) -> list[Block]:
        blocks = study_blocks(self._spec, self._spec.design)
        for count, (title, body) in enumerate(self._steps, 1):
            blocks += [Heading(f"{count}. {title}"), *body]
        return [*blocks, Bullets(self.notes)]

    def to_frame(self) -> pd.DataFrame:
        """A row for each formula."""
        import pandas as pd

        rows = [
            (title, block.text, block.latex)
            for title, body in self._steps
            for block in body
            if isinstance(block, Formula)
        ]
        return pd.DataFrame(rows, columns=["step", "text", "latex"])

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = {"targets": self.targets}
        for key in _FUNCTIONS:
            column = getattr(self, key)
            found[key] = None if column is None else list(map(readable, column))
        found["steps"] = [
            {"title": title, "body": [vars(block) for block in body]} for title, body in self._steps
        ]
        study = study_dict(self._spec, self._spec.design)
        return jsonable(found | {"notes": self.notes, "study": study})


class _Writer:
    def __init__(self, spec: Specification, deadline: Deadline) -> None:
        self.spec, self.bounds = spec, declared_bounds(spec)
        source = partial(Workings, bounds=self.bounds)
        self.attempts = Attempts(spec, spec.population.parameters.values, source, deadline)
        self.steps: list[tuple[str, list[Paragraph | Formula]]] = []
        self.columns: dict[str, sp.Matrix] = {}
        self.late, self.symbols = "", _public_symbols(spec)
        self._defined = set(spec.names)

    def step(self, title: str, *text: str) -> None:
        self.steps.append((title, []))
        self.say(*text)

    def say(self, *text: str) -> None:
        self.steps[-1][1].extend(Paragraph(" ".join(text)) for _ in text[:1])

    def ask(self, question: Callable[[Workings], Any]) -> Any:
        return self.attempts.get(question)[0]

    def show(self, work: Callable[[Workings], Shown], key: str = "", lacking: str = "") -> bool:
        """Add formulas, and define their new names. `lacking` leads the cause of a failure."""

        def with_names(w: Workings) -> tuple[Shown, dict[str, Formula], sp.Matrix]:
            found = work(w)
            return (
                found,
                _names(w, found),
                exported(sp.Matrix(w.naming.written_out(found.column)), self.symbols),
            )

        result, cause = self.attempts.get(with_names)
        if result is None:
            self.say(*[f"{lacking}: {cause}."] * bool(lacking))
            return False
        found, names, column = result
        self.late = self.late or cause
        fresh = {*found.names, *names} - self._defined
        self._defined |= fresh
        where = [own for symbol, own in names.items() if symbol in fresh]
        self.steps[-1][1].extend([*found.lines, *where, *definitions(self.attempts, fresh)])
        if key:
            self.columns[key] = column
        return True

    def write(self) -> None:
        spec, restrictions = self.spec, self.spec.model.restrictions
        defined = bool(self.ask(lambda w: isinstance(w.full, Defined)))
        written = "; ".join(
            f"{t.name} is an unknown of the model" if t.name == t.text else f"{t.name} = {t.text}"
            for t in spec.targets
        )
        self.step(
            "The target",
            say.TARGET,
            f"Here {written}.",
            *[say.NUMBERS]
            * bool(spec.population.parameters.values and not trials.is_abstract(spec)),
        )
        self.show(Workings.targets)
        slopes = any(target.slopes for target in spec.targets)
        self.step("The gradient", say.GRADIENT, *[say.RATES] * slopes)
        self.say(
            *[say.ONLY_UNKNOWNS] * all(target.influence is ZERO for target in spec.targets) * slopes
        )
        self.show(Workings.gradient, lacking="It is not written out")
        self.step("The tangent space", say.RESTRICTED if restrictions else say.UNRESTRICTED)
        for restriction in restrictions:
            self.say(f"From {restriction.text}:")
            self.show(partial(Workings.restriction, own=restriction), lacking="It has no formula")
        self.say(*[say.DEFINED] * defined)
        self._projection(defined)
        self._observed(defined)
        self.step("The Pythagorean split", say.SPLIT, *[say.GODAMBE_JOSHI] * (not restrictions))
        for key in ("sigma_F", "sigma_sp", "sigma_fp"):
            if not self.show(partial(split.bound, key=key)):
                self._numbers(key)
        self._optimum()

    def _projection(self, defined: bool) -> None:
        self.step("The projection", say.PROJECTION if self.spec.model.restrictions else say.WHOLE)
        if self.ask(lambda w: w.full.scores):
            self.say(say.SOLVED if defined else say.SCORES)
            self.show(Workings.scores)
        self.show(lambda w: w.eif_full, "eif_full", "φ^F is not written out")

    def _observed(self, defined: bool) -> None:
        self.step("The equation for d", say.EQUATION)
        self.show(Workings.equation)
        if (name := self.ask(lambda w: w.score.name)) not in ("d", None):
            self.say(f"The study has a d of its own, so the formulas write this one as {name}.")
        rest, cause = self.attempts.get(lambda w: w.observed.rest)
        if rest is None:
            self.say(say.NUMERICAL.format(cause=cause))
        else:
            free = defined or not self.spec.model.restrictions
            self.say(say.INVERTED if free else say.NESTED)
            self.show(Workings.observed_information)
            self.show(lambda w: w.d, "d", "d is not written out")
        self.step("The observed-data EIF", say.OBSERVED)
        self.show(Workings.coarsening)
        if "d" in self.columns:
            self.show(lambda w: w.eif_observed, "eif_observed", "It is not written out")

    def _numbers(self, key: str) -> None:
        body, values = self.steps[-1][1], getattr(self.bounds, key)
        sign, names = signs.BOUNDS[key], self.spec.names
        body.append(line(sign, "=", signs.DEFINITIONS[key]))
        if not trials.is_abstract(self.spec):
            own = [
                line(signs.of_target(sign, names, j, j), "=", number(values[j, j]))
                for j in range(len(names))
            ]
            body[-1:] = (
                [line(body[-1], "=", number(values[0, 0]))] if len(names) == 1 else [body[-1], *own]
            )

    def _optimum(self) -> None:
        form = self.ask(optimum.form) or "condition"
        self.step(
            "The optimal design",
            say.WORTH,
            *[say.STRATA] * self.spec.design.constant_in_strata * (form != "constant"),
        )
        if form == "constant":
            self.say(say.CONSTANT)
            return
        if form != "condition":
            self.say(say.REPLACEMENT if self.spec.design.kind == "pps" else say.FORMS[form])
            if self.show(
                lambda w: getattr(optimum.Optimum(w), form)(), "pi_optimal", "It is not written out"
            ):
                return
        self.say(*[say.MOVING] * (form == "condition"), say.CONDITION)
        self.show(lambda w: optimum.Optimum(w).condition())


def _names(w: Workings, found: Shown) -> dict[str, Formula]:
    """What each name stands for, in the user's own names."""
    lines = {}
    for symbol, meaning in list(w.naming.meanings.items()):
        if symbol.name in found.names:
            described = [w.naming.described[symbol], "="] if symbol in w.naming.described else []
            written = w.naming.lasting(meaning)
            lines[symbol.name] = line(signs.WHERE, symbol, "=", *described, written)
    return lines


def _public_symbols(spec: Specification) -> dict[str, sp.Symbol]:
    """δ and λ are spelt out, as in a study file, unless the study has those names."""
    symbols, taken = user_symbols(spec), {*spec.population.known(), *spec.names}
    for greek, name in (("δ", "delta"), ("λ", "lambda")):
        if not taken & {greek, name}:
            symbols[greek] = symbols.get(name, sp.Symbol(name))
    return symbols


def derive(spec: Specification, deadline: Deadline) -> Derivation:
    own = trials.movable(spec)
    optimum.declared_cost(own)  # a refusal inside a step would only drop its formula
    writer = _Writer(own, deadline)
    writer.write()
    notes = [*own.notes, *condition_notes(writer.attempts.translators)]
    notes += [f"Some expectations are left as they stand: {writer.late}."] * bool(writer.late)
    return Derivation(
        targets=tuple(spec.names),
        **{key: writer.columns.get(key) for key in _FUNCTIONS},
        notes=tuple(notes),
        _spec=spec,
        _steps=tuple(writer.steps),
    )
