"""Running independent tasks that each do their own writing, and return little."""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from tqdm.auto import tqdm

from largeframes import memory
from largeframes.workers.clients import large_messages
from largeframes.workers.parcels import ship

#: How often a task is handed in again after the scheduler has blamed it for dying workers.
_SECOND_CHANCES = 1


class Tasks:
    """Without a client, tasks run in turn, and each may use all the threads."""

    def __init__(self, client: Any, progress: bool) -> None:
        self._client, self._progress = client, progress

    def room(self) -> float:
        """Return the bytes that one task can count on."""
        if self._client is None:
            return memory.available_bytes()
        workers = self._client.scheduler_info()["workers"].values()
        # dask pauses a worker well before its limit, and the libraries take their share.
        rooms = (0.4 * (each["memory_limit"] or math.inf) / each["nthreads"] for each in workers)
        return min(rooms, default=math.inf)

    def run(
        self, label: str, function: Callable[..., Any], shared: Any, items: Sequence[tuple]
    ) -> list[Any]:
        """Return ``function(parcel, *item)`` for each item. dask computes any lazy arguments.

        The parcel holds `shared`, and reaches each worker once.
        """
        if not items:
            return []
        parcel, name = ship(self._client, "an argument", shared), f"{label}-{uuid.uuid4().hex}"
        task = dask.delayed(function, name=name)
        calls = [task(parcel, *item, dask_key_name=(name, n)) for n, item in enumerate(items)]
        with tqdm(desc=label, total=len(calls), unit="chunk", disable=not self._progress) as bar:
            return self._here(calls, bar) if self._client is None else self._on_workers(calls, bar)

    @staticmethod
    def _here(calls: list[Any], bar: tqdm) -> list[Any]:
        keys = {call.key for call in calls}
        callbacks = [(None, None, None, lambda key, *_: bar.update(key in keys), None)]
        return list(dask.compute(*calls, scheduler="synchronous", callbacks=callbacks))

    def _on_workers(self, calls: list[Any], bar: tqdm) -> list[Any]:
        from distributed import KilledWorker, as_completed

        with large_messages():
            futures = self._client.compute(calls)
        chances, results = dict.fromkeys(futures, _SECOND_CHANCES), {}
        stream = as_completed(futures, loop=self._client.loop)
        try:
            for future in stream:
                killed = future.status == "error" and isinstance(future.exception(), KilledWorker)
                if killed and chances[future]:
                    chances[future] -= 1
                    future.retry()
                    stream.add(future)
                else:
                    results[future] = future.result()
                    bar.update()
            return [results[future] for future in futures]
        finally:
            for future in futures:
                future.release()
