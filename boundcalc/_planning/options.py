"""The `[optimize]` table: the budgets, the limits on π, and what is minimised."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import Section, as_table
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, Node, Number, call
from boundcalc._language.syntax import canonical
from boundcalc._planning.convex.problem import Goal
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.expectation import expect
from boundcalc._population.law import Requirement, positive
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import psu_units
from boundcalc._specification.design_reader import probability_check
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_BUDGETS = {"cost": ("budget_per_unit", "budget"), "units": ("fraction", "n")}
_DRAWS = ("draw_rate", "draws")
BUDGET_KEYS = ("fraction", "n", *_DRAWS, "budget", "budget_per_unit")
PSU_KEYS = ("psu_cost", "min_psus", "take")
OPTIMIZE_KEYS = (
    *(*BUDGET_KEYS, "cost", "phase1_cost", *PSU_KEYS),
    *("floor", "ceiling", "min_n", "max_n", "weights", "criterion", "estimator", "gap"),
)
MEASURES = ("se", "half_width", "cv", "effect")
PLAN_KEYS = (*MEASURES, "level", "power", "sides", "centre", "center", "estimator")
GAP = 1e-8  # the relative gap that is aimed at where it is cheap to reach
_BELOW_ONE = 1 - 1e-12  # no number of draws makes a unit certain
_ROUNDING = 1e-12  # relative; a budget this little above the whole population is a census
_BUDGET_ACCURACY = 1e-11  # of the declared design's cost, well within GAP


@dataclass(frozen=True)
class Budget:
    """A limit of `amount` on E[cost·π] × `units`. With no `cost`, it counts draws instead."""

    key: str
    cost: Node | None
    amount: float = math.inf
    units: float = 1.0

    def use(self, pi: Node) -> Node:
        return -call("log1p", -pi) if self.cost is None else self.cost * pi


@dataclass(frozen=True)
class Limits:
    """The `[optimize]` table, bound to the study's graph.

    The first budget is the outlay that a plan minimises. Without `weights`, the criterion is D.
    """

    budgets: tuple[Budget, ...]
    floor: Node | None
    ceiling: Node
    min_n: Node | None
    max_n: Node | None
    weights: Array | None
    size: float | None
    phase1_cost: float | None = None
    total: float | None = None  # the budget for both phases
    gap: float = GAP  # at which a search may stop
    precision: Array | None = None  # limits on the diagonal of Σ_sp
    estimator: str = "efficient"  # whose variance counts

    @property
    def goal(self) -> Goal:
        amounts = np.array([budget.amount / budget.units for budget in self.budgets])
        if self.precision is not None:
            return Goal(np.full(amounts.size, math.inf), limits=self.precision)
        return Goal(amounts, self.weights, phase1_cost=self.phase1_cost)

    @property
    def costs(self) -> list[Node]:
        return [budget.cost or ONE for budget in self.budgets]


def read_limits(spec: Specification, *, budgeted: bool = True) -> Limits:
    """The budgets, the limits on π and the criterion that `[optimize]` gives.

    With `budgeted` off the budgets are left out, as a plan finds its own.
    """
    section = Section("optimize", spec.tables.get("optimize"), OPTIMIZE_KEYS)
    for key in PSU_KEYS:
        if key in section and not spec.design.is_clustered:
            raise section.error(key, f"kind '{spec.design.kind}' has no PSUs. Use 'two_stage'.")
    phase1_cost = amount(spec, section, "phase1_cost") if "phase1_cost" in section else None
    size = None if phase1_cost else spec.size
    for key in ("n", "draws", "min_n", "max_n") if phase1_cost else ():
        if key in section:
            raise section.error(key, "with phase1_cost the size is still open. Limit π instead.")
    floor, ceiling, min_n, max_n = (
        _box(spec, section, key) for key in ("floor", "ceiling", "min_n", "max_n")
    )
    budgets = _budgets(spec, section, budgeted)
    total = amount(spec, section, "budget") if phase1_cost and "budget" in section else None
    if budgeted and not phase1_cost and all(math.isinf(b.amount) for b in budgets):
        budgets = _as_declared(spec, budgets[0] if "cost" in section else Budget("fraction", ONE))
    elif budgeted and spec.size is None and (min_n or max_n):
        raise _needs_size(section, "min_n" if min_n else "max_n", "floor and ceiling")
    weights, gap = _weights(spec, section), _gap(spec, section)
    if spec.design.is_clustered and not phase1_cost and weights is not None:
        ceiling = ceiling or ONE  # planning in whole PSUs finds what the take allows
    else:
        ceiling = class_ceiling(spec, ceiling)
    limits = Limits(budgets, floor, ceiling, min_n, max_n, weights, size, phase1_cost, total, gap)
    return replace(limits, estimator=read_estimator(spec))


def read_estimator(spec: Specification) -> str:
    """Whose variance is minimised or limited. Given in either table, it holds for both."""
    tables = {"optimize": OPTIMIZE_KEYS, "plan": PLAN_KEYS}
    sections = [Section(name, spec.tables.get(name), keys) for name, keys in tables.items()]
    named = [s.choice("estimator", ESTIMATORS, "") for s in sections if "estimator" in s]
    if len(set(named)) > 1:
        raise InputError(
            f"[plan] estimator: it is '{named[1]}', but [optimize] has '{named[0]}'. Give it in one"
            " of the two, and it holds for both."
        )
    return named[0] if named else ESTIMATORS[0]


def is_priced(spec: Specification) -> bool:
    """Whether the study declares any cost."""
    asked = spec.tables.get("optimize") or {}
    return any(key in asked for key in ("cost", "phase1_cost", "psu_cost"))


def chosen_by_stratum(design: Design) -> bool:
    """Whether a design of this class is one sample size for each stratum, and not a π a unit."""
    return design.constant_in_strata or (bool(design.strata) and not design.is_clustered)


def number(spec: Specification, value: object, label: str) -> float:
    """A number, which may be written in the study's parameters."""
    if isinstance(value, float) and math.isfinite(value):
        return value
    node = spec.bind(value, label)
    if node.variables:
        raise InputError(f"{label}: it must be one number, the same for every unit.")
    spec.validator.check_defined(label, node)
    return spec.population.quadrature.number(node)


