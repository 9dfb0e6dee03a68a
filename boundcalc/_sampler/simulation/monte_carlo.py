"""Setting up a study's simulation, and running it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.conventional import conventional_estimator
from boundcalc._bounds.result import Bounds
from boundcalc._errors import InputError, NoAnswerError, suggestion
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable
from boundcalc._sampler import populations
from boundcalc._sampler.estimation.estimators import Conventional, Feasible, Greg
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import PlugIn, is_conditional
from boundcalc._sampler.simulation.experiment import Entrant, Experiment
from boundcalc._sampler.simulation.oracle import Oracle
from boundcalc._sampler.simulation.result import Simulation, simulation_of
from boundcalc._sampler.simulation.runner import repeat
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.specification import Specification

USUAL = ("oracle", "feasible", "conventional")
ESTIMATORS = (*USUAL, "greg")
_USUAL_SIZE, _LARGE_SIZE, _USUAL_SAMPLE = 10_000, 200_000, 500
_LEAST_SAMPLE = 5
_MOST_NUMBERS = 500_000_000


@dataclass(frozen=True)
class Request:
    size: int | None
    reps: int
    seed: int
    estimators: Sequence[str] | None
    fixed: bool
    jobs: int
    scheduler: str | None
    progress: bool


def simulate(bounds: Bounds, options: Options, request: Request) -> Simulation:
    spec, notes = bounds._spec, list[str]()
    size = _size(bounds, request, notes)
    oracle = Oracle(spec, bounds._solution)
    if oracle.linearised:
        notes.append(
            f"For {', '.join(oracle.linearised)}, only a linearised oracle and census value exist:"
            " the true value plus the mean of the influence function. That checks the variance of"
            " this function, but not that an estimator has it."
        )
    entrants = _entrants(bounds, oracle, options, request.estimators, notes)
    if 4 * request.reps * len(entrants) * len(spec.targets) > _MOST_NUMBERS:
        raise InputError("reps: their results would not fit in memory. Run several seeds instead.")
    experiment = Experiment(
        Calculator(oracle.grid),
        spec.population.variables,
        bounds._design,
        size,
        np.array(bounds.values),
        oracle.census,
        entrants,
    )
    rng, drawn = np.random.default_rng(request.seed), spec.population.variables
    with np.errstate(all="ignore"):
        experiment.calculator.prepare(oracle.nodes)
        if request.fixed:
            units, drawn = _fixed_units(spec, experiment, rng, notes)
            experiment = replace(experiment, fixed=experiment.realised(units, rng))
        experiment(rng)  # so that every worker starts from the tables that this makes
    if normal := [v.name for v in drawn if isinstance(v.law, TwoMoments)]:
        notes.append(f"No family is declared for {', '.join(normal)}, so errors are drawn normal.")
    if spec.population.row and not request.fixed:
        notes.append("Each population is drawn from the frame's rows with replacement.")
    numbers, failures = repeat(
        experiment,
        request.reps,
        request.seed,
        jobs=request.jobs,
        scheduler=request.scheduler,
        progress=request.progress,
    )
    if np.isnan(numbers[..., 0]).all():
        raise NoAnswerError(f"Every repetition failed. The first, for the {failures[0][1]}")
    covered = {entrant.name: entrant.covered for entrant in entrants}
    return simulation_of(
        bounds, covered, numbers, failures, notes, size, request.seed, request.fixed
    )


def _size(bounds: Bounds, request: Request, notes: list[str]) -> int:
    frame, declared, size = bounds._spec.population.frame, bounds.size, request.size
    if request.fixed and frame:
        if size not in (None, frame.size):
            raise InputError(f"size: a fixed frame has its own, {frame.size:,}. Leave it out.")
        size = frame.size
    if size is None:
        enough = round(_USUAL_SAMPLE / bounds.fraction)
        size = min(declared, max(_LARGE_SIZE, enough)) if declared else max(_USUAL_SIZE, enough)
    if size > populations.MAX_UNITS:
        raise InputError(
            f"size: {size:,} units are past the limit of {populations.MAX_UNITS:,} in one simulated"
            " population. Give a smaller size."
        )
    if size * bounds.fraction < _LEAST_SAMPLE:
        raise NoAnswerError(
            f"size: of {size:,} units only {size * bounds.fraction:.2g} would be sampled, too few"
            " to check a large-sample bound. Give a larger size."
        )
    if declared and size != declared:
        notes.append(f"The populations have {size:,} units, not {declared:,}; π stays the same.")
    return size


def _entrants(
    bounds: Bounds, oracle: Oracle, options: Options, asked: Sequence[str] | None, notes: list[str]
) -> list[Entrant]:
    for name in asked or ():
        if name not in ESTIMATORS:
            raise InputError(f"estimators: '{name}' is not known. {suggestion(name, ESTIMATORS)}")
    spec, wanted = bounds._spec, asked or USUAL
    every, found = list(range(len(spec.targets))), []
    if "oracle" in wanted:
        found.append(Entrant("oracle", every, oracle.estimate))
    if "feasible" in wanted:
        feasible = Feasible(spec, options, oracle.grid)
        found.append(Entrant("feasible", feasible.covered, feasible.estimate))
    if "conventional" in wanted:
        found.append(_conventional(bounds, oracle, notes))
    if "greg" in wanted:
        plain = [j for j in every if not is_conditional(spec.targets[j].functional)]
        plain = [] if spec.model.restrictions else plain
        plug_in = PlugIn([spec.targets[j].functional for j in plain], spec)
        found.append(Entrant("greg", plain, Greg(plug_in, options).estimate))
    for entrant in found:
        if lacking := [spec.names[j] for j in every if j not in entrant.covered]:
            notes.append(f"No {entrant.name} estimator is built in for {', '.join(lacking)}.")
    if not (found := [entrant for entrant in found if entrant.covered]):
        raise NoAnswerError(f"estimators: {notes[-1]} Ask for the oracle.")
    return found


def _conventional(bounds: Bounds, oracle: Oracle, notes: list[str]) -> Entrant:
    spec = bounds._spec
    # Where the variance under two stages has no formula, the estimator is that of one stage.
    design = bounds._design
    design = replace(design, kind="cluster", psu_pi=None) if design.is_clustered else design
    if (usual := conventional_estimator(spec, design)) is None:
        return Entrant("conventional", [], oracle.estimate)
    full = [own.full for own in bounds._solution.influences]
    conventional = Conventional(spec, usual, full, oracle.grid)
    words = f"Conventional: {usual.name}."
    if names := ", ".join(spec.names[j] for j in conventional.linearised):
        words += f" For {names} it is linearised."
    if spec.model.restrictions:
        words += " Its fp standard error uses the true full-data influence function."
    notes.append(words)
    return Entrant("conventional", list(range(len(spec.targets))), conventional.estimate)


def _fixed_units(
    spec: Specification, experiment: Experiment, rng: np.random.Generator, notes: list[str]
) -> tuple[Units, list[Variable]]:
    """The frame with the outcomes that it records, and the variables that had to be drawn."""
    population, frame, drawn = spec.population, spec.population.frame, []
    if frame is None:
        units, rows = Units(experiment.calculator, experiment.size), np.empty(0, np.intp)
    else:
        rows = populations.frame_rows(population)
        units = populations.frame_units(population, experiment.calculator, rows)
    for variable in population.variables:
        if variable.is_frame:
            continue
        if populations.record_from_frame(units, variable, population, rows):
            notes.append(
                f"{variable.name} is read from the frame. The oracle and the bound still take its"
                " declared law to be true."
            )
        else:
            populations.draw_variables(units, [variable], rng)
            drawn.append(variable)
    if drawn:
        notes.append(f"Drawn once and then held fixed: {', '.join(v.name for v in drawn)}.")
    return units, drawn
