"""Running one pass over tiles after another, with threads that stay awake in between."""

from collections.abc import Callable
from typing import Any

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.claims import new_claims
from largeframes.kernels.runtime.simd import aligned


class Relay:
    """Each thread's scratch array, and the hand-over between the passes of one caller."""

    def __init__(self, elements: int, scratch_size: int, dtype: np.dtype) -> None:
        self._scratch = [aligned(scratch_size, dtype) for _ in range(pool.threads_for(elements))]
        self._claims = new_claims(0)

    def run(self, kernel: Callable[..., None], tiles: int, *args: Any) -> None:
        """Call ``kernel(first, last, *args, claims, previous_claims, scratch)`` on each thread."""
        previous, self._claims = self._claims, new_claims(tiles)
        arguments, threads = (*args, self._claims, previous), len(self._scratch)
        pool.run(kernel, tiles, threads, *arguments, scratch=self._scratch, claims=self._claims)
