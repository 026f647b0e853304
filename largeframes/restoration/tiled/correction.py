"""Removing the errors that are larger than a tile, on a coarse grid that fits in memory.

The gradient on the damaged samples is gathered by quadratic B-splines, the least smooth functions
with a finite Laplacian. Only those that lie wholly within a hole take part.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import aslinearoperator, cg

from largeframes.jobs.executor import Executor
from largeframes.jobs.tiling import lengths, relative
from largeframes.restoration.grid import Axis, Grid, Ruler
from largeframes.restoration.multigrid import Multigrid
from largeframes.restoration.recipe import Region
from largeframes.restoration.roughness import roughness_system
from largeframes.restoration.tiled.staging import TileJob, parts_of
from largeframes.support.kinds import AT_LEAST, AT_MOST, ERASED

#: A unit of the tiling needs no more coarse cells along a side than this.
_MAX_CELLS_PER_UNIT = 12

_RTOL = 1e-6  #: of the solve on the coarse grid
_MAXITER = 200


class _Splines(NamedTuple):
    """The coarse cells along one axis."""

    ruler: Ruler
    edges: np.ndarray

    @classmethod
    def over(cls, ruler: Ruler, span: slice, factor: int) -> "_Splines":
        count = -(-(span.stop - span.start) // factor)
        return cls(ruler, ruler.edges(np.linspace(span.start, span.stop, count + 1).astype(int)))

    def axis(self) -> Axis:
        edges = self.edges
        return Axis((edges[1:] + edges[:-1]) / 2, np.diff(edges), self.ruler.weight)

    def values(self, span: slice) -> tuple[Any, slice]:
        """Return the functions' values at these samples, and which functions those are."""
        count, places = len(self.edges) - 1, self.ruler.axis(span).centres + self.ruler.origin(span)
        knots = np.pad(self.edges, 2, "reflect", reflect_type="odd")
        found = BSpline.design_matrix(places, knots, 2).tocoo()
        cells = np.clip(found.col - 1, 0, count - 1)  # the ends are mirrored
        first, last = int(cells.min()), int(cells.max()) + 1
        entries = found.data, (found.row, cells - first)
        return scipy.sparse.csr_array(entries, (len(places), last - first)), slice(first, last)


