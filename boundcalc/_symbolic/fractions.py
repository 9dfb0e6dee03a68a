"""Formulas as ratios of polynomials: cancelling, inverting a matrix, and testing for 0."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import comb, prod

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMError

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr

_MAX_TERMS = 10**7
_MAX_CASES = 256


class Mask:
    """Everything but arithmetic as a plain symbol, so that polynomial algebra is quick and safe."""

    def __init__(self) -> None:
        self._symbols: dict[Expr, sp.Dummy] = {}

    def on(self, e: Expr) -> Expr:
        if e.is_Rational or e.is_Symbol:
            return e
        if e.is_Add or e.is_Mul:
            return e.func(*map(self.on, e.args))
        if e.is_Pow and e.exp.is_Integer:
            return self.on(e.base) ** e.exp
        if e.is_Pow and e.exp.is_Rational and e.exp.p != 1:
            return self._symbol(e.base ** sp.Rational(1, e.exp.q)) ** e.exp.p
        if isinstance(e, sp.exp) and e.args[0].could_extract_minus_sign():
            return 1 / self._symbol(sp.exp(-e.args[0]))
        return self._symbol(e)

    def _symbol(self, e: Expr) -> sp.Dummy:
        return self._symbols.setdefault(e, sp.Dummy())

    def off(self, e: Expr) -> Expr:
        return e.xreplace({symbol: own for own, symbol in self._symbols.items()})


def _terms(e: Expr) -> int:
    """An upper limit on the number of terms when `e` is multiplied out."""
    if e.is_Add or e.is_Mul:
        return min((sum if e.is_Add else prod)(map(_terms, e.args)), _MAX_TERMS)
    if e.is_Pow:
        power = min(abs(int(e.exp)), 100)
        return min(comb(_terms(e.base) + power - 1, power), _MAX_TERMS)
    return 1


def cancelled(e: Expr) -> Expr:
    """One fraction. It is taken twice, since roots and exponentials merge as they meet."""
    for _ in range(2):
        mask = Mask()
        masked = mask.on(e)
        symbols = sorted(masked.free_symbols, key=sp.default_sort_key)
        if not symbols or _terms(masked) == _MAX_TERMS:
            return e
        try:
            ratio = sp.field(symbols, sp.QQ)[0](masked)
        except ZeroDivisionError:
            raise NoFormulaError("a formula divides by 0") from None
        e = mask.off(ratio.numer.as_expr()) / mask.off(ratio.denom.as_expr())
        if not any(isinstance(mask.off(s), sp.Pow | sp.exp | n.Indicator) for s in symbols):
            break
    return e


def inverse(matrix: sp.Matrix) -> sp.Matrix:
    """Entries that are multiples of one bracket share a symbol, which keeps the bracket whole."""
    if matrix.is_diagonal():
        return sp.diag(*[1 / entry for entry in matrix.diagonal()]) if matrix.rows else matrix
    mask = Mask()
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
    opened = above.replace(n.Expit, lambda u: 1 / (1 + sp.exp(-u)))
    opened = opened.replace(lambda f: isinstance(f, sp.sinh | sp.cosh), lambda f: f.rewrite(sp.exp))
    hidden = {atom: sp.Dummy(real=True) for atom in opened.atoms(n.Atomic)}
    return (
        sp.expand(
            sp.numer(cancelled(sp.expand(opened.xreplace(hidden), mul=False, multinomial=False)))
        )
        == 0
    )
