"""Setting up a study's simulation, and running it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.conventional import conventional_estimator
from boundcalc._bounds.result import Bounds
from boundcalc._errors import InputError, NoAnswerError, suggestion
from boundcalc._language.graph import Node
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import expect
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable
from boundcalc._sampler import populations
from boundcalc._sampler.estimation.estimators import ConventionalEstimator, FeasibleEstimator, Greg
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import PlugIn, is_conditional
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.simulation.experiment import Experiment, SimulatedEstimator
from boundcalc._sampler.simulation.many_domains import ManyDomainsOracle, oracle_of
from boundcalc._sampler.simulation.oracle import Oracle
from boundcalc._sampler.simulation.psu_effects import has_normal_effect
from boundcalc._sampler.simulation.result import Failure, Simulation
from boundcalc._sampler.simulation.runner import repeat
from boundcalc._sampler.simulation.summary import CENTRES, summarise
from boundcalc._sampler.simulation.superpopulation import keeps_frame, superpopulation_of
from boundcalc._sampler.simulation.verdict import NO_VERDICT_IF_FIXED, judge
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.specification import Specification

DEFAULT_ESTIMATORS = ("oracle", "feasible", "conventional")
ESTIMATORS = (*DEFAULT_ESTIMATORS, "greg")
# By default a population is large enough for large-sample theory, and small enough to be quick.
_USUAL_SIZE, _LARGE_SIZE, _USUAL_SAMPLE = 10_000, 200_000, 500
_DOMAIN_SAMPLE = 10  # with fewer in a domain, rounding to whole units would change its π
_LEAST_SAMPLE = 5  # expected units; fewer say nothing of a large-sample bound
_MOST_NUMBERS = 500_000_000  # 4 GB of results


@dataclass(frozen=True)
class SimulationOptions:
    """The arguments of `Study.simulate`, checked."""

    size: int | None
    reps: int
    seed: int
    estimators: Sequence[str] | None
    fixed: bool
    jobs: int
    scheduler: str | None
    progress: bool


def simulate(bounds: Bounds, options: Options, request: SimulationOptions) -> Simulation:
    """Check `bounds` by Monte Carlo. `options` are those of the estimators."""
    spec, notes = bounds._spec, list[str]()
    size = _population_size(bounds, request, notes)
    oracle = oracle_of(spec, bounds._solution)
    if oracle.linearised:
        notes.append(
            f"For {', '.join(oracle.linearised)}, only a linearised oracle and census value exist:"
            " the true value plus the mean of the influence function. That checks the variance of"
            " this function, but not that an estimator has it."
        )
    estimators = _estimators(bounds, oracle, options, request.estimators, notes)
    if 4 * request.reps * len(estimators) * len(spec.targets) > _MOST_NUMBERS:
        raise InputError("reps: their results would not fit in memory. Run several seeds instead.")
    with np.errstate(all="ignore"):
        experiment = _experiment(bounds, oracle, estimators, size, request, notes)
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
    numbers.flags.writeable = False
    covered = {estimator.name: estimator.covered for estimator in estimators}
    rows = summarise(bounds, covered, numbers, size, ["fp"] if request.fixed else CENTRES)
    confirmed, verdict = NO_VERDICT_IF_FIXED
    if not request.fixed:
        confirmed, verdict = judge(bounds, rows, request.reps, size, oracle.linearised)
    return Simulation(
        bounds=bounds,
        size=size,
        reps=request.reps,
        seed=request.seed,
        fixed=request.fixed,
        rows=tuple(rows),
        confirmed=confirmed,
        verdict=verdict,
        failures=tuple(Failure(rep, *text.split(": ", 1)) for rep, text in failures),
        notes=tuple(notes),
        _estimators=tuple(covered),
        _numbers=numbers,
    )


def _population_size(bounds: Bounds, request: SimulationOptions, notes: list[str]) -> int:
    frame, declared, size = bounds._spec.population.frame, bounds.size, request.size
    if request.fixed and frame:
        if size not in (None, frame.size):
            raise InputError(f"size: a fixed frame has its own, {frame.size:,}. Leave it out.")
        size = frame.size
    if size is None:
        domains = max(len(family.members) for family in bounds._spec.families)
        enough = round(max(_USUAL_SAMPLE, _DOMAIN_SAMPLE * domains) / bounds.fraction)
        size = min(declared, max(_LARGE_SIZE, enough)) if declared else max(_USUAL_SIZE, enough)
    if frame and keeps_frame(bounds._spec, bounds._design):
        size = frame.size * max(1, round(size / frame.size))
    if size > populations.MAX_UNITS:
        raise InputError(
            f"size: {size:,} units are past the limit of {populations.MAX_UNITS:,} in one simulated"
            " population. Give a smaller size, or simulate one part of the frame."
        )
    if size * bounds.fraction < _LEAST_SAMPLE:
        raise NoAnswerError(
            f"size: of {size:,} units only {size * bounds.fraction:.2g} would be sampled, too few"
            " to check a large-sample bound. Give a larger size."
        )
    if declared and size != declared:
        notes.append(f"The populations have {size:,} units, not {declared:,}; π stays the same.")
    return size


def _estimators(
    bounds: Bounds,
    oracle: Oracle | ManyDomainsOracle,
    options: Options,
    asked: Sequence[str] | None,
    notes: list[str],
) -> list[SimulatedEstimator]:
    """Those of the estimators asked for that cover some target."""
    for name in asked or ():
        if name not in ESTIMATORS:
            raise InputError(f"estimators: '{name}' is not known. {suggestion(name, ESTIMATORS)}")
    spec, wanted = bounds._spec, asked or DEFAULT_ESTIMATORS
    every, built = list(range(len(spec.targets))), []
    if "oracle" in wanted:
        built.append(SimulatedEstimator("oracle", every, oracle.estimate))
    if "feasible" in wanted:
        feasible = FeasibleEstimator(spec, options, oracle.grid)
        built.append(SimulatedEstimator("feasible", feasible.covered, feasible.estimate))
    if "conventional" in wanted:
        built.append(_conventional(bounds, oracle, notes))
    if "greg" in wanted:
        plain = [j for j in every if not is_conditional(spec.targets[j].functional)]
        plain = [] if spec.model.restrictions else plain
        plug_in = PlugIn([spec.targets[j].functional for j in plain], spec)
        built.append(SimulatedEstimator("greg", plain, Greg(plug_in, options).estimate))
    for estimator in built:
        if lacking := [spec.names[j] for j in every if j not in estimator.covered]:
            notes.append(f"No {estimator.name} estimator is built in for {', '.join(lacking)}.")
    if not (built := [estimator for estimator in built if estimator.covered]):
        raise NoAnswerError(f"estimators: {notes[-1]} Ask for the oracle.")
    return built


def _conventional(
    bounds: Bounds, oracle: Oracle | ManyDomainsOracle, notes: list[str]
) -> SimulatedEstimator:
    spec, design = bounds._spec, bounds._design
    if (usual := conventional_estimator(spec, design)) is None:
        return SimulatedEstimator("conventional", [], oracle.estimate)
    full = [influence.full for influence in bounds._solution.influences]
    conventional = ConventionalEstimator(spec, usual, full, oracle.grid)
    words = f"Conventional: {usual.name}."
    if names := ", ".join(spec.names[j] for j in conventional.linearised):
        words += f" For {names} it is linearised."
    if spec.model.restrictions:
        words += " Its fp standard error uses the true full-data influence function."
    notes.append(words)
    rescales = design.kind != "poisson"
    return SimulatedEstimator("conventional", range(len(full)), conventional.estimate, rescales)


def _experiment(
    bounds: Bounds,
    oracle: Oracle | ManyDomainsOracle,
    estimators: list[SimulatedEstimator],
    size: int,
    request: SimulationOptions,
    notes: list[str],
) -> Experiment:
    spec, calculator = bounds._spec, Calculator(oracle.grid)
    frame, drawn = spec.population.frame, spec.population.variables
    calculator.prepare(oracle.nodes)
    law = superpopulation_of(spec, bounds._design, calculator, size)
    experiment = Experiment(law, np.array(bounds.values), oracle.census, estimators)
    rng = np.random.default_rng(request.seed)
    if request.fixed:
        units, drawn = _recorded_units(spec, calculator, size, notes)
        fixed = experiment.population_of(units, law.complete(units, drawn, rng))
        experiment = replace(experiment, fixed=fixed)
    elif frame and law.listed:
        experiment = replace(
            experiment,
            estimators=[replace(e, by_row=_by_row(bounds, e, calculator)) for e in estimators],
            row_shares=populations.row_counts(frame) / frame.size,
        )
        copies = f"{size // frame.size:,} copies of " * (size > frame.size)
        notes.append(
            f"Each population is {copies}the whole frame, with its own PSUs and new outcomes. The"
            " sp errors also count the frame's columns as one random draw from a superpopulation."
        )
    elif spec.population.row:
        notes.append("Each population is drawn from the frame's rows with replacement.")
    if normal := [v.name for v in drawn if isinstance(v.law, TwoMoments)]:
        notes.append(f"No family is declared for {', '.join(normal)}, so errors are drawn normal.")
    for variable in filter(law.dependence.__contains__, drawn):
        effect = "normal effect on" if has_normal_effect(variable) else "random distribution of"
        notes.append(
            f"Each PSU has its own {effect} {variable.name}, which gives the declared icc."
        )
    experiment(rng)  # so that every worker starts from the tables that this makes
    return experiment


def _by_row(bounds: Bounds, estimator: SimulatedEstimator, calculator: Calculator) -> Floats:
    """The mean of the estimator's influence function in each row of the frame, by target."""
    spec, population = bounds._spec, bounds._spec.population
    assert population.frame and population.row
    influences: list[Node] = [influence.gradient for influence in bounds._solution.influences]
    usual = estimator.name == "conventional" and conventional_estimator(spec, bounds._design)
    if usual:
        influences = [usual.full_data(j) for j in range(len(influences))]
    units = populations.frame_units(population, calculator, np.arange(population.frame.rows))
    row = conditioning([population.row])
    return units.stacked([expect(influences[j], row) for j in estimator.covered])


def _recorded_units(
    spec: Specification, calculator: Calculator, size: int, notes: list[str]
) -> tuple[Units, list[Variable]]:
    """The one population, with what its frame records, and the variables that it still lacks."""
    population, lacking = spec.population, []
    rows = populations.frame_rows(population) if population.frame else np.arange(size)
    units = populations.frame_units(population, calculator, rows)
    for variable in population.variables:
        if variable.is_frame:
            continue
        if populations.record_from_frame(units, variable, population, rows):
            notes.append(
                f"{variable.name} is read from the frame. The oracle and the bound still take its"
                " declared law to be true."
            )
        else:
            lacking.append(variable)
    if lacking:
        notes.append(f"Drawn once and then held fixed: {', '.join(v.name for v in lacking)}.")
    return units, lacking
