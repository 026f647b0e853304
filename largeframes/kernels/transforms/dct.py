"""The orthonormal DCT-II, split into two passes over cache-sized tiles.

The samples, in Makhoul's order (even ones forwards, then odd ones backwards), form a matrix.

* A *column tile* holds ``2 * lanes`` real columns, packed in pairs as complex sequences. Its
  transform is an FFT, an untangling of the pairs into half spectra, a twiddle, and a
  transposition into the work array.
* A *row tile* is a block of the work array that holds `lanes` complex rows. In one dimension
  its transform is an FFT with a phase, after which the real and the imaginary part of each
  number are two DCT coefficients. In several dimensions it is a DCT along each further axis.

Every step has an `adjoint` flag. `plan.py` builds the tables and says where each value lies.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import helper, routine
from largeframes.kernels.runtime.simd import (
    REGISTER_BYTES,
    Cell,
    Index,
    Memory,
    codelet,
    loop,
    transpose,
)
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.lines import Lines, fft_along, transform_axes

#: Cells after a column tile's own: mirrors of the two self-conjugate rows, and a dump.
SPARE_CELLS = 3

#: This many neighbouring columns share all but the last factor of their twiddles.
NEIGHBOURS = min(4, REGISTER_BYTES // 8)


class Tables(NamedTuple):
    """All that the kernels need to know about one shape."""

    lines: Lines  #: axis 0 runs down the columns, the others along the rows
    columns: int
    row_tile_size: int
    one_dimensional: bool
    pairs: np.ndarray  #: per row ``k``, the cells of a column tile that hold ``k`` and ``-k``
    # The twiddle of row k and column j is a product of cells from tables that stay in cache.
    coarse: np.ndarray
    medium: np.ndarray
    fine: np.ndarray  #: a factor for each of the `NEIGHBOURS`, and then one for each group of them


_Pairs = list[tuple[Index, Index]]

#: For the real and for the imaginary parts of a strip's lanes, the first cell in the work array.
_Starts = tuple[Index, Index]

#: Yields the twiddles of one column after another, from a start.
_Twiddles = Callable[[Index], Iterator[Cell]]


def _untangle_block(
    tile: Memory, pairs: _Pairs, work: Memory, starts: _Starts, twiddles: _Twiddles
) -> None:
    """Part the spectra of the two real columns in each lane, for a square block, and transpose."""
    both = [(tile[row], tile[mirror].conj()) for row, mirror in pairs]
    for half, start in enumerate(starts):
        values = transpose([(b - a).times_i() if half else a + b for a, b in both])
        for j, (value, twiddle) in enumerate(zip(values, twiddles(start), strict=True)):
            work[start + j] = value * twiddle


def _tangle_block(
    tile: Memory, pairs: _Pairs, work: Memory, starts: _Starts, twiddles: _Twiddles
) -> None:
    """The adjoint of `_untangle_block`."""
    halves = [
        transpose([work[start + j] * twiddle.conj() for j, twiddle in enumerate(twiddles(start))])
        for start in starts
    ]
    for (row, mirror), left, right in zip(pairs, *halves, strict=True):
        tile[row] = left + right.times_i()
        tile[mirror] = (left - right.times_i()).conj()


def _twiddles(shared: Cell, fine: Memory, start: Index) -> Iterator[Cell]:
    for group in range(fine.lanes // NEIGHBOURS):
        first = shared * fine[divmod(start, NEIGHBOURS)[0] + NEIGHBOURS + group]
        yield first
        yield from (first * fine[neighbour] for neighbour in range(1, NEIGHBOURS))


@codelet
def _untangle(
    tile: Memory,
    work: Memory,
    strips: int,
    pairs: Memory,
    coarse: Memory,
    medium: Memory,
    fine: Memory,
    row_tiles: Index,
    row_tile_size: Index,
    adjoint: Index,
) -> None:
    width = tile.strip(strips).lanes
    lanes = strips * width
    fine_size = (NEIGHBOURS + 2 * lanes // NEIGHBOURS) * 2 * lanes

    def exchange_blocks(exchange: Callable[..., None], row_tile: Index, down: Index) -> None:
        rows = [(row_tile * lanes + down * width + lane) * 2 for lane in range(width)]
        shared = coarse.strip(strips, down)[row_tile] * medium.strip(strips, down)[row_tile]
        factors = fine.after(row_tile * fine_size).strip(strips, down)
        for across in loop(tile.builder, strips):
            exchange(
                tile.strip(strips, across),
                [(pairs[row], pairs[row + 1]) for row in rows],
                work.after(row_tile * row_tile_size).strip(strips, down),
                (across * width, across * width + lanes),
                partial(_twiddles, shared, factors),
            )

    for backwards in adjoint.cases((0, 1)):
        for row_tile in row_tiles.range():
            for down in loop(tile.builder, strips):
                exchange_blocks(_tangle_block if backwards else _untangle_block, row_tile, down)


@helper
def _mirror(lines: Lines, tile: np.ndarray, adjoint: bool) -> None:
    """Copy the rows that are their own mirror image into the spare cells, or add them back."""
    length, size = lines.axes[0, 0], lines.cell_size
    for spare in range(2 - length % 2):
        own = lines.positions[spare * length // 2] * size
        copy = (length + spare) * size
        for i in range(size):
            if adjoint:
                tile[own + i] += tile[copy + i]
            else:
                tile[copy + i] = tile[own + i]


@helper
def _transform_columns(
    tables: Tables, index: int, tile: np.ndarray, work: np.ndarray, adjoint: bool
) -> None:
    """Transform column tile `index` from `tile` into `work`, or back for the adjoint."""
    lines, size = tables.lines, tables.lines.cell_size
    # After the FFT comes this tile's part of the work array; for the adjoint, the next tile's.
    ahead = work[(index + adjoint) * size * size :]
    upcoming = fft.Upcoming(ahead, tables.row_tile_size // size, len(tables.pairs))
    if not adjoint:
        fft_along(lines, 0, tile, adjoint, upcoming)
        _mirror(lines, tile, adjoint)
    _untangle(
        tile,
        work[index * size * size :],
        lines.strips,
        tables.pairs,
        tables.coarse[index // len(tables.medium) % len(tables.coarse)],
        tables.medium[index % len(tables.medium)],
        tables.fine,
        len(tables.pairs) // size,
        tables.row_tile_size,
        adjoint,
    )
    if adjoint:
        _mirror(lines, tile, adjoint)
        fft_along(lines, 0, tile, adjoint, upcoming)


@helper
def _transform_rows(
    tables: Tables, index: int, work: np.ndarray, scratch: np.ndarray, adjoint: bool
) -> None:
    """Transform row tile `index` of `work` in place."""
    lines, size = tables.lines, tables.lines.cell_size
    tile = work[index * tables.row_tile_size :]
    following = work[(index + 1) * tables.row_tile_size :]
    if tables.one_dimensional:
        first_weight = np.sqrt(0.5) if index == 0 else 1.0  # coefficient 0 has its own norm
        if adjoint:
            tile[0] *= first_weight
        fft_along(lines, 1, tile, adjoint, fft.Upcoming(following, size, tables.columns))
        if not adjoint:
            tile[0] *= first_weight
        return
    transform_axes(lines, 1, len(lines.axes), tile, scratch, adjoint, np.bool_(True))


@routine
def transform_tile(
    tables: Tables, in_rows: bool, index: int, work: np.ndarray, scratch: np.ndarray, push: bool
) -> None:
    """If `push`, begin the transform from a tile to the other side; else finish one from there."""
    if in_rows:
        _transform_rows(tables, index, work, scratch, push)
    else:
        _transform_columns(tables, index, scratch, work, not push)
