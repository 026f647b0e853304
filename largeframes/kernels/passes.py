"""The fused passes: a tile is fetched once, and all the work on it is done while it is in cache.

``S p`` is three passes: `SCATTER` on the signal's side, ``PULL | MASK | PUSH`` on the
coefficients' side, and `GATHER`. With saturation the step is not known until the whole of
``T p`` is, so the middle pass splits into ``PULL | MEASURE`` and ``UPDATE | PUSH``.
Each tile writes its own sums, which keeps totals independent of the number of threads.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels import spans
from largeframes.kernels.dct import Tables, transform_columns, transform_rows
from largeframes.kernels.jit import helper, kernel, reduction

# What a pass does to each tile, in this order.
PULL = 1  #: finish the transform that the other side began in the work array
LOAD = 2  #: take the tile from `change` instead
SCATTER = 4  #: turn the direction, and spread it over a tile of zeros
GATHER = 8  #: collect the new gradient, and move the signal
MASK = 16
UPDATE = 32
STORE = 64  #: keep the tile in `change`
MEASURE = 128
PUSH = 256  #: begin the transform towards the other side


class Vectors(NamedTuple):
    """The state of one signal, in the order of the tiles."""

    signal: np.ndarray
    gradient: np.ndarray
    direction: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    work: np.ndarray
    change: np.ndarray  #: ``T p``; the work array itself when coefficients lie in row tiles
    deviation: np.ndarray
    kinds: np.ndarray


@reduction
def _scatter(vectors: Vectors, index: int, tile: np.ndarray, momentum: float) -> float:
    own = slice(vectors.starts[index], vectors.starts[index + 1])
    direction, offsets = vectors.direction[own], vectors.offsets[own]
    slope = spans.turn(direction, vectors.gradient[own], momentum)
    for i in range(len(tile)):
        tile[i] = 0
    for i in range(len(offsets)):
        tile[offsets[i]] = direction[i]
    return slope


@reduction
def _gather(
    vectors: Vectors, index: int, tile: np.ndarray, step: float, recur: bool, sums: np.ndarray
) -> None:
    """Take the tile as the new gradient or, with `recur`, as the ``S p`` that changes it."""
    own = slice(vectors.starts[index], vectors.starts[index + 1])
    gradient, offsets = vectors.gradient[own], vectors.offsets[own]
    spans.move(vectors.signal[own], vectors.direction[own], step)
    squares = overlap = 0.0
    for i in range(len(offsets)):
        old, found = np.float64(gradient[i]), np.float64(tile[offsets[i]])
        new = old - step * found if recur else found
        gradient[i] = new
        squares += new * new
        overlap += new * old
    sums[0], sums[1] = squares, overlap


@helper
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def run_pass(
    first: int,
    last: int,
    actions: int,
    in_rows: bool,
    tile_size: int,
    tables: Tables,
    vectors: Vectors,
    factor: float,
    recur: bool,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do `actions` to some row or column tiles. `factor` is the momentum or the step."""
    for index in range(first, last):
        own = slice(index * tile_size, (index + 1) * tile_size)
        tile = vectors.work[own] if in_rows else scratch[:tile_size]
        if actions & PULL and in_rows:
            transform_rows(tables, index, tile, scratch, np.bool_(False))
        elif actions & PULL:
            transform_columns(tables, index, scratch, vectors.work, np.bool_(True))
        if actions & LOAD and not in_rows:
            _copy(tile, vectors.change[own])
        if actions & SCATTER:
            sums[index, 0] = _scatter(vectors, index, tile, factor)
        if actions & GATHER:
            _gather(vectors, index, tile, factor, recur, sums[index])
        if actions & MASK:
            sums[index, 0] = spans.mask(tile, vectors.kinds[own])
        if actions & UPDATE:
            sums[index, 0] = spans.update(vectors.deviation[own], tile, vectors.kinds[own], factor)
        if actions & STORE and not in_rows:
            _copy(vectors.change[own], tile)
        if actions & MEASURE:
            deviation, change = vectors.deviation[own], vectors.change[own]
            spans.measure(deviation, change, vectors.kinds[own], factor, sums[index])
        if actions & PUSH and in_rows:
            transform_rows(tables, index, tile, scratch, np.bool_(True))
        elif actions & PUSH:
            transform_columns(tables, index, scratch, vectors.work, np.bool_(False))
