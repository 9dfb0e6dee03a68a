import pytest
from matplotlib.figure import Figure

from boundcalc import Study


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def mean():
    return Study(
        size=2000,
        parameters={"rho": 0.2, "b": 1},
        phase1={"X": "Uniform(-1, 1)"},
        phase2={"Y": {"mean": "b*X", "variance": "exp(X)"}},
        target={"mu": "E[Y]"},
        design={"kind": "poisson", "pi": "rho"},
    )
