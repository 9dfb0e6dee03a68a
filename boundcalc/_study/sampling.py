"""Simulating and drawing samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from boundcalc._bounds.result import Bounds
from boundcalc._errors import InputError
from boundcalc._input.section import as_whole
from boundcalc._specification.specification import Specification
from boundcalc._study.planning import Planning

if TYPE_CHECKING:
    from boundcalc._sampler.selection.sample import Sample
    from boundcalc._sampler.simulation.result import Simulation


_CHOSEN = "No sampling rate is declared, so the sample follows the design that the study plans."


class Sampling(Planning):
    def simulate(
        self,
        *,
        size: int | None = None,
        reps: int = 1000,
        seed: int | None = None,
        estimators: str | Sequence[str] | None = None,
        learner: Any = None,
        fixed: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> Simulation:
        """Draw `reps` populations of `size` units, sample each, and set errors against the bounds.

        `estimators` are among "oracle", "feasible", "conventional" and "greg"; by default the first
        three. `learner` is "spline", "linear" or a scikit-learn regressor. With `fixed`, every
        sample comes from one population. `jobs` is a number of cores, or -1 for all, and
        `scheduler` the address of a Dask cluster; neither changes the results of a `seed`.
        """
        from boundcalc._sampler.estimation.options import read_options
        from boundcalc._sampler.simulation.monte_carlo import Request, simulate

        if jobs != -1:
            jobs = as_whole(jobs, "jobs")
        if scheduler is not None and jobs != 1:
            raise InputError("jobs: with a scheduler, the cluster sets the workers. Leave it out.")
        if estimators is not None:
            several = isinstance(estimators, list | tuple)
            estimators = [str(name) for name in (estimators if several else [estimators])]
        request = Request(
            size=None if size is None else as_whole(size, "size", 2),
            reps=as_whole(reps, "reps", 2),
            seed=read_seed(seed),
            estimators=estimators,
            fixed=bool(fixed),
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
        options = read_options(self._spec, learner)
        return simulate(self.bounds(), options, request)

    def draw(self, *, seed: int | None = None) -> Sample:
        """Select a sample from the frame under the declared design.

        With no sampling rate there, the design is that of `plan`, or else of `optimize`.
        """
        from boundcalc._sampler.selection.draw import draw

        seed, spec = read_seed(seed), self._spec
        notes: tuple[str, ...] = ()
        if spec.design.pi is None and (spec.tables.get("plan") or spec.tables.get("optimize")):
            spec, notes = self._with_chosen_design(), (_CHOSEN,)
        sample = draw(spec, seed, tuple(self._inputs()))
        return replace(sample, notes=(*notes, *sample.notes))

    def _with_chosen_design(self) -> Specification:
        chosen = self.plan() if self._spec.tables.get("plan") else self.optimize()
        if design := chosen.design:
            return self.replace(design=design)._spec
        bounds = chosen if isinstance(chosen, Bounds) else chosen._bounds  # its π has no formula
        return replace(self._spec, design=bounds._design)


def read_seed(seed: object) -> int:
    """A seed that is left out is chosen at random, and the result records it."""
    if seed is None:
        from secrets import randbelow

        return randbelow(2**31)
    return as_whole(seed, "seed", 0)
