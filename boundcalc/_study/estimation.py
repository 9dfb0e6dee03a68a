"""Estimating the targets from a real sample."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from boundcalc._errors import InputError
from boundcalc._study.sampling import Sampling, read_seed

if TYPE_CHECKING:
    from boundcalc._sampler.estimation.estimates import Estimates


class Estimation(Sampling):
    def estimate(self, sample: Any = None, *, learner: Any = None, seed: int = 0) -> Estimates:
        """Estimates, standard errors and intervals for both centres, from a real sample.

        `sample` is a path or a DataFrame with the sampled units' ids and phase-2 values. `learner`
        is as for `simulate`, or a list of learners. `seed` fixes the folds.
        """
        from boundcalc._sampler.estimation.analysis import estimate
        from boundcalc._sampler.estimation.options import read_options
        from boundcalc._sampler.selection.sample import Sample

        options, folder = read_options(self._spec, learner), Path.cwd()
        if sample is None:
            sample, folder = self._stored_sample(), self._folder
        if sample is None:
            raise InputError("sample: it is missing. Give --sample FILE, or [estimate] sample.")
        sample = sample.to_frame() if isinstance(sample, Sample) else sample
        return estimate(self._spec, options, sample, folder, read_seed(seed))
