"""The arithmetic of `residuals.py` on 2-D arrays with one signal per row, on all threads.

Rows are cut into chunks of a fixed size, and the chunks' sums are added in order, so a row's
result depends neither on the number of threads nor on the other rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from largeframes.kernels import residuals
from largeframes.kernels.residuals import Widths, widths_at
from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.support.kinds import ERASED, EXACT

CHUNK = 1 << 13


def _sums_per_chunk(
    loop: Callable[..., Any], leading: np.ndarray, *args: Any, width: int = 3
) -> np.ndarray:
    count, length = leading.shape
    sums = np.zeros((count, -(-length // CHUNK), width))
    pool.run(loop, sums.size // width, pool.threads_for(leading.size), sums, leading, *args)
    return sums


def totals(loop: Callable[..., Any], leading: np.ndarray, *args: Any, width: int = 3) -> np.ndarray:
    """Run `loop`, and return its `width` sums as rows with one entry per signal."""
    if leading.size > CHUNK:
        sums = _sums_per_chunk(loop, leading, *args, width=width)
        return (sums[:, 0] if sums.shape[1] == 1 else np.add.reduce(sums, axis=1)).T
    sums = np.zeros((len(leading), 1, width))  # a small problem is all overhead, so skip the pool
    loop(0, len(leading), sums, leading, *args)
    return sums.T[:, 0]


@helper
def chunk(unit: int, sums: np.ndarray) -> tuple[int, slice, np.ndarray]:
    """Return a unit of work's row, its piece in that row, and the place for its sums."""
    row, place = unit // sums.shape[1], unit % sums.shape[1]
    return row, slice(place * CHUNK, (place + 1) * CHUNK), sums[row, place]


