"""Semiparametric efficiency bounds for survey and two-phase designs."""

from boundcalc._errors import BoundcalcError, InputError, NoAnswerError

__all__ = ["BoundcalcError", "InputError", "NoAnswerError"]
__version__ = "0.1.0"
