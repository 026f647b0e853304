"""Moving values between the caller's order and the order of the tiles, in linear time."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.kernels.runtime.simd import VECTOR_BYTES, prefetch
from largeframes.support.checks import read_only

#: A *place* is ``tile << TILE_SHIFT | offset``, so that places can be added.
TILE_SHIFT = 32
_OFFSET_MASK = (1 << TILE_SHIFT) - 1

#: Dense arrays move in strips this wide, so that both ends of the move stay in cache.
_STRIP = 512

_CACHE_LINE = VECTOR_BYTES // 8  #: its length in doubles

# The actions of `_walk_support`.
_COUNT = 0
_NOTE_OFFSETS = 1
_TO_TILES = 2
_FROM_TILES = 3


class Layout(NamedTuple):
    """Flat index ``i * len(inner) + j`` has the place ``inner[j] + sign[j] * outer[i]``."""

    tiles: int
    tile_size: int
    outer: np.ndarray
    inner: np.ndarray
    sign: np.ndarray
    order: np.ndarray  #: the ``i`` by rising ``outer[i]``, which visit each tile from end to end
    band: int  #: how many ``i`` move side by side, because they may share a cache line


@helper
def _slot(layout: Layout, place: int) -> int:
    return (place >> TILE_SHIFT) * layout.tile_size + (place & _OFFSET_MASK)


@kernel
def _move_dense(
    first: int,
    last: int,
    layout: Layout,
    band: tuple[int, ...],
    natural: np.ndarray,
    tiled: np.ndarray,
    scale: np.generic,
    subtract: np.ndarray | None,
    target: np.ndarray | None,
    scratch: np.ndarray,
) -> None:
    """Move some bands of `natural` into `tiled`; or, if it is given again as `target`, back."""
    width, height, size = len(layout.inner), len(layout.outer), len(band)
    bases, starts, offsets = scratch[0], scratch[1], scratch[2]
    for left in range(0, width, _STRIP):
        inner, sign = (layout.inner[left : left + _STRIP], layout.sign[left : left + _STRIP])
        for j in range(len(inner)):
            bases[j] = _slot(layout, inner[j])
        for turn in range(first * size, last * size, size):
            for k in range(size + _CACHE_LINE):  # this band, and rows to be fetched early
                i = layout.order[min(turn + k, height - 1)]
                starts[k] = i * width + left if turn + k < height else len(natural)
                offsets[k] = _slot(layout, layout.outer[i])
            for j in range(len(inner)):
                base, direction = bases[j], sign[j]
                if j % _CACHE_LINE < size:
                    ahead = max(size, 2) + j % _CACHE_LINE
                    prefetch(natural, starts[ahead] + j)
                    prefetch(tiled, base + direction * offsets[ahead])
                    if subtract is not None:
                        prefetch(subtract, base + direction * offsets[ahead])
                for k in range(size):
                    place, slot = np.uint64(starts[k] + j), np.uint64(base + direction * offsets[k])
                    if place >= np.uint64(len(natural)):  # the last row or band is not full
                        continue
                    if target is not None:
                        target[place] = tiled[slot]
                    else:
                        value = natural[place] * scale
                        tiled[slot] = value if subtract is None else value - subtract[slot]


def _move(layout: Layout, natural: np.ndarray, *args: object) -> None:
    bands, parts = -(-len(layout.outer) // layout.band), pool.threads_for(natural.size)
    band = tuple(range(layout.band))  # a tuple's length is a constant in the compiled code
    scratch = [np.empty((3, _STRIP), np.int64) for _ in range(parts)]
    pool.run(_move_dense, bands, parts, layout, band, read_only(natural), *args, scratch=scratch)


def to_tiles(
    layout: Layout,
    source: np.ndarray,
    target: np.ndarray,
    scale: float = 1,
    subtract: np.ndarray | None = None,
) -> None:
    """Write ``scale * source`` into the tiles of `target`, less the tiled array `subtract`."""
    _move(layout, source, target, source.dtype.type(scale), subtract, None)


def from_tiles(layout: Layout, source: np.ndarray, target: np.ndarray) -> None:
    """Write the tiles of `source` into `target`."""
    _move(layout, target, source, source.dtype.type(1), None, target)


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
    width, row_start, row_place = len(layout.inner), 0, layout.outer[0]
    for part in range(first, last):
        cursor = cursors[part]
        begin, end = part * len(support) // len(cursors), (part + 1) * len(support) // len(cursors)
        for k in range(np.uint64(begin), np.uint64(end)):
            if np.uint64(support[k] - row_start) >= np.uint64(width):  # seldom, if it is sorted
                row = support[k] // width
                row_start, row_place = row * width, layout.outer[row]
            j = np.uint64(support[k] - row_start)
            place = layout.inner[j] + layout.sign[j] * row_place
            tile = np.uint64(place >> TILE_SHIFT)
            position = np.uint64(cursor[tile])
            cursor[tile] += 1
            # There is one stream per tile, more than the processor can follow by itself.
            if action == _NOTE_OFFSETS:
                prefetch(offsets, cursor[tile] + 32)
                offsets[position] = place & _OFFSET_MASK
            elif action == _TO_TILES:
                tiled[position] = natural[k] * scale
            elif action == _FROM_TILES:
                prefetch(tiled, cursor[tile] + 24)
                natural[k] = tiled[position] * scale


@kernel
def _clear(
    first: int, last: int, tiles: np.ndarray, starts: np.ndarray, offsets: np.ndarray
) -> None:
    for index in range(first, last):
        tile = tiles[index]
        for offset in offsets[starts[index] : starts[index + 1]]:
            tile[offset] = 0


class SortedSupport:
    """A support grouped by tile with a stable counting sort.

    Tile ``t`` owns entries ``starts[t]`` up to ``starts[t + 1]`` of a sorted signal, and
    `offsets` says where in the tile each lies. The permutation itself is not stored: walking
    the support again is as fast as reading it would be.
    """

    def __init__(self, layout: Layout, support: np.ndarray, dtype: np.dtype) -> None:
        self._layout, self.support = layout, support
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
        # One kernel serves both ways, so it takes only arrays that it could write to.
        self._walk(_TO_TILES, np.require(natural, tiled.dtype, ["A", "W"]), tiled, scale)

    def unsort(self, tiled: np.ndarray, natural: np.ndarray, scale: float) -> None:
        """Write ``scale * tiled`` into `natural`."""
        self._walk(_FROM_TILES, natural, tiled, scale)

    def clear(self, tiles: np.ndarray) -> None:
        """Set the support's places in the `tiles` to zero."""
        count, parts = self._layout.tiles, pool.threads_for(len(self.support))
        pool.run(_clear, count, parts, tiles.reshape(count, -1), self.starts, self.offsets)

    def _walk(
        self, action: int, natural: np.ndarray, tiled: np.ndarray, scale: float = 1.0
    ) -> np.ndarray:
        cursors = self._cursors.copy()
        arrays = (self.support, cursors, self.offsets, natural, tiled)
        parts = pool.threads_for(len(self.support))
        pool.run(_walk_support, len(cursors), parts, action, self._layout, *arrays, scale)
        return cursors
