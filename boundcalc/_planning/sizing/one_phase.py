"""The alternative to double sampling: a simple random sample that measures phase 2 alone."""

from __future__ import annotations

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._planning.options import Limits
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._types import Array


def without_phase1(spec: Specification, limits: Limits) -> tuple[Array, float] | None:
    """n × the variance of each target's plain estimate, and the mean cost of a selected unit.

    None if a target needs a phase-1 variable or the model, so that phase 1 cannot be skipped.
    """
    population, response = spec.population, spec.design.response
    for family in spec.families:
        target = family.template
        if (
            target.slopes
            or family.domains
            or target.influence.variables & population.phase1.variables
        ):
            return None
    number = population.quadrature.number
    try:
        variances = [number(expect(target.influence**2 / response)) for target in spec.targets]
        return np.array(variances), number(expect(limits.costs[0]))
    except NoAnswerError:
        return None
