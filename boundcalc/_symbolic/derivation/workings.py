"""The formulas of each step of a derivation, other than the influence functions themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from boundcalc._bounds.result import Bounds
from boundcalc._language.graph import ZERO, Node, Unknown
from boundcalc._output.document import Formula
from boundcalc._population.expectation import expect
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.shape_restrictions import Independence
from boundcalc._symbolic import notation as n
from boundcalc._symbolic import trials
from boundcalc._symbolic.bound_formulas import BoundFormulas
from boundcalc._symbolic.derivation.abbreviation import in_order
from boundcalc._symbolic.derivation.chain_rule import ChainStep, WeightedResidual
from boundcalc._symbolic.derivation.influences import Influences, Shown, shown
from boundcalc._symbolic.derivation.verification import PART_AGREEMENT
from boundcalc._symbolic.integration.tidy import shared_factors, shortest
from boundcalc._symbolic.integration.translate import Translator, valued
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import Part, line
from boundcalc._symbolic.solution import EstimatingEquations, GradientFormulas

READABLE = 45  # in size: about a line
_LARGEST_PART = 10**5  # of a fraction that is worth printing
_LONGEST_ABSTRACT = 8  # a longer formula in open functions says less than its description
_NOISE = 1e-12  # of a target's standard deviation: a smaller value is rounding error


def _has_long_numbers(formula: sp.Basic) -> bool:
    """Whether it holds a fraction, such as a sum over a frame, that its decimal would beat."""
    return any(
        min(abs(r.p), r.q) > _LARGEST_PART or abs(r) > 1e7 for r in formula.atoms(sp.Rational)
    )


class Workings(Influences):
    """Each method gives the lines of one step, or raises NoFormulaError."""

    def __init__(self, formula: Translator, bounds: Bounds, names: dict[Node, str]) -> None:
        super().__init__(formula, bounds._solution, names)
        self.bounds, self.concrete = bounds, not trials.is_abstract(self.spec)
        self.h, self.x = self.symbols.introduced("h"), self.symbols.given(self.phase1)
        self.closed = BoundFormulas(formula)

    def equal_to(
        self, before: Sequence[Part], closed: Expr | sp.Matrix | None, value: Part
    ) -> list[Part]:
        """The closed form if it can be read, and the number if there is one. None is said twice."""
        forms: list[Sequence[Part]] = [before]
        if closed is not None and n.is_closed(closed) and not _has_long_numbers(closed):
            written = self._scaled(closed) if isinstance(closed, sp.MatrixBase) else [closed]
            length = sum(n.size(e) for part in written for e in sp.flatten([part]))
            forms += [written] * (length <= READABLE * (1 + isinstance(closed, sp.MatrixBase)))
        forms += [[value]] * self.concrete
        distinct = list({line(*form).text: form for form in forms}.values())
        return [part for form in distinct[1:] for part in ("=", *form)]

    def _scaled(self, matrix: sp.Matrix) -> list[Part]:
        """With the factors that its entries share in front."""
        shared = shared_factors(e for e in matrix if e != 0)
        common = sp.Mul(*[factor for factor in shared if not factor.is_Rational])
        if common == 1:
            return [matrix]
        rest = matrix.applyfunc(lambda e: self.tidy(e / common))
        lead = rest[0] if rest[0].is_Rational and rest[0] != 0 else n.ONE
        return [lead * common * signs.factor(rest / lead)]

    def values(self) -> Shown:
        """Each target in the quantities that it is made of, in closed form and as a number."""
        self.chain.targets  # noqa: B018 (the user's names come first)
        spreads = abs(self.solution.sigma_sp.diagonal()) ** 0.5
        rows = [row for j in self.targets for row in self._value(j, spreads[j])]
        return shown(rows)

    def _value(self, j: int, spread: float) -> list[list[Part]]:
        target, value = self.spec.targets[j], self.bounds.values[j]
        symbol, forms, closed = self.symbols.target(target), [], None
        if not target.holds_unknowns:
            forms.append(self.chain.definition(self.chain.functionals[j]))
        if self.concrete or (forms and len(self.chain.steps(j)) == 1):
            closed = self.quantities.closed_form(target.value)
        if closed is not None and (closed.has(n.Implicit) or closed == symbol):
            closed = None
        if closed is not None and not self.concrete and n.size(closed) <= READABLE / 2:
            forms += [closed] * (line(closed) != line(forms[0]))
        checked = [
            form for form in (*forms, closed) if form is not None and not form.has(n.Typeset)
        ]
        self.verifier.confirm(checked, [target.value] * len(checked), spread)
        parts: list[Part] = [part for form in forms for part in ("=", form)]
        numeral = number(0 if abs(value) < _NOISE * spread else value)
        parts += self.equal_to(forms[-1:] or [symbol], closed, numeral)
        rows = [[symbol, *parts]] * bool(parts)
        if not forms and (equation := self._root(target.value)) is not None:
            self.verifier.confirm([equation], [ZERO], 1.0, PART_AGREEMENT)
            rows.append([symbol, *signs.solves(equation)])
        return rows

    def _root(self, value: Node) -> Expr | None:
        """What is 0 at a value that could not be solved for."""
        for root, equation in self.formula.equations.items():
            if self.formula.leaves[root] is value:
                return equation
        return None

    def rates(self) -> Shown:
        """ψ′ = E[φ⁰ h] + slopes × the unknowns' rates."""
        rows: list[list[Part]] = []
        for j, target in enumerate(self.spec.targets):
            rate, moved = n.Introduced(f"{target.name}′"), self._moved(target.slopes)
            parts: list[Part] = []
            if self.chain.steps(j):
                parts.append(signs.operator("E", [self.sign(signs.GRADIENT, j), self.h]))
            parts += ["+"] * bool(parts and moved != 0) + [moved] * (moved != 0)
            rows += [[rate, "=", *parts]] * (parts != [rate] and bool(parts))
        return shown(rows)

    def _moved(self, slopes: Mapping[Unknown, Node], sign: int = 1) -> Expr:
        """Σ slope × θ′, over the unknowns θ."""
        written = [self.regrouping.short(sign * self.formula(slope)) for slope in slopes.values()]
        wanted = [sign * slope for slope in slopes.values()]
        self.verifier.confirm(written, wanted, tolerance=PART_AGREEMENT)
        return sp.Add(*[s * self._rate(theta) for s, theta in zip(written, slopes, strict=True)])

    def _rate(self, unknown: Unknown) -> Expr:
        name, arguments = f"{unknown.name}′", list(map(self.formula, unknown.args))
        return n.Open.of(name, 0, arguments) if arguments else n.Introduced(name)

    @property
    def has_chain(self) -> bool:
        """Whether some target is more than one mean or quantile."""
        return any(len(self.chain.steps(j)) > 1 for j in self.targets)

    def _parts(self) -> dict[WeightedResidual, tuple[Expr, ChainStep]]:
        """The gradients of the targets' parts, numbered in the order in which they are shown."""
        parts: dict[WeightedResidual, tuple[Expr, ChainStep]] = {}
        for steps in map(self.chain.steps, self.targets):
            for step in steps if len(steps) > 1 else ():
                if step.gradient not in parts:
                    name = f"φ{len(parts) + 1}"
                    symbol = self.symbols.introduced(name, valued(step.gradient.node))
                    parts[step.gradient] = symbol, step
        return parts

    def part_gradients(self) -> Shown:
        """φ1, φ2, …: the gradient of each mean or quantile, with those inside it held fixed."""
        rows: list[list[Part]] = []
        for gradient, (symbol, step) in self._parts().items():
            written, description = self.writer.term(gradient), self.chain.description(step.quantity)
            self.verifier.confirm([written], [gradient.node], tolerance=PART_AGREEMENT)
            if not description.has(n.Typeset):
                self.verifier.confirm([description], [step.quantity], tolerance=PART_AGREEMENT)
            rows.append([symbol, "=", written, signs.FOR, description])
        return shown(rows)

    def gradient(self) -> Shown:
        """φ⁰, as a weighted sum of those gradients."""
        parts, column = self._parts(), []
        for j in self.targets:
            steps = self.chain.steps(j)
            terms = [step.term for step in steps]
            for k, step in enumerate(steps if len(steps) > 1 else ()):
                part = self.quantities.shown_as(parts[step.gradient][0], valued(step.gradient.node))
                terms[k] = replace(step.gradient, weight=step.weight, residual=part)
            if len(steps) > 1 and any(step.weight.variables for step in steps):
                column.append(in_order([self.writer.term(term) for term in terms]))
            else:
                column.append(self.writer.sum(terms, j))
        self.verifier.confirm_influences(column, [t.influence for t in self.spec.targets])
        rows = [[self.sign(signs.GRADIENT, j), "=", column[j]] for j in self.targets]
        return shown([row for row in rows if row[2] != 0])

    def restriction(self, restriction: Restriction) -> Shown:
        """The condition that an assumption puts on the score h."""
        arguments = self.symbols.arguments

        def mean(given: Sequence[Expr]) -> Formula:
            return signs.operator("E", [self.h], given)

        given = arguments(restriction.given)
        if isinstance(restriction, Moment):
            left = signs.operator("E", [self.regrouping.residuals[restriction], self.h], given)
            return shown([[left, "=", self._moved(restriction.slopes, -1)]])
        row: list[Part]
        if isinstance(restriction, KnownLaw):
            row = [mean(arguments(restriction.whole)), *["-", mean(given)] * bool(given)]
            return shown([[*row, "=", self._moved(restriction.scores)]])
        outcomes = [self._outcome(node) for node in restriction.outcomes]
        if isinstance(restriction, Independence):
            others = arguments(restriction.second)
            row = [mean([*outcomes, *others]), "-", mean([*outcomes, *given]), "-", mean(others)]
            row += ["+", mean(given)] * bool(given)
            return shown([[*row, "=", self._moved(restriction.scores)]])
        row = [mean([*outcomes, *given]), "-", mean([-outcomes[0], *given])]
        doubled = {theta: 2 * score for theta, score in restriction.scores.items()}
        return shown([[*row, "=", self._moved(doubled)]])

    def _outcome(self, node: Node) -> Expr:
        """A variable by its name, and an error by the symbol ε."""
        if node.opaque:
            return self.formula(node)
        return self.regrouping.errors[node]

    @property
    def has_one_known_law(self) -> bool:
        return [type(restriction) for restriction in self.spec.model.restrictions] == [KnownLaw]

    def less_known_law(self) -> Shown:
        """φ^F = φ⁰ − E[φ⁰ | A, X] + E[φ⁰ | X], where the law of A given X is known."""
        (law,) = self.spec.model.restrictions
        assert isinstance(law, KnownLaw)
        gradients = [target.influence for target in self.spec.targets]
        projected = [g - expect(g, law.whole) + expect(g, law.given) for g in gradients]
        symbols = [self.symbols.named(f"projection {j}", g) for j, g in enumerate(projected)]
        self.verifier.confirm_influences(symbols, [i.full for i in self.solution.influences])
        whole, given = [
            signs.operator("E", [signs.GRADIENT], self.symbols.arguments(conditions))
            for conditions in (law.whole, law.given)
        ]
        row: list[Part] = [signs.FULL, "=", signs.GRADIENT, "-", whole]
        return shown([[*row, "+", given] if law.given.nodes else row])

    def scores(self) -> Shown:
        """The efficient scores of the full data, and their information."""
        if not self.full.scores:
            return shown([])
        name = self.symbols.introduced("U" if isinstance(self.full, EstimatingEquations) else "S")
        direction, common = self.direction
        written = [common * entry for entry in direction]
        self.verifier.confirm(written, self.full.scores, tolerance=PART_AGREEMENT)
        rows: list[list[Part]] = [[name, "=", written[0] if len(written) == 1 else direction]]
        if len(direction) > 1 and common != 1:
            rows = [[name, "=", self.z * common], [signs.WHERE, self.z, "=", direction]]
        return shown([*rows, self._information(self.full, name)])

    def observed_information(self) -> Shown:
        is_new = self.observed.scores and not isinstance(self.observed, EstimatingEquations)
        return shown([self._information(self.observed, None)] if is_new else [])

    def _information(self, gradients: GradientFormulas, score: Expr | None) -> list[Part]:
        count = len(gradients.scores)
        entries = [gradients.gram(j, k) for j in range(count) for k in range(count)]
        values = self.verifier.grid.values(entries).reshape(count, count)
        sizes = np.sqrt(abs(values).max(0) * abs(values).max(1)[:, None]).ravel()
        self.verifier.confirm(list(gradients.information), entries, sizes, PART_AGREEMENT)
        value = signs.numbers(values.tolist()) if count > 1 else number(values[0, 0])
        closed = gradients.information if count > 1 else gradients.information[0]
        general = None
        if not isinstance(gradients, EstimatingEquations):
            general = self._as_mean(gradients)
            if general is None and score is not None:
                square = [score, signs.transposed(score)] if count > 1 else [score**2]
                general = signs.operator("E", square)
        is_long = self.concrete and sum(map(n.size, gradients.information)) > 2 * READABLE
        if general is None and not n.is_closed(closed) and not is_long:
            general = closed
        before = [] if general is None else [general]
        equal = ["="] * bool(before)
        return [self.information(gradients), *equal, *before, *self.equal_to(before, closed, value)]

    def _as_mean(self, gradients: GradientFormulas) -> Part | None:
        """The information as the mean of a function of what the model conditions on."""
        givens = {r.given for r in self.spec.model.restrictions}
        if len(givens) > 1 or (given := givens.pop()).labels:
            return None
        scores, regrouping = gradients.scores, self.regrouping
        pairs = [(j, k) for j in range(len(scores)) for k in range(j + 1)]
        entries = [gradients.operator.inner(scores[j], scores[k], given) for j, k in pairs]

        def short(f: Expr) -> Expr:
            divided = regrouping.short(f / self.formula(self.solution.operator.observed_pi))
            return shortest(regrouping.short(f), regrouping.observed_pi * divided)

        if len(scores) == 1:
            mean = regrouping.mean(short(self.formula(entries[0])))
            if not n.is_closed(gradients.information):
                mean = shortest(mean, gradients.information[0])
            self.verifier.confirm([mean], [gradients.gram(0, 0)], tolerance=PART_AGREEMENT)
            return mean if n.size(mean) < READABLE else None
        direction, common = self.direction
        z, node = regrouping.in_full(direction), self.formula.regime.numbers.node
        if common == 1 or len(z) != len(scores) or not all(given.fixes(node(e)) for e in z):
            return None
        products = [z[j] * z[k] for j, k in pairs]
        ratios = [self.tidy(self.formula(e) / p) for e, p in zip(entries, products, strict=True)]
        if not all(self.formula.is_zero(ratio - ratios[0]) for ratio in ratios):
            return None
        weight = short(ratios[0])
        self.verifier.confirm([weight * p for p in products], entries, tolerance=PART_AGREEMENT)
        return signs.operator("E", [weight * signs.factor(self.z, signs.transposed(self.z))])

    def equation(self) -> Shown:
        """Π M d = φ^F."""
        pi = self.regrouping.observed_pi
        between = signs.factor(signs.operator("E", [self.score], self.x))
        inside = line(pi * signs.factor(self.score), "+", (1 - pi) * between)
        projected = Formula(f"Π[{inside.text}]", rf"\Pi\!\left[{inside.latex}\right]")
        return shown([[projected, "=", signs.FULL]])

    def coarsening(self) -> Shown:
        between = signs.factor(signs.operator("E", [self.score], self.x))
        parts = [self.delta * signs.factor(self.score), "+", (1 - self.delta) * between]
        return shown([[signs.OBSERVED, "=", *parts]])

    def where(self, names: frozenset[str]) -> dict[str, list[Formula]]:
        """For each of these names that the derivation brought in, what it stands for; and the same
        for the names in that."""
        lines: dict[str, list[Formula]] = {}
        pending = set(names)
        while fresh := [
            symbol
            for symbol, meaning in self.symbols.meanings.items()
            if symbol.name in pending and symbol.name not in lines and not meaning.silent
        ]:
            for symbol in fresh:
                definition = self._where(symbol)
                lines.setdefault(symbol.name, []).extend(definition.lines)
                pending |= definition.names
        for root, equation in self.formula.equations.items():
            if root.args[0].name in pending:
                self.verifier.confirm([equation], [ZERO], 1.0, PART_AGREEMENT)
        return lines

    def _where(self, symbol: Expr) -> Shown:
        meaning, forms = self.symbols.meanings[symbol], []
        if meaning.description is not None:
            forms.append(meaning.description)
        if meaning.formula is not None:
            formula = self.quantities.in_users_names(meaning.formula)
            longest = READABLE if self.concrete else _LONGEST_ABSTRACT
            if not forms or (n.is_closed(formula) and n.size(formula) <= longest):
                forms += [formula] * (formula != symbol and formula not in forms)
        checked = [form for form in forms if not form.has(n.Typeset)]
        node = self.formula.leaves[symbol]
        self.verifier.confirm(checked, [node] * len(checked), tolerance=PART_AGREEMENT)
        parts = [part for form in forms for part in ("=", form)]
        return shown([[signs.WHERE, symbol, *parts]] * bool(parts))

    def exported(self, column: Sequence[Expr]) -> list[Expr]:
        """Formulas in the user's names alone, with each constant in closed form if it has one."""
        expanded = [self.symbols.expanded(formula) for formula in column]
        values = {}
        for mean, value in self.quantities.closed_forms.items():
            mean = self.symbols.expanded(mean)
            if any(formula.has(mean) for formula in expanded):
                closed = self.quantities.closed_form(value)
                if closed is not None and n.is_closed(closed):
                    values[mean] = self.symbols.expanded(closed)
        return [formula.xreplace(values) for formula in expanded]