def _along_each_axis(matrices: list[Any], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        image = matrix @ array.reshape(len(array), -1)
        array = np.moveaxis(image.reshape(-1, *array.shape[1:]), 0, -1)
    return array


def _bases(splines: list[_Splines], tile: Region) -> tuple[list[Any], Region]:
    matrices, cells = zip(*map(_Splines.values, splines, tile), strict=True)
    return list(matrices), cells


def correct(executor: Executor, job: TileJob, tiles: list[Region], share: float) -> float:
    """Add a `share` of the correction to these tiles, and return its largest value."""
    splines = _coarse_grid(job, tiles)
    shape = tuple(len(each.edges) - 1 for each in splines)
    gathered = executor.map("forces", _gather, (job, splines), tiles)
    totals = np.zeros((*gathered[0][1].shape[:2], *shape))
    for cells, sums in gathered:
        totals[(..., *cells)] += sums
    supports = _supports(splines, _box(job, tiles))
    axes = tuple(each.axis() for each in splines)
    tension = job.recipe.model.argument("tension") or 0
    stacked = share * np.array([_solve(axes, supports, tension, part) for part in totals])
    pieces = zip(tiles, (stacked[(..., *cells)] for cells, _ in gathered), strict=True)
    moved = [each for each in pieces if each[1].any()]
    executor.map("corrections", _add, (job, splines), *zip(*moved, strict=True))
    return float(np.abs(stacked).max())


def _box(job: TileJob, tiles: list[Region]) -> Region:
    """Return a region whose faces are the array's own, or lie well beyond all the tiles."""
    spans = zip(*tiles, strict=True)
    box = tuple(slice(min(s.start for s in own), max(s.stop for s in own)) for own in spans)
    return job.tiling.grown(box, 2 * min(job.tiling.unit[axis] for axis in job.tiling.cut))


def _coarse_grid(job: TileJob, tiles: list[Region]) -> list[_Splines]:
    box, tiling = _box(job, tiles), job.tiling
    factor = max(2, tiling.unit[tiling.cut[0]] // _MAX_CELLS_PER_UNIT)
    while math.prod(-(-n // factor) for n in lengths(box)) > math.prod(tiling.core):
        factor += 1 + factor // 8
    rulers = job.recipe.rulers
    largest = max(ruler.weight for ruler, n in zip(rulers, tiling.shape, strict=True) if n > 1)
    return [
        _Splines.over(ruler._replace(weight=ruler.weight / largest), span, factor)
        for ruler, span in zip(rulers, box, strict=True)
    ]


def _supports(splines: list[_Splines], box: Region) -> np.ndarray:
    """Return the number of samples under each function."""
    counts = []
    for each, span in zip(splines, box, strict=True):
        own = np.zeros(len(each.edges) - 1)
        for start in range(span.start, span.stop, 1 << 20):
            values, cells = each.values(slice(start, min(start + (1 << 20), span.stop)))
            own[cells] += (values > 0).sum(axis=0)
        counts.append(own)
    return reduce(np.multiply, np.ix_(*counts))


def _movable(kinds: np.ndarray, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
    beyond = ((kinds == AT_LEAST) & (values > targets)) | ((kinds == AT_MOST) & (values < targets))
    return beyond | (kinds == ERASED)


def _gather(shared: tuple[TileJob, list[_Splines]], tile: Region) -> tuple[Region, np.ndarray]:
    """For each part, sum the gradient, the samples that can move, and those that are not there."""
    job, splines = shared
    region, (matrices, cells) = job.tiling.grown(tile, 2), _bases(splines, tile)
    own, (damage, inside) = relative(tile, region), job.read(region)
    (targets, kinds), values = damage.classify(), parts_of(job.x[region])
    weights = np.array([each.ruler.weight for each in splines])
    gathering, counting = [m.T for m in matrices], [(m.T > 0).astype(float) for m in matrices]
    tension, sums = job.recipe.model.argument("tension") or 0, []
    for part in range(kinds.shape[-1]):
        now = values[..., part]
        present, free = inside & np.isfinite(now), np.zeros(inside.shape, bool)
        free[own] = (_movable(kinds[..., part], targets[..., part], now) & present)[own]
        gradient = np.zeros(free.shape)
        if free.any():
            grid = job.recipe.grid(region, present).weighted(weights)
            guess = np.where(present, now, np.float64(0))
            matrix, misfit = roughness_system(grid, free, guess, tension)
            gradient[free] = matrix.T @ misfit
        counts = (_along_each_axis(counting, mask[own]) for mask in (free, ~present))
        sums.append([_along_each_axis(gathering, gradient[own]), *counts])
    return cells, np.array(sums)


def _solve(
    axes: tuple[Axis, ...], supports: np.ndarray, tension: float, sums: np.ndarray
) -> np.ndarray:
    gradient, movable, absent = sums
    grid, free = Grid(axes, absent < supports), (movable + absent == supports) & (movable > 0)
    grid = Grid(axes, grid.inside & grid.reachable(grid.inside & ~free))
    free &= grid.inside
    correction = np.zeros(free.shape)
    if gradient[free].any():
        matrix, _ = roughness_system(grid, free, correction, tension)
        rows, cycle = aslinearoperator(matrix), Multigrid(grid, free, tension)
        normal = rows.T @ rows
        correction[free] = cg(normal, gradient[free], rtol=_RTOL, maxiter=_MAXITER, M=cycle)[0]
    return correction


def _add(shared: tuple[TileJob, list[_Splines]], tile: Region, coarse: np.ndarray) -> None:
    job, splines = shared
    matrices, (damage, inside) = _bases(splines, tile)[0], job.read(tile)
    (targets, kinds), values = damage.classify(), job.x[tile]
    for part, own in enumerate(coarse):
        now, limits, sides = parts_of(values)[..., part], targets[..., part], kinds[..., part]
        free = _movable(sides, limits, now) & inside
        moved = now + _along_each_axis(matrices, own)
        np.copyto(now, np.where(_movable(sides, limits, moved), moved, limits), "same_kind", free)
    job.x[tile] = values
