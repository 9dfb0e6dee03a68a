"""Formulas as the user receives them: in SymPy's own functions, and the user's own symbols."""

import builtins
import keyword
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from boundcalc._specification.specification import Specification
from boundcalc._symbolic.notation import plain


def user_symbols(spec: Specification) -> dict[str, sp.Symbol]:
    """Those in any SymPy expression that the study was declared with, assumptions and all."""
    return {symbol.name: symbol for symbol in _symbols(spec.tables)}


def _symbols(value: Any) -> Iterator[sp.Symbol]:
    if isinstance(value, sp.Basic):
        yield from value.atoms(sp.Symbol)
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _symbols(item)


def exported(matrix: sp.Matrix, symbols: Mapping[str, sp.Symbol]) -> sp.ImmutableMatrix:
    """A matrix in SymPy's functions and the user's symbols."""
    return sp.ImmutableMatrix(matrix.applyfunc(lambda entry: plain(entry, symbols)))


class _Readable(StrPrinter):
    """What `sympify` reads back rightly, whichever of SymPy's or Python's names the user took."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = symbol.name
        return name if _is_free(name) else f"Symbol({name!r})"

    def _print_AppliedUndef(self, applied: sp.Function) -> str:
        name = type(applied).__name__
        head = name if _is_free(name) else f"Function({name!r})"
        return f"{head}({self.stringify(applied.args, ', ')})"

    def _print_Function(self, applied: sp.Function) -> str:
        undefined = isinstance(applied, sp.core.function.AppliedUndef)
        return (self._print_AppliedUndef if undefined else super()._print_Function)(applied)

    def _print_Exp1(self, _: sp.Basic) -> str:
        return "exp(1)"


def _is_free(name: str) -> bool:
    taken = keyword.iskeyword(name) or hasattr(sp, name) or hasattr(builtins, name)
    return name.isidentifier() and not taken


def readable(formula: sp.Basic) -> str:
    """A formula as text that `sympy.sympify` reads back."""
    return _Readable().doprint(formula)
