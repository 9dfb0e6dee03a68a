"""The time limit stops work that would never end, from any thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from boundcalc import InputError, Study
from boundcalc._symbolic.integration.means import Means
from boundcalc._symbolic.limit import Deadline, OutOfTimeError


def forever(*_):
    while True:
        try:
            sum(range(100))
        except Exception:
            continue


def study():
    return Study(
        phase1={"X": "Uniform(-1, 1)"},
        phase2={"Y": {"mean": "0", "variance": "exp(X)"}},
        target={"mu": "E[Y]"},
        design={"kind": "poisson", "pi": 0.25},
        claims={"limit": {"sigma_fp": "3*(exp(1) - exp(-1))/2"}},
    )


def test_endless_work_is_stopped_off_the_main_thread():
    workers = []

    def work():
        workers.append(threading.current_thread())
        forever()

    with ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTimeError):
        pool.submit(Deadline(0.1).run, work).result()
    workers[0].join(30)
    assert not workers[0].is_alive()


def test_results_and_errors_pass_through():
    assert Deadline(60).run(lambda: 7) == 7
    with pytest.raises(KeyError):
        Deadline(60).run(lambda: {}[0])


def test_at_the_limit_the_numbers_and_the_expectation_are_given(monkeypatch):
    monkeypatch.setattr(Means, "mean", forever)
    exact = study().exact(time_limit=0.2)
    assert exact.to_dict()["exact"]["sigma_sp"] == [[None]]
    assert "Σ_sp = 4*E[exp(X)] = 4.700805" in str(exact)
    assert any("time limit" in note for note in exact.notes)
    assert study().check(time_limit=0.2)["limit"].method == "numerical"
    assert study().derive(time_limit=0).eif_observed is not None


@pytest.mark.parametrize("seconds", [-1, float("nan"), "soon"])
def test_a_limit_must_be_a_number_of_seconds(seconds):
    with pytest.raises(InputError, match="time_limit"):
        study().exact(time_limit=seconds)
