"""The result of `run`: the plan, the optimal design, the bounds and a Monte Carlo check."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import bounds_table
from boundcalc._errors import BoundcalcError, InputError
from boundcalc._input.section import as_whole
from boundcalc._output.document import Block, Heading, Table
from boundcalc._output.result import FrozenMapping, Result
from boundcalc._study.base import StudyBase
from boundcalc._study.sampling import Sampling

if TYPE_CHECKING:
    import pandas as pd

    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._sampler.simulation.result import Simulation
    from boundcalc._study.chapters import Chapter

T = TypeVar("T")
S = TypeVar("S", bound=StudyBase)
_NEEDS_SIZE = "It needs the size of the population, which the plan takes as very large."


@dataclass(frozen=True, repr=False, eq=False)
class Overview(Result):
    """What `Study.run()` and `Study.report()` find.

    It prints the answer first: the plan if the study has a `[plan]`, else the optimal design if it
    has an `[optimize]`, and else the precision of the declared design.

    Attributes:
        bounds: under the declared design or, if that has no sampling rate, the one that was chosen.
        optimum, plan, simulation: the results of `optimize`, `plan` and `simulate`.
        skipped: the cause, by name, for each part that could not be computed and so is None.
        notes: those of all the parts, each once.

    Example:
        overview = study.run(reps=400)
        print(overview.bounds.se_fp, overview.simulation.confirmed)
    """

    bounds: Bounds | None
    optimum: Optimum | None
    plan: Plan | None
    simulation: Simulation | None
    skipped: Mapping[str, str]
    _study: Sampling

    @property
    def notes(self) -> tuple[str, ...]:
        parts = (self.bounds, self.optimum, self.plan, self.simulation)
        return tuple(dict.fromkeys(note for part in parts if part for note in part.notes))

    @property
    def _chosen(self) -> Plan | Optimum | None:
        """The design that the study asks for; None if it only declares one."""
        spec = self._study._spec
        asks_for_optimum = spec.design.pi is None or spec.tables.get("optimize")
        return self.plan or (self.optimum if asks_for_optimum else None)

    @cached_property
    def _chapters(self) -> dict[str, Chapter]:
        from boundcalc._study.chapters import chapters_of

        return chapters_of(
            self._study._spec,
            self._chosen,
            self.bounds,
            self.optimum,
            self.simulation,
            self.skipped,
        )

    def _blocks(self) -> list[Block]:
        answer, *others = self._chapters.values()
        blocks: list[Block] = [Heading(self._study._spec.title or answer.heading), *answer.blocks]
        for chapter in others:
            blocks += [Heading(chapter.heading), *chapter.blocks]
        return blocks

    def _main_table(self) -> Table | None:
        return bounds_table(self.bounds) if self.bounds else None

    def to_frame(self) -> pd.DataFrame:
        """The bounds by target or, if there are none, the plan's table."""
        return self.plan.to_frame() if self.plan and not self.bounds else super().to_frame()

    def to_dict(self) -> dict[str, Any]:
        main = self.bounds or self.plan
        assert main
        common = Bounds.to_dict(main) if isinstance(main, Bounds) else main.to_dict()
        parts = {"optimum": self.optimum, "plan": self.plan, "simulation": self.simulation}
        results = {name: part and part.to_dict() for name, part in parts.items()}
        return common | results | {"skipped": dict(self.skipped), "notes": list(self.notes)}


def overview(study: Sampling, reps: int, seed: int, progress: bool) -> Overview:
    """Every part that applies to the study. `reps` and `seed` are for the Monte Carlo check."""
    reps, seed = as_whole(reps, "reps", 0), as_whole(seed, "seed", 0)
    design, asked = study._spec.design, study._spec.tables
    has_rate = design.pi is not None
    skipped: dict[str, str] = {}

    def attempt(part: str, compute: Callable[[], T], strict: bool) -> T | None:
        """A mistake in a table that the user wrote is an error, and no reason to skip."""
        try:
            return compute()
        except BoundcalcError as error:
            if strict and isinstance(error, InputError):
                raise
            skipped[part] = str(error)
            return None

    bounds = study.bounds() if has_rate else None
    plan = optimum = simulation = None
    if asked.get("plan"):
        plan = attempt("plan", study.plan, True) if has_rate else study.plan()
    if has_rate and (design.is_declared or asked.get("optimize")):
        optimum = attempt("optimum", study.optimize, bool(asked.get("optimize")) and not plan)
    elif not (has_rate or plan):
        optimum = study.optimize()
    if chosen := None if has_rate else optimum or plan:
        bounds = optimum or (plan.bounds if plan else None)
    if not bounds:
        skipped["bounds"] = skipped["simulation"] = _NEEDS_SIZE
    elif reps:

        def check() -> Simulation:
            sampled = with_design(study, chosen) if chosen else study
            estimators = ["oracle"]
            if chosen and chosen.estimator != "efficient":
                estimators.append(chosen.estimator)
            return sampled.simulate(reps=reps, seed=seed, estimators=estimators, progress=progress)

        simulation = attempt("simulation", check, False)
    return Overview(bounds, optimum, plan, simulation, FrozenMapping(skipped), study)


def with_design(study: S, chosen: Plan | Optimum) -> S:
    """The study with the design that was chosen for it, if a `[design]` table can declare that."""
    if not (design := chosen.design):
        return study
    # With a cost for phase 1, the population's size was chosen too.
    return study.replace(design=design, size=chosen.size and int(chosen.size))
