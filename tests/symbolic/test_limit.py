"""The time limit stops work that would never end, from any thread."""

import pickle
import sys
import threading
import time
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


def counting(ticks):
    def work():
        while True:
            ticks.append(sum(range(1000)))

    return work


def has_ended(ticks):
    """Judged by the work itself, since `is_alive` can be wrong."""
    before = len(ticks)
    time.sleep(0.1)
    return len(ticks) == before


def test_work_under_a_longer_inner_limit_ends_with_the_outer_one():
    ticks = []
    with pytest.raises(OutOfTimeError, match=r"0\.2 s"):
        Deadline(0.2).run(lambda: Deadline(600).run(counting(ticks)))
    assert has_ended(ticks)


def test_the_outer_work_goes_on_after_an_inner_limit():
    def outer():
        for _ in range(5):
            with pytest.raises(OutOfTimeError):
                Deadline(0.01).run(forever)
        return Deadline(600).run(lambda: 7)

    assert Deadline(600).run(outer) == 7


def test_work_ends_when_its_caller_is_interrupted(monkeypatch):
    ticks, wait, caller = [], threading.Event.wait, threading.current_thread()

    def interrupted(event, timeout=None):
        if ticks and threading.current_thread() is caller:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return wait(event, timeout)

    monkeypatch.setattr(threading.Event, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Deadline(600).run(counting(ticks))
    assert has_ended(ticks)


def test_the_interpreter_is_left_as_it_was(monkeypatch):
    def state():
        hooks = (sys.unraisablehook, sys.excepthook, threading.excepthook, sys.gettrace())
        return sys.getrecursionlimit(), hooks, set(threading.enumerate())

    before = state()
    chain = {f"X{k + 1}": f"sin(cos(1 + X{k}))" for k in range(120)}
    tall = study().replace(phase1={"X0": "Normal(0, 1)"} | chain | {"X": "X120"})
    bounds = pickle.loads(pickle.dumps(tall.bounds()))
    assert bounds.eif_full(X0=0, Y=2) == pytest.approx(2) and "Σ_sp" in str(bounds)
    with pytest.raises(InputError):
        tall.bounds(accuracy=7)
    monkeypatch.setattr(Means, "mean", forever)
    study().exact(time_limit=0.1)
    assert state() == before
