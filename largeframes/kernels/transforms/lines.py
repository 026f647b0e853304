"""FFTs and DCTs along the axes of a tile of cells."""

from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import helper
from largeframes.kernels.runtime.simd import Index, Memory, aligned, codelet, lane_count, strips_of
from largeframes.kernels.transforms import fft


class Lines(NamedTuple):
    """Tables for transforms along several axes; `axes` says which part belongs to which."""

    cell_size: int
    strips: tuple[int, ...]
    axes: np.ndarray  #: per axis: length, first stage, end of its stages, first position
    stages: np.ndarray
    twiddles: np.ndarray
    positions: np.ndarray


def as_cells(values: np.ndarray, real: Any) -> np.ndarray:
    """Return complex values by tile, cell and lane as one row of cells for each tile."""
    cells = aligned(2 * values.size, real, np.empty).reshape(*values.shape[:2], 2, -1)
    cells[:, :, 0], cells[:, :, 1] = values.real, values.imag
    return cells.reshape(len(values), -1)


def make_lines(weights: list[np.ndarray | int], dtype: Any, lanes: int = 0) -> Lines:
    """Gather the tables of one FFT per array of output weights; a length alone has no FFT."""
    axes, stages = [], [np.empty((0, fft.STAGE_COLUMNS), np.int64)]
    twiddles, places = [np.empty(0, complex)], [np.empty(0, np.int64)]
    first_stage = first_twiddle = first_place = 0
    for scale in weights:
        if isinstance(scale, int) or len(scale) == 1:
            axes.append([scale if isinstance(scale, int) else 1, 0, 0, 0])
            continue
        table, factors = fft.stage_tables(len(scale), scale, first_twiddle)
        axes.append([len(scale), first_stage, first_stage + len(table), first_place])
        stages.append(table)
        twiddles.append(factors)
        places.append(fft.positions(len(scale)))
        first_stage += len(table)
        first_twiddle += len(factors)
        first_place += len(scale)
    lanes = lanes or lane_count(dtype)
    roots = np.concatenate(twiddles).astype(np.result_type(dtype, np.complex64))
    tables = np.array(axes, np.int64), np.concatenate(stages), roots, np.concatenate(places)
    return Lines(2 * lanes, strips_of(lanes, dtype), *tables)


@helper
def fft_along(
    lines: Lines, axis: int, cells: np.ndarray, adjoint: bool, upcoming: fft.Upcoming
) -> None:
    stages = lines.stages[lines.axes[axis, 1] : lines.axes[axis, 2]]
    fft.transform(cells, lines.cell_size, lines.strips, stages, lines.twiddles, adjoint, upcoming)


@codelet
def _combine(cells: Memory, strips: int, places: Memory, length: Index, adjoint: Index) -> None:
    """Turn the phased spectrum at each ``k`` and ``-k`` into those DCT coefficients, or back."""
    for backwards in adjoint.cases((0, 1)):
        for k in divmod(length - 1, 2)[0].range():
            low, high = places[k + 1], places[length - k - 1]
            for own in cells.strips(strips):
                a, b = own[low], own[high]
                own[low] = a + b.times_i() if backwards else a + b
                own[high] = a - b.times_i() if backwards else (b - a).times_i()


@helper
def transform_line(
    lines: Lines, axis: int, cells: np.ndarray, adjoint: bool, upcoming: fft.Upcoming
) -> None:
    """Apply a whole DCT along `axis` to ``cell_size`` real sequences, in place."""
    length, places = lines.axes[axis, 0], lines.positions[lines.axes[axis, 3] :]
    if not adjoint:
        fft_along(lines, axis, cells, adjoint, upcoming)
    _combine(cells, lines.strips, places, length, adjoint)
    if adjoint:
        fft_along(lines, axis, cells, adjoint, upcoming)


@codelet
def _copy_cells(
    target: Memory, step: Index, source: Memory, stride: Index, count: Index, strips: int
) -> None:
    for i in count.range():
        for to, of in zip(target.strips(strips), source.strips(strips), strict=True):
            to[i * step] = of[i * stride]


@helper
def transform_axes(
    lines: Lines,
    first: int,
    last: int,
    tile: np.ndarray,
    scratch: np.ndarray,
    adjoint: bool,
    cosine: bool,
) -> None:
    """Apply the FFT, or the DCT, in place to a tile that spans the axes from `first` to `last`."""
    size, cells = lines.cell_size, 1
    for axis in range(first, last):
        cells *= lines.axes[axis, 0]
    stride = cells
    for axis in range(first, last):
        length = lines.axes[axis, 0]
        stride //= length
        if lines.axes[axis, 1] == lines.axes[axis, 2]:
            continue
        for line in range(cells // length):
            own = tile[(line // stride * stride * length + line % stride) * size :]
            upcoming = fft.Upcoming(own[length * size :], size, length)
            if stride > 1:
                _copy_cells(scratch, 1, own, stride, length, lines.strips)
            if cosine:
                transform_line(lines, axis, scratch if stride > 1 else own, adjoint, upcoming)
            else:
                fft_along(lines, axis, scratch if stride > 1 else own, adjoint, upcoming)
            if stride > 1:
                _copy_cells(own, stride, scratch, 1, length, lines.strips)
