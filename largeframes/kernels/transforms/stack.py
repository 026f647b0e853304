"""Short DCTs of many signals at once, one signal per vector lane, each with its own support.

The imaginary parts of the cells stay empty. A second signal there would halve the FFT's work,
but the two would share their rounding errors, and a result would depend on its batch.
"""

from functools import lru_cache

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import ENABLED, kernel
from largeframes.kernels.runtime.simd import aligned, lane_count
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.lines import Lines, make_lines, transform_line
from largeframes.kernels.transforms.plan import SMALLEST_TILED, line_weights, makhoul


def can_stack(length: int) -> bool:
    """Return whether `StackedDCT` handles this length."""
    return ENABLED and 1 < length < SMALLEST_TILED and fft.factors(length) is not None


@kernel
def _transform_groups(
    first: int,
    last: int,
    fields: tuple,
    adjoint: bool,
    source: np.ndarray,
    source_places: np.ndarray,
    target: np.ndarray,
    target_places: np.ndarray,
    tile: np.ndarray,
) -> None:
    lines = Lines(*fields)
    lanes = lines.cell_size // 2
    for group in range(first, last):
        rows = range(group * lanes, min((group + 1) * lanes, len(source)))
        for i in range(len(tile)):
            tile[i] = 0
        for lane, row in enumerate(rows):
            values, column = source[row], tile[lane:]
            places = source_places[row % len(source_places)]
            for i in range(len(values)):
                column[places[i]] = values[i]
        transform_line(lines, 0, tile, adjoint, fft.Upcoming(tile, 0, 0))
        for lane, row in enumerate(rows):
            values, column = target[row], tile[lane:]
            places = target_places[row % len(target_places)]
            for i in range(len(values)):
                values[i] = column[places[i]]


@lru_cache(maxsize=16)
def _tables(length: int, dtype: np.dtype) -> tuple[Lines, np.ndarray, np.ndarray]:
    lines = make_lines([line_weights(length)], dtype)
    samples, spectrum = makhoul(length) * lines.cell_size, lines.positions * lines.cell_size
    return lines, samples.astype(np.uint32), spectrum.astype(np.uint32)


class StackedDCT:
    """Analysis and synthesis for a batch; `supports` has one row, or one row per signal."""

    def __init__(
        self, length: int, supports: np.ndarray, kind: int, dtype: np.dtype, batch: int
    ) -> None:
        lines, samples, spectrum = _tables(length, dtype)
        self._fields = tuple(lines)  # numba takes longer to recognise a named tuple than to use it
        self._inverse = kind == 3
        signal, coefficients = (spectrum, samples) if self._inverse else (samples, spectrum)
        self._signal, self._coefficients = signal.take(supports), coefficients[None]
        self._groups = -(-batch // lane_count(dtype))
        size = length * lines.cell_size
        self._tiles = [aligned(size, dtype) for _ in range(pool.threads_for(batch * length))]

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        self._run(self._fields, self._inverse, source, self._signal, target, self._coefficients)

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None:
        self._run(self._fields, not self._inverse, source, self._coefficients, target, self._signal)

    def _run(self, *args: object) -> None:
        if len(self._tiles) == 1:
            _transform_groups(0, self._groups, *args, self._tiles[0])
        else:
            pool.run(_transform_groups, self._groups, len(self._tiles), *args, scratch=self._tiles)
