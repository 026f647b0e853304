"""Running independent tasks, in this process or on a dask cluster."""

import concurrent.futures
import math
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import dask
from tqdm.auto import tqdm

from largeframes.kernels.runtime.pool import thread_count, threads
from largeframes.support import memory
from largeframes.support.visibility import require_seen_by_workers, require_seen_here, witnesses_for
from largeframes.support.workers.clients import connected, large_messages

#: The scheduler sees at most this many tasks at a time, however small they are made.
_MAX_SUBMITTED = 512

#: Takes an item and its finished future, and returns whether to go on.
Receiver = Callable[[tuple, Any], bool]


class Broadcast:
    """A large object that goes to each worker once, as bytes, and is unpickled once there."""

    def __init__(self, pickled: bytes | None, content: Any = None) -> None:
        self._pickled, self._content = pickled, content
        self.lock = threading.RLock()  #: for a content that threads cannot share
        self.cancelled = threading.Event()  #: set in the client when no more results are wanted

    def __reduce__(self) -> tuple[Any, ...]:
        return Broadcast, (self._pickled, None if self._pickled else self._content)

    def __sizeof__(self) -> int:
        return len(self._pickled or b"")

    def open(self) -> Any:
        if self._content is None and self._pickled:
            with self.lock:
                if self._content is None:
                    content, witnesses = cloudpickle.loads(self._pickled)
                    require_seen_here(witnesses)
                    self._content = content
        return self._content


class Work(NamedTuple):
    """Calls of ``function(shared, *item)``. The function gets `shared` in a `Broadcast`."""

    label: str
    function: Callable[..., Any]
    shared: Any
    shared_name: str = "an argument"
    #: How many run at once without a cluster. With None they run in turn, and items may be lazy.
    concurrency: int | None = None
    #: Divides an item that was running when a worker died, to find the part that killed it.
    split: Callable[[tuple], list[tuple]] | None = None


@contextmanager
def open_executor(client: Any, progress: bool = False) -> Iterator["Executor"]:
    """Yield an executor on `client`, or else on the active client, or else in this process."""
    with connected(client) as connection:
        yield Executor(connection, progress)


class Executor:
    def __init__(self, client: Any, progress: bool) -> None:
        self._client, self._progress = client, progress

    def slots(self) -> int:
        """Return how many tasks can run at once."""
        if self._client is None:
            return thread_count()
        return max(1, sum(self._client.nthreads().values()))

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
        """Return the results of such `Work` in order, or raise the first error."""
        results: dict[int, Any] = {}
        hidden = not (self._progress and items)
        with tqdm(desc=label, total=len(items), unit="chunk", disable=hidden) as bar:

            def keep(item: tuple, future: Any) -> bool:
                results[id(item)] = future.result()
                bar.update()
                return True

            self.feed(Work(label, function, shared), items, keep)
        return [results[id(item)] for item in items]

    def map(
        self, label: str, function: Callable[..., Any], shared: Any, *columns: Iterable
    ) -> list[Any]:
        """Like `run`, but `function` gets `shared` itself, and an item of each column."""
        return self.run(label, partial(_opened, function), shared, list(zip(*columns, strict=True)))

    def feed(self, work: Work, items: Sequence[tuple], receive: Receiver) -> None:
        """Hand each task to `receive` as it finishes."""
        if not items:
            return
        if self._client is not None:
            _OnCluster(self._client, work, items).feed(receive)
        elif work.concurrency is None:
            _in_turn(work, items, receive)
        else:
            _on_threads(work, items, receive, min(work.concurrency, len(items)))


def _opened(function: Callable[..., Any], shared: Broadcast, *item: Any) -> Any:
    return function(shared.open(), *item)


def _delayed_calls(work: Work, shared: Any, items: Sequence[tuple]) -> list[Any]:
    name = f"{work.label}-{uuid.uuid4().hex}"
    task = dask.delayed(work.function, name=name)
    return [task(shared, *item, dask_key_name=(name, n)) for n, item in enumerate(items)]


