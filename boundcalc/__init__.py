"""Semiparametric efficiency bounds for survey and two-phase designs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from boundcalc._errors import BoundcalcError, InputError, NoAnswerError

if TYPE_CHECKING:
    from boundcalc._bounds.result import Bounds
    from boundcalc._study import Study

__all__ = [
    "BoundcalcError",
    "Bounds",
    "InputError",
    "NoAnswerError",
    "Study",
]
__version__ = "0.1.0"

# Imported on first use, so that `boundcalc --help` starts at once.
_HOMES = {
    "Bounds": "_bounds.result",
    "Study": "_study",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'boundcalc' has no attribute '{name}'")
    return getattr(import_module(f"boundcalc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
