"""Simulating and drawing samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from boundcalc._bounds.result import Bounds
from boundcalc._errors import InputError
from boundcalc._input.section import as_whole
from boundcalc._study.planning import Planning

if TYPE_CHECKING:
    from boundcalc._sampler.selection.sample import Sample
    from boundcalc._sampler.simulation.result import Simulation


_CHOSEN = "No sampling rate is declared, so the sample follows the design that the study plans."


class Sampling(Planning):
    """The methods of `Study` that simulate and draw samples."""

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
        """Check the bounds by Monte Carlo: draw populations, sample each, and estimate.

        If no sampling rate is declared, the design is that of `plan`, or else of `optimize`.

        Args:
            size: the units in each population. By default the study's, up to 200,000.
            reps: the number of populations.
            seed: the same seed gives the same results. By default it is random, and recorded.
            estimators: any of "oracle", "feasible", "conventional" and "greg"; by default the
                first three.
            learner: how the feasible estimator fits conditional means: "spline", "linear" or a
                scikit-learn regressor.
            fixed: take every sample from one population.
            jobs: the number of cores to use, or -1 for all.
            scheduler: the address of a Dask cluster to use instead.
            progress: show a progress bar.

        Returns:
            A `Simulation`, with its `verdict` and a row for each target, estimator and centre.

        >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
        ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
        >>> result = study.simulate(reps=100, seed=1, estimators="oracle")
        >>> result.confirmed, result.errors("mu", "oracle", "fp").shape
        (True, (100,))
        """
        from boundcalc._sampler.estimation.options import read_options
        from boundcalc._sampler.simulation.monte_carlo import SimulationOptions, simulate

        if jobs != -1:
            jobs = as_whole(jobs, "jobs")
        if scheduler is not None and jobs != 1:
            raise InputError("jobs: with a scheduler, the cluster sets the workers. Leave it out.")
        if estimators is not None:
            several = isinstance(estimators, list | tuple)
            estimators = [str(name) for name in (estimators if several else [estimators])]
        request = SimulationOptions(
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
        if not self._leaves_rate_open():
            return simulate(self.bounds(), options, request)
        chosen = self._chosen_design(request.size)
        bounds = chosen if isinstance(chosen, Bounds) else chosen.bounds()
        result = simulate(bounds, options, request)
        return replace(result, notes=(_CHOSEN, *result.notes))

    def draw(self, *, seed: int | None = None) -> Sample:
        """Select a sample from the frame under the declared design.

        If no sampling rate is declared, the design is that of `plan`, or else of `optimize`.

        Args:
            seed: the same seed gives the same sample. By default it is random, and recorded.

        Returns:
            A `Sample`, with one row for each selected unit and its inclusion probability.

        >>> import pandas as pd
        >>> frame = pd.DataFrame({"id": range(100), "x": range(100)})
        >>> study = Study(frame={"file": frame, "id": "id"}, phase2={"Y": "Normal(x, 1)"},
        ...               target={"mu": "E[Y]"}, design={"kind": "srswor", "n": 20})
        >>> sample = study.draw(seed=1)
        >>> sample.n, sample.size
        (20, 100)
        """
        from boundcalc._sampler.selection.draw import draw

        seed, inputs = read_seed(seed), tuple(self._inputs())
        if not self._spec.design.is_declared:
            raise InputError(
                '[design] is missing. `draw` needs one, such as kind = "srswor", n = 100.'
            )
        if not (self._source and self._leaves_rate_open()):
            return draw(self._spec, seed, inputs)
        chosen = self._chosen_design()
        spec = chosen._spec
        if isinstance(chosen, Bounds):
            spec = replace(spec, design=chosen._design)
        sample = draw(spec, seed, inputs)
        return replace(sample, notes=(_CHOSEN, *sample.notes))

    def _leaves_rate_open(self) -> bool:
        spec = self._spec
        return spec.design.pi is None and bool(
            spec.tables.get("plan") or spec.tables.get("optimize")
        )

    def _chosen_design(self, size: int | None = None) -> Self | Bounds:
        """The study with the design that it plans; if no table can say that design, its bounds.

        `size` is for a plan that would otherwise take the population as infinite.
        """
        chosen = self.plan() if self._spec.tables.get("plan") else self.optimize()
        if not (isinstance(chosen, Bounds) or chosen.size):
            if size is None:
                raise InputError(
                    "size: it is missing, so the plan takes the population as infinite, and that"
                    " cannot be simulated. Give a size."
                )
            return self.replace(size=size)._chosen_design()
        if not (design := chosen.design):
            return chosen if isinstance(chosen, Bounds) else chosen._bounds
        # A plan may find the size of phase 1 as well.
        return self.replace(design=design, size=chosen.size and int(chosen.size))


def read_seed(seed: object) -> int:
    """A seed that is left out is chosen at random, and the result records it."""
    if seed is None:
        from secrets import randbelow

        return randbelow(2**31)
    return as_whole(seed, "seed", 0)
