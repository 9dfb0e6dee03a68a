"""Integrals over an independent copy of the unit, without a sum over pairs."""

from __future__ import annotations

from boundcalc._population.integrals import Integral
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array


def over_copy(grid: Integrator, node: Integral, scope: Scope) -> Array | None:
    """The value of `node` by a quicker method than its rule, or None if none applies."""
    return None
