"""The unitary FFT along any axes of a complex array, as two passes over cache-sized tiles.

The array is a matrix whose rows run over its leading axes and whose columns over the others. One
axis may be cut in two for that, which costs a twiddle between the passes.

* A *column tile* holds `lanes` columns. Its transform is the FFT along the leading axes, and a
  transposition into the work array.
* A *row tile* is a block of the work array that holds `lanes` rows. Its transform is the twiddle
  and the FFT along the other axes.

Tiles are filled and emptied through the tables of `places.py`, and `fourier_plan.py` builds the
others.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.kernels.runtime.simd import Index, Memory, codelet, transpose
from largeframes.kernels.runtime.work_stealing import begin, finish, take_tile
from largeframes.kernels.transforms.lines import Lines, transform_axes
from largeframes.kernels.transforms.places import ADD, READ, WRITE, Places, move

# What a pass does to each tile, in this order.
LOAD = 1
FINISH = 2  #: finish the transform that the other side began in the work array
MULTIPLY = 4
CONJUGATE = 8  #: with `MULTIPLY`: by the conjugates of the factors
STORE = 16
ACCUMULATE = 32  #: with `STORE`: add to what is there
BEGIN = 64  #: begin the transform towards the other side

#: How many cells ahead the factors are prefetched.
_PREFETCH_DISTANCE = 12


class Tables(NamedTuple):
    """All that the kernels need to know about one shape."""

    lines: Lines
    leading_axes: int
    rows: int  #: padded to whole tiles
    columns: int
    row_tile_cells: int  #: with padding
    twiddles: np.ndarray  #: cells for each row tile; none if no transformed axis is cut
    twiddle_repeats: int  #: how many neighbouring columns share one


@codelet
def _multiply(
    cells: Memory, factors: Memory, count: Index, repeats: Index, conjugate: Index
) -> None:
    for conjugated in conjugate.cases((0, 1)):
        for i in count.range():
            factors.prefetch(i + _PREFETCH_DISTANCE)
            factor = factors[i].conj() if conjugated else factors[i]
            for j in repeats.range():
                cells[i * repeats + j] = cells[i * repeats + j] * factor


@codelet
def _exchange(tile: Memory, work: Memory, blocks: Index, stride: Index, back: Index) -> None:
    """Transpose a column tile into its cells of every row tile, or `back`."""
    lanes = range(tile.lanes)
    for backwards in back.cases((0, 1)):
        for block in blocks.range():
            own = [(tile, block * tile.lanes + lane) for lane in lanes]
            shared = [(work, block * stride + lane) for lane in lanes]
            for lane in lanes:
                work.prefetch((block + 2) * stride + lane)
            sources, targets = (shared, own) if backwards else (own, shared)
            cells = transpose([memory[place] for memory, place in sources])
            for (memory, place), cell in zip(targets, cells, strict=True):
                memory[place] = cell


@helper
def _transform_columns(
    tables: Tables, index: int, tile: np.ndarray, work: np.ndarray, line: np.ndarray, adjoint: bool
) -> None:
    lines, size = tables.lines, tables.lines.cell_size
    if not adjoint:
        transform_axes(lines, 0, tables.leading_axes, tile, line, adjoint, np.bool_(False))
    own = work[index * (size // 2) * size :]
    _exchange(tile, own, tables.rows // (size // 2), tables.row_tile_cells, adjoint)
    if adjoint:
        transform_axes(lines, 0, tables.leading_axes, tile, line, adjoint, np.bool_(False))


@helper
def _transform_rows(
    tables: Tables, index: int, tile: np.ndarray, line: np.ndarray, adjoint: bool
) -> None:
    lines, count = tables.lines, tables.columns // tables.twiddle_repeats
    twiddles = tables.twiddles[index * count * lines.cell_size :]
    if len(twiddles) and not adjoint:
        _multiply(tile, twiddles, count, tables.twiddle_repeats, adjoint)
    first, last = tables.leading_axes, len(lines.axes)
    transform_axes(lines, first, last, tile, line, adjoint, np.bool_(False))
    if len(twiddles) and adjoint:
        _multiply(tile, twiddles, count, tables.twiddle_repeats, adjoint)


@kernel
def run_pass(
    first: int,
    last: int,
    actions: int,
    in_rows: bool,
    tables: Tables,
    work: np.ndarray,
    values: np.ndarray,
    places: Places,
    factors: np.ndarray,
    counters: np.ndarray,
    previous_counters: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do `actions` to some row or column tiles; `places` and `factors` have a row for each."""
    begin(previous_counters)
    done, size = 0, tables.lines.cell_size
    cells = tables.columns if in_rows else tables.rows
    line = scratch[tables.rows * size :]
    for turn in range(len(counters) - 2):
        index = take_tile(counters, first, last, turn)
        if index < 0:
            continue
        done += 1
        tile = work[index * tables.row_tile_cells * size :] if in_rows else scratch
        if actions & LOAD:
            move(tile, places, index, values, np.int64(READ))
        elif in_rows:
            _transform_rows(tables, index, tile, line, np.bool_(False))
        else:
            _transform_columns(tables, index, tile, work, line, np.bool_(True))
        if actions & MULTIPLY:
            _multiply(tile, factors[index], cells, 1, actions & CONJUGATE != 0)
        if actions & STORE:
            move(tile, places, index, values, ADD if actions & ACCUMULATE else WRITE)
        if actions & BEGIN and in_rows:
            _transform_rows(tables, index, tile, line, np.bool_(True))
        elif actions & BEGIN:
            _transform_columns(tables, index, tile, work, line, np.bool_(False))
    finish(counters, done, first == 0)
