"""Filling a tile from any real array, and emptying it into one, through a table of indices.

So padding, shifting, sorting and pairing two real arrays as one complex one cost no pass of their
own. Most cells lie in the array as two runs of neighbours, and those move as whole vectors.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.kernels.runtime.simd import Index, Memory, codelet, interleave, prefetch, split

#: An index that stands for a zero to be read, or for a value to be dropped. So does any below it.
NOWHERE = -1

_SCATTERED = -2

#: How many cells ahead the values are prefetched.
_PREFETCH_DISTANCE = 16

# The ways in which a tile moves.
READ = 0
WRITE = 1
ADD = 2


class Places(NamedTuple):
    """One row per tile."""

    each: np.ndarray  #: the index of every number in the tile
    #: For each cell, where its real and its imaginary parts begin. If the second is just after the
    #: first they alternate. Either may be `NOWHERE`, and both are `_SCATTERED` if they are no runs.
    runs: np.ndarray


NO_PLACES = Places(np.empty((0, 0), np.int32), np.empty((0, 0), np.int32))


def places_of(real: np.ndarray, imag: np.ndarray) -> Places:
    """Return the table for indices by tile, cell and lane."""
    each = np.stack([real, imag], axis=2)
    runs = np.empty(each.shape[:3], each.dtype)
    cells = each.reshape(-1, *each.shape[2:])
    pool.run(_find_runs, len(cells), pool.threads_for(each.size), cells, runs.reshape(-1, 2))
    return Places(each.reshape(len(each), -1), runs.reshape(len(each), -1))


@kernel
def _find_runs(first: int, last: int, cells: np.ndarray, runs: np.ndarray) -> None:
    for index in range(first, last):
        cell, regular = cells[index], True
        alternate = cell[0, 0] >= 0 and cell[1, 0] == cell[0, 0] + 1
        for part in range(2):
            start = cell[part, 0]
            for lane in range(cell.shape[1]):
                found = cell[part, lane]
                regular &= found < 0 if start < 0 else found == start + lane * (1 + alternate)
        for part in range(2):
            runs[index, part] = max(cell[part, 0], NOWHERE) if regular else _SCATTERED


@codelet
def _move_alternating(tile: Memory, cell: Index, values: Memory, start: Index, how: Index) -> None:
    starts = start, start + tile.lanes
    for case in how.cases((READ, WRITE, ADD)):
        if case == READ:
            tile[cell] = split(tile.builder, *map(values.vector, starts))
        else:
            for at, vector in zip(starts, interleave(tile[cell]), strict=True):
                values.set_vector(at, vector, add=case == ADD)


@codelet
def _move_run(tile: Memory, slot: Index, values: Memory, start: Index, how: Index) -> None:
    for case in how.cases((READ, WRITE, ADD)):
        if case == READ:
            tile.set_vector(slot, values.vector(start))
        else:
            values.set_vector(start, tile.vector(slot), add=case == ADD)


@helper
def _move_each(numbers: np.ndarray, places: np.ndarray, values: np.ndarray, how: int) -> None:
    for i in range(len(places)):
        if how == READ:
            numbers[i] = values[np.uint64(places[i])] if places[i] >= 0 else 0
        elif places[i] >= 0:
            place = np.uint64(places[i])
            values[place] = values[place] + numbers[i] if how == ADD else numbers[i]


@helper
def move(tile: np.ndarray, places: Places, index: int, values: np.ndarray, how: int) -> None:
    """Move tile `index` from `values`, or to them, as `how` says."""
    each, runs = places.each[index], places.runs[index]
    cells, lanes = len(runs) // 2, len(each) // len(runs)
    for cell in range(cells):
        ahead = 2 * min(cell + _PREFETCH_DISTANCE, cells - 1)
        prefetch(values, runs[ahead])
        prefetch(values, runs[ahead + 1] + lanes - 1)
        if runs[2 * cell] >= 0 and runs[2 * cell + 1] == runs[2 * cell] + 1:
            prefetch(values, runs[ahead] + 2 * lanes - 1)
            _move_alternating(tile, cell, values, runs[2 * cell], how)
            continue
        for part in range(2 * cell, 2 * cell + 2):
            if runs[part] >= 0:
                _move_run(tile, part * lanes, values, runs[part], how)
            elif how == READ or runs[part] == _SCATTERED:
                own = slice(part * lanes, (part + 1) * lanes)
                _move_each(tile[own], each[own], values, how)
