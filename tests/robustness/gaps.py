"""Random optimal designs over two or three continuous variables, for docs/optimal-designs.md.

Each is also found to a smaller gap, with other terms, points and smoothing. An answer is wrong if
the two differ by more than their stated errors.
"""

import argparse
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from boundcalc import NoAnswerError, Study

FIRST = ["Normal(0, 1)", "Normal(3, 2)", "Uniform(-1, 2)", "Beta(2, 3)", "Gamma(3, 0.5)"]
SECOND = ["Normal(s*X, 1)", "Normal(0, 1 + abs(X)/3)", "Uniform(0, 1)", "Uniform(X, X + 2)"]
THIRD = ["Normal(0, 1)", "Uniform(0, 2)", "Gamma(4, 0.25)"]
VARIANCES = ["1", "1 + r*V^2", "exp(s*V/2)", "1 + r*X^2", "1 + (V > r)", "1 + abs(V - X)"]


def moment(mean, assume, unknown, **phase1):
    def tables(pick, third):
        own = {"X": pick(FIRST), "V": pick([*SECOND, "Gamma(2, 0.5)"])} | phase1
        variance = f"({pick(VARIANCES)})" + "*exp(U/4)" * third
        return {
            "phase1": {"U": pick(THIRD)} | own if third else own,
            "phase2": {"Y": {"mean": mean, "variance": variance}},
            "model": {"assume": [assume.replace(", U", ", U" * third)], "unknown": [*unknown]},
        }

    return tables


def costly(pick, third):
    own = {"X": pick(FIRST), "Y": "Normal(a + b*Z + c*X, 1)"}
    return {
        "phase1": {"U": pick(THIRD)} | own if third else own,
        "phase2": {"Z": f"Bernoulli(expit(s*X/2 - r{' + U/2' * third}))"},
        "model": {"assume": [pick(["law(Y)", "mean(Y)"])], "unknown": [*"abc"]},
    }


KINDS = {
    "partially linear": moment("b*V + X^2", "E[Y | V, X, U] = b*V + g(X, U)", "bg"),
    "binary treatment": moment(
        "b*D + X^2",
        "E[Y | D, V, X, U] = b*D + g(X, V, U)",
        "bg",
        D="Bernoulli(expit(s*(X + V)/2 - r))",
    ),
    "regression on one": moment("a + b*X + (V - E[V | X])/2", "E[Y | X] = a + b*X", "ab"),
    "costly covariate": costly,
}


def study(kind, seed, third=False):
    rng = random.Random(f"{kind} {seed}")
    ranges = {"a": (-1, 1), "b": (0.3, 1.5), "c": (-1, 1), "r": (0.1, 1.5), "s": (-0.8, 0.8)}
    limits = {"fraction": round(rng.uniform(0.05, 0.6), 2)}
    limits |= rng.choice([{}, {"floor": 0.01}, {"floor": 0.04, "ceiling": 0.8}])
    if rng.random() < 0.2:
        limits |= {"cost": "1 + abs(X)/2", "budget_per_unit": 1.3 * limits["fraction"]}
    return Study(
        parameters={name: round(rng.uniform(*ends), 2) for name, ends in ranges.items()},
        target={"slope": "b"},
        design={"kind": rng.choice(["poisson", "pps"])},
        optimize=limits,
        **KINDS[kind](rng.choice, third),
    )


def outcome(kind, seed, third):
    """The gap, the whole error, the CPU seconds, and whether the two answers disagree."""
    try:
        random_study, start = study(kind, seed, third), time.process_time()
        usual, end = random_study.optimize(), time.process_time()
        closer = random_study.set({"optimize.gap": 1e-4}).optimize()
    except NoAnswerError:
        return None
    wrong = abs(usual.criterion / closer.criterion - 1) > usual.rel_error + closer.rel_error
    return usual.gap, usual.rel_error, end - start, wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=10)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--variables", type=int, choices=[2, 3], default=2)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    print("| kind | to 1e-3 | refused | wrong | widest gap | median error | seconds | longest |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(given.jobs) as pool:
        seeds = range(given.seed, given.seed + given.each)
        own = partial(outcome, third=given.variables == 3)
        runs = {kind: pool.map(own, [kind] * given.each, seeds) for kind in KINDS}
        for kind, found in runs.items():
            gaps, errors, seconds, wrong = zip(*filter(None, found), strict=True)
            counts = sum(gap <= 1e-3 for gap in gaps), given.each - len(gaps), sum(wrong)
            times = f"{statistics.median(seconds):.1f}", f"{max(seconds):.1f}"
            cells = map(
                str, (kind, *counts, f"{max(gaps):.0e}", f"{statistics.median(errors):.0e}", *times)
            )
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
