"""Names brought into a formula without regrouping it."""

from collections.abc import Mapping, Sequence

import sympy as sp

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.notation import Expr


def abbreviated(formula: Expr, names: Mapping[Expr, Expr]) -> Expr:
    """`formula` with each symbol in `names` in place of the expression that it stands for.

    The expression may be some of the terms of a sum, or some of the factors of a product.
    """
    for symbol, meaning in names.items():
        formula = _with_name(formula, symbol, _unordered(meaning))
    return formula


def in_order(parts: Sequence[Expr]) -> Expr:
    """The sum of the parts, to be printed in this order."""
    kept = [part for part in parts if part != 0]
    return n.InOrder(*kept) if len(kept) > 1 else sp.Add(*kept)


def _unordered(formula: Expr) -> Expr:
    return formula.replace(n.InOrder, sp.Add)


def _terms(formula: Expr) -> list[Expr]:
    if isinstance(formula, n.InOrder):
        return [term for part in formula.args for term in _terms(part)]
    return list(sp.Add.make_args(formula))


def _with_name(e: Expr, symbol: Expr, meaning: Expr) -> Expr:
    if not e.args or (isinstance(e, n.Atomic) and e != meaning):
        return e
    if _unordered(e) == meaning:
        return symbol
    if (n.is_sum(e) and meaning.is_Add) or (e.is_Mul and meaning.is_Mul):
        parts = _terms(e) if meaning.is_Add else list(e.args)
        plain = [_unordered(part) for part in parts]
        for sign in (1, -1) if meaning.is_Add else (1,):
            wanted = set((sign * meaning).args)
            if wanted <= set(plain):
                kept = [part for part, form in zip(parts, plain, strict=True) if form not in wanted]
                kept = [_with_name(part, symbol, meaning) for part in kept]
                kept.insert(min(map(plain.index, wanted)), sign * symbol)
                return in_order(kept) if meaning.is_Add else sp.Mul(*kept)
    args = tuple(_with_name(arg, symbol, meaning) for arg in e.args)
    return e if args == e.args else e.func(*args)
