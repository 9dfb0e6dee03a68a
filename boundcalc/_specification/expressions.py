"""A value in a study's table, as the syntax tree of an expression."""

from numbers import Real
from typing import Any

from boundcalc._errors import InputError
from boundcalc._input.section import as_number, describe
from boundcalc._language.syntax import Expression, parse


def expression_of(value: Any, label: str, *, equation: bool = False) -> Expression:
    """Text, a number or a SymPy expression."""
    if isinstance(value, str):
        return parse(value, label)
    if type(value).__module__.startswith("sympy") or hasattr(value, "free_symbols"):
        from boundcalc._language.sympy_syntax import from_sympy

        return from_sympy(value, label, equation=equation)
    if isinstance(value, Real) and not isinstance(value, bool):
        number = as_number(value, label)
        return parse(repr(number).removesuffix(".0") if abs(number) > 1e-300 else "0", label)
    raise InputError(f"{label}: expected an expression in quotes, found {describe(value)}.")
