"""Estimating the targets from a real sample."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boundcalc._bounds.result import Bounds
from boundcalc._specification.specification import Specification
from boundcalc._study.sampling import Sampling, read_seed

if TYPE_CHECKING:
    from boundcalc._sampler.estimation.estimates import Estimates

_AS_PLANNED = "The sample is taken to follow the design that the study plans."


class Estimation(Sampling):
    """The method of `Study` that analyses a real sample."""

    def estimate(
        self, sample: Any = None, *, learner: Any = None, seed: int = 0, all_rows: bool = False
    ) -> Estimates:
        """Estimate each target from a real sample, with standard errors and intervals.

        Args:
            sample: a path, a DataFrame or the result of `draw`, with the selected units' ids and
                phase-2 values, which are blank for nonrespondents. By default `[estimate] sample`,
                or else the rows of the frame that have phase-2 values.
            learner: as for `simulate`, or a list of learners.
            seed: fixes the folds of the cross-fitted estimators.
            all_rows: print every estimator, and not only the recommended one of each target.

        Returns:
            The `Estimates`, whose `rows` always hold every estimator.

        >>> import pandas as pd
        >>> frame = pd.DataFrame({"id": range(100), "x": range(100)})
        >>> study = Study(frame={"file": frame, "id": "id"}, phase2={"Y": "Normal(x, 1)"},
        ...               target={"mu": "E[Y]"}, design={"kind": "srswor", "n": 20})
        >>> sample = study.draw(seed=1).to_frame()
        >>> sample["Y"] = sample["x"] + sample["x"] % 2  # the fieldwork
        >>> row = study.estimate(sample).recommended["mu"]
        >>> round(row.estimate), row.lower_fp < row.estimate < row.upper_fp
        (50, True)
        """
        from boundcalc._sampler.estimation.options import read_options
        from boundcalc._sampler.estimation.reading.probabilities import NoProbabilitiesError
        from boundcalc._sampler.estimation.survey import estimate
        from boundcalc._sampler.selection.sample import Sample

        seed, folder = read_seed(seed), Path.cwd()
        if sample is None:
            sample, folder = self._stored_sample(), self._folder
        sample = sample.to_frame() if isinstance(sample, Sample) else sample
        as_planned = self._leaves_rate_open() and self._leaves_structure_open()
        spec = self._as_planned() if as_planned else self._spec
        try:
            result = estimate(spec, read_options(spec, learner), sample, folder, seed)
        except NoProbabilitiesError:
            if not self._leaves_rate_open():
                raise
            as_planned, spec = True, self._as_planned()
            result = estimate(spec, read_options(spec, learner), sample, folder, seed)
        return replace(
            result,
            notes=(*[_AS_PLANNED] * as_planned, *result.notes),
            _inputs=(*result._inputs, *self._inputs()),
            _all_rows=bool(all_rows),
        )

    def _leaves_structure_open(self) -> bool:
        """Whether the plan chooses more than rates: how PSUs are drawn, or the strata's cuts."""
        design = self._spec.design
        chooses_psus = design.kind == "two_stage" and "first_stage" not in design.written
        return chooses_psus or bool(design.cuts)

    def _as_planned(self) -> Specification:
        """The study under the design that `draw` follows when no rate is declared."""
        chosen = self._chosen_design()
        if isinstance(chosen, Bounds):
            return replace(chosen._spec, design=chosen._design)
        return chosen._spec
