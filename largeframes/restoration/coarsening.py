"""Making coarser grids for the inside of holes.

Interpolation between cell centres is linear. On even grids that refines a quadratic B-spline, the
least smooth function with a finite Laplacian. A coarse cell is free if all its fine cells are, and
its function is cut off at the good samples beside them.
"""

import math
from typing import NamedTuple

import numpy as np

from largeframes.kernels.laplacian import Parents
from largeframes.restoration.grid import Axis, Grid

#: A coarser grid should have at most this share of the cells.
_MAX_COARSE_SHARE = 0.75

#: It has more if the distance at which cells merge would otherwise have to grow by this factor.
_MAX_ANISOTROPY = 1.9


class Merger(NamedTuple):
    """How the cells along one axis merge."""

    coarse: Axis
    bounds: np.ndarray  #: the first and the last fine cell of each coarse one
    parents: np.ndarray  #: the two coarse cells that each fine one is interpolated from
    shares: np.ndarray


def merge(axis: Axis, limit: float, backwards: bool) -> Merger:
    """Pair the neighbours that are at most `limit` apart.

    Pairing from each end in turn keeps an odd cell from being left over again and again.
    """
    close = np.diff(axis.centres) <= (limit * math.sqrt(axis.weight) if axis.weight else 0)
    order, places = slice(None, None, -1 if backwards else 1), np.arange(len(close))
    run_lengths = places - np.maximum.accumulate(np.where(close[order], -1, places))
    paired = (run_lengths % 2 == 1)[order]
    firsts = np.flatnonzero(np.append(True, ~paired))
    lasts = np.append(firsts[1:], len(axis.centres)) - 1
    widths = np.add.reduceat(axis.widths, firsts)
    centres = (axis.centres[firsts] + axis.centres[lasts]) / 2
    place = np.interp(axis.centres, centres, np.arange(len(centres)))
    parents = np.array([np.floor(place), np.ceil(place)], np.int64)
    shares = np.array([1 - place % 1, place % 1])
    return Merger(Axis(centres, widths, axis.weight), np.array([firsts, lasts]), parents, shares)


def mergers(grid: Grid, backwards: bool) -> list[Merger]:
    """Merge the closest cells only, as a smoother cannot smooth along a weakly coupled axis."""
    coupled = [axis for axis in grid.axes if axis.is_coupled]
    limit = math.sqrt(2) * min(np.diff(a.centres).min() / math.sqrt(a.weight) for a in coupled)
    widest = limit * _MAX_ANISOTROPY if len(coupled) > 1 else math.inf
    while True:
        found = [merge(axis, limit, backwards) for axis in grid.axes]
        size = math.prod(len(each.coarse.centres) for each in found)
        if size <= _MAX_COARSE_SHARE * grid.inside.size or limit > widest:
            return found
        limit *= math.sqrt(2)


def _touched(cells: np.ndarray, merged: list[Merger], reach: int) -> np.ndarray:
    """Return the coarse cells with one of these `cells` in them, or within `reach` of a pair."""
    for axis, merger in enumerate(merged):
        (firsts, lasts), length = merger.bounds, cells.shape[axis]
        if len(firsts) < length:
            own, near = np.arange(len(firsts)), [firsts, lasts]
            for edge, side in ((firsts, -reach), (lasts, reach))[: 2 * reach]:
                beyond = np.clip(edge + side, 0, length - 1)
                near.append(np.where((merger.parents[:, beyond] == own).any(axis=0), beyond, edge))
            cells = np.logical_or.reduce([cells.take(places, axis) for places in near])
    return cells


def coarsen(
    grid: Grid, free: np.ndarray, merged: list[Merger], whole: bool = False
) -> tuple[Grid, np.ndarray]:
    """Return the coarse grid and its free cells; if `whole`, those whose function is not cut."""
    fixed = _touched(grid.inside & ~free, merged, reach=int(whole))
    inside = np.ones_like(fixed) if grid.inside.all() else _touched(grid.inside, merged, reach=0)
    return Grid(tuple(each.coarse for each in merged), inside), inside & ~fixed


def parents_of(free: np.ndarray, coarse: Grid, merged: list[Merger]) -> Parents:
    """Return the kernels' tables for interpolating, which use the domain's cells only."""
    strides = np.cumprod((1, *coarse.inside.shape[:0:-1]))[::-1]
    places = np.hstack([each.parents * n for each, n in zip(merged, strides, strict=True)])
    gains = free.astype(np.float32)
    if not coarse.inside.all():
        present = coarse.inside.astype(np.float32)
        for axis, each in enumerate(merged):
            sides = np.moveaxis(present, axis, -1)[..., each.parents]
            present = np.moveaxis((sides * each.shares.astype(np.float32)).sum(axis=-2), -1, axis)
        np.divide(gains, present, out=gains, where=free)
    return Parents(places, np.hstack([each.shares for each in merged]), gains.ravel())


def in_wide_holes(grid: Grid, free: np.ndarray) -> np.ndarray:
    """Return, for each slice that stands apart, whether it has a hole some 12 samples across."""
    coupled = grid.coupled
    even = [Axis.even(len(a.centres), float(a.is_coupled)) for a in grid.axes]
    grid = Grid(tuple(even), grid.inside)
    for _ in range(2):
        if not grid.coupled or not free.any():
            free = np.zeros_like(free)
            break
        merged = [merge(axis, math.inf, False) for axis in grid.axes]
        grid, free = coarsen(grid, free, merged, whole=True)
    return np.asarray(free.any(axis=coupled, keepdims=True))
