"""Semiparametric efficiency bounds for survey and two-phase designs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from boundcalc._errors import BoundcalcError, InputError, NoAnswerError

if TYPE_CHECKING:
    from boundcalc._bounds.result import Bounds
    from boundcalc._fitting.fit import Fit
    from boundcalc._planning.allocation import Allocation
    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._planning.sweep import Sweep
    from boundcalc._sampler.estimation.estimates import Estimates
    from boundcalc._sampler.selection.sample import Sample
    from boundcalc._sampler.simulation.result import Simulation
    from boundcalc._study import Study
    from boundcalc._study.overview import Overview
    from boundcalc._symbolic.claims.verdicts import Check, Verdict
    from boundcalc._symbolic.derivation.result import Derivation
    from boundcalc._symbolic.exact import Exact

__all__ = [
    "Allocation",
    "BoundcalcError",
    "Bounds",
    "Check",
    "Derivation",
    "Estimates",
    "Exact",
    "Fit",
    "InputError",
    "NoAnswerError",
    "Optimum",
    "Overview",
    "Plan",
    "Sample",
    "Simulation",
    "Study",
    "Sweep",
    "Verdict",
]
__version__ = "0.2.0"

# Imported on first use, so that `boundcalc --help` starts at once.
_HOMES = {
    "Allocation": "_planning.allocation",
    "Bounds": "_bounds.result",
    "Check": "_symbolic.claims.verdicts",
    "Derivation": "_symbolic.derivation.result",
    "Estimates": "_sampler.estimation.estimates",
    "Exact": "_symbolic.exact",
    "Fit": "_fitting.fit",
    "Optimum": "_planning.optimum",
    "Overview": "_study.overview",
    "Plan": "_planning.plan",
    "Sample": "_sampler.selection.sample",
    "Simulation": "_sampler.simulation.result",
    "Study": "_study",
    "Sweep": "_planning.sweep",
    "Verdict": "_symbolic.claims.verdicts",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("boundcalc.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'boundcalc' has no attribute '{name}'")
    return getattr(import_module(f"boundcalc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
