"""Seeded repetitions of an experiment, in this process, on several cores or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from boundcalc._errors import InputError
from boundcalc._sampler.groups import Floats

# It returns its numbers, with NaN where a part failed, and the cause of each failure.
Repetition = Callable[[np.random.Generator], tuple[Floats, list[str]]]
_LARGEST_BATCH = 2000
_LARGE_BLOCK = 30 << 20


@dataclass(frozen=True)
class Batch:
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
    length = min(max(1, reps // 50), _LARGEST_BATCH)
    spans = [range(start, min(start + length, reps)) for start in range(0, reps, length)]
    if scheduler is not None:
        batches = _on_cluster(experiment, seed, spans, scheduler)
    elif jobs != 1:
        batches = _on_cores(experiment, seed, spans, jobs)
    else:
        batches = _here(experiment, seed, spans)
    values, failures = np.empty(0), []
    with _progress_bar(reps, progress) as advance:
        for batch in batches:
            if not values.size:
                values = np.empty((reps, *batch.values.shape[1:]))
            values[batch.repetitions.start : batch.repetitions.stop] = batch.values
            failures += batch.failures
            advance(len(batch.repetitions))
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


def _on_worker(span: range, experiment: Repetition, seed: int) -> Batch:
    (batch,) = _here(experiment, seed, [span])
    return batch


def _on_cores(experiment: Repetition, seed: int, spans: list[range], jobs: int) -> Iterator[Batch]:
    from joblib import Parallel, cpu_count, delayed

    workers = min(cpu_count() if jobs == -1 else jobs, len(spans))
    parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(_on_worker)(span, experiment, seed) for span in spans)


def _on_cluster(
    experiment: Repetition, seed: int, spans: list[range], address: str
) -> Iterator[Batch]:
    try:
        from distributed import Client, as_completed
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError(
            "scheduler: Dask is not installed. Run: pip install 'boundcalc[dask]'"
        ) from None
    try:
        get_address_host_port(address)  # a client that fails on its address takes long to close
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"scheduler: no Dask scheduler answers at '{address}' ({error}). Give its address as "
            "tcp://HOST:PORT, or use jobs for the cores of this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
            client.run(_require_version, sys.modules["boundcalc"].__version__)
        except Exception as error:
            raise InputError(
                f"scheduler: the cluster at '{address}' needs workers with this version of "
                f"boundcalc installed ({error})."
            ) from None
        shared = client.scatter(experiment, hash=False)
        pending = as_completed(
            client.map(_on_worker, spans, experiment=shared, seed=seed, pure=False),
            loop=client.loop,
        )
        for future in pending:
            yield future.result()


def _require_version(version: str) -> None:
    if (found := sys.modules["boundcalc"].__version__) != version:
        raise RuntimeError(f"a worker has {found}, not {version}")


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task("Simulating", total=total)
        yield lambda count: bar.advance(task, count)
