"""Restoring an array one real plane at a time: each channel, and each part of a complex one.

Axes that wrap round, and values that do, first become a problem that any model can take.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.operators.limits import real_parts
from largeframes.problem.model import outcomes
from largeframes.problem.model.result import Reconstruction, Status
from largeframes.restoration.damage import Damage, slices
from largeframes.restoration.grid import Axis, Grid
from largeframes.restoration.models.base import UNDAMAGED, Plane, combine
from largeframes.restoration.roughness import STENCIL_RADIUS
from largeframes.support import checks, memory
from largeframes.support.kinds import AT_LEAST, AT_MOST, ERASED, EXACT

#: Returns a result whose ``x`` holds the plane's damaged samples, in C order.
Fill = Callable[[Plane], Reconstruction]

#: Half a turn is added at each end of an axis, and at least so many samples.
_MIN_OVERLAP = 16


class Filled(NamedTuple):
    """A restored array, with an entry in each list for each plane."""

    values: np.ndarray
    results: list[Reconstruction]
    good: list[bool]  #: whether it has any good sample
    damaged: list[int]
    stranded: list[int]  #: damaged samples that no good one can reach

    def unstranded(self) -> Reconstruction:
        """Return the result as if no sample had been stranded."""
        errors = [each.fill_error for each in self.results]
        result = combine(self.values, self.results)
        return replace(result, fill_error=pooled_error(errors, self.damaged))

    def result(self) -> Reconstruction:
        results = list(map(with_stranded, self.results, self.stranded, self.damaged))
        return self._replace(results=results).unstranded()


FillArray = Callable[[Damage, Grid], Filled]


def fill_planes(damage: Damage, grid: Grid, separate: tuple[int, ...], fill: Fill) -> Filled:
    """Fill each slice across the `separate` axes."""
    given = damage.samples
    memory.require(
        6 * given.size * max(given.itemsize, 8), f"restoring samples of shape {given.shape}"
    )
    restored = given.astype(checks.working_dtype(given.dtype), "C")
    for mask in damage.masks:  # so that a gap which cannot be filled does not pass for data
        restored[mask & grid.inside] = np.nan
    parts = real_parts(restored).reshape(*given.shape, -1)
    targets, kinds = damage.classify()
    filled = Filled(restored, [], [], [], [])
    for index in slices(parts.shape, (given.ndim, *separate)):
        plane, stranded = reachable_plane(targets[index], kinds[index], grid.sliced(index[:-1]))
        filled.results.append(fill_plane(fill, plane, parts[index]))
        filled.good.append(bool(plane.grid.inside.any()))
        filled.damaged.append(int(np.count_nonzero(plane.damaged)))
        filled.stranded.append(stranded)
    return filled


def reachable_plane(targets: np.ndarray, kinds: np.ndarray, grid: Grid) -> tuple[Plane, int]:
    """Return the part that can be restored, and how many damaged samples lie beyond its reach."""
    inside = grid.inside & grid.reachable((kinds == EXACT) & grid.inside)
    stranded = int(np.count_nonzero((kinds != EXACT) & grid.inside & ~inside))
    targets = np.where(inside & (kinds != ERASED), targets, np.float64(0))
    grid = replace(grid, inside=inside).weighted(np.array([axis.weight for axis in grid.axes]))
    return Plane(targets, np.where(inside, kinds, np.uint8(EXACT)), grid), stranded


def fill_plane(fill: Fill, plane: Plane, out: np.ndarray) -> Reconstruction:
    damaged = plane.damaged
    if not damaged.any():
        return UNDAMAGED
    result = fill(plane)
    sides, limits = plane.kinds[damaged], plane.targets[damaged]
    short = ((sides == AT_LEAST) & (result.x < limits)) | ((sides == AT_MOST) & (result.x > limits))
    out[damaged] = np.where(short, limits, result.x)
    return replace(result, x=UNDAMAGED.x)


def with_stranded(result: Reconstruction, stranded: int, mended: int) -> Reconstruction:
    if not stranded:
        return result
    message = (
        f"{stranded:,} damaged samples were left as they are, since no good sample lies in their "
        "slice or their part of the domain. Fill across more axes, or leave them out of the domain."
    )
    status = max(Status.NOT_A_FRAME, result.status, key=outcomes.severity)
    rest = f" The others: {result.message}" if mended else ""
    return replace(result, status=status, message=message + rest, error_estimate=math.inf)


def pooled_error(errors: Sequence[float | None], counts: Sequence[int]) -> float | None:
    """Return the root-mean-square of the `errors` that are known, each for so many samples."""
    pairs = [(error, n) for error, n in zip(errors, counts, strict=True) if error is not None and n]
    if not pairs:
        return None
    return math.sqrt(sum(error**2 * n for error, n in pairs) / sum(n for _, n in pairs))


def fill_periodic(fill: FillArray, axis: int, damage: Damage, grid: Grid) -> Filled:
    """Fill an array that continues beyond the ends of `axis`, and keep its middle turn."""
    length = damage.samples.shape[axis]
    ends = damage.taken(np.arange(-STENCIL_RADIUS, STENCIL_RADIUS) % length, axis)
    if length == 1 or ends.exact().all():  # then nothing depends on whether the axis wraps round
        return fill(damage, grid)
    overlap, axes = max(length // 2, _MIN_OVERLAP), list(grid.axes)
    turns, cells = np.divmod(np.arange(-overlap, length + overlap), length)
    centres = axes[axis].centres
    period = centres[-1] - centres[0] + (axes[axis].widths[0] + axes[axis].widths[-1]) / 2
    axes[axis] = Axis.through(centres[cells] + turns * period, axes[axis].weight)
    longer = replace(grid, axes=tuple(axes), inside=grid.inside.take(cells, axis))
    filled = fill(damage.taken(cells, axis), longer)
    values = filled.values.take(np.flatnonzero(turns == 0), axis)
    stranded = [round(count * length / len(cells)) for count in filled.stranded]
    return filled._replace(values=values, stranded=stranded)


def fill_angles(fill: FillArray, modulus: float, damage: Damage, grid: Grid) -> Filled:
    """Fill values as points on a circle. They come back from 0 up, unless some are negative."""
    gaps, radius = damage.gaps(), modulus / math.tau
    points = radius * np.exp(1j * np.where(gaps, 0, damage.samples) / radius)
    filled = fill(Damage(points, (gaps,)), grid)
    least = -modulus / 2 if (damage.samples[~gaps] < 0).any() else 0
    values = damage.samples.astype(checks.working_dtype(damage.samples.dtype), "C")
    chosen = gaps & grid.inside
    values[chosen] = (radius * np.angle(filled.values[chosen]) - least) % modulus + least
    values[chosen & (values == least + modulus)] = least  # by rounding
    # The cosine and the sine each have half of the angle's squared error.
    results = [
        replace(each, fill_error=each.fill_error and math.sqrt(2) * each.fill_error)
        for each in filled.results
    ]
    stranded = [count * (1 - part % 2) for part, count in enumerate(filled.stranded)]
    return filled._replace(values=values, results=results, stranded=stranded)
