"""Running batches on dask's local scheduler or on a cluster."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.threaded
import numpy as np

from largeframes.kernels.runtime.pool import thread_count, threads
from largeframes.sweeps.job import BatchedTrial, Job, Outcome, one_blas_thread
from largeframes.workers.clients import connected
from largeframes.workers.parcels import Parcel, ship

#: Takes each outcome as it arrives, and returns whether to go on.
Receiver = Callable[[Outcome], bool]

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


def _run_on_worker(cells: np.ndarray, parcel: Parcel) -> Outcome:
    return parcel.open().run(cells)


class Cluster:
    """A ``distributed`` client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.slots = max(1, sum(client.nthreads().values()))

    def run(self, job: Job, batches: list[np.ndarray], receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed

        parcel, waiting = ship(self._client, "trial", job), deque(batches)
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
    with connected(client) as connection:
        yield Local() if connection is None else Cluster(connection)
