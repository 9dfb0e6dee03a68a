"""One question asked at many settings of a study, as a tidy table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import isclose, prod
from typing import Any

import numpy as np

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._bounds.result import Bounds, bounds_of, declared_bounds
from boundcalc._errors import BoundcalcError, InputError, NoAnswerError, suggestion
from boundcalc._input.section import as_number, as_table
from boundcalc._language.graph import Node, Parameter, walk
from boundcalc._output.document import Block, Bullets, Cell, Table
from boundcalc._output.result import Result, jsonable
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.tabulation import box_nodes, with_quadrature_for
from boundcalc._planning.chosen import bounds_under, design_with, held_fixed, pi_at_fraction
from boundcalc._planning.optimize import optimize
from boundcalc._planning.optimum import Optimum, of_estimator, saved_share
from boundcalc._planning.options import Limits, read_limits
from boundcalc._planning.plan import Plan
from boundcalc._planning.sizing.planner import plan
from boundcalc._population.variables import Variable
from boundcalc._progress import note_progress
from boundcalc._specification.design_rates import by_draws
from boundcalc._specification.specification import Specification

MAX_SETTINGS = 10_000  # each is a whole study to solve
Columns = dict[str, Any]  # one value for all targets, or one for each
Changed = Callable[[dict[str, Any]], Specification]


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """What `Study.sweep` gives: a table with one row for each setting and target.

    `verb` is what was asked at each setting. `columns` names the cells of each of the `rows`, and
    `varied` the leading ones, which hold the setting. Where a setting has no answer, its cells are
    None and a note gives the cause.

    >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
    ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
    >>> study.sweep({"fraction": [0.1, 0.5]}).to_frame().sigma_sp.round(6).tolist()
    [40.0, 8.0]
    """

    verb: str
    varied: tuple[str, ...]
    columns: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [Table(self.columns, self.rows, 5, len(self.varied) + 1), Bullets(self.notes)]

    def to_dict(self) -> dict[str, Any]:
        rows = [dict(zip(self.columns, row, strict=True)) for row in self.rows]
        return jsonable(
            {"verb": self.verb, "varied": self.varied, "rows": rows, "notes": self.notes}
        )


def sweep(spec: Specification, changed: Changed, vary: object, verb: str) -> Sweep:
    """The results of `verb` at every combination of the values in `vary`.

    `changed` gives the study at some settings.
    """
    questions = {"bounds": _bounds, "optimize": _optimum, "plan": _plan}
    if verb not in (*questions, "loss"):
        raise InputError(f"verb: '{verb}' is not known. {suggestion(verb, [*questions, 'loss'])}")
    grid = {name: _values(name, values) for name, values in as_table(vary, "vary").items()}
    if not grid or prod(map(len, grid.values())) > MAX_SETTINGS:
        raise InputError(f"vary: name what is to vary, over 1 to {MAX_SETTINGS:,} settings in all.")
    question = questions.get(verb) or _Loss(spec)
    answers: list[tuple[tuple[Any, ...], list[str], Columns]] = []
    notes: list[str] = []
    for number, values in enumerate(product(*grid.values()), 1):
        note_progress(f"setting {number:,} of {prod(map(len, grid.values())):,}")
        settings = dict(zip(grid, values, strict=True))
        place = ", ".join(f"{name} = {value}" for name, value in settings.items())
        try:
            varied_spec = _at(spec, changed, settings, verb)
            answers.append((values, varied_spec.names, question(varied_spec)))
        except NoAnswerError as refusal:
            answers.append((values, spec.names, {}))
            notes.append(f"At {place}: {refusal}")
        except BoundcalcError as refusal:
            raise InputError(f"At {place}: {refusal}") from None
    keys = list(dict.fromkeys(key for *_, columns in answers for key in columns))
    if not keys:
        raise NoAnswerError(f"No setting has an answer. {notes[0]}")
    keys = [k for k in keys if any(c.get(k) is not None for *_, c in answers)]
    if "fraction" in grid and not _is_parameter(spec, "fraction"):
        keys = [k for k in keys if k != "fraction"]
    # A parameter such as cost must not share its heading with a column of results.
    varied = tuple(f"parameters.{name}" if name in ("target", *keys) else name for name in grid)
    rows = [
        (*map(_cell, values), name, *[_cell(columns.get(key), j) for key in keys])
        for values, names, columns in answers
        for j, name in enumerate(names)
    ]
    return Sweep(verb, varied, (*varied, "target", *keys), tuple(rows), tuple(notes))


def _is_parameter(spec: Specification, name: str) -> bool:
    parameters = spec.population.parameters
    return name in parameters.nodes or name in parameters.formulas


def _at(
    spec: Specification, changed: Changed, settings: dict[str, Any], verb: str
) -> Specification:
    """Unless it is a parameter, "fraction" is the sampling fraction, however that was declared."""
    if "fraction" not in settings or _is_parameter(spec, "fraction"):
        return changed(settings)
    rest = {name: value for name, value in settings.items() if name != "fraction"}
    if verb == "optimize":
        unset = dict.fromkeys(["optimize.n", "optimize.draws", "optimize.draw_rate"])
        return changed(rest | unset | {"optimize.fraction": settings["fraction"]})
    if verb != "bounds":
        raise InputError(f"'{verb}' has no sampling fraction to vary.")
    other, fraction = changed(rest), as_number(settings["fraction"], "fraction")
    if other.design.psus:
        raise InputError("this design is declared by its PSUs. Vary design.psus instead.")
    if not 0 < fraction <= 1:
        raise InputError("fraction: it must be above 0 and at most 1.")
    return replace(other, design=design_with(other, pi_at_fraction(other, fraction)))


def _values(name: str, values: object) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: {name} needs a list of values, as in [0.1, 0.2].")
    listed = [v for v, _ in zip(values, range(MAX_SETTINGS + 1), strict=False)]
    if not listed:
        raise InputError(f"vary: the list for {name} is empty.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _cell(value: Any, target: int | None = None) -> Cell:
    if isinstance(value, np.ndarray) and target is not None:
        return value[target].item()
    return value if isinstance(value, int | float | None) else str(value)


def _of_bounds(bounds: Bounds) -> Columns:
    columns = {"value": bounds.values, "fraction": bounds.fraction}
    columns |= {k: np.diag(getattr(bounds, k)) for k in ("sigma_F", "sigma_sp", "sigma_fp")}
    return columns | {"se_sp": bounds.se_sp, "se_fp": bounds.se_fp}


def _bounds(spec: Specification) -> Columns:
    bounds = declared_bounds(spec)
    columns, usual = _of_bounds(bounds), bounds.conventional
    columns["gain_sp"] = saved_share(bounds.sigma_sp, usual.sigma_sp) if usual else None
    columns["gain_fp"] = saved_share(bounds.sigma_fp, usual.sigma_fp) if usual else None
    return columns | {"rel_error": max(bounds.rel_error, usual.rel_error if usual else 0)}


def _optimum(spec: Specification) -> Columns:
    best = optimize(spec)
    columns = _of_bounds(best) | {"saved_fp": best.equal.saved_fp if best.equal else None}
    if best.estimator != "efficient":  # the columns so far are the bounds
        outcome = best.estimators[best.estimator]
        columns[f"{best.estimator}_sigma_fp"] = outcome.variance_fp
        columns[f"{best.estimator}_se_fp"] = outcome.se_fp
    return columns | _of_fieldwork(spec, best) | {"rel_error": best.rel_error}


def _plan(spec: Specification) -> Columns:
    result = plan(spec)
    columns = {key: getattr(result, key) for key in ("n", "n_real", "cost", "se_achieved")}
    needed = {key: outcome.n for key, outcome in result.estimators.items()}
    if result.estimator == "efficient":
        del needed["efficient"]  # it is the column n
    columns |= {f"n_{key}": needed.get(key) for key in reversed(ESTIMATORS)}
    return columns | _of_fieldwork(spec, result) | {"rel_error": result.rel_error}


def _of_fieldwork(spec: Specification, result: Optimum | Plan) -> Columns:
    """The columns that only designs with nonresponse or PSUs have."""
    design = spec.design
    return {
        "n_responding": result.n_responding if "response" in design.written else None,
        "psus": result.psus,
        "take": result.take,
        "deff": result.deff if design.is_clustered else None,
    }


class _Loss:
    """The design that is optimal at the study's own values, judged where others are true."""

    def __init__(self, guess: Specification) -> None:
        self._limits = read_limits(guess)
        if self._limits.phase1_cost:
            raise InputError("[optimize] phase1_cost: a loss needs a fixed phase 1. Remove it.")
        chosen = optimize(guess)
        self._guess, self._design, self._pi = guess, chosen._design, held_fixed(chosen._solution)

    def __call__(self, spec: Specification) -> Columns:
        self._check(spec)
        best, goal = optimize(spec), read_limits(spec).goal
        design = replace(self._design, pi=self._pi, response=spec.design.response)
        design = by_draws(design, self._pi) if design.kind == "pps" else design
        held = bounds_of(
            with_quadrature_for(spec, self._pi), design, bounds_under(spec, self._pi), ()
        )
        variances, best_variances = (of_estimator(each, best.estimator) for each in (held, best))
        if variances is None or best_variances is None:
            raise NoAnswerError(f"the variance of the '{best.estimator}' estimator is not known.")
        fp, least = variances[1].diagonal(), best_variances[1].diagonal()
        return {
            "fraction": held.fraction,
            "sigma_fp": fp,
            "best_sigma_fp": least,
            "loss_fp": np.divide(fp, least, out=np.where(fp > 0, np.inf, 1.0), where=least > 0) - 1,
            "loss_criterion": goal.criterion(variances[0]) / best.criterion - 1,
            "rel_error": best.rel_error + held.rel_error,
        }

    def _check(self, spec: Specification) -> None:
        guess = self._guess
        if _held_tables(spec) != _held_tables(guess):
            raise InputError("a loss holds the design and its budget fixed. Vary only the truth.")
        if not self._pi.variables <= set(spec.population.variables):
            raise InputError(
                "a loss needs phase 1 declared as it was. Vary its parameters instead."
            )
        if key := self._moved_limit(spec):
            raise InputError(
                f"this moves the {key}, so the design that is held and the best one would not have"
                " the same limits. Vary only the truth, or use the verb 'optimize'."
            )
        for node in walk(self._pi, _may_hide_parameters):
            if isinstance(node, Parameter) and self._is_changed(node, spec):
                raise NoAnswerError(
                    f"π* holds {node.name} inside an integral, so it cannot be held fixed. Use a"
                    " stratified design."
                )

    def _is_changed(self, parameter: Parameter, spec: Specification) -> bool:
        before, after = self._guess.population.parameters, spec.population.parameters
        return before.values.get(parameter.name) != after.values.get(parameter.name)

    def _moved_limit(self, spec: Specification) -> str | None:
        limits, phase1 = read_limits(spec), spec.population.phase1.variables
        before, after = _by_unit(self._guess, self._limits), _by_unit(spec, limits)
        for key, node in after.items():
            # Those inside an integral have not become numbers.
            hidden = [p for p in walk(node, lambda n: n not in phase1) if isinstance(p, Parameter)]
            if node is not before[key] or any(self._is_changed(p, spec) for p in hidden):
                return key
        for old, new in zip(self._limits.budgets, limits.budgets, strict=True):
            if not isclose(old.amount / old.units, new.amount / new.units):
                return "budget"
        return None


def _held_tables(spec: Specification) -> list[Any]:
    """What the planner sets. The response is part of the truth, although `[design]` declares it."""
    design = {key: value for key, value in spec.design.written.items() if key != "response"}
    return [design, spec.tables.get("optimize"), spec.tables.get("size")]


def _by_unit(spec: Specification, limits: Limits) -> dict[str, Node]:
    """The cost and the limits on π, at the study's own values."""
    nodes, grid = {"cost": limits.costs[0]} | box_nodes(limits), spec.population.quadrature.grid()
    return {key: with_numbers(node, grid) for key, node in nodes.items()}


def _may_hide_parameters(node: Node) -> bool:
    return not isinstance(node, Variable)