def _in_turn(work: Work, items: Sequence[tuple], receive: Receiver) -> None:
    """As one graph, so that a lazy input which several items need is computed once."""
    calls = _delayed_calls(work, Broadcast(None, work.shared), items)
    by_key = {call.key: item for call, item in zip(calls, items, strict=True)}

    def after_task(key: Any, result: Any, *_: Any) -> None:
        if key in by_key:
            finished: concurrent.futures.Future = concurrent.futures.Future()
            finished.set_result(result)
            receive(by_key[key], finished)

    dask.compute(*calls, scheduler="synchronous", callbacks=[(None, None, None, after_task, None)])


def _on_threads(work: Work, items: Sequence[tuple], receive: Receiver, count: int) -> None:
    shared, share = Broadcast(None, work.shared), max(1, thread_count() // count)
    waiting = deque(items)
    running: dict[concurrent.futures.Future, tuple] = {}

    def call(item: tuple) -> Any:
        with threads(share):
            return work.function(shared, *item)

    pool = concurrent.futures.ThreadPoolExecutor(count)
    try:
        while running or waiting:
            while waiting and len(running) < count:
                item = waiting.popleft()
                running[pool.submit(call, item)] = item
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                if not receive(running.pop(future), future):
                    shared.cancelled.set()
                    waiting.clear()
    finally:
        shared.cancelled.set()
        pool.shutdown(wait=False)


def _broadcast(client: Any, work: Work, items: Sequence[tuple]) -> Any:
    """Return the future of a `Broadcast` of what the tasks share."""
    witnesses = witnesses_for((work.shared, items))
    require_seen_by_workers(client, witnesses)  # any that join later check as they unpickle it
    try:
        pickled = cloudpickle.dumps((work.shared, witnesses))
    except Exception as error:
        raise TypeError(
            f"{work.shared_name} cannot be sent to the cluster's workers: {error}"
        ) from error
    with large_messages():
        return client.submit(Broadcast, pickled, pure=False)


class _OnCluster:
    """dask itself runs a lost worker's tasks again, until it blames one. That gets another try."""

    def __init__(self, client: Any, work: Work, items: Sequence[tuple]) -> None:
        from distributed import as_completed

        self._client, self._work = client, work
        self._shared = _broadcast(client, work, items)
        self._waiting = deque(items)
        self._running: dict[Any, tuple] = {}
        self._retried: dict[int, tuple] = {}  # by identity
        self._finished = as_completed(loop=client.loop)

    def feed(self, receive: Receiver) -> None:
        try:
            self._submit_more()
            for future in self._finished:
                if not self._retry(future):
                    if not receive(self._running[future], future):
                        return self._drain(future, receive)
                    del self._running[future]
                    future.release()
                self._submit_more()
        finally:
            for future in [*self._running, self._shared]:
                future.release()

    def _submit_more(self) -> None:
        if self._waiting and len(self._running) <= _MAX_SUBMITTED // 2:
            count = min(len(self._waiting), _MAX_SUBMITTED - len(self._running))
            items = [self._waiting.popleft() for _ in range(count)]
            with large_messages():
                futures = self._client.compute(_delayed_calls(self._work, self._shared, items))
            self._running.update(zip(futures, items, strict=True))
            self._finished.update(futures)

    def _retry(self, future: Any) -> bool:
        from distributed import KilledWorker

        item = self._running[future]
        is_blamed = future.status == "error" and isinstance(future.exception(), KilledWorker)
        if not is_blamed or id(item) in self._retried:
            return False
        pieces = self._work.split(item) if self._work.split else [item]
        self._retried.update({id(each): each for each in pieces})
        if self._work.split:
            del self._running[future]
            future.release()
            self._waiting.extendleft(pieces)
        else:
            future.retry()  # and with it any input that was blamed
            self._finished.add(future)
        return True

    def _drain(self, last: Any, receive: Receiver) -> None:
        """Keep what has already been computed."""
        for future, item in self._running.items():
            if future is not last and future.status == "finished":
                receive(item, future)
