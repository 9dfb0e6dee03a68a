"""The steps of a derivation in order, each with its sentences and the formulas that were found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import sympy as sp

from boundcalc._bounds.result import declared_bounds
from boundcalc._language.graph import ONE, ZERO
from boundcalc._output.document import Formula, Paragraph
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import trials
from boundcalc._symbolic.attempts import Attempts, condition_notes, definitions
from boundcalc._symbolic.derivation import clusters, optimum, split
from boundcalc._symbolic.derivation import sentences as say
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.workings import Workings
from boundcalc._symbolic.export import exported, user_symbols
from boundcalc._symbolic.limit import Deadline
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import line
from boundcalc._symbolic.solution import EstimatingEquations


class StepWriter:
    """Writes the steps of a derivation in order.

    `write` fills `steps`, and `columns` with the functions that Python receives.
    """

    def __init__(self, spec: Specification, deadline: Deadline) -> None:
        # These come first, since a refusal inside a step would only drop its formula.
        optimum.declared_cost(spec)
        self.estimator = optimum.declared_estimator(spec)
        self.spec, self.bounds = spec, declared_bounds(spec)
        source = partial(Workings, bounds=self.bounds, names={})
        self.attempts = Attempts(spec, spec.population.parameters.values, source, deadline)
        self.steps: list[tuple[str, list[Paragraph | Formula]]] = []
        self.columns: dict[str, sp.Matrix] = {}
        self._shortfall, self._symbols = "", _public_symbols(spec)
        self._defined = set(spec.names)
        self._has_response = spec.design.response is not ONE
        self._chance = "(π r)" if self._has_response else "π"

    @property
    def notes(self) -> list[str]:
        notes = [*self.spec.notes, *condition_notes(self.attempts.translators)]
        if self._shortfall:
            notes.append(f"Some expectations are left as they stand: {self._shortfall}.")
        return notes

    def step(self, title: str, *sentences: str) -> None:
        self.steps.append((title, []))
        self.say(*sentences)

    def say(self, *sentences: str) -> None:
        """Add a paragraph, unless there are no sentences."""
        if sentences:
            self.steps[-1][1].append(Paragraph(" ".join(sentences)))

    def ask(self, question: Callable[[Workings], Any]) -> Any:
        """The answer, or None if it could not be worked out."""
        return self.attempts.get(question)[0]

    def show(self, work: Callable[[Workings], Shown], key: str = "", lacking: str = "") -> bool:
        """Add formulas, define their new names, and keep their column under `key`.

        If they cannot be found or fail their check, say `lacking` and the cause instead.
        """

        def explained(w: Workings) -> tuple[Shown, dict[str, list[Formula]], sp.Matrix]:
            formulas = work(w)
            column = sp.Matrix(w.exported(formulas.column))
            return formulas, w.where(formulas.names), exported(column, self._symbols)

        result, cause = self.attempts.get(explained)
        if result is None:
            self.say(*[f"{lacking}: {cause}."] * bool(lacking))
            return False
        formulas, where, column = result
        self._shortfall = self._shortfall or cause
        lines = [formula for name in where if name not in self._defined for formula in where[name]]
        fresh = {*formulas.names, *where, *shown([lines]).names} - self._defined
        self._defined |= fresh
        self.steps[-1][1].extend([*formulas.lines, *lines, *definitions(self.attempts, fresh)])
        if key:
            self.columns[key] = column
        return True

    def write(self) -> None:
        is_solved = bool(self.ask(lambda w: isinstance(w.full, EstimatingEquations)))
        self._target()
        self._gradient()
        self._tangent_space(is_solved)
        self._projection(is_solved)
        if split.is_sampled(self.spec):
            self._observed(is_solved)
            self._split()
        else:
            self._census()
        if self.spec.icc:
            self._clusters()
        if split.has_phase2(self.spec):
            self._optimum()
            if not split.is_sampled(self.spec):
                self.steps.pop()  # a census shows no such step, but Python still receives π*

    def _target(self) -> None:
        spec = self.spec
        written = "; ".join(
            f"{t.name} is an unknown of the model" if t.name == t.text else f"{t.name} = {t.text}"
            for t in spec.targets
            if t.holds_unknowns
        )
        has_numbers = bool(spec.population.parameters.values and not trials.is_abstract(spec))
        self.step(
            "The target",
            say.TARGET,
            *[f"Here {written}."] * bool(written),
            *[say.NUMBERS] * has_numbers,
        )
        self.show(Workings.values, lacking="It is not written out")

    def _gradient(self) -> None:
        targets = self.spec.targets
        has_slopes = any(target.slopes for target in targets)
        self.step("The gradient", say.GRADIENT, *[say.RATES] * has_slopes)
        if has_slopes and all(target.influence is ZERO for target in targets):
            self.say(say.ONLY_UNKNOWNS)
        self.show(Workings.rates, lacking="The rates are not written out")
        if self.ask(lambda w: w.has_chain):
            kinds = self.ask(lambda w: w.chain.kinds()) or set()
            self.say(say.PARTS, *[rule for kind, rule in say.RULES.items() if kind in kinds])
            if not self.show(Workings.part_gradients, lacking="They are not written out"):
                return
            self.say(say.CHAIN, *[rule for kind, rule in say.MOVED.items() if kind in kinds])
        self.show(Workings.gradient, lacking="φ⁰ is not written out")

    def _tangent_space(self, is_solved: bool) -> None:
        restrictions = self.spec.model.restrictions
        self.step("The tangent space", say.RESTRICTED if restrictions else say.UNRESTRICTED)
        for restriction in restrictions:
            self.say(f"From {restriction.text}:")
            condition = partial(Workings.restriction, restriction=restriction)
            self.show(condition, lacking="It has no formula")
        self.say(*[say.DEFINED] * is_solved)

    def _projection(self, is_solved: bool) -> None:
        self.step("The projection", say.PROJECTION if self.spec.model.restrictions else say.WHOLE)
        if self.ask(lambda w: w.full.scores):
            self.say(say.SOLVED if is_solved else say.SCORES)
            self.show(Workings.scores, lacking="They are not written out")
        elif self.ask(lambda w: w.has_one_known_law):
            self.say(say.KNOWN_LAW)
            self.show(Workings.less_known_law)
        self.show(lambda w: w.eif_full, "eif_full", "φ^F is not written out")

    def _census(self) -> None:
        """With no sampling d and φ^obs are φ^F, and there is one bound."""
        self.step("The bound", say.BOUND, *[say.INDEPENDENT] * bool(self.spec.icc))
        self._bound("sigma_F")
        if "eif_full" in self.columns:
            self.columns |= dict.fromkeys(("d", "eif_observed"), self.columns["eif_full"])

    def _observed(self, is_solved: bool) -> None:
        self.step(
            "The equation for d", say.RESPONDS if self._has_response else say.SAMPLED, say.EQUATION
        )
        self.show(Workings.equation)
        if (name := self.ask(lambda w: w.score.name)) not in ("d", None):
            self.say(f"The study has a d of its own, so the formulas write this one as {name}.")
        rest, cause = self.attempts.get(lambda w: w.observed.rest)
        if rest is None:
            self.say(say.NUMERICAL.format(cause=cause))
        else:
            is_free = is_solved or not self.spec.model.restrictions
            self.say((say.INVERTED if is_free else say.NESTED).format(chance=self._chance))
            self.show(Workings.observed_information, lacking="I_π is not written out")
            self.show(lambda w: w.d, "d", "d is not written out")
        seen = "selected and responds," if self._has_response else "sampled"
        self.step("The observed-data EIF", say.OBSERVED.format(seen=seen))
        self.show(Workings.coarsening)
        if "d" in self.columns:
            self.show(lambda w: w.eif_observed, "eif_observed", "It is not written out")

    def _split(self) -> None:
        is_limit = not (self.spec.model.restrictions or self.spec.icc or self._has_response)
        self.step(
            "The Pythagorean split",
            say.SPLIT,
            *[say.GODAMBE_JOSHI] * is_limit,
            *[say.INDEPENDENT] * bool(self.spec.icc),
        )
        for key in ("sigma_F", "sigma_sp", "sigma_fp"):
            self._bound(key)

    def _bound(self, key: str) -> None:
        """A bound's formula; failing that, its definition and its numbers."""
        if self.show(partial(split.bound, key=key)):
            return
        sign, names = signs.BOUNDS[key], self.spec.names
        lines = [line(sign, "=", signs.DEFINITIONS[key])]
        values = [] if trials.is_abstract(self.spec) else getattr(self.bounds._solution, key)
        for j in range(len(values)):
            left = lines.pop() if len(names) == 1 else signs.of_target(sign, names, j, j)
            lines.append(line(left, "=", number(values[j][j])))
        self.steps[-1][1].extend(lines)

    def _clusters(self) -> None:
        self.step("Correlation within PSUs", say.CLUSTERS)
        self.show(clusters.pair_sums)
        self.show(clusters.ratio)
        self.say(say.LOADINGS)
        self.show(clusters.loadings, lacking="It is not written out")
        self.say(say.ANTICIPATED)
        self.show(clusters.totals, lacking="They are not written out; bounds gives the numbers")

    def _optimum(self) -> None:
        design, title = self.spec.design, "The optimal design"
        strata = [say.STRATA] * design.constant_in_strata
        if self.spec.icc:
            self.step(title, say.WITH_ICC)
        elif design.constant_in_strata and not design.strata:
            self.step(title, say.CONSTANT)
        elif self.estimator != "efficient":
            self.step(title, say.ESTIMATORS[self.estimator], *[say.CENTRED] * len(strata), *strata)
            self.say(say.ESTIMATOR_RULE.format(chance=self._chance))
            if not self.show(
                lambda w: optimum.OptimalRule(w).for_estimator(self.estimator), "pi_optimal"
            ):
                self.steps[-1][1][:] = [Paragraph(say.NO_ESTIMATOR_RULE.format(self.estimator))]
        else:
            self.step(title, say.RATE, *[say.WITH_RESPONSE] * self._has_response, *strata)
            self._efficient_optimum()

    def _efficient_optimum(self) -> None:
        form = self.ask(optimum.form) or "condition"
        if form != "condition":
            sentence = say.REPLACEMENT if self.spec.design.kind == "pps" else say.FORMS[form]
            self.say(sentence.format(divisor="(π² r)" if self._has_response else "π²"))
            if self.show(
                lambda w: getattr(optimum.OptimalRule(w), form)(),
                "pi_optimal",
                "It is not written out",
            ):
                return
        self.say(*[say.MOVING] * (form == "condition"), say.CONDITION)
        self.show(lambda w: optimum.OptimalRule(w).condition())


def _public_symbols(spec: Specification) -> dict[str, sp.Symbol]:
    """δ and λ are spelt out, as in a study file, unless the study has those names."""
    symbols, taken = user_symbols(spec), {*spec.population.known(), *spec.names}
    for greek, name in (("δ", "delta"), ("λ", "lambda")):
        if not taken & {greek, name}:
            symbols[greek] = symbols.get(name, sp.Symbol(name))
    return symbols