def amount(spec: Specification, section: Section, key: str) -> float:
    """A key's number, which must be above 0."""
    value = number(spec, section.get(key), section.label(key))
    if not value > 0:
        raise section.error(key, f"it must be above 0, and it is {value:g}.")
    return value


def by_target(spec: Specification, section: Section, key: str) -> Array:
    """One number for all targets, or a table by target, with NaN for those that it leaves out."""
    return entries_by_target(spec, section, key)[0]


def entries_by_target(spec: Specification, section: Section, key: str) -> tuple[Array, Array]:
    """Each target's number, and how closely it was named: 2 by itself, 1 by its family, 0 as one
    of all targets, and −1 not at all. The closer entry wins."""
    value, label, names = section.get(key), section.label(key), spec.names
    if not isinstance(value, dict):
        return np.full(len(names), number(spec, value, label)), np.zeros(len(names))
    if not value:
        raise section.error(key, "the table is empty. Give a number for at least one target.")
    position = {name: j for j, name in enumerate(names)}
    families: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        families.setdefault(name.partition("[")[0], []).append(j)
    numbers, closeness = np.full(len(names), np.nan), np.full(len(names), -1.0)
    for written, item in as_table(value, label).items():
        name = written if written in position else canonical(written)
        if name not in position and name not in families:
            known = dict.fromkeys([*families, *names])
            raise section.error(key, f"'{written}' is not a target. {suggestion(written, known)}")
        members, rank = ([position[name]], 2) if name in position else (families[name], 1)
        members = [j for j in members if closeness[j] < rank]
        numbers[members], closeness[members] = number(spec, item, f"{label}.{written}"), rank
    return numbers, closeness


def _gap(spec: Specification, section: Section) -> float:
    gap = amount(spec, section, "gap") if "gap" in section else GAP
    if not 1e-10 <= gap <= 0.1:
        raise section.error("gap", f"it must lie between 1e-10 and 0.1, and it is {gap:g}.")
    return gap


def phase1_option(spec: Specification, section: Section, key: str) -> Node:
    """A key's expression, which may use only what is known before sampling."""
    node = spec.bind(section.get(key), section.label(key))
    if not spec.population.phase1.fixes(node):
        raise section.error(
            key, "it depends on what phase 1 does not show. Write it in phase-1 variables."
        )
    spec.validator.check_defined(section.label(key), node)
    return node


