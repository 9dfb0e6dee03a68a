"""The formulas of each step of a derivation, other than the influence functions themselves."""

from collections.abc import Mapping, Sequence

import sympy as sp

from boundcalc._bounds.result import Bounds
from boundcalc._language.graph import Node, Unknown
from boundcalc._output.document import Formula
from boundcalc._population.expectation import covariance
from boundcalc._specification.model import KnownLaw, Restriction
from boundcalc._symbolic import notation as n
from boundcalc._symbolic import trials
from boundcalc._symbolic.bound_formulas import BoundFormulas
from boundcalc._symbolic.derivation.influences import Influences, Shown, shown
from boundcalc._symbolic.integration.tidy import shared_factors, shortest
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import Part, line
from boundcalc._symbolic.solution import Defined, GradientFormulas

READABLE = 45  # in size


class Workings(Influences):
    def __init__(self, formula: Translator, bounds: Bounds) -> None:
        super().__init__(formula, bounds._solution)
        self.bounds, self.concrete = bounds, not trials.is_abstract(self.spec)
        self.h, self.x = self.naming.own("h"), self.naming.given(self.phase1)
        self.closed = BoundFormulas(formula)

    def equal_to(self, before: Sequence[Part], closed: Expr | sp.Matrix, value: Part) -> list[Part]:
        """The closed form if it can be read, and the number if there is one. None is said twice."""
        forms: list[Sequence[Part]] = [before]
        written = self._scaled(closed) if isinstance(closed, sp.MatrixBase) else [closed]
        length = sum(n.size(e) for part in written for e in sp.flatten([part]))
        if length <= READABLE * (1 + isinstance(closed, sp.MatrixBase)) and n.is_closed(closed):
            forms.append(written)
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

    def targets(self) -> Shown:
        rows: list[list[Part]] = []
        values, spreads = self.bounds.values, abs(self.bounds.sigma_sp.diagonal()) ** 0.5
        for target, value, spread in zip(self.spec.targets, values, spreads, strict=True):
            symbol, closed = self.naming.target(target), self.tidy(self.formula(target.value))
            if closed in self.formula.equations:
                rows.append([symbol, *signs.solves(self.formula.equations[closed])])
            noise = abs(value) < 1e-12 * spread
            parts = self.equal_to([symbol], closed, number(0 if noise else value))
            if not parts and not closed.has(n.Implicit) and not target.holds_unknowns:
                parts = ["=", closed]
            rows += [[symbol, *parts]] * bool(parts)
        return Shown(shown(rows).lines)

    def gradient(self) -> Shown:
        rows: list[list[Part]] = []
        for j, target in enumerate(self.spec.targets):
            own, sign = self.whole(self.naming.influences[j]), self.sign(signs.GRADIENT, j)
            rate, moved = n.Own(f"{target.name}′"), self._moved(target.slopes)
            parts: list[Part] = [signs.operator("E", [sign, self.h])] * (own != 0)
            parts += ["+"] * bool(parts and moved != 0) + [moved] * (moved != 0)
            rows += [[rate, "=", *parts]] * (parts != [rate] and bool(parts))
            rows += [[sign, "=", own]] * (own != 0)
        return shown(rows)

    def _moved(self, slopes: Mapping[Unknown, Node], sign: int = 1) -> Expr:
        terms = [
            self.naming.short(sign * self.formula(slope)) * self.naming.rate(unknown)
            for unknown, slope in slopes.items()
        ]
        return sp.Add(*terms)

    def restriction(self, own: Restriction) -> Shown:
        given = self.naming.given(own.given)
        if isinstance(own, KnownLaw):
            whole = signs.operator("E", [self.h], self.naming.given(own.whole))
            between: list[Part] = ["-", signs.operator("E", [self.h], given)] if given else []
            return shown([[whole, *between, "=", self._moved(own.scores)]])
        residual = self.naming.residuals[own]
        left = signs.operator("E", [residual, self.h], given)
        found = shown([[left, "=", self._moved(own.slopes, -1)]])
        return Shown(found.lines, found.names | {residual.name})

    def scores(self) -> Shown:
        own = self.full
        if not own.scores:
            return shown([])
        name = self.naming.own("r" if isinstance(own, Defined) else "S")
        direction, common = self.direction
        rows: list[list[Part]] = [
            [name, "=", common * direction[0] if len(direction) == 1 else direction]
        ]
        if len(direction) > 1 and common != 1:
            rows = [
                [name, "=", self.z * common],
                [signs.WHERE, self.z, "=", direction],
            ]
        return shown([*rows, self._information(own, name)])

    def observed_information(self) -> Shown:
        own = self.observed
        return shown(
            [self._information(own, None)] if own.scores and type(own) is GradientFormulas else []
        )

    def _information(self, own: GradientFormulas, score: Expr | None) -> list[Part]:
        count = len(own.scores)
        values = self.grid.values([own.gram(j, k) for j in range(count) for k in range(count)])
        value = (
            signs.numbers(values.reshape(count, count).tolist()) if count > 1 else number(values[0])
        )
        closed = own.information if count > 1 else own.information[0]
        general = self._as_mean(own) if type(own) is GradientFormulas else None
        if general is None and score is not None and type(own) is GradientFormulas:
            square = [score, signs.transposed(score)] if count > 1 else [score**2]
            general = signs.operator("E", square)
        if general is None and not n.is_closed(closed):
            general = closed
        before = [] if general is None else [general]
        return [
            self.information(own),
            *["="] * bool(before),
            *before,
            *self.equal_to(before, closed, value),
        ]

    def _as_mean(self, own: GradientFormulas) -> Part | None:
        """The information as the mean of a function of what the model conditions on."""
        givens = {r.given for r in self.spec.model.restrictions}
        if len(givens) > 1 or (given := givens.pop()).labels:
            return None
        count, naming = len(own.scores), self.naming

        def entry(j: int, k: int) -> Expr:
            return self.formula(own.operator.inner(own.scores[j], own.scores[k], given))

        def short(f: Expr) -> Expr:
            by_name = naming.pi * naming.short(f / self.formula(self.solution.operator.pi))
            return shortest(naming.short(f), by_name)

        if count == 1:
            found = naming.mean(short(entry(0, 0)))
            return found if n.size(found) < READABLE else None
        direction, common = self.direction
        z, node = naming.in_full(direction), self.formula.regime.numbers.node
        if common == 1 or len(z) != count or not all(given.fixes(node(e)) for e in z):
            return None
        pairs = [(j, k) for j in range(count) for k in range(j + 1)]
        ratios = [self.tidy(entry(j, k) / (z[j] * z[k])) for j, k in pairs]
        if not all(self.formula.is_zero(ratio - ratios[0]) for ratio in ratios):
            return None
        outer = signs.factor(self.z, signs.transposed(self.z))
        return signs.operator("E", [short(ratios[0]) * outer])

    def equation(self) -> Shown:
        pi = self.naming.pi
        between = signs.factor(signs.operator("E", [self.score], self.x))
        inside = line(pi * signs.factor(self.score), "+", (1 - pi) * between)
        projected = Formula(f"Π[{inside.text}]", rf"\Pi\!\left[{inside.latex}\right]")
        return Shown([line(projected, "=", signs.FULL)], shown([[pi]]).names)

    def coarsening(self) -> Shown:
        between = signs.factor(signs.operator("E", [self.score], self.x))
        parts = [self.delta * signs.factor(self.score), "+", (1 - self.delta) * between]
        return shown([[signs.OBSERVED, "=", *parts]])

    def spread(self, node: Node) -> Expr:
        """Var[node | phase 1], worked out unless the result would hide what it is."""
        found = self.naming.short(self.formula(covariance(node, node, self.phase1)))
        hidden = any(n.random_in(e) for e in found.atoms(n.Expectation))
        if hidden or n.size(found) > READABLE / 2:
            return self.naming.mean(
                self.naming.lasting(self.formula(node)), self.phase1, n.Variance
            )
        return found
