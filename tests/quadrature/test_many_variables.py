import numpy as np
import pytest

from boundcalc import Study
from boundcalc._quadrature.refinement import Reading


def test_a_product_of_many_overlapping_sums_is_not_expanded():
    triples = [(k, (k + 7) % 30, (k + 13) % 30) for k in range(30)]
    mean = "*".join("(1 + (X{} + X{} + X{})/30)".format(*triple) for triple in triples)
    bounds = Study(
        phase1={f"X{k}": "Uniform(-1, 1)" for k in range(30)},
        phase2={"Y": {"mean": mean, "variance": 0}},
        target={"mu": "E[Y]"},
        design={"kind": "poisson", "pi": 0.5},
    ).bounds(accuracy=1e-2)
    x = np.random.default_rng(0).uniform(-1, 1, (30, 200_000))
    drawn = np.prod([1 + x[list(triple)].sum(0) / 30 for triple in triples], axis=0)
    assert bounds.sigma_F[0, 0] == pytest.approx(drawn.var(), rel=0.02)


def test_a_grid_that_is_set_aside_gives_back_its_arrays():
    laws = {"X": "Normal(0, 1)", "V": "Normal(X, 1)"}
    target = {"m": "E[expit(X*V) * log(2 + V^2) * exp(-V^2) * sqrt(1 + X^2 + V^2)]"}
    study = Study(phase1=laws, target=target, design={"kind": "poisson", "pi": 1})
    quadrature, (target,) = study._spec.population.quadrature, study._spec.targets

    def held(grid):
        return sum(getattr(value, "size", 0) > 256 for value in grid.store.lasting.values())

    readings = []

    def read(grid):
        readings.append((grid, grid.value(target.value), held(grid)))
        level = max(map(grid.resolution.level, quadrature.variables))
        return Reading(np.array([min(level, 7.0)]), 1.0, None)  # it settles at level 7

    quadrature.converge(read)
    (first, value, at_first), *_ = [reading for reading in readings if reading[2] > 2]
    assert held(first) <= 2 < at_first and first.value(target.value) == value
