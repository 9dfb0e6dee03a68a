"""Cross-fitted regressions: each unit is predicted by a fit that left its fold out."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from boundcalc._errors import InputError, NoAnswerError, suggestion
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.groups import Floats, Groups, Indices

BUILT_IN = ("spline", "linear")
_PENALTIES = np.logspace(-3, 6, 19)  # from almost none to almost a linear fit
_VARIANCE_RANGE = (0.02, 50.0)  # times the training mean square, as Chiba and Morikawa clip it
_NEWTON_DECREMENT = 1e-4  # in log likelihood; a step that promises less changes no prediction
_LEAST_SQUARE = 1e-8  # of the mean square; it keeps the logarithm of a squared residual finite
_RIDGE = 1e-11  # settles collinear terms, and levels that a training set lacks


class Regressor(Protocol):
    """Anything that follows scikit-learn's convention."""

    def fit(self, X: Any, y: Any) -> Any: ...

    def predict(self, X: Any) -> Any: ...


Learner = str | Regressor


class LearnerError(NoAnswerError):
    """A regressor that the user passed has failed."""


def check_learner(learner: object, label: str) -> None:
    if isinstance(learner, str):
        if learner not in BUILT_IN:
            raise InputError(f"{label}: '{learner}' is not known. {suggestion(learner, BUILT_IN)}")
    elif isinstance(learner, type) or not all(hasattr(learner, m) for m in ("fit", "predict")):
        raise InputError(
            f"{label}: expected 'spline', 'linear', or an object with fit and predict, such as "
            "RandomForestRegressor()."
        )


@dataclass(frozen=True)
class Folds:
    """Each unit's fold. The units `in_small_strata` are grouped by stratum in `small_strata`."""

    of_unit: Indices
    count: int
    in_small_strata: Indices | None = None
    small_strata: Groups | None = None