def _box(spec: Specification, section: Section, key: str) -> Node | None:
    if key not in section:
        return None
    node, label, design = phase1_option(spec, section, key), section.label(key), spec.design
    by_stratum = chosen_by_stratum(design) or design.is_clustered
    if key.endswith("_n") and not by_stratum:
        raise section.error(key, f"kind '{design.kind}' has no strata. Use floor and ceiling.")
    if by_stratum and not is_discrete(node):
        raise section.error(key, "this kind has one π a stratum, so it must not vary within one.")
    too_few = Requirement(less(node, 1), node, "it must be at least 1")
    check = (label, too_few) if key.endswith("_n") else probability_check(label, node, "it")
    spec.validator.check([check])
    return node


def class_ceiling(spec: Specification, ceiling: Node | None) -> Node:
    """The highest π that both the user's `ceiling` and the kind of design allow."""
    design, most = spec.design, None
    if design.kind == "pps":
        most = Number.of(_BELOW_ONE)
    elif design.kind == "two_stage":
        if design.take is None or design.psu_pi:
            raise InputError(
                "[design] psu_pi: a two-stage design is planned as self-weighted. Give take, and"
                " leave out psu_pi and unit_pi."
            )
        largest = psu_units(design, spec.population)
        return call("min", ceiling or ONE, design.take / largest)
    return call("min", ceiling, most) if ceiling and most else ceiling or most or ONE


def _needs_size(section: Section, key: str, instead: str) -> InputError:
    return section.error(key, f"it needs the population size. Set size, or use {instead}.")


def _budgets(spec: Specification, section: Section, budgeted: bool) -> tuple[Budget, ...]:
    def limited(cost: Node | None, rate: str, total: str) -> Budget:
        key = section.at_most_one(rate, total)
        if key is None or not budgeted or (key == "budget" and "phase1_cost" in section):
            return Budget(rate, cost)
        if key == total and spec.size is None:
            raise _needs_size(section, key, rate)
        return Budget(key, cost, amount(spec, section, key), (key == total and spec.size) or 1)

    priced = "cost" in section or "phase1_cost" in section
    if (key := section.at_most_one(*_BUDGETS["cost"])) and not priced:
        raise section.error(key, 'it needs the cost of one unit, as in cost = "25".')
    if (key := section.at_most_one(*_DRAWS)) and spec.design.kind != "pps":
        raise section.error(key, "only kind 'pps' has draws. Use fraction or n.")
    cost = phase1_option(spec, section, "cost") if "cost" in section else ONE
    spec.validator.check([(section.label("cost"), positive(cost, "a cost"))])
    units = limited(ONE, *_BUDGETS["units"])
    if math.isfinite(units.amount) and units.amount > units.units * (1 + _ROUNDING):
        raise section.error(units.key, f"it is {units.amount:g}, more than the whole population.")
    budgets = [limited(cost, *_BUDGETS["cost"])] if priced else []
    budgets += [limited(None, *_DRAWS)] if spec.design.kind == "pps" else []
    first, *others = [*budgets, units]
    return first, *[budget for budget in others if math.isfinite(budget.amount)]


def _as_declared(spec: Specification, budget: Budget) -> tuple[Budget, ...]:
    """With no budget given, what the declared design uses."""
    if spec.design.pi is None:
        raise InputError(
            "[optimize]: a budget is missing. Give fraction, n, or cost with budget; or give"
            " [design] a sampling rate to be matched."
        )
    used = spec.population.quadrature.number(expect(budget.use(spec.design.pi)), _BUDGET_ACCURACY)
    if spec.size is None:
        return (replace(budget, amount=used),)
    key = "n" if budget.key == "fraction" else "budget"
    return (Budget(key, budget.cost, used * spec.size, spec.size),)


def _weights(spec: Specification, section: Section) -> Array | None:
    if section.choice("criterion", ("A", "D"), "A") == "D":
        section.at_most_one("criterion", "weights")
        return None
    if "weights" not in section:
        return np.ones(len(spec.targets))
    weights = np.nan_to_num(by_target(spec, section, "weights"))
    if (weights < 0).any() or not weights.any():
        raise section.error("weights", "none may be negative, and one must be above 0.")
    return weights
