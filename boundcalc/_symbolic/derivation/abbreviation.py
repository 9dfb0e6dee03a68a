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
    if n.is_sum(e) and meaning.is_Add:
        parts = _terms(e)
        plain = [_unordered(part) for part in parts]
        for sign in (1, -1):
            if (wanted := set((sign * meaning).args)) <= set(plain):
                pairs = zip(parts, plain, strict=True)
                kept = [_with_name(p, symbol, meaning) for p, form in pairs if form not in wanted]
                kept.insert(min(map(plain.index, wanted)), sign * symbol)
                return in_order(kept)
    if e.is_Mul and meaning.is_Mul:
        number, product = meaning.as_coeff_Mul()
        plain = [_unordered(part) for part in e.args]
        for power in (1, 2, -1):
            wanted = set(sp.Mul.make_args(product**power))
            if len(wanted) > 1 and wanted <= set(plain):
                pairs = zip(e.args, plain, strict=True)
                kept = [_with_name(p, symbol, meaning) for p, form in pairs if form not in wanted]
                return sp.Mul(*kept, (symbol / number) ** power)
    args = tuple(_with_name(arg, symbol, meaning) for arg in e.args)
    return e if args == e.args else e.func(*args)
