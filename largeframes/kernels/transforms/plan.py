"""Tables for the tiled DCT of `dct.py`, and the place of every value in its tiles."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels.runtime.simd import REGISTER_BYTES, aligned, strips_of
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.dct import NEIGHBOURS, SPARE_CELLS, Tables
from largeframes.kernels.transforms.layout import TILE_SHIFT, Layout
from largeframes.kernels.transforms.lines import as_cells, make_lines

#: Below this many values the tiles would be mostly padding.
SMALLEST_TILED = 1 << 12

#: Up to this size planning is a visible part of a solve, and plans are small enough to keep.
_MAX_CACHED_SIZE = 1 << 17


class Plan(NamedTuple):
    """The transform of one shape in one precision."""

    tables: Tables
    samples: Layout  #: the input of the DCT-II, in column tiles
    spectrum: Layout  #: its output, in row tiles
    scratch_size: int


def tiled_axes(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the axis lengths that the tiles use, or None if `shape` cannot be tiled."""
    size = math.prod(shape)
    if size < SMALLEST_TILED or fft.factors(size) is None:
        return None
    axes = tuple(length for length in shape if length > 1)
    if len(axes) == 1:
        rows = next(rows for rows in range(math.isqrt(size), 0, -1) if size % rows == 0)
        axes = (rows, size // rows)
    return axes if min(axes[0], size // axes[0]) >= 32 else None


def fewest_lanes(dtype: Any) -> int:
    """Return the lanes of the smallest tiles that fill both a register and a cache line."""
    return max(8, REGISTER_BYTES // np.dtype(dtype).itemsize)


def make_plan(shape: tuple[int, ...], dtype: Any, lanes: int) -> Plan:
    """Plan the transform of a shape that `tiled_axes` accepts. Only `lanes` decides the layouts."""
    make = _cached_plan if math.prod(shape) <= _MAX_CACHED_SIZE else _new_plan
    return make(shape, dtype, lanes)


def _new_plan(shape: tuple[int, ...], dtype: Any, lanes: int) -> Plan:
    axes = tiled_axes(shape)
    assert axes is not None
    one_dimensional = max(shape) == math.prod(shape)
    rows, columns, size = axes[0], math.prod(axes[1:]), 2 * lanes
    if one_dimensional:
        row_weights = [np.exp(0.5j * np.pi / columns * np.arange(columns))]
    else:
        row_weights = [line_weights(length) for length in axes[1:]]
    column_tiles, row_tiles = -(-columns // size), rows // 2 // lanes + 1
    # One cell of padding keeps row tiles from all mapping to the same cache sets.
    row_tile_size = (column_tiles * size + 1) * size
    tables = Tables(
        make_lines([np.ones(rows), *row_weights], dtype, lanes),
        columns,
        row_tile_size,
        one_dimensional,
        _row_pairs(rows, row_tiles * lanes),
        *_column_twiddles(rows, columns, one_dimensional, dtype, lanes),
    )
    samples, spectrum = (_places_1d if one_dimensional else _places_nd)(axes, lanes)
    in_columns = Layout(column_tiles, rows * size, *samples, np.argsort(samples[0]), band=1)
    in_rows = Layout(row_tiles, row_tile_size, *spectrum, np.argsort(spectrum[0]), band=8)
    return Plan(tables, in_columns, in_rows, (max(axes) + SPARE_CELLS) * size)


_cached_plan = lru_cache(maxsize=16)(_new_plan)


def in_single_precision(plan: Plan) -> Plan:
    """Return a plan with the same layouts. It needs the `fewest_lanes` of single precision."""

    def rounded(cells: np.ndarray) -> np.ndarray:
        result = aligned(cells.size, np.float32).reshape(cells.shape)
        result[:] = cells
        return result

    tables, lines = plan.tables, plan.tables.lines
    strips = strips_of(lines.cell_size // 2, np.float32)
    lines = lines._replace(strips=strips, twiddles=lines.twiddles.astype(np.complex64))
    coarse, medium, fine = map(rounded, (tables.coarse, tables.medium, tables.fine))
    tables = tables._replace(lines=lines, coarse=coarse, medium=medium, fine=fine)
    return plan._replace(tables=tables)


def line_weights(length: int) -> np.ndarray:
    """Return the phases and norms that `dct.transform_line` needs its FFT to apply."""
    k = np.arange(length)
    signed = np.where(2 * k < length, k, k - length)
    weights = np.exp(0.5j * np.pi / length * signed) / math.sqrt(2 * length)
    weights[2 * k % length == 0] = 1 / math.sqrt(length)
    return weights


def makhoul(length: int) -> np.ndarray:
    """Return each sample's place in the order: even ones forwards, odd ones backwards."""
    j = np.arange(length)
    return np.where(j % 2 == 0, j // 2, length - 1 - j // 2)


def _row_pairs(rows: int, padded: int) -> np.ndarray:
    places, k = fft.positions(rows), np.arange(rows // 2 + 1)
    pairs = np.full((padded, 2), rows + SPARE_CELLS - 1, np.int64)
    pairs[k, 0], pairs[k, 1] = places[k], places[-k]
    pairs[0, 1] = rows
    if rows % 2 == 0:
        pairs[rows // 2, 1] = rows + 1
    return pairs.ravel()


def _column_twiddles(
    rows: int, columns: int, one_dimensional: bool, dtype: Any, lanes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factor the twiddle ``exp(2πi k (j + 1/4) / n)`` by splitting column j into four digits."""
    size, length = 2 * lanes, rows * columns if one_dimensional else rows
    k = np.arange((rows // 2 // lanes + 1) * lanes)
    norm = np.where(k <= rows // 2, math.sqrt(0.5 / length), 0)

    def powers(count: int, step: int) -> np.ndarray:
        # Splitting k as well leaves few exponentials to be computed.
        exponents = np.outer(np.arange(count) * step, np.append(k[:lanes], k[::lanes])) % length
        roots = np.exp(2j * np.pi / length * exponents)
        return roots[:, lanes:, None] * roots[:, None, :lanes]

    if one_dimensional:
        digit, step = math.isqrt(columns // size) + 1, 1
    else:  # the axes are independent, so only the DCT's own phase remains
        digit, step = 1, 0
        norm[0] *= math.sqrt(0.5)
    phase = (norm * np.exp(0.5j * np.pi / length * k)).reshape(-1, lanes)
    fine = np.concatenate([powers(NEIGHBOURS, step), powers(size // NEIGHBOURS, step * NEIGHBOURS)])
    coarse, medium = powers(digit, step * size * digit) * phase, powers(digit, step * size)
    return as_cells(coarse, dtype), as_cells(medium, dtype), as_cells(fine.swapaxes(0, 1), dtype)


_Places = tuple[np.ndarray, np.ndarray, np.ndarray]


def _column_place(column: np.ndarray, lanes: int) -> np.ndarray:
    return (column // (2 * lanes) << TILE_SHIFT) + column % (2 * lanes)


def _row_place(rows: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Place each frequency of axis 0; the upper half lies in its mirror's imaginary part."""
    k = np.arange(rows)
    upper = k > rows // 2
    row = np.where(upper, rows - k, k)
    return (row // lanes << TILE_SHIFT) + row % lanes + upper * lanes, upper


def _places_1d(axes: tuple[int, ...], lanes: int) -> tuple[_Places, _Places]:
    (rows, columns), size = axes, 2 * lanes
    j = np.arange(2 * columns)
    odd = j % 2
    column = np.where(odd, columns - 1 - j // 2, j // 2)
    inner = _column_place(column, lanes) + odd * (rows - 1) * size
    samples = (np.arange((rows + 1) // 2) * size, inner, 1 - 2 * odd)
    # Reversing digits commutes with counting from the end, so mirrored rows just run backwards.
    place, upper = _row_place(rows, lanes)
    spectrum = (fft.positions(columns) * size, place + upper * (columns - 1) * size, 1 - 2 * upper)
    return samples, spectrum


def _places_nd(axes: tuple[int, ...], lanes: int) -> tuple[_Places, _Places]:
    column = frequency = np.zeros(1, np.int64)
    for length in axes[1:]:
        column = np.add.outer(column * length, makhoul(length)).ravel()
        frequency = np.add.outer(frequency * length, fft.positions(length)).ravel()
    forwards = np.ones_like(column)
    samples = makhoul(axes[0]) * 2 * lanes, _column_place(column, lanes), forwards
    spectrum = _row_place(axes[0], lanes)[0], frequency * 2 * lanes, forwards
    return samples, spectrum