class CrossFit:
    """A learner set up on one sample, ready for any number of outcomes.

    In a stratum with few sampled units, whether a fold holds any of them decides what the other
    folds know of the stratum's level, and that would bias the estimate. So there each fold's
    predictions are centred on one common level, and only their differences are used.
    """

    def __init__(
        self,
        learner: Learner,
        covariates: Covariates,
        units: Indices,
        folds: Folds,
        rng: np.random.Generator,
    ) -> None:
        self._learner, self._folds, self._rng = learner, folds, rng
        # The terms have one column for each set of units that are alike.
        alike = covariates.alike
        distinct = slice(None) if alike is None else alike.first
        self._column = np.arange(covariates.size) if alike is None else alike.codes
        if isinstance(learner, str) and learner == "spline":
            self._terms, self._linear = covariates.flexible(len(units), distinct)
        else:
            self._terms = covariates.linear(distinct)
            self._linear = len(self._terms)
        self._seen = self._terms.take(self._column[units], axis=1)
        self.training = folds.of_unit[units] != np.arange(folds.count)[:, None]
        fewest = int(self.training.sum(axis=1).min())
        if fewest <= (self._linear if isinstance(learner, str) else 1):
            raise NoAnswerError(
                f"one fold leaves {fewest} sampled units to fit {self._linear} terms. Use fewer"
                " covariates or more folds in [estimate]."
            )

    def mean(self, y: Floats, weights: Floats) -> Floats:
        """E[y | X] for every unit of the population, from `y` on the sampled ones."""
        weights = weights / weights.mean()
        if isinstance(self._learner, str):
            by_fold = self._built_in(y, weights)
        else:
            by_fold = self._external([y] * self._folds.count, weights)
        predictions = self._held_out(by_fold)
        units, strata = self._folds.in_small_strata, self._folds.small_strata
        if units is not None and strata is not None:
            columns = self._column[units]
            means = np.array([strata.totals(fit[columns]) for fit in by_fold]) / strata.sizes
            level = np.average(y, weights=weights)
            predictions[units] += level - means[self._folds.of_unit[units], strata.codes]
        return predictions

    def _built_in(self, y: Floats, weights: Floats) -> Floats:
        """By fold and unit, the predictions of the weighted ridge regression without that fold."""
        centre = y.mean()
        stacked = np.vstack([self._seen, y - centre]) * np.sqrt(weights)
        parts = [stacked.take(np.flatnonzero(~rows), axis=1) for rows in self.training]
        held_out = np.array([part @ part.T for part in parts])
        coefficients, _ = self._ridge(held_out.sum(axis=0) - held_out)
        return centre + coefficients @ self._terms

    def variance(self, squares: Floats) -> Floats:
        """Var(Y | X) for every unit. `squares[k]` are squared residuals of a fit without fold k."""
        scales = (squares * self.training).sum(axis=1) / self.training.sum(axis=1)
        if not (scales > 0).all():
            return np.ones(len(self._column))  # an exact fit: any weights give the same one
        relative = np.maximum(squares / scales[:, None], _LEAST_SQUARE)
        if isinstance(self._learner, str):
            fits = [
                self._log_link(y, rows) for y, rows in zip(relative, self.training, strict=True)
            ]
            shape = np.exp(np.clip(self._held_out(np.array(fits) @ self._terms), -30, 30))
        else:
            shape = self._held_out(self._external(list(relative), None))
        return np.clip(shape, *_VARIANCE_RANGE) * scales[self._folds.of_unit]

    def _held_out(self, predictions: Floats) -> Floats:
        """For each unit, the prediction of the fit that left its fold out."""
        return predictions.ravel()[self._folds.of_unit * predictions.shape[1] + self._column]

    def _ridge(self, moments: Floats, rows: Floats | None = None) -> tuple[Floats, Floats]:
        """Coefficients and penalties from cross-products of (terms, y), one matrix for each fit.

        Linear terms go free. The penalty on the others minimises generalised cross-validation.
        """
        k = self._linear
        rows = self.training.sum(axis=1) if rows is None else rows
        gram = moments[:, :k, :k] + np.diag([0.0] + [_RIDGE] * (k - 1)) * moments[:, :1, :1]
        on_linear = np.linalg.solve(gram, moments[:, :k, k:])
        if k == len(self._terms):
            return np.asarray(on_linear[:, :, 0], float), np.zeros(len(moments))
        rest = moments[:, k:, k:] - moments[:, k:, :k] @ on_linear
        values, vectors = np.linalg.eigh(rest[:, :-1, :-1])
        values = np.maximum(values, 0)[:, None, :]
        loadings = rest[:, -1:, :-1] @ vectors
        inverse = 1 / (values + _PENALTIES[:, None])
        squares = rest[:, -1, -1:] - (loadings**2 * inverse * (2 - values * inverse)).sum(axis=2)
        # Counting degrees of freedom 1.4 times checks the criterion's known tendency to overfit.
        spare = rows[:, None] - k - 1.4 * (values * inverse).sum(axis=2)
        score = np.where(spare > 0, squares / np.maximum(spare, 1e-9) ** 2, np.inf)
        best = len(_PENALTIES) - 1 - score[:, ::-1].argmin(axis=1)
        curved = vectors @ (loadings[:, 0] * inverse[np.arange(len(best)), best])[:, :, None]
        linear = on_linear[:, :, -1:] - on_linear[:, :, :-1] @ curved
        return np.hstack([linear[:, :, 0], curved[:, :, 0]]), _PENALTIES[best]

    def _log_link(self, squares: Floats, rows: np.ndarray) -> Floats:
        """Gamma regression with a log link, by Newton's method with step halving."""
        terms, y = self._seen[:, rows], squares[rows]
        stacked = np.vstack([terms, np.log(y + 0.02)])
        start, chosen = self._ridge((stacked @ stacked.T)[None], np.array([len(y)], float))
        penalty = np.where(np.arange(len(terms)) < self._linear, 1e-9 * len(y), chosen[0])
        beta = start[0]
        beta[0] += np.log(np.mean(y * np.exp(-beta @ terms)))

        def loss(beta: Floats) -> tuple[float, Floats]:
            eta = beta @ terms
            ratio = y * np.exp(np.minimum(-eta, 300))
            return float(ratio.sum() + eta.sum() + penalty @ beta**2 / 2), ratio

        value, ratio = loss(beta)
        for _ in range(100):
            slope = terms @ (ratio - 1) - penalty * beta
            step = np.linalg.solve((terms * ratio) @ terms.T + np.diag(penalty), slope)
            if slope @ step < _NEWTON_DECREMENT:
                return beta + step
            while (trial := loss(beta + step))[0] > value:
                step /= 2
            beta, (value, ratio) = beta + step, trial
        raise NoAnswerError(
            "the fit of the conditional variance did not converge. Use fewer covariates."
        )

    def _external(self, outcomes: list[Floats], weights: Floats | None) -> Floats:
        """By fold and unit, the predictions that are needed of a scikit-learn regressor."""
        columns = slice(min(1, len(self._terms) - 1), None)  # the intercept only if it is alone
        predictions = np.zeros((self._folds.count, self._terms.shape[1]))
        for fold, (y, rows) in enumerate(zip(outcomes, self.training, strict=True)):
            held_out = np.zeros(self._terms.shape[1], bool)
            held_out[self._column[self._folds.of_unit == fold]] = True
            if not held_out.any():
                continue
            if self._folds.in_small_strata is not None:
                held_out[self._column[self._folds.in_small_strata]] = True
            model: Any = copy.deepcopy(self._learner)
            self._seed(model)
            options = {}
            if weights is not None and "sample_weight" in inspect.signature(model.fit).parameters:
                options["sample_weight"] = weights[rows]
            try:
                model.fit(self._seen[columns, rows].T, y[rows], **options)
                predicted = model.predict(self._terms[columns, held_out].T)
                predictions[fold, held_out] = np.ravel(predicted)
            except Exception as error:
                raise LearnerError(f"{type(model).__name__} failed: {error}") from error
        if not np.isfinite(predictions).all():
            raise LearnerError("the learner's predictions are not all finite. Try another one.")
        return predictions

    def _seed(self, model: Any) -> None:
        """An unseeded learner would make one seed give different results."""
        if hasattr(model, "get_params"):
            unset = [
                name
                for name, value in model.get_params().items()
                if name.endswith("random_state") and value is None
            ]
            model.set_params(**{name: int(self._rng.integers(2**31)) for name in unset})
