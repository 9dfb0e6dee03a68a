"""Estimating the targets from a real sample."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boundcalc._study.sampling import Sampling, read_seed

if TYPE_CHECKING:
    from boundcalc._sampler.estimation.estimates import Estimates


class Estimation(Sampling):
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

        Example:
            estimates = study.estimate("sample.csv")
            row = estimates.recommended["mu"]
            print(row.estimate, row.lower_fp, row.upper_fp)
        """
        from boundcalc._sampler.estimation.options import read_options
        from boundcalc._sampler.estimation.survey import estimate
        from boundcalc._sampler.selection.sample import Sample

        options, folder = read_options(self._spec, learner), Path.cwd()
        if sample is None:
            sample, folder = self._stored_sample(), self._folder
        sample = sample.to_frame() if isinstance(sample, Sample) else sample
        result = estimate(self._spec, options, sample, folder, read_seed(seed))
        inputs = (*result._inputs, *self._inputs())
        return replace(result, _inputs=inputs, _all_rows=bool(all_rows))
