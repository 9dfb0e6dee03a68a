"""The formulas of each step of a derivation, other than the influence functions themselves."""

from collections.abc import Mapping

import sympy as sp

from boundcalc._bounds.result import Bounds
from boundcalc._language.graph import ZERO, Node, Unknown
from boundcalc._output.document import Formula
from boundcalc._population.expectation import covariance, expect
from boundcalc._specification.model import KnownLaw, Restriction
from boundcalc._symbolic import notation as n
from boundcalc._symbolic import signs, trials
from boundcalc._symbolic.bound_formulas import BoundFormulas, confirm
from boundcalc._symbolic.influences import Influences, Shown, shown
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.solution import Defined, Least
from boundcalc._symbolic.translate import Translator
from boundcalc._symbolic.typeset import Part, line, number

_READABLE = 45  # in size


class Workings(Influences):
    def __init__(self, formula: Translator, bounds: Bounds) -> None:
        super().__init__(formula, bounds._solution)
        self.bounds, self.concrete = bounds, not trials.is_abstract(self.spec)
        self.h, self.x = self.naming.own("h"), self.naming.given(self.phase1)
        self.closed = BoundFormulas(formula)

    def _equal_to(self, before: Part | None, closed: Expr | sp.Matrix, value: Part) -> list[Part]:
        """The closed form if it can be read, and the number if there is one."""
        entries = list(closed) if isinstance(closed, sp.MatrixBase) else [closed]
        fits = sum(map(n.size, entries)) <= _READABLE * len(entries) ** 0.5
        parts: list[Part] = []
        if fits and n.is_closed(closed) and closed != before:
            parts += ["=", closed]
        if self.concrete and not (parts and line(closed).text == line(value).text):
            parts += ["=", value]
        return parts

    def targets(self) -> Shown:
        rows: list[list[Part]] = []
        for target, value in zip(self.spec.targets, self.bounds.values, strict=True):
            symbol, closed = self.naming.target(target), self.tidy(self.formula(target.value))
            if isinstance(closed, n.Implicit):
                rows.append([symbol, signs.words("solves"), self.formula.equations[closed], "= 0"])
            noise = abs(value) < 1e-12 * self.bounds.sigma_sp.max() ** 0.5
            parts = self._equal_to(None, closed, number(0 if noise else value))
            if not self.concrete and not parts and not closed.has(n.Implicit):
                parts = ["=", closed]
            if getattr(closed, "name", None) == symbol.name:
                parts = parts[2:]
            rows += [[symbol, *parts]] * bool(parts)
        return shown(rows)

    def gradient(self) -> Shown:
        rows: list[list[Part]] = []
        for j, (target, node) in enumerate(
            zip(self.spec.targets, self.naming.influences, strict=True)
        ):
            own, sign = self.naming.lasting(self.formula(node)), self.sign(signs.GRADIENT, j)
            rate = n.Own(f"{target.name}′")
            moved = self._moved(target.slopes)
            parts: list[Part] = [signs.operator("E", [sign, self.h])] * (own != 0)
            parts += ["+"] * bool(parts and moved != 0) + [moved] * (moved != 0)
            rows += [[rate, "=", *parts]] * (parts != [rate] and bool(parts))
            rows.append([sign, "=", own])
        return shown(rows)

    def _moved(self, slopes: Mapping[Unknown, Node], sign: int = 1) -> Expr:
        terms = [
            self.naming.lasting(sign * self.formula(slope)) * self.naming.rate(unknown)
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
        return Shown([line(left, "=", self._moved(own.slopes, -1))], frozenset([residual]))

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
        return shown([self._information(own, None)] if own.scores and type(own) is Least else [])

    def _information(self, own: Least, score: Expr | None) -> list[Part]:
        count, grid = (
            len(own.scores),
            self.formula.regime.numbers.quadrature.grid(self.solution.grid.resolution),
        )
        values = [
            grid.values([own.gram(j, k) for k in range(count)]).tolist() for j in range(count)
        ]
        row: list[Part] = [self.information(own)]
        general = None if isinstance(own, Defined) else self._as_mean(own)
        if general is None and score is not None and type(own) is Least:
            general = signs.operator(
                "E", [score, signs.transposed(score)] if count > 1 else [score**2]
            )
        closed = own.information if count > 1 else own.information[0]
        row += (
            ["=", general] if general is not None else [] if n.is_closed(closed) else ["=", closed]
        )
        return row + self._equal_to(
            general, closed, signs.numbers(values) if count > 1 else number(values[0][0])
        )

    def _as_mean(self, own: Least) -> Part | None:
        """The information as the mean of a function of what the model conditions on."""
        givens = {r.given for r in self.spec.model.restrictions}
        if len(givens) > 1 or (given := givens.pop()).labels:
            return None
        count, pi = len(own.scores), self.naming.pi

        def entry(j: int, k: int) -> Expr:
            return self.formula(own.metric.inner(own.scores[j], own.scores[k], given))

        if count == 1:
            return self.naming.mean(self.naming.lasting(entry(0, 0)))
        direction, common = self.direction
        z = self.naming.written_out(direction)
        if (
            common == 1
            or len(z) != count
            or any(
                e.has(n.Random) and not given.fixes(self.formula.regime.numbers.node(e)) for e in z
            )
        ):
            return None
        ratios = {
            self.tidy(entry(j, k) / (z[j] * z[k])) for j in range(count) for k in range(j + 1)
        }
        if len(ratios) > 1:
            return None
        ratio = self.naming.lasting(ratios.pop())
        if own is self.observed:
            ratio = min(
                ratio, pi * self.naming.lasting(ratio / self.formula(own.metric.pi)), key=n.size
            )
        return signs.operator("E", [ratio * signs.factor(self.z, signs.transposed(self.z))])

    def equation(self) -> Shown:
        pi = self.naming.pi
        between = signs.factor(signs.operator("E", ["d"], self.x))
        inside = line(pi * signs.factor("d"), "+", (1 - pi) * between)
        projected = Formula(f"Π[{inside.text}]", rf"\Pi\!\left[{inside.latex}\right]")
        return Shown([line(projected, "=", signs.FULL)], frozenset(pi.atoms(n.Own, n.Implicit)))

    def coarsening(self) -> Shown:
        between = signs.factor(signs.operator("E", ["d"], self.x))
        parts = [self.delta * signs.factor("d"), "+", (1 - self.delta) * between]
        return shown([[signs.OBSERVED, "=", *parts]])

    def spread(self, node: Node) -> Expr:
        """Var[node | phase 1], worked out unless the result would hide what it is."""
        found = self.naming.lasting(self.formula(covariance(node, node, self.phase1)))
        hidden = any(n.random_in(e) for e in found.atoms(n.Expectation))
        if (hidden or n.size(found) > _READABLE) and not self.phase1.labels:
            return self.naming.mean(
                self.naming.lasting(self.formula(node)), self.phase1, n.Variance
            )
        return found

    def bound(self, key: str) -> Shown:
        count, sign = len(self.spec.targets), signs.BOUNDS[key]
        closed = getattr(self.closed, key) if not self.spec.population.open_laws else None
        if closed is not None and n.is_closed(closed):
            confirm(key, closed, self.formula, [self.bounds])
        rows: list[list[Part]] = []
        general = self._by_information(key)
        if general and count > 1:
            rows.append([sign, "=", *general])
        for j in range(count):
            own = general if count == 1 else None
            own = self._by_parts(key, j) if general is None else own
            value = number(getattr(self.bounds, key)[j, j])
            rest = self._equal_to(own and own[0], closed[j, j], value) if closed is not None else []
            parts = [*(["=", *own] if own else []), *rest]
            rows += [[signs.of_target(sign, self.spec.names, j, j), *parts]] * bool(parts)
        return shown(rows)

    def _by_information(self, key: str) -> list[Part] | None:
        """Where the targets are functions of the unknowns alone."""
        own = {"sigma_F": [self.full], "sigma_sp": [self.observed]}.get(key) or [
            self.observed,
            self.full,
        ]
        if any(
            type(o) is Defined or not o.scores or any(r is not ZERO for r in o.rest) for o in own
        ):
            return None
        if own[0].rates.shape == (1, 1):
            return [
                sp.Add(
                    *[
                        s * o.rates[0] ** 2 / self.information(o)
                        for s, o in zip((1, -1), own, strict=False)
                    ]
                )
            ]
        first, *second = [signs.sandwich(o.rates, self.information(o)) for o in own]
        return [*first, *(["-", *second[0]] if second else [])]

    def _by_parts(self, key: str, j: int) -> list[Part]:
        """The variance between the values of phase 1, and that within them."""
        own, naming = self.full if key == "sigma_F" else self.observed, self.naming
        restricted = bool(self.spec.model.restrictions) and type(own) is Least
        if type(own) is Defined or (key == "sigma_fp" and restricted):
            return [signs.DEFINITIONS[key]]
        rest, pi = own.rest[j], self.formula(self.solution.metric.pi)
        pi, spread = self.tidy(pi), self.spread(rest)
        parts: list[Part] = []
        if key == "sigma_fp":
            terms = [naming.mean((1 / pi - 1) * spread)]
        elif key == "sigma_F" and not self.phase1.nodes:
            terms = [spread]
        else:
            between = naming.lasting(self.formula(expect(rest, self.phase1)))
            terms = [
                naming.mean(between, kind=n.Variance),
                naming.mean(spread / (pi if key == "sigma_sp" else 1)),
            ]
        for term in [term for term in terms if term != 0]:
            parts += ["+"] * bool(parts) + [term]
        if own.scores and any(own.rates.row(j)):
            parts += ["+"] * bool(parts) + signs.sandwich(own.rates.row(j), self.information(own))
        if sum(n.size(part) for part in parts if isinstance(part, sp.Expr)) > 2 * _READABLE:
            return [signs.DEFINITIONS[key]]
        return parts or [n.ZERO]
