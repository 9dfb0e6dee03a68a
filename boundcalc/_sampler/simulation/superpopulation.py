"""Where each repetition's finite population comes from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, Number, call
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.variables import Variable, ancestry
from boundcalc._sampler.groups import Groups, Indices
from boundcalc._sampler.populations import draw_variables, frame_rows, frame_units
from boundcalc._sampler.selection.designs import Layout, lay_out, scheme_of
from boundcalc._sampler.selection.schemes import Scheme
from boundcalc._sampler.simulation.psu_effects import draw_correlated, has_normal_effect, pair_sums
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification

# Enough to find a correlation to about 0.003, which is far below what a simulation can show.
_PILOT_UNITS = 400_000
_PILOT_ERROR = 0.01


@dataclass(frozen=True)
class ListedPsus:
    """A frame's rows and PSUs, which stay the same in every population.

    Resampling the rows would change the PSUs' sizes, on which the variance depends. `scheme` is
    None if the inclusion probabilities depend on variables that are drawn.
    """

    rows: Indices
    layout: Layout
    scheme: Scheme | None


@dataclass(frozen=True)
class Superpopulation:
    """The law of a population of `size` units, with its strata and PSUs.

    `dependence` has an entry for each variable that is correlated within PSUs: see
    `draw_correlated`.
    """

    calculator: Calculator
    variables: Sequence[Variable]
    design: Design
    size: int
    dependence: Mapping[Variable, Node] = field(default_factory=dict)
    listed: ListedPsus | None = None

    def draw(self, rng: np.random.Generator) -> tuple[Units, Layout]:
        """A new population."""
        units, variables = Units(self.calculator, self.size), list(self.variables)
        if self.listed:
            (row,) = [variable for variable in variables if variable.is_frame]
            units.set_codes(row, self.listed.rows)
            variables.remove(row)
        return units, self.complete(units, variables, rng)

    def complete(
        self, units: Units, variables: Sequence[Variable], rng: np.random.Generator
    ) -> Layout:
        """Give `units` values of the `variables` that they lack, and form their strata and PSUs."""
        later = [v for v in variables if self.dependence.keys() & ancestry([v])]
        draw_variables(units, [v for v in variables if v not in later], rng)
        layout = self.listed.layout if self.listed else lay_out(self.design, units, rng)
        for variable in later:
            if variable in self.dependence:
                assert layout.psus
                draw_correlated(units, variable, layout.psus, units[self.dependence[variable]], rng)
            else:
                draw_variables(units, [variable], rng)
        return layout

    def scheme(self, units: Units, layout: Layout) -> Scheme:
        """How a sample is selected from one of these populations."""
        return (self.listed and self.listed.scheme) or scheme_of(self.design, units, layout)


def keeps_frame(spec: Specification, design: Design) -> bool:
    """Whether the bounds depend on the sizes of the frame's own PSUs, beyond what π says."""
    return bool(design.psu and (spec.icc or design.psus))


def superpopulation_of(
    spec: Specification, design: Design, calculator: Calculator, size: int
) -> Superpopulation:
    """The source of a simulation's finite populations, each of `size` units.

    With `keeps_frame`, `size` must be a whole number of copies of the frame.
    """
    listed = _listed_psus(spec, design, calculator, size) if keeps_frame(spec, design) else None
    law = Superpopulation(calculator, spec.population.variables, design, size, {}, listed)
    _check_drawable(spec)
    for variable in spec.population.variables:
        if variable in spec.icc:
            law = replace(
                law, dependence={**law.dependence, variable: _dependence(spec, law, variable)}
            )
    return law


def _listed_psus(
    spec: Specification, design: Design, calculator: Calculator, size: int
) -> ListedPsus:
    once = frame_rows(spec.population)
    rows, copy = np.tile(once, size // len(once)), np.arange(size) // len(once)
    units = frame_units(spec.population, calculator, rows)
    layout = lay_out(design, units, np.random.default_rng(0))
    assert layout.psus
    layout = replace(layout, psus=Groups.by(copy, layout.psus.codes))
    nodes = [design.required_pi(), *design.order]
    in_frame = all(variable.is_frame for node in nodes for variable in node.variables)
    return ListedPsus(rows, layout, scheme_of(design, units, layout) if in_frame else None)


def _check_drawable(spec: Specification) -> None:
    """PSUs are formed from phase 1, so a correlated variable must be drawn after all of that."""
    population = spec.population
    behind_phase1 = ancestry(v for node in population.phase1.nodes for v in node.variables)
    for name, definition in population.definitions.items():
        if definition.icc is not None and (
            definition.node in behind_phase1 or definition.node not in population.variables
        ):
            raise NoAnswerError(
                f"[phase2] {name}.icc: `simulate` cannot draw PSU effects for a variable on which"
                f" phase 1 or a condition depends. Declare the law of {name} given those, or leave"
                " out its icc."
            )


def _dependence(spec: Specification, law: Superpopulation, variable: Variable) -> Node:
    """The dependence at which the residuals given phase 1 have the declared icc.

    It exceeds the icc where units of one PSU have laws of different shapes, or parents that phase
    1 does not show. The correlation is linear in it, so pilot populations at 0 and 1 settle it.
    """
    phase1, icc = spec.population.phase1, spec.icc[variable]
    if not variable.parents or (
        has_normal_effect(variable) and all(map(phase1.fixes, variable.law.args))
    ):
        return icc
    rng = np.random.default_rng(0)
    residual = variable - expect(variable, phase1)
    variance = call("max", covariance(variable, variable, phase1), 0)

    def pilot(dependence: Node) -> tuple[list[float], Units]:
        trial = replace(law, dependence={**law.dependence, variable: dependence})
        sums = np.zeros(3)
        for _ in range(_PILOT_UNITS // law.size + 1):
            units, layout = trial.draw(rng)
            assert layout.psus
            sums += pair_sums(units.each(residual), np.sqrt(units.each(variance)), layout.psus)
        return (sums[1:] / sums[0]).tolist() if sums[0] > 0 else [0.0, 1.0], units

    (_, most), units = pilot(ONE)
    least = pilot(ZERO)[0][0] if law.dependence.keys() & ancestry([variable]) else 0.0
    declared = units.each(icc)
    if not least - _PILOT_ERROR <= declared.min() <= declared.max() < most:
        raise NoAnswerError(
            f"[phase2] {variable.name}.icc: with its declared law, `simulate` can give it only a"
            f" correlation from {least:.2f} to {most:.2f}. Units of one PSU differ too much in"
            " their laws, or it depends on phase-2 variables that need an icc to match."
        )
    return call("max", icc - Number.of(least), 0) / Number.of(most - least)
