"""Cutting an array into tiles that fit in memory."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Region = tuple[slice, ...]

#: The most samples in a tile with its halo.
LARGEST = 1 << 21
BYTES_PER_SAMPLE = 160  #: about what restoring one takes

_MIN_TILE_SIZE = 1 << 12

#: Tiles begin at multiples of this, so that they find the same wide holes as the whole array.
_ALIGNMENT = 4


class Tiling(NamedTuple):
    """Tiles of `core` samples. Along the `cut` axes neighbours interact, and are read in a halo."""

    shape: Sequence[int]
    core: Sequence[int]
    cut: Sequence[int]
    halo: int

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    @property
    def unit(self) -> list[int]:
        """The step between shifted tilings. Every sample lies well within a tile of one of them."""
        parts = len(self.cut) + 1
        return [n // parts if axis in self.cut else n for axis, n in enumerate(self.core)]

    def tiles(self, within: Region | None = None, shift: int = 0) -> Iterator[Region]:
        """Yield the tiles `within` a region, moved by `shift` units along the cut axes."""
        spans = []
        for axis, span in enumerate(within or self.whole):
            offset = shift * self.unit[axis] * (axis in self.cut)
            starts = range(span.start + offset, span.stop, self.core[axis])
            ends = sorted({span.start, *starts, span.stop})
            spans.append([slice(*pair) for pair in itertools.pairwise(ends)])
        return itertools.product(*spans)

    def grown(self, region: Region, margin: int) -> Region:
        """Return a region with a `margin` along the cut axes, as far as the array reaches."""
        return tuple(
            slice(max(span.start - margin, 0), min(span.stop + margin, self.shape[axis]))
            if axis in self.cut
            else span
            for axis, span in enumerate(region)
        )

    def shrunk(self, region: Region, margin: int) -> Region:
        """Return a region less a `margin` at each face that is not the array's own."""
        spans = []
        for axis, span in enumerate(region):
            start = span.start + margin * (axis in self.cut and span.start > 0)
            stop = span.stop - margin * (axis in self.cut and span.stop < self.shape[axis])
            spans.append(slice(start, max(start, stop)))
        return tuple(spans)

    def units(self, region: Region) -> Region:
        """Return the units that a region touches."""
        pairs = zip(region, self.unit, strict=True)
        return tuple(slice(span.start // n, -(-span.stop // n)) for span, n in pairs)


def plan(
    shape: Sequence[int], apart: Sequence[int], budget: float, single: Sequence[int]
) -> Tiling:
    """Keep slices whole if they fit in `budget` samples. Tiles are 1 long on the `single` axes."""
    room = max(budget, _MIN_TILE_SIZE)
    coupled = sorted(set(range(len(shape))) - set(apart), key=lambda axis: shape[axis])
    core = [1] * len(shape)
    while coupled and shape[coupled[0]] ** len(coupled) <= room:
        axis = coupled.pop(0)
        core[axis], room = shape[axis], room / shape[axis]
    if not coupled:
        for axis in sorted(set(apart) - set(single), reverse=True):
            core[axis] = max(1, min(shape[axis], int(room)))
            room /= core[axis]
        return Tiling(list(shape), core, [], 0)
    side, parts = round(room ** (1 / len(coupled))), len(coupled) + 1
    halo, step = max(side // 16 // _ALIGNMENT * _ALIGNMENT, 8), math.lcm(parts, _ALIGNMENT)
    for axis in coupled:
        core[axis] = max((side - 2 * halo) // step, -(-6 * parts // step)) * step
    return Tiling(list(shape), core, sorted(coupled), halo)


def relative(inner: Region, outer: Region) -> Region:
    """Return where a region lies in an array that holds the `outer` one."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(own.start - held.start, own.stop - held.start) for own, held in pairs)


def lengths(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def label(region: Region) -> str:
    return ".".join(str(span.start) for span in region)
