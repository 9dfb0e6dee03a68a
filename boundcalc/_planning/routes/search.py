"""The earlier way in to `find_design`."""

from boundcalc._bounds.solver import Solution
from boundcalc._planning.options import Limits
from boundcalc._planning.routes.choice import find_design
from boundcalc._planning.routes.interface import DesignProblem, OptimizedDesign
from boundcalc._specification.specification import Specification

CertifiedDesign = OptimizedDesign


class Search:
    def __init__(self, spec: Specification, limits: Limits, census: Solution) -> None:
        self.problem = DesignProblem.of(spec, limits, census)

    def run(self, _: object) -> OptimizedDesign:
        return find_design(self.problem)
