"""Moving values between the caller's order and the order of the tiles, in linear time."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels import pool
from largeframes.kernels.jit import helper, kernel

#: A *place* is ``tile << TILE_SHIFT | offset``, so that places can be added.
TILE_SHIFT = 32
_OFFSET_MASK = (1 << TILE_SHIFT) - 1

#: Dense arrays move in strips this wide, so that both ends of the move stay in cache.
_STRIP = 128

_COUNT, _NOTE_OFFSETS, _TO_TILES, _FROM_TILES = range(4)


class Layout(NamedTuple):
    """Flat index ``i * len(inner) + j`` has the place ``inner[j] + sign[j] * outer[i]``."""

    tiles: int
    tile_size: int
    outer: np.ndarray
    inner: np.ndarray
    sign: np.ndarray


@helper
def _slot(layout: Layout, i: int, j: int) -> np.uint64:
    column = np.uint64(j)
    place = layout.inner[column] + layout.sign[column] * layout.outer[np.uint64(i)]
    return np.uint64((place >> TILE_SHIFT) * layout.tile_size + (place & _OFFSET_MASK))


@kernel
def _move_dense(
    first: int,
    last: int,
    layout: Layout,
    source: np.ndarray,
    target: np.ndarray,
    scale: np.generic,
    subtract: np.ndarray | None,
) -> None:
    width = len(layout.inner)
    for strip in range(first, last):
        for i in range(len(layout.outer)):
            row = source[i * width : (i + 1) * width]
            for j in range(strip * _STRIP, min((strip + 1) * _STRIP, len(row))):
                slot = _slot(layout, i, j)
                value = row[np.uint64(j)] * scale
                target[slot] = value if subtract is None else value - subtract[slot]


def to_tiles(
    layout: Layout,
    source: np.ndarray,
    target: np.ndarray,
    scale: float = 1,
    subtract: np.ndarray | None = None,
) -> None:
    """Write ``scale * source`` into the tiles of `target`, less the tiled array `subtract`."""
    strips, parts = -(-len(layout.inner) // _STRIP), pool.threads_for(source.size)
    factor = target.dtype.type(scale)
    pool.run(_move_dense, strips, parts, layout, source, target, factor, subtract)


@kernel
def _walk_support(
    first: int,
    last: int,
    action: int,
    layout: Layout,
    support: np.ndarray,
    cursors: np.ndarray,
    offsets: np.ndarray,
    natural: np.ndarray,
    tiled: np.ndarray,
    scale: float,
) -> None:
    """Visit the support in order, handing each index the next free position of its tile."""
    width = len(layout.inner)
    reciprocal = 1.0 / width  # exact enough for indices below 2^50, and cheaper than dividing
    for part in range(first, last):
        cursor = cursors[part]
        begin, end = part * len(support) // len(cursors), (part + 1) * len(support) // len(cursors)
        for k in range(np.uint64(begin), np.uint64(end)):
            i = np.int64((support[k] + 0.5) * reciprocal)
            j = np.uint64(support[k] - i * width)
            place = layout.inner[j] + layout.sign[j] * layout.outer[np.uint64(i)]
            tile = np.uint64(place >> TILE_SHIFT)
            position = np.uint64(cursor[tile])
            cursor[tile] += 1
            if action == _NOTE_OFFSETS:
                offsets[position] = place & _OFFSET_MASK
            elif action == _TO_TILES:
                tiled[position] = natural[k] * scale
            elif action == _FROM_TILES:
                natural[k] = tiled[position] * scale


class SortedSupport:
    """A support grouped by tile with a stable counting sort.

    Tile ``t`` owns entries ``starts[t]`` up to ``starts[t + 1]`` of a sorted signal, and
    `offsets` says where in the tile each lies. The permutation itself is not stored: walking
    the support again is as fast as reading it would be.
    """

    def __init__(self, layout: Layout, support: np.ndarray, dtype: np.dtype) -> None:
        self._layout, self._support = layout, support
        self.offsets = np.empty(len(support), np.uint32)
        nothing = np.empty(0, dtype)
        # Rows are padded so that no two threads count on one cache line.
        self._cursors = np.zeros((pool.threads_for(len(support)), layout.tiles + 16), np.int64)
        counts = self._walk(_COUNT, nothing, nothing)
        self.starts = np.concatenate([[0], counts.sum(axis=0).cumsum()])[: layout.tiles + 1]
        self._cursors[:, : layout.tiles] = self.starts[:-1]
        self._cursors += counts.cumsum(axis=0) - counts
        self._walk(_NOTE_OFFSETS, nothing, nothing)

    def sort(self, natural: np.ndarray, tiled: np.ndarray, scale: float) -> None:
        """Write ``scale * natural`` into `tiled`."""
        self._walk(_TO_TILES, natural, tiled, scale)

    def unsort(self, tiled: np.ndarray, natural: np.ndarray, scale: float) -> None:
        """Write ``scale * tiled`` into `natural`."""
        self._walk(_FROM_TILES, natural, tiled, scale)

    def _walk(
        self, action: int, natural: np.ndarray, tiled: np.ndarray, scale: float = 1.0
    ) -> np.ndarray:
        cursors = self._cursors.copy()
        arrays = (self._support, cursors, self.offsets, natural, tiled)
        pool.run(_walk_support, len(cursors), len(cursors), action, self._layout, *arrays, scale)
        return cursors
