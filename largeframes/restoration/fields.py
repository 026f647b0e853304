"""Restoring an array one real plane at a time: each channel, and each part of a complex one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.operators.limits import real_parts
from largeframes.problem.model import outcomes
from largeframes.problem.model.result import Reconstruction, Status
from largeframes.restoration.damage import Damage, slices
from largeframes.restoration.grid import Grid
from largeframes.restoration.models.base import UNDAMAGED, Plane, combine
from largeframes.support import checks, memory
from largeframes.support.kinds import AT_LEAST, AT_MOST, ERASED, EXACT

#: Returns a result whose ``x`` holds the plane's damaged samples, in C order.
Fill = Callable[[Plane], Reconstruction]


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
