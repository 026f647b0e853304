"""Running batches on dask's local scheduler or on a cluster."""

import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cloudpickle
import dask.threaded
import numpy as np

from largeframes.kernels.runtime.pool import inside_dask_task, thread_count, threads
from largeframes.sweeps.job import BatchedTrial, Job, Outcome, one_blas_thread

#: Takes each outcome as it arrives, and returns whether to go on.
Receiver = Callable[[Outcome], bool]

_CONNECT_SECONDS = 5

#: The scheduler sees at most this many batches at a time, however small they are made.
_WINDOW = 512


class Local:
    """dask's threaded scheduler, which needs no start-up and no pickling."""

    def __init__(self) -> None:
        self.slots = thread_count()

    def run(self, job: Job, batches: list[np.ndarray], receive: Receiver) -> None:
        alone = isinstance(job.trial, BatchedTrial) and job.trial.alone
        workers = 1 if alone else min(self.slots, len(batches))
        stop = threading.Event()

        def run_batch(cells: np.ndarray) -> list[Outcome]:
            with threads(self.slots // workers):
                return [] if stop.is_set() else [job.run(cells, stop)]

        def collect(_key: Any, outcomes: list[Outcome], *_: Any) -> None:
            # Popping frees the values, which the scheduler would hold until the end.
            if outcomes and not receive(outcomes.pop()):
                stop.set()

        # Among equals this scheduler starts with the last key, so the keys count down.
        graph = {("batch", -i): (run_batch, cells) for i, cells in enumerate(batches)}
        pool = ThreadPoolExecutor(workers)  # a forked child inherits dask's, but not its threads
        try:
            with one_blas_thread():
                callbacks = [(None, None, None, collect, None)]  # the fourth runs after each task
                dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
        finally:
            stop.set()
            pool.shutdown(wait=False)


class _Parcel:
    """A pickled job, which travels as bytes and is opened once per worker."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.pickled,)

    @cached_property
    def job(self) -> Job:
        return cloudpickle.loads(self.pickled)


def _run_on_worker(cells: np.ndarray, parcel: _Parcel) -> Outcome:
    return parcel.job.run(cells)


class Cluster:
    """A ``distributed`` client."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise TypeError(
                "client is asynchronous, and a sweep blocks; run the sweep in a thread, with the "
                "scheduler's address as client"
            )
        self._client = client
        self.slots = max(1, sum(client.nthreads().values()))

    def run(self, job: Job, batches: list[np.ndarray], receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed

        parcel, waiting = self._ship(job), deque(batches)
        retried: set[int] = set()
        running: dict[Any, np.ndarray] = {}
        stream = as_completed(loop=self._client.loop)

        def top_up() -> None:
            chosen = [waiting.popleft() for _ in range(min(len(waiting), _WINDOW - len(running)))]
            key = f"sweep-{uuid.uuid4().hex}"
            keys = [(key, int(cells[0])) for cells in chosen]
            futures = self._client.map(_run_on_worker, chosen, [parcel] * len(chosen), key=keys)
            running.update(zip(futures, chosen, strict=True))
            stream.update(futures)

        try:
            top_up()
            for future in stream:
                cells = running.pop(future)
                if (
                    future.status == "error"
                    and isinstance(future.exception(), KilledWorker)
                    and cells[0] not in retried
                ):
                    # That may be bad luck. Run alone, a trial that kills its worker is found out.
                    retried.update(cells.tolist())
                    waiting.extendleft(np.split(cells, len(cells)))
                elif not receive(self._outcome(job, future, cells)):
                    for other in [other for other in running if other.status == "finished"]:
                        receive(self._outcome(job, other, running.pop(other)))
                    return
                future.release()
                if waiting and len(running) <= _WINDOW // 2:
                    top_up()
        finally:
            for future in [*running, parcel]:
                future.release()

    def _ship(self, job: Job) -> Any:
        try:
            pickled = cloudpickle.dumps(job)
        except Exception as error:
            raise TypeError(f"trial cannot be sent to the cluster's workers: {error}") from error
        # Scattered data dies with its worker. A task's result can be made again by the scheduler.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_Parcel, pickled, pure=False)

    @staticmethod
    def _outcome(job: Job, future: Any, cells: np.ndarray) -> Outcome:
        try:
            return future.result()
        except Exception as error:  # not the trial's own: it keeps killing workers, or cannot load
            failure = f"the batch that starts with {job.describe(cells[0])} failed: {error!r}"
            return Outcome(cells[:0], {}, failure)


@contextmanager
def executor(client: Any) -> Iterator[Local | Cluster]:
    """Yield what runs the batches: `client`, the active client, or the local scheduler."""
    if client is None:
        client = _active_client()
    if client is None:
        yield Local()
        return
    from distributed import Client

    if isinstance(client, Client):
        yield Cluster(client)
        return
    if not isinstance(client, str):
        raise TypeError(
            f"client must be a distributed.Client or a scheduler's address, got {client!r}"
        )
    try:
        connection = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"client: no dask scheduler answers at {client}; check the address, and that "
            f"`dask scheduler` runs there ({error})"
        ) from None
    with connection:
        yield Cluster(connection)


def _active_client() -> Any:
    # A task that waited for other tasks could hold the very thread that they need.
    if "distributed" not in sys.modules or inside_dask_task():
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None
