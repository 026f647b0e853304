"""The thread pool that runs serial, GIL-free kernels over ranges of tiles.

numba's own ``parallel=True`` is avoided: depending on its threading layer it aborts when two
Python threads enter it or after a fork, and its sums depend on the number of threads.
"""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from largeframes.support import cgroups
from largeframes.support.checks import integer
from largeframes.support.workers import inside_dask_task

#: A thread is worth waking (some tens of microseconds) only for this many array elements.
GRAIN = 1 << 16

#: Where a pass's `counters` say how many tiles are done.
FINISHED = -1

_cpu_quota = cache(cgroups.cpu_quota)

_requested: ContextVar[int | None] = ContextVar("largeframes_threads", default=None)


@contextmanager
def threads(n: int) -> Iterator[None]:
    """Set how many threads largeframes uses inside a ``with`` block.

    The default is the number of CPUs available to the process, capped by any quota and by
    ``OMP_NUM_THREADS``, and 1 inside a dask worker's task. The setting applies to the calling
    Python thread. Results do not depend on it.

    Parameters
    ----------
    n : int
        The number of threads, at least 1.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> with lf.threads(1):
    ...     lf.reconstruct(np.eye(2), [1.0, 2.0]).x
    array([1., 2.])
    """
    token = _requested.set(integer("n", n, minimum=1))
    try:
        yield
    finally:
        _requested.reset(token)


def thread_count() -> int:
    """Return the number of threads that the calling code may use."""
    requested = _requested.get()
    if requested is not None:
        return requested
    if inside_dask_task():
        return 1
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpus = math.ceil(min(cpus, _cpu_quota()))
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(cap)) if cap.isdecimal() and int(cap) > 0 else cpus


def threads_for(elements: int) -> int:
    """Return how many threads are worth using on a pass over `elements` array elements."""
    return 1 if elements < 2 * GRAIN else min(thread_count(), elements // GRAIN)


@cache
def _executor(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="largeframes")


if hasattr(os, "register_at_fork"):  # a child process inherits the pool but not its threads
    os.register_at_fork(after_in_child=_executor.cache_clear)


_current_cpu = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else lambda: -1


def _leave_cpu(cpu: int) -> None:
    """Move this worker off the caller's CPU, if it finds itself there.

    With no core idle, Linux wakes a thread on its waker's core. OpenBLAS's threads spin for a
    tenth of a second after any call, which would leave a whole solve sharing one core.
    """
    if cpu >= 0 and cpu == _current_cpu():
        with suppress(OSError):  # there is no other CPU
            os.sched_setaffinity(0, os.sched_getaffinity(os.getpid()) - {cpu})


def _submit(workers: int, task: Callable[[int], None], part: int) -> Future:
    try:
        return _executor(workers).submit(task, part)
    except RuntimeError as error:
        if "shutdown" not in str(error):  # any other failure may leave the task queued
            raise
        return Future()  # never started, so the caller will do it


def run(
    kernel: Callable[..., Any],
    count: int,
    parts: int,
    *args: Any,
    scratch: Sequence[Any] | None = None,
    counters: Any = None,
) -> None:
    """Call ``kernel(first, last, *args)`` on `parts` ranges that cover ``range(count)``.

    With `scratch`, each range gets one of its items as a further argument. A kernel that
    steals work through `counters` may finish before every thread has begun.
    """
    parts = min(parts, count)
    if parts <= 1:  # small problems are all overhead, so they take the short way
        kernel(0, count, *args, *(scratch or ())[:1])
        return

    def call(part: int) -> None:
        own = () if scratch is None else (scratch[part],)
        kernel(part * count // parts, (part + 1) * count // parts, *args, *own)

    # Pools come in powers of two, so that few are made and a small one has no spare thread.
    workers = 1 << (parts - 2).bit_length()
    cpu = _current_cpu()

    def assist(part: int) -> None:
        _leave_cpu(cpu)
        call(part)

    futures = [_submit(workers, assist, part) for part in range(1, parts)]
    call(0)
    for part, future in enumerate(futures, 1):
        all_done = counters is not None and counters[FINISHED] == count
        if future.cancel():  # its thread has not been given a core yet
            if not all_done:
                call(part)
        elif not all_done:
            future.result()
