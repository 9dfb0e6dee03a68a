"""Bounds and closed forms. Imports are outside the timings, except in the last row."""

import math
import signal
import subprocess
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row, Timing, timed

THREE_COVARIATES = """
[parameters]
c = 0.3
[phase1]
A = "Normal(0, 1)"
B = "Uniform(-1, 1)"
C = "Beta(2, 3)"
[phase2]
Y = { mean = "sin(A*B + C)", variance = "exp(c*A*C + B*C)" }
[target]
mu = "E[Y]"
[design]
kind = "poisson"
pi = "0.1 + 0.6*expit(A/2 + B*C)"
"""
TWO_NORMAL = THREE_COVARIATES.replace("Uniform(-1, 1)", "Normal(0, 1)")
COSTLY_COVARIATE = """
parameters = { b0 = 0, b1 = 1 }
phase1 = { Y = "Normal(b0 + b1*Z, 1)" }
phase2 = { Z = "Uniform(-1, 1)" }
model = { assume = ["mean(Y)"], unknown = ["b0", "b1"] }
target = { slope = "b1" }
design = { kind = "poisson", pi = "where(abs(Y) > 1, 0.5, 0.1)" }
"""
FIVE_STRATA = """
[parameters]
alpha = [-1.25, -0.75, -0.25, 0.25, 0.75]
rho = [0.20, 0.20, 0.25, 0.28, 0.30]
[phase1]
H = "Categorical([0.10, 0.15, 0.20, 0.25, 0.30])"
U = "Normal(0, 1)"
X = "Uniform(-1, 1)"
[phase2]
Y = { mean = "alpha[H] + U + 0.75*(X^2 - 1/3)", variance = "exp(0.35*U + 0.15*X)" }
[target]
mu = "E[Y]"
[design]
kind = "poisson"
pi = "rho[H]"
"""
_CAP = 10


def _three(study: Any) -> list[float]:
    bounds = study.bounds()
    assert bounds.rel_error <= 1e-9
    return [bounds.sigma_F[0, 0], bounds.sigma_sp[0, 0], bounds.sigma_fp[0, 0]]


def from_text(text: str) -> Timing:
    from boundcalc import Study

    return timed(lambda: _three(Study(**tomllib.loads(text))))


def by_nquad(normal_b: bool) -> Timing:
    from scipy.integrate import nquad

    constant = 6 / math.pi if normal_b else 6 / math.sqrt(2 * math.pi)

    def mean(f: Any) -> float:
        def weighted(c: float, b: float, a: float) -> float:
            density = math.exp(-(a * a + normal_b * b * b) / 2) * c * (1 - c) ** 2
            return f(a, b, c) * density * constant

        # Infinite limits would overflow exp, and are slower.
        ranges = [(0, 1), (-10, 10) if normal_b else (-1, 1), (-10, 10)]
        return nquad(weighted, ranges, opts={"epsrel": 1e-9, "epsabs": 1e-10})[0]

    def lost(a: float, b: float, c: float) -> float:
        pi = 0.1 + 0.6 / (1 + math.exp(-a / 2 - b * c))
        return (1 / pi - 1) * math.exp(0.3 * a * c + b * c)

    def bounds() -> list[float]:
        mu = mean(lambda a, b, c: math.sin(a * b + c))
        full = mean(lambda a, b, c: (math.sin(a * b + c) - mu) ** 2 + math.exp(0.3 * a * c + b * c))
        finite = mean(lost)
        return [full, full + finite, finite]

    return timed(bounds)


def by_dense_solve() -> Timing:
    """On the last grid that boundcalc reads, of 249 × 15 nodes. Π and M are whole matrices."""
    from boundcalc._quadrature.rules import legendre

    def solve() -> list[float]:
        z, wz = 2 * legendre(2).p - 1, legendre(2).weights
        x, w = np.polynomial.legendre.leggauss(83)
        y, wy = np.r_[-5.5 + 4.5 * x, x, 5.5 + 4.5 * x][:, None], np.r_[4.5 * w, w, 4.5 * w]
        error = y - z
        p = wy[:, None] * wz * np.exp(-(error**2) / 2) / math.sqrt(2 * math.pi)
        pi = np.repeat(np.where(abs(y) > 1, 0.5, 0.1), len(z))

        # In the coordinates √p × f, each operator is a symmetric matrix.
        def onto(vectors: np.ndarray) -> np.ndarray:
            unit = (np.sqrt(p) * vectors).reshape(len(vectors), -1)
            unit /= np.linalg.norm(unit, axis=1, keepdims=True)
            return unit.T @ unit

        given_y = onto(np.eye(len(y))[:, :, None])
        forbidden = onto(np.eye(len(z))[:, None, :] * error) + onto(np.ones((1, 1, 1)))
        forbidden -= onto(np.array([error, error * z]))
        tangent = np.eye(p.size) - forbidden
        m = np.diag(pi) + (1 - pi)[:, None] * given_y
        full = (np.sqrt(p) * 3 * z * error).ravel()
        observed = full @ np.linalg.solve(tangent @ m + forbidden, full)
        return [full @ full, observed, observed - full @ full]

    return timed(solve)


def closed_forms() -> Timing:
    import boundcalc

    assert boundcalc.Exact
    study = boundcalc.Study

    def exact() -> float:
        return float(study(**tomllib.loads(FIVE_STRATA)).exact().sigma_sp[0, 0])

    return timed(exact)


def by_sympy_stats() -> Timing:
    from sympy import Rational, exp
    from sympy.stats import E, Normal, Uniform, variance

    def bound() -> float:
        u, x = Normal("U", 0, 1), Uniform("X", -1, 1)
        table = ("0.1 0.15 0.2 0.25 0.3", "-1.25 -0.75 -0.25 0.25 0.75", "0.2 0.2 0.25 0.28 0.3")
        shares, alpha, rho = [np.array([*map(Rational, row.split())]) for row in table]
        within = E(exp(Rational("0.35") * u + Rational("0.15") * x))
        between = shares @ alpha**2 - (shares @ alpha) ** 2 + variance(u + 3 * x**2 / 4)
        return float(between + within * (shares @ (1 / rho)))

    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(_CAP)
    try:
        return timed(bound)
    except KeyboardInterrupt:
        return Timing(_CAP, capped=True)
    finally:
        signal.alarm(0)


def process(*arguments: str) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(FIVE_STRATA)
        command = [sys.executable, *arguments]
        run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
        return timed(lambda: run().returncode, 5)


ROWS = [
    Row(
        "Three bounds from text: normal, normal and beta covariates",
        "SciPy's `nquad`",
        partial(from_text, TWO_NORMAL),
        partial(by_nquad, True),
        1e-9,
    ),
    Row(
        "Three bounds from text: normal, uniform and beta",
        "SciPy's `nquad`",
        partial(from_text, THREE_COVARIATES),
        partial(by_nquad, False),
        1e-9,
    ),
    Row(
        "A costly covariate",
        "a dense solve",
        partial(from_text, COSTLY_COVARIATE),
        by_dense_solve,
        1e-9,
    ),
    Row("Closed forms, five strata", "`sympy.stats`", closed_forms, by_sympy_stats, 1e-12),
    Row(
        "`boundcalc bounds`, whole process",
        "importing SymPy and `scipy.special`",
        partial(process, "-m", "boundcalc", "bounds", "study.toml"),
        partial(process, "-c", "import sympy, scipy.special"),
    ),
]
