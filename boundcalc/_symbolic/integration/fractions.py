"""Formulas as ratios of polynomials: cancelling, inverting a matrix, and testing for 0."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache, reduce
from itertools import product
from math import comb, prod
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMError

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr

# Past these limits polynomial algebra takes too long, and a formula is left as it is.
_MAX_TERMS = 10**8
_MAX_FACTORED = 9  # symbols
_MAX_BITS = 48  # of a coefficient
_MAX_DEGREE = 12  # in one exponential
_MAX_CASES = 256  # combinations of levels


@cache
def _stand_in(position: int) -> sp.Dummy:
    return sp.Dummy()


@cache
def _field(count: int) -> Any:
    return sp.field([_stand_in(k) for k in range(count)], sp.ZZ)[0]


def _exponent(power: Expr) -> list[tuple[Expr, Expr]]:
    return [term.as_coeff_Mul() for term in sp.Add.make_args(power.as_base_exp()[1])]


class Mask:
    """Everything but arithmetic as a plain symbol, so that polynomial algebra is quick and safe."""

    def __init__(self, whole: sp.Basic) -> None:
        self.parts: dict[Expr, sp.Dummy] = {}
        scales: dict[Expr, list[Expr]] = {}
        for power in whole.atoms(sp.exp):
            for scale, term in _exponent(power):
                scales.setdefault(term, []).append(abs(scale))
        # exp(x) and exp(2x) are powers of one symbol, unless that takes a high power.
        steps = {
            term: reduce(sp.gcd, multiples, ONE if term == 1 and whole.has(sp.E) else ZERO)
            for term, multiples in scales.items()
        }
        self._steps = {t: step for t, step in steps.items() if max(scales[t]) <= _MAX_DEGREE * step}

    def on(self, e: Expr) -> Expr:
        if e.is_Rational:
            return e
        if n.is_sum(e) or e.is_Mul:
            return (sp.Mul if e.is_Mul else sp.Add)(*map(self.on, e.args))
        if e.is_Pow and e.exp.is_Integer:
            return self.on(e.base) ** e.exp
        if e.is_Pow and e.exp.is_Rational:
            return self._symbol(e.base ** sp.Rational(1, e.exp.q)) ** e.exp.p
        if isinstance(e, sp.exp) or e is sp.E:
            steps = [
                (self._steps.get(term, abs(scale)), scale, term) for scale, term in _exponent(e)
            ]
            return sp.Mul(*[self._symbol(sp.exp(step * t)) ** (c / step) for step, c, t in steps])
        return self._symbol(e)

    def _symbol(self, e: Expr) -> sp.Dummy:
        return self.parts.setdefault(e, _stand_in(len(self.parts)))

    def off(self, e: Expr) -> Expr:
        unmasked = e.xreplace({symbol: part for part, symbol in self.parts.items()})
        return unmasked.replace(lambda part: part.is_Mul, merged) if self._steps else unmasked


def merged(product: Expr) -> Expr:
    """With its exponentials as one."""
    powers = [f for f in sp.Mul.make_args(product) if isinstance(f, sp.exp) or f is sp.E]
    if len(powers) < 2:
        return product
    rest = [factor for factor in product.args if factor not in powers]
    return sp.Mul(*rest, sp.exp(sp.Add(*[power.as_base_exp()[1] for power in powers])))


def _terms(e: Expr) -> int:
    """An upper limit on the number of terms when `e` is multiplied out."""
    if e.is_Add or e.is_Mul:
        return min((sum if e.is_Add else prod)(map(_terms, e.args)), _MAX_TERMS)
    if e.is_Pow:
        power = min(abs(int(e.exp)), 100)
        return min(comb(_terms(e.base) + power - 1, power), _MAX_TERMS)
    return 1


def _fraction(e: Expr, field: Any) -> Any:
    """Terms over one denominator are added before anything is cancelled, which is the slow step."""
    if e.is_Add:
        sums: dict[Any, Any] = {}
        for term in [_fraction(arg, field) for arg in e.args]:
            sums[term.denom] = sums.get(term.denom, 0) + term.numer
        return sum(field.new(above, below) for below, above in sums.items())
    if e.is_Mul:
        parts = [_fraction(arg, field) for arg in e.args]
        return field.new(prod(p.numer for p in parts), prod(p.denom for p in parts))
    if e.is_Pow:
        return _fraction(e.base, field) ** int(e.exp)
    if e.is_Rational:
        return field.raw_new(field.ring(e.p), field.ring(e.q))
    return field.gens[field.symbols.index(e)]


@lru_cache(4096)
def cancelled(e: Expr) -> Expr:
    """One fraction. It is taken again if roots or exponentials merge as they meet."""
    for _ in range(3):
        mask = Mask(e)
        masked = mask.on(e)
        if not mask.parts or _terms(masked) == _MAX_TERMS:
            return e
        try:
            ratio = _fraction(masked, _field(len(mask.parts)))
        except ZeroDivisionError:
            raise NoFormulaError("a formula divides by 0") from None
        before, e = e, mask.off(ratio.numer.as_expr()) / mask.off(ratio.denom.as_expr())
        if e == before or not any(isinstance(p, sp.Pow | sp.exp | n.Indicator) for p in mask.parts):
            break
    return e


def _is_unwieldy(e: Expr) -> bool:
    """Numbers fitted to data have no factors worth the search."""
    return any(max(abs(r.p), r.q).bit_length() > _MAX_BITS for r in e.atoms(sp.Rational))


@lru_cache(4096)
def factored(e: Expr) -> Expr:
    """As a product of irreducible polynomials, unless the search would be long."""
    mask = Mask(e)
    masked = mask.on(e)
    if not 0 < len(mask.parts) <= _MAX_FACTORED or _is_unwieldy(masked):
        return e
    ratio = _fraction(masked, _field(len(mask.parts)))
    (above, tops), (below, bottoms) = ratio.numer.factor_list(), ratio.denom.factor_list()
    powers = [*tops, *[(factor, -power) for factor, power in bottoms]]
    factors = [mask.off(factor.as_expr()) ** power for factor, power in powers]
    scale, rest = sp.Rational(int(above), int(below)), sp.Mul(*factors)
    return sp.Mul(scale, rest, evaluate=not rest.is_Add or scale == 1)


def with_odds(e: Expr) -> Expr:
    """With expit(u) as 1/(1 + exp(−u)), so that it can cancel."""
    return e.replace(n.Expit, lambda u: 1 / (1 + sp.exp(-u)))


def inverse(matrix: sp.Matrix) -> sp.Matrix:
    """The inverse of a matrix of formulas, by polynomial algebra."""
    if matrix.is_diagonal():
        return sp.diag(*[1 / entry for entry in matrix.diagonal()]) if matrix.rows else matrix
    mask = Mask(matrix)
    try:
        masked = DomainMatrix.from_Matrix(matrix.applyfunc(mask.on)).to_field().inv()
    except DMError:
        raise NoFormulaError("the information matrix has no inverse") from None
    return masked.to_Matrix().applyfunc(mask.off)


def vanishes(e: Expr, levels: Mapping[Expr, Sequence[Expr]]) -> bool:
    """Whether algebra shows that `e` is 0, at every level of the variables that have few."""
    if _is_zero(e):
        return True
    for choices in (levels, dict.fromkeys(e.atoms(n.Less, n.AtMost, n.Equal), (ZERO, ONE))):
        used = {
            x: values
            for x, values in choices.items()
            if e.has(x) and x.free_symbols <= e.free_symbols
        }
        if used and prod(map(len, used.values())) <= _MAX_CASES:
            cases = (e.xreplace(dict(zip(used, at, strict=True))) for at in product(*used.values()))
            return all(vanishes(case, {}) for case in cases)
    return False


def _is_zero(e: Expr) -> bool:
    if e.has(sp.nan, sp.zoo):
        return False
    above = sp.numer(cancelled(e))
    if above == 0 or not above.atoms(sp.Function, sp.Pow):
        return above == 0
    opened = with_odds(above)
    opened = opened.replace(lambda f: isinstance(f, sp.sinh | sp.cosh), lambda f: f.rewrite(sp.exp))
    hidden = {atom: sp.Dummy(real=True) for atom in opened.atoms(n.Atomic)}
    return (
        sp.expand(
            sp.numer(cancelled(sp.expand(opened.xreplace(hidden), mul=False, multinomial=False)))
        )
        == 0
    )
