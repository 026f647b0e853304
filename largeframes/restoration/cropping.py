"""Leaving out the rows, columns and slices that lie far from any damage.

The roughness ties a sample only to those within two places, so the answer is the same.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from largeframes.restoration.grid import Axis
from largeframes.restoration.plane import Plane

_REACH = 2

#: A part with more samples than this is cut across its first axis, where the damage allows.
_LARGE = 1 << 20

#: Cropping must leave at most this share of an axis, to be worth a copy.
_WORTH = 0.8


def parts(plane: Plane) -> Iterator[Plane]:
    """Yield independent planes whose damaged samples, in order, are those of `plane`."""
    damaged = plane.damaged
    others = [tuple(n for n in range(damaged.ndim) if n != axis) for axis in range(damaged.ndim)]
    hit = [np.asarray(damaged.any(axis=each)) for each in others]
    for axis in plane.grid.coupled:
        if axis:
            plane = _cropped(plane, axis, hit[axis], 0, len(hit[axis]))
    rows = max(_LARGE * len(damaged) // plane.kinds.size, 1) if 0 in plane.grid.coupled else None
    for start, stop in _sections(hit[0], rows):
        yield plane if rows is None else _cropped(plane, 0, hit[0], start, stop)


def _sections(hit: np.ndarray, rows: int | None) -> Iterator[tuple[int, int]]:
    """Yield ranges of about so many `rows`, which overlap in two that have no damage."""
    start, calm = 0, ~(hit[:-1] | hit[1:])
    while rows and calm[start + rows :].any():
        cut = start + rows + int(calm[start + rows :].argmax())
        if hit[start:cut].any():
            yield start, cut + _REACH
        start = cut
    if hit[start:].any():
        yield start, len(hit)


def _cropped(plane: Plane, axis: int, hit: np.ndarray, start: int, stop: int) -> Plane:
    near = np.convolve(hit[start:stop], np.ones(2 * _REACH + 1, bool))[_REACH:-_REACH]
    if np.count_nonzero(near) > _WORTH * len(hit):
        near[:] = True
        if len(near) == len(hit):
            return plane
    kept, old = start + np.flatnonzero(near), plane.grid.axes[axis]
    steps = old.centres[kept[:-1] + 1] - old.centres[kept[:-1]]
    axes = list(plane.grid.axes)
    axes[axis] = Axis(np.append(0, np.cumsum(steps)), old.widths[kept], old.weight)
    targets, kinds, inside = (each.take(kept, axis) for each in (*plane[:2], plane.grid.inside))
    grid = replace(plane.grid, axes=tuple(axes), inside=inside)
    return Plane(targets, kinds, grid, plane.warm)
