"""Of several ways to write a formula, the shortest."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import sympy as sp

from boundcalc._errors import BoundcalcError
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.fractions import cancelled, factored, merged
from boundcalc._symbolic.integration.regime import Regime
from boundcalc._symbolic.integration.terms import polynomial, separated
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, Expr

# The search is slow, so each kind of rewriting is tried only on formulas up to some size.
_MAX_FACTORED = 150
_MAX_REGROUPED = 120  # in size; regrouping a longer formula is too slow
_MAX_DEPTH = 4  # brackets within brackets
_MAX_PIVOTS = 3  # parts of a named formula that are tried in exchange for the name
_MAX_APART = 8  # terms
_MAX_RENAMED = 400  # in size; searching a longer formula for names is too slow
Name = tuple[Expr, Expr]  # a symbol, and the formula that it stands for


def shortest(*forms: Expr) -> Expr:
    """The earlier form wins unless a later one is clearly shorter."""
    return min(enumerate(forms), key=lambda pair: n.size(pair[1]) + pair[0] / 100)[1]


def shared_factors(exprs: Iterable[Expr]) -> set[Expr]:
    """The factors that all the formulas have, other than −1."""
    return set.intersection(*[set(sp.Mul.make_args(e)) for e in exprs]) - {-ONE}


class Tidier:
    """Called with a formula, it gives the shortest equal form that it finds.

    `outcomes` lead the sums that they stand in, as in Y − m. `binary` variables are 0 or 1.
    """

    def __init__(self, regime: Regime, outcomes: Sequence[Expr], binary: Sequence[Expr]) -> None:
        self.regime, self.outcomes, self.binary = regime, outcomes, binary
        self._done: dict[Expr, Expr] = {}
        self._depth = 0
        self._direction = cache(self._direction_of)

    def __call__(self, e: Expr) -> Expr:
        if not e.args:
            return e
        if e not in self._done:
            self._done[e] = e  # a form that leads back to this one stops here
            inner = self._inside(e)
            self._depth += 1
            try:
                self._done[e] = shortest(*map(self._signed, self._forms(inner)))
            finally:
                self._depth -= 1
            self._done.setdefault(self._done[e], self._done[e])
        return self._done[e]

    def named(self, e: Expr, names: Sequence[Name]) -> Expr:
        """With each name brought in where it makes the formula shorter."""
        e = self(e)
        for symbol, formula in names:
            if not n.random_in(formula) <= e.free_symbols:
                continue
            forms = [e.xreplace({formula: symbol}), e.xreplace({-formula: -symbol})]
            parts = formula.free_symbols | formula.atoms(n.Atomic)
            for part in self._pivots(filter(e.has, parts)):
                line = polynomial(formula, part, 1)
                if line and line[1] != 0 and not part.is_Dummy and n.size(e) < _MAX_RENAMED:
                    forms.append(e.xreplace({part: (symbol - line[0]) / line[1]}))
            whole = sp.expand_mul(formula)
            for term in (
                whole.args[-_MAX_PIVOTS:] if whole.is_Add and n.size(e) < _MAX_RENAMED else ()
            ):
                scale, part = term.as_coeff_Mul()
                if part.args and (fraction := cancelled(e)).has(part):
                    forms.append(fraction.xreplace({part: (symbol - whole + term) / scale}))
            allowed = e.free_symbols | {symbol}
            longest = max(n.size(e), n.size(cancelled(e)))
            tidied = [
                self(f) for f in forms if f != e and min(n.size(f), n.size(cancelled(f))) < longest
            ]
            e = shortest(e, *[form for form in tidied if form.free_symbols <= allowed])
        return e

    def _pivots(self, parts: Iterable[Expr]) -> list[Expr]:
        """The few parts most likely to give way to a name: outcomes, then other variables."""

        def rank(part: Expr) -> tuple[bool, bool, str]:
            return part not in self.outcomes, not isinstance(part, n.Random), str(part)

        return sorted(parts, key=rank)[:_MAX_PIVOTS]

    def joined(self, *parts: Expr) -> Expr:
        """A sum whose parts stay apart and in order, with the factors that they share outside."""
        terms = [part for part in parts if part != 0]
        if len(terms) < 2:
            return terms[0] if terms else n.ZERO
        shared = shared_factors(terms)
        rest = [sp.Mul(*[f for f in sp.Mul.make_args(term) if f not in shared]) for term in terms]
        return sp.Mul(*shared, n.InOrder(*rest))

    def _inside(self, e: Expr) -> Expr:
        """With the arguments of every function tidied."""
        if e.is_Pow and e.exp.is_positive and (e.base in self.binary or 1 - e.base in self.binary):
            return e.base  # A² is A, where A is 0 or 1
        if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer):
            return e.func(*map(self._inside, e.args))
        if isinstance(e, n.InOrder):
            return sp.Add(*map(self._inside, e.args))
        if isinstance(e, n.Atomic) or not e.args:
            return e
        if isinstance(e, sp.exp):
            return sp.exp(shortest(e.args[0], sp.expand_mul(cancelled(e.args[0]))))
        return e.func(*map(self, e.args))

    def _forms(self, e: Expr) -> Iterator[Expr]:
        """Candidates: as it is, cancelled, factored, term by term, and regrouped."""
        yield e
        if not (e.is_Add or e.is_Mul or e.is_Pow) or (e.is_Pow and not e.exp.is_Integer):
            return
        yield (whole := cancelled(e))
        if whole.is_Rational:
            return
        if n.size(whole) < _MAX_FACTORED:
            yield (product := factored(whole))
            if product.is_Mul and n.size(product) < _MAX_REGROUPED and self._depth < _MAX_DEPTH:
                yield from self._regrouped(product)
        above, below = whole.as_numer_denom()
        if not below.is_Add:
            yield sp.Add(*[term / below for term in sp.Add.make_args(above)])
        yield from self._by_level(e)
        if n.size(e) < min(_MAX_REGROUPED, 3 * n.size(whole)) and self._depth < _MAX_DEPTH:
            yield from self._regrouped(e)

    def _regrouped(self, e: Expr) -> Iterator[Expr]:
        """With a shared factor outside, or collected by variable, or by the arms of a 0–1 one."""
        if e.is_Mul or e.is_Pow:
            powers = [f.args if f.is_Pow else (f, ONE) for f in sp.Mul.make_args(e)]
            yield sp.Mul(*[self(base) ** power for base, power in powers])
            return
        if len(e.args) <= _MAX_APART:
            yield sp.Add(*map(self, e.args))
        shared = sp.Mul(*shared_factors(e.args))
        if not shared.is_Rational:
            yield shared * self(sp.Add(*[term / shared for term in e.args]))
        keys = n.random_in(e) or {f for f in e.atoms(sp.Function, n.Atomic) if not f.is_number}
        keys = keys or e.atoms(sp.Function)
        try:
            terms = separated(e, *keys) if keys else {}
        except NoFormulaError:
            return
        if len(terms) > 1:
            yield sp.Add(*[self(scale) * term for term, scale in terms.items()])
        inside = sp.Tuple(*e.atoms(sp.Function, n.Atomic))
        for switch in [x for x in self.binary if e.has(x) and not inside.has(x)][:1]:
            on, off = [e.xreplace({switch: sp.Integer(value)}) for value in (1, 0)]
            if not (on + off).has(sp.nan, sp.zoo):
                yield switch * self(on) + (1 - switch) * self(off)

    def _by_level(self, e: Expr) -> Iterator[Expr]:
        """Several choices by the levels of one variable, as one."""
        tests = [w.args[0] for w in e.atoms(n.Where)]
        tests = [t for t in tests if t in self.binary or isinstance(t, n.Equal)]
        if tests and not e.has(n.Expectation):
            test = min(tests, key=sp.default_sort_key)
            x, value = test.args or (test, ONE)
            if isinstance(x, n.Random):
                yield n.Where(test, self(e.xreplace({x: value})), self(e.xreplace({test: n.ZERO})))

    def _signed(self, e: Expr) -> Expr:
        """Each bracket with the sign that reads best."""
        if not (e.is_Mul or e.is_Pow):
            return e
        scale = ONE
        factors: list[tuple[Expr, Expr]] = []
        free: list[int] = []  # the brackets that may take either sign
        for factor in sp.Mul.make_args(e):
            base, power = factor.args if factor.is_Pow else (factor, ONE)
            if base.is_Add and power.is_Integer:
                if (way := self._direction(base)) < 0:
                    base, scale = -base, scale * (-1) ** power
                free += [len(factors)] * bool(not way and power.is_odd)
            if factor.is_Rational:
                scale *= factor
            else:
                factors.append((base, power))
        if scale < 0 and free:
            base, power = factors[free[0]]
            factors[free[0]], scale = (-base, power), -scale
        rest = merged(sp.Mul(*[base**power for base, power in factors]))
        if rest.is_Add and abs(scale) != 1:
            return sp.Mul(scale, rest, evaluate=False)
        return scale * rest

    def _direction_of(self, total: Expr) -> int:
        """1 if a sum reads best as it stands, −1 if negated, 0 if it does not matter."""
        for outcome in self.outcomes:
            if terms := [term for term in total.args if outcome in term.free_symbols]:
                if any(e.has(outcome) for e in total.atoms(n.Indicator)):
                    return 0
                return -1 if all(term.could_extract_minus_sign() for term in terms) else 1
        if len(signs := {term.could_extract_minus_sign() for term in total.args}) == 1:
            return -1 if signs.pop() else 1
        constant = total.as_coeff_Add()[0]
        is_complement = abs(constant) == 1 and len(total.args) == 2
        if is_complement and total.has(n.Open, n.Nuisance, *self.binary):
            return int(constant) * (-1 if (total - constant).is_Pow else 1)
        try:
            return self.regime.guess(total)
        except (NoFormulaError, BoundcalcError):
            return 0
