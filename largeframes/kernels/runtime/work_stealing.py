"""Sharing tiles between threads, so that a late or slow thread does not hold up a pass.

A pass takes well under a millisecond, and waking a thread takes a tenth of that, or far more
if the system queues it behind the thread that woke it. So threads poll briefly before they
sleep: the caller for the last tile, and the others for the start of the next pass.

`counters` has one counter per tile, then those at `_SUPERSEDED` and `FINISHED`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper
from largeframes.kernels.runtime.pool import FINISHED
from largeframes.kernels.runtime.simd import aligned

_SUPERSEDED = -2  #: whether the next pass has begun

_MAX_POLLS = 1 << 16  # about 0.3 ms


class ThreadTeam:
    """Each thread's scratch array, and the hand-over between the passes of one caller."""

    def __init__(self, elements: int, scratch_size: int, dtype: np.dtype) -> None:
        self._scratch = [aligned(scratch_size, dtype) for _ in range(pool.threads_for(elements))]
        self._counters = np.zeros(2, np.int64)

    def run(self, kernel: Callable[..., None], tiles: int, *args: Any) -> None:
        """Call ``kernel(first, last, *args, counters, the last ones, scratch)`` on each thread."""
        previous, self._counters = self._counters, np.zeros(tiles + 2, np.int64)
        arguments, threads = (*args, self._counters, previous), len(self._scratch)
        pool.run(kernel, tiles, threads, *arguments, scratch=self._scratch, counters=self._counters)


@intrinsic
def _atomic_add(_context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Atomically add to ``array[index]``, and return what it was."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(array, types.intp, types.int64), emit


@helper
def take_tile(counters: np.ndarray, first: int, last: int, turn: int) -> int:
    """Return a thread's tile for this `turn`, or -1 if another thread has it.

    A thread goes through its own range forwards, and then through the others backwards.
    """
    tile = first + turn if first + turn < last else (last - 1 - turn) % (len(counters) - 2)
    return tile if counters[tile] == 0 and _atomic_add(counters, tile, 1) == 0 else -1


@helper
def begin(previous: np.ndarray) -> None:
    """Release the threads that linger in the `previous` pass; the GIL is free for them now."""
    _atomic_add(previous, len(previous) + _SUPERSEDED, 1)


@helper
def finish(counters: np.ndarray, tiles: int, is_caller: bool) -> None:
    """Report this thread's `tiles` as done, and poll for what it needs next."""
    _atomic_add(counters, len(counters) + FINISHED, tiles)
    counter, awaited = (FINISHED, len(counters) - 2) if is_caller else (_SUPERSEDED, 1)
    for _ in range(_MAX_POLLS):
        if _atomic_add(counters, len(counters) + counter, 0) >= awaited:
            break
