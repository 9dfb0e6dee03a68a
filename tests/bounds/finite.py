"""Random finite populations, and their bounds by dense linear algebra alone.

A model is a set of constraints on the cell probabilities p and the unknowns. Its tangent space is
the null space of their Jacobian, and the bound is a generalised least-squares problem on that.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.linalg import null_space

from boundcalc import Study

X, Z, Y = np.meshgrid([0.0, 1, 2], [0.0, 1, 2], [0.0, 1, 2, 3], indexing="ij")
AXES = {"X": 0, "Z": 1, "Y": 2}


def expit(x):
    return 1 / (1 + np.exp(-x))


def binomial(n, k, p):
    return np.vectorize(comb)(n, k.astype(int)) * p**k * (1 - p) ** (n - k)


def mean(p, f, given=""):
    over = tuple(axis for name, axis in AXES.items() if name not in given)
    return (p * f).sum(over, keepdims=True) / p.sum(over, keepdims=True)


def risk(t):
    return expit(t[0] + t[1] * Z + t[2] * X)


def mean_model(p, t, truth):
    return [mean(p, Y - 3 * risk(t), "XZ")]


def mean_and_variance(p, t, truth):
    spread = mean(p, (Y - 3 * risk(t)) ** 2 - 3 * risk(t) * (1 - risk(t)), "XZ")
    return [*mean_model(p, t, truth), spread]


def outcome_law(p, t, truth):
    return [p / p.sum(2, keepdims=True) - binomial(3, Y, risk(t))]


def known_covariate(p, t, truth):
    return [*mean_model(p, t, truth), p.sum((1, 2)) - truth.sum((1, 2))]


def known_moment(p, t, truth):
    return [*mean_model(p, t, truth), mean(p, X) - mean(truth, X)]


def unknown_function(p, t, truth):
    return [mean(p, Y - 3 * expit(t[1] * Z + t[0] + t[2] * X + t[3] * (X == 2)), "XZ")]


def crossed(p, t, truth):
    return [mean(p, Y - 3 * risk(t), given) for given in "XZ"]


def estimating_equations(p, t, truth):
    return [mean(p, f * (Y - 3 * risk(t))) for f in (1, Z, X, X * Z)]


RESIDUAL = "(Y - 3*expit(a + b*Z + c*X))"
# name: the assumptions, the unknowns, and the same model as constraints
MODELS = {
    "mean": (["mean(Y)"], "abc", mean_model),
    "mean and variance": (["mean(Y)", "variance(Y)"], "abc", mean_and_variance),
    "law": (["law(Y)"], "abc", outcome_law),
    "known covariate law": (["mean(Y)", "law(X)"], "abc", known_covariate),
    "known moment": (["mean(Y)", "E[X] = 2*u"], "abc", known_moment),
    "unknown function": (["E[Y | X, Z] = 3*expit(b*Z + g(X))"], "bg", unknown_function),
    "crossed": ([f"E[{RESIDUAL} | X] = 0", f"E[{RESIDUAL} | Z] = 0"], "abc", crossed),
    "equations": (
        [f"E[{f}*{RESIDUAL}] = 0" for f in ("1", "Z", "X", "X*Z")],
        "abc",
        estimating_equations,
    ),
}


def variance(p, f, given=""):
    return mean(p, (f - mean(p, f, given)) ** 2, given)


def arm(p, z):
    return mean(p, Y * (z == Z), "X") / mean(p, z == Z, "X")


TARGETS = {
    "E[Y]": lambda p, t: mean(p, Y),
    "E[Y*Z] / E[Y + 1]": lambda p, t: mean(p, Y * Z) / mean(p, Y + 1),
    "P[Y > 1 | Z > 0]": lambda p, t: mean(p, (Y > 1) * (Z > 0)) / mean(p, Z > 0),
    "Corr[Y, Z]": lambda p, t: (
        mean(p, (Y - mean(p, Y)) * Z) / np.sqrt(variance(p, Y) * variance(p, Z))
    ),
    "E[Var[Y | X]]": lambda p, t: mean(p, variance(p, Y, "X")),
    "Var[E[Y | Z]]": lambda p, t: variance(p, mean(p, Y, "Z")),
    "E[E[Y | Z == 2, X] - E[Y | Z == 0, X]]": lambda p, t: mean(p, arm(p, 2) - arm(p, 0)),
    "b": lambda p, t: t[1],
    "exp(b) * E[Z]": lambda p, t: np.exp(t[1]) * mean(p, Z),
}


def jacobian(f, p, theta):
    """In the score of each cell and in each unknown, by complex steps."""
    columns = []
    for step in 1e-30j * np.eye(p.size + len(theta)):
        moved = f(p * (1 + step[: p.size].reshape(p.shape)), theta + step[p.size :])
        columns.append(np.concatenate([np.ravel(part) for part in moved]).imag / 1e-30)
    return np.array(columns).T


@dataclass
class Case:
    seed: int
    model: str | None
    phase1: str
    targets: list

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        values = rng.uniform([-1, 0.3, -0.8, 0.3, -1, 0.3], [0, 1, 0.8, 0.7, 0, 1]).round(2)
        self.parameters = dict(zip("abcuvw", values.tolist(), strict=True))
        _, _, _, u, v, w = values
        self.theta = np.r_[values[:3], 0]
        self.p = (
            binomial(2, X, u) * binomial(2, Z, expit(v + w * X)) * binomial(3, Y, risk(self.theta))
        )
        slopes = dict(zip(self.phase1, rng.uniform(-1, 1, 3).round(2).tolist(), strict=False))
        index = " + ".join(["-1", *[f"{slope}*{name}" for name, slope in slopes.items()]])
        self.pi_text = f"0.05 + 0.6*expit({index})"
        cells = {"X": X, "Z": Z, "Y": Y}
        self.pi = 0.05 + 0.6 * expit(sum(s * cells[name] for name, s in slopes.items()) - 1 + 0 * X)

    def study(self):
        laws = {
            "X": "Binomial(2, u)",
            "Z": "Binomial(2, expit(v + w*X))",
            "Y": "Binomial(3, expit(a + b*Z + c*X))",
        }
        assume, unknown, _ = MODELS.get(self.model, ([], "", None))
        return Study(
            parameters=self.parameters,
            phase1={name: law for name, law in laws.items() if name in self.phase1},
            phase2={name: law for name, law in laws.items() if name not in self.phase1},
            model={"assume": assume, "unknown": list(unknown)},
            target={f"t{k}": text for k, text in enumerate(self.targets)},
            design={"kind": "poisson", "pi": self.pi_text},
        )

    def _targets(self, p, theta):
        return [TARGETS[text](p, theta) for text in self.targets]

    def values(self):
        return np.array([np.ravel(value)[0] for value in self._targets(self.p, self.theta)])

    def rates(self):
        """A basis of the model's scores, and how fast each moves the targets."""
        own = MODELS[self.model][2] if self.model else lambda *_: []
        constraints = jacobian(lambda p, t: [p.sum(), *own(p, t, self.p)], self.p, self.theta)
        paths = null_space(constraints, rcond=1e-11)
        return paths[: self.p.size].T, jacobian(self._targets, self.p, self.theta) @ paths

    def bound(self, pi):
        scores, rates = self.rates()
        scores = scores.reshape(-1, *self.p.shape)
        seen = np.array([pi * s + (1 - pi) * mean(self.p, s, self.phase1) for s in scores])
        information = np.einsum("jxzy,kxzy,xzy->jk", scores, seen, self.p)
        return rates @ np.linalg.pinv(information, rcond=1e-12, hermitian=True) @ rates.T
