"""The settings at which a formula is tested: other parameter values, and other stand-ins."""

from boundcalc._symbolic.trials.settings import (
    across_thresholds,
    instance,
    is_abstract,
    movable,
    neighbours,
    setting_text,
)
from boundcalc._symbolic.trials.values import at_values

__all__ = [
    "across_thresholds",
    "at_values",
    "instance",
    "is_abstract",
    "movable",
    "neighbours",
    "setting_text",
]