@kernel
def _along(
    first: int,
    last: int,
    sums: np.ndarray,
    deviation: np.ndarray,
    change: np.ndarray,
    kinds: np.ndarray,
    widths: Widths,
    steps: np.ndarray,
    commit: bool,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        own_widths = widths_at(widths_at(widths, row), own)
        values = deviation[row][own], change[row][own], kinds[row][own], own_widths
        if commit:
            out[0] = residuals.update(*values, steps[row])
        else:
            residuals.try_step(*values, steps[row], out)


def _if_any(widths: np.ndarray) -> Widths:
    return widths if widths.size else None


def try_step(
    deviation: np.ndarray,
    change: np.ndarray,
    kinds: np.ndarray,
    widths: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Return each row's slope, curvature and squared residual at its step."""
    return totals(_along, deviation, change, kinds, _if_any(widths), steps, False)


def update(
    deviation: np.ndarray,
    change: np.ndarray,
    kinds: np.ndarray,
    widths: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Take the steps, leave the residual in `change`, and return each row's squared residual."""
    return totals(_along, deviation, change, kinds, _if_any(widths), steps, True)[0]


@kernel
def _deviate(
    first: int,
    last: int,
    sums: np.ndarray,
    deviation: np.ndarray,
    targets: np.ndarray,
    scales: np.ndarray,
    image: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        out, wanted, found = deviation[row][own], targets[row][own], image[row][own]
        for i in range(len(out)):
            out[i] = wanted[i] * scales[row] - found[i]


def deviate(
    deviation: np.ndarray, targets: np.ndarray, scales: np.ndarray, image: np.ndarray
) -> None:
    """Set `deviation` to the scaled `targets` less `image`, which is ``T y``."""
    totals(_deviate, deviation, targets, scales, image)


@kernel
def _to_residual(
    first: int,
    last: int,
    sums: np.ndarray,
    image: np.ndarray,
    targets: np.ndarray,
    scales: np.ndarray,
    kinds: np.ndarray,
    widths: Widths,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        damage = kinds[row][own], widths_at(widths_at(widths, row), own)
        out[0] = residuals.to_residual(image[row][own], targets[row][own], scales[row], *damage)


def to_residual(
    image: np.ndarray,
    targets: np.ndarray,
    scales: np.ndarray,
    kinds: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Turn `image`, which is ``T y``, into ``r``, and return ``‖r‖²``."""
    return totals(_to_residual, image, targets, scales, kinds, _if_any(widths))[0]


@kernel
def _update_direction(
    first: int,
    last: int,
    sums: np.ndarray,
    direction: np.ndarray,
    gradient: np.ndarray,
    momenta: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        out[0] = residuals.update_direction(direction[row][own], gradient[row][own], momenta[row])


def update_direction(
    direction: np.ndarray, gradient: np.ndarray, momenta: np.ndarray
) -> np.ndarray:
    """Set ``p = g + momentum * p`` and return ``<p, g>``."""
    return totals(_update_direction, direction, gradient, momenta)[0]


@kernel
def _move(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    direction: np.ndarray,
    steps: np.ndarray,
    new: np.ndarray,
    old: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        residuals.move(signal[row][own], direction[row][own], steps[row])
        out[0] = residuals.dot(new[row][own], new[row][own])
        out[1] = residuals.dot(new[row][own], old[row][own])


def move(
    signal: np.ndarray, direction: np.ndarray, steps: np.ndarray, new: np.ndarray, old: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add ``step * p`` to ``y``, and return ``<new, new>`` and ``<new, old>``."""
    sums = totals(_move, signal, direction, steps, new, old)
    return sums[0], sums[1]


@kernel
def _descend(
    first: int,
    last: int,
    sums: np.ndarray,
    gradient: np.ndarray,
    image: np.ndarray,
    steps: np.ndarray,
    copy: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        moved, out = gradient[row][own], copy[row][own]
        residuals.move(moved, image[row][own], -steps[row])
        for i in range(len(out)):
            out[i] = moved[i]


def descend(gradient: np.ndarray, image: np.ndarray, steps: np.ndarray, copy: np.ndarray) -> None:
    """Subtract ``step * image`` from `gradient`, and write the result into `copy` as well."""
    totals(_descend, gradient, image, steps, copy)


@kernel
def _compare(
    first: int, last: int, sums: np.ndarray, left: np.ndarray, right: np.ndarray, apart: bool
) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        a, b = left[row][own], right[row][own]
        out[0] = residuals.distance(a, b) if apart else residuals.dot(a, b)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return each row's inner product."""
    return totals(_compare, left, right, False)[0]


def distance(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return each row's squared distance."""
    return totals(_compare, left, right, True)[0]


@kernel
def _survey(first: int, last: int, sums: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> None:
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        piece, piece_kinds = values[row][own], kinds[row][own]
        peak, exact = np.int64(0), 0
        for i in range(len(piece)):
            # The bits of a magnitude sort as it does, NaN last, and integer maxima vectorise.
            bits = np.float64(abs(piece[i])).view(np.int64)
            peak = max(peak, bits if piece_kinds[i] != ERASED else np.int64(0))
            exact += piece_kinds[i] == EXACT
        out[0], out[1] = np.int64(peak).view(np.float64), exact


def survey(values: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's largest unerased magnitude (or NaN) and its count of exact values."""
    sums = _sums_per_chunk(_survey, values, kinds)
    return np.maximum.reduce(sums[:, :, 0], axis=1), np.add.reduce(sums[:, :, 1], axis=1)


@kernel
def _list_erased(kinds: np.ndarray, places: np.ndarray) -> None:
    count = np.uint64(0)
    for i in range(len(kinds)):
        places[count] = i
        count += np.uint64(kinds[i] == ERASED)


def find_erased(kinds: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the indices of one row's erasures. `numpy.nonzero` would mispredict a branch each."""
    places = np.empty(len(kinds) - np.count_nonzero(kinds) + 1, dtype)
    _list_erased(kinds, places)
    return places[:-1]


@kernel
def _divide(numerators: np.ndarray, denominators: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = numerators[i] / denominators[i] if denominators[i] > 0 else 0.0


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Divide, giving 0 where the denominator is not positive: a solved signal takes no step."""
    out = np.empty(len(denominators))
    _divide(numerators, denominators, out)
    return out
