"""Seeded repetitions of an experiment, in this process, on several cores or on a Dask cluster."""

import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from boundcalc._errors import BoundcalcError, InputError
from boundcalc._progress import note_progress, progress_paused
from boundcalc._recursion import recursing
from boundcalc._sampler.groups import Floats

# It returns its numbers, with NaN where a part failed, and the cause of each failure.
Repetition = Callable[[np.random.Generator], tuple[Floats, list[str]]]
# Enough batches to share out evenly and to show progress, and none so long that its loss matters.
_BATCHES, _LARGEST_BATCH = 50, 2000
_LARGE_BLOCK = 30 << 20  # bytes: just under the most that glibc will keep for reuse
_CONNECT_SECONDS, _POLL_SECONDS = 10, 0.1
_WORKER_SECONDS = 60  # time enough for a cluster to start a worker, or to replace one
_MOST_DEATHS = 3  # in a row with nothing done, which is then no accident
_WORKERS_DIE = "workers keep dying, most likely for want of memory. Use a smaller size,"


class WorkerLostError(BoundcalcError, RuntimeError):
    """The machines failed, and not the study."""

    exit_status = 4


@dataclass(frozen=True)
class Batch:
    """The numbers of consecutive repetitions, and each failure with its repetition."""

    repetitions: range
    values: Floats
    failures: list[tuple[int, str]]


def repeat(
    experiment: Repetition,
    reps: int,
    seed: int,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> tuple[Floats, list[tuple[int, str]]]:
    """The numbers of all repetitions, in order, and each failure with its repetition."""
    length = min(max(1, reps // _BATCHES), _LARGEST_BATCH)
    spans = [range(start, min(start + length, reps)) for start in range(0, reps, length)]
    if scheduler is not None:
        batches = _on_cluster(experiment, seed, spans, scheduler)
    elif jobs != 1:
        batches = _on_cores(experiment, seed, spans, jobs)
    else:
        batches = _here(experiment, seed, spans)
    values, failures, done = np.empty(0), [], 0
    with _progress_bar(reps, progress) as advance:
        for batch in batches:
            if not values.size:
                values = np.empty((reps, *batch.values.shape[1:]))
            values[batch.repetitions.start : batch.repetitions.stop] = batch.values
            failures += batch.failures
            done += len(batch.repetitions)
            advance(len(batch.repetitions))
            note_progress(f"{done:,} of {reps:,} repetitions")
    return values, sorted(failures)


def _run(experiment: Repetition, seed: int, span: range) -> Batch:
    values, failures = [], []
    with np.errstate(all="ignore"):  # the experiment reports what is not finite
        for repetition in span:
            # A stream for each repetition, so that the split among workers cannot matter.
            stream = np.random.SeedSequence(seed, spawn_key=(repetition,))
            numbers, causes = experiment(np.random.default_rng(stream))
            values.append(numbers)
            failures += [(repetition, cause) for cause in causes]
    return Batch(span, np.array(values), failures)


def _here(experiment: Repetition, seed: int, spans: list[range]) -> Iterator[Batch]:
    from threadpoolctl import threadpool_limits

    # Once it has freed a large block, glibc stops returning memory to the system after each
    # repetition, only to fault it in again for the next.
    np.empty(_LARGE_BLOCK, np.uint8)
    # The rounding of a threaded sum depends on the number of threads.
    with threadpool_limits(1):
        for span in spans:
            yield _run(experiment, seed, span)


@recursing
def _on_worker(span: range, experiment: Repetition | bytes, seed: int) -> Batch:
    loaded = pickle.loads(experiment) if isinstance(experiment, bytes) else experiment
    (batch,) = _here(loaded, seed, [span])
    return batch


def _on_cores(experiment: Repetition, seed: int, spans: list[range], jobs: int) -> Iterator[Batch]:
    """If a worker dies, new ones take up what is left, for as long as that gets any further."""
    from joblib import Parallel, cpu_count, delayed

    workers = min(cpu_count() if jobs == -1 else jobs, len(spans))
    parallel = partial(Parallel, workers, return_as="generator_unordered", batch_size=1)
    pending, failed_starts = list(spans), 0
    while pending:
        try:
            for batch in parallel()(
                delayed(_on_worker)(s, experiment, seed) for s in list(pending)
            ):
                pending.remove(batch.repetitions)
                failed_starts = 0
                yield batch
        except BrokenExecutor:
            if (failed_starts := failed_starts + 1) == _MOST_DEATHS:
                raise WorkerLostError(f"jobs: {_WORKERS_DIE} or fewer jobs.") from None


def _on_cluster(
    experiment: Repetition, seed: int, spans: list[range], address: str
) -> Iterator[Batch]:
    with _connect(address) as client:
        from distributed import KilledWorker
        from distributed.protocol.pickle import dumps

        with warnings.catch_warnings():
            # Dask advises scattering large data, but that is lost with the worker that holds it.
            # The scheduler keeps a task, and can run it again.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(bytes, dumps(experiment), pure=False)
        futures = client.map(_on_worker, spans, experiment=shared, seed=seed, pure=False)
        try:
            yield from _results(client, futures)
        except KilledWorker:
            raise WorkerLostError(f"scheduler: {_WORKERS_DIE} or give them more memory.") from None
        except (CancelledError, OSError):
            raise WorkerLostError(
                f"scheduler: the cluster at '{address}' lost its scheduler or all its workers."
                " Start it again, and run with the same seed."
            ) from None


def _results(client: Any, futures: list[Any]) -> Iterator[Batch]:
    """The batches as they finish. Dask itself would wait for ever on a cluster with no workers."""
    last_sign_of_life = time.monotonic()
    while futures:
        for future in [future for future in futures if future.done()]:
            with suppress(TimeoutError):  # its worker has just died, so it will be run again
                batch = future.result(timeout=_CONNECT_SECONDS)
                futures.remove(future)
                yield batch
        if client.nthreads():
            last_sign_of_life = time.monotonic()
        elif futures and time.monotonic() - last_sign_of_life > _WORKER_SECONDS:
            raise ConnectionError
        time.sleep(_POLL_SECONDS * bool(futures))


def _connect(address: str) -> Any:
    """A client of the Dask cluster at `address`, whose workers have this version of boundcalc."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError(
            "scheduler: Dask is not installed. Run: pip install 'boundcalc[dask]'"
        ) from None
    try:
        get_address_host_port(address)  # a client that fails on its address takes long to close
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"scheduler: no Dask scheduler answers at '{address}' ({error}). Give its address as "
            "tcp://HOST:PORT, or use jobs for the cores of this machine."
        ) from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        version = sys.modules["boundcalc"].__version__
        for answer in client.run(_require_version, version, on_error="return").values():
            if answer is not None and not isinstance(answer, OSError):  # one that left is no fault
                raise answer
    except Exception as error:
        client.close()
        raise InputError(
            f"scheduler: the cluster at '{address}' needs workers with this version of "
            f"boundcalc installed ({error})."
        ) from None
    return client


def _require_version(version: str) -> None:
    if (installed := sys.modules["boundcalc"].__version__) != version:
        raise RuntimeError(f"a worker has {installed}, not {version}")


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    with progress_paused(), Progress(console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task("Simulating", total=total)
        yield lambda count: bar.advance(task, count)
