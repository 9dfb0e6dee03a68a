"""Choosing a design and a sample size."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from boundcalc._study.base import StudyBase

if TYPE_CHECKING:
    from boundcalc._fitting.fit import Fit
    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._planning.sweep import Sweep


class Planning(StudyBase):
    """The methods of `Study` that choose a design and a sample size."""

    def fit(self, variable: str | None = None) -> Fit:
        """The regression behind a variable that is declared with `fit`, as a `Fit`.

        `variable` is its name, which is needed only if several are fitted.

        >>> import pandas as pd
        >>> pilot = pd.DataFrame({"X": [0, 1, 2] * 20, "Y": [0, 2, 4, 2, 4, 6] * 10})
        >>> study = Study(phase1={"X": "Uniform(0, 2)"}, target={"mu": "E[Y]"},
        ...               phase2={"Y": {"fit": "Y ~ X", "pilot": pilot}})
        >>> fit = study.fit()
        >>> [round(estimate, 6) for _, _, estimate, _ in fit.coefficients[:2]]
        [1.0, 2.0]
        """
        return self._fits.named(variable)

    def optimize(self) -> Optimum:
        """The best design of the declared kind, within the limits of `[optimize]`.

        It minimises the weighted sum of the targets' variances, for the `estimator` named there or
        in `[plan]`. With no budget, it has the declared design's sampling fraction. The result is
        an `Optimum`, whose `design` can take the place of the study's.

        >>> study = Study(phase1={"X": "Bernoulli(0.5)"}, phase2={"Y": "Normal(0, 1 + 2*X)"},
        ...               target={"mu": "E[Y]"}, design={"kind": "stratified", "strata": "X"},
        ...               size=1000, optimize={"n": 100})
        >>> study.optimize().design["n"]
        {'0': 25, '1': 75}
        """
        from boundcalc._planning.optimize import optimize

        return optimize(self._spec)

    def plan(self) -> Plan:
        """The sample that has the precision of `[plan]`.

        With `[optimize]` it is the cheapest design of the kind; without, the declared one, scaled.
        The result is a `Plan`. A precision that no sample reaches raises `NoAnswerError`.

        >>> study = Study(phase2={"Y": "Bernoulli(0.3)"}, target={"p": "E[Y]"},
        ...               design={"kind": "srswor", "response": 0.8}, plan={"half_width": 0.05})
        >>> study.plan().n
        404
        """
        from boundcalc._planning.sizing.planner import plan

        return plan(self._spec)

    def sweep(self, vary: Mapping[str, Iterable[Any]], *, verb: str = "bounds") -> Sweep:
        """`verb` at every combination of the values in `vary`, whose names are those of `set`.

        `verb` is "bounds", "optimize", "plan" or "loss". The last holds the design that is optimal
        for this study fixed, and compares it with the best one at each setting. The name
        "fraction" scales the declared design, or for "optimize" sets the budget. The result is a
        `Sweep`, with a row for each setting and target.

        >>> study = Study(phase2={"Y": "Normal(0, 1)"}, target={"mu": "E[Y]"},
        ...               design={"kind": "srswor"}, plan={"se": 0.1})
        >>> study.sweep({"plan.se": [0.1, 0.05]}, verb="plan").to_frame().n.tolist()
        [100, 400]
        """
        from boundcalc._planning.sweep import sweep

        return sweep(self._spec, lambda settings: self.set(settings)._spec, vary, verb)
