"""A run outlives a worker, and workers that keep dying give an error with its cause."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from boundcalc._sampler.simulation import runner

pytestmark = pytest.mark.slow
CLUSTER = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def experiment(marker=None):
    """It ends its process at once: always, or with a `marker` file only the first time."""

    @dataclass
    class Fatal:
        marker: Path | None

        def __call__(self, rng):
            if self.marker is None or not self.marker.exists():
                if self.marker:
                    self.marker.touch()
                os._exit(9)
            return rng.random(2), []

    return Fatal(marker)


def expected():
    return runner.repeat(lambda rng: (rng.random(2), []), 8, 1)[0]


def test_a_dead_process_is_replaced(tmp_path):
    numbers, _ = runner.repeat(experiment(tmp_path / "died"), 8, 1, jobs=2)
    np.testing.assert_array_equal(numbers, expected())


def test_processes_that_keep_dying_are_reported():
    with pytest.raises(runner.WorkerLostError, match="jobs: workers keep dying") as caught:
        runner.repeat(experiment(), 8, 1, jobs=2)
    assert caught.value.exit_status == 4


def test_a_cluster_outlives_the_worker_that_held_the_experiment(tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, **CLUSTER) as cluster:
        address = cluster.scheduler_address
        numbers, _ = runner.repeat(experiment(tmp_path / "died"), 8, 1, scheduler=address)
        np.testing.assert_array_equal(numbers, expected())
        with pytest.raises(runner.WorkerLostError, match="scheduler: workers keep dying"):
            runner.repeat(experiment(), 2, 1, scheduler=address)


def test_a_cluster_that_loses_every_worker_is_not_waited_for(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(runner, "_WORKER_SECONDS", 1)
    with LocalCluster(n_workers=1, **CLUSTER) as cluster:
        cluster.workers[0].instantiate = None  # so that nothing replaces it
        with pytest.raises(runner.WorkerLostError, match="lost its scheduler or all its workers"):
            runner.repeat(experiment(), 2, 1, scheduler=cluster.scheduler_address)
