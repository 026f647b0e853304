"""Restoring an array one real plane at a time: each channel, and each part of a complex one."""

import math
from dataclasses import replace

import numpy as np

from largeframes import checks, memory
from largeframes.kernels.spans import AT_LEAST, AT_MOST, ERASED, EXACT
from largeframes.model import outcomes
from largeframes.model.result import Reconstruction, Status
from largeframes.operators.limits import real_parts
from largeframes.restoration.damage import Damage, slices
from largeframes.restoration.grid import Grid
from largeframes.restoration.models import Fill
from largeframes.restoration.plane import Plane
from largeframes.restoration.report import UNDAMAGED, combine


def restore_field(
    damage: Damage, grid: Grid, separate: tuple[int, ...], fill: Fill, strict: bool
) -> Reconstruction:
    """Fill each slice across the `separate` axes. If `strict`, each needs some good sample."""
    given = damage.samples
    memory.require(
        6 * given.size * max(given.itemsize, 8), f"restoring samples of shape {given.shape}"
    )
    restored = given.astype(checks.working_dtype(given.dtype), "C")
    for mask in damage.masks:  # so that a gap which cannot be filled does not pass for data
        restored[mask & grid.inside] = np.nan
    parts = real_parts(restored).reshape(*given.shape, -1)
    targets, kinds = damage.classify()
    usable = (kinds == EXACT) & grid.inside[..., None]
    filled = tuple(axis for axis in range(given.ndim) if axis not in separate)
    if not (usable.any(axis=filled).all() if strict else usable.any()):
        raise ValueError("samples has no good values to restore from, in one channel or in all")
    results, counts = [], []
    for index in slices(parts.shape, (given.ndim, *separate)):
        own = grid.sliced(index[:-1])
        plane, stranded = _plane(targets[index], kinds[index], own)
        result = _fill_plane(fill, plane, parts[index])
        results.append(_with_stranded(result, stranded))
        counts.append(int(np.count_nonzero(plane.damaged)))
    return replace(combine(restored, results), fill_error=_pooled_error(results, counts))


def _plane(targets: np.ndarray, kinds: np.ndarray, grid: Grid) -> tuple[Plane, int]:
    """Return the part that can be restored, and how many damaged samples lie beyond its reach."""
    inside = grid.inside & grid.reachable((kinds == EXACT) & grid.inside)
    stranded = int(np.count_nonzero((kinds != EXACT) & grid.inside & ~inside))
    targets = np.where(inside & (kinds != ERASED), targets, np.float64(0))
    grid = replace(grid, inside=inside).weighted(np.array([axis.weight for axis in grid.axes]))
    return Plane(targets, np.where(inside, kinds, np.uint8(EXACT)), grid), stranded


def _fill_plane(fill: Fill, plane: Plane, out: np.ndarray) -> Reconstruction:
    damaged = plane.damaged
    if not damaged.any():
        return UNDAMAGED
    result = fill(plane)
    sides, limits = plane.kinds[damaged], plane.targets[damaged]
    short = ((sides == AT_LEAST) & (result.x < limits)) | ((sides == AT_MOST) & (result.x > limits))
    out[damaged] = np.where(short, limits, result.x)
    return replace(result, x=UNDAMAGED.x)


def _with_stranded(result: Reconstruction, stranded: int) -> Reconstruction:
    if not stranded:
        return result
    message = (
        f"{stranded:,} damaged samples were left as they are, since no good sample lies in their "
        "slice or their part of the domain. Fill across more axes, or leave them out of the domain."
    )
    status = max(Status.NOT_A_FRAME, result.status, key=outcomes.severity)
    rest = "" if result.iterations == 0 else f" The others: {result.message}"
    return replace(result, status=status, message=message + rest, error_estimate=math.inf)


def _pooled_error(results: list[Reconstruction], counts: list[int]) -> float | None:
    pairs = [
        (each.fill_error, n)
        for each, n in zip(results, counts, strict=True)
        if each.fill_error is not None
    ]
    if not pairs:
        return None
    return math.sqrt(sum(error**2 * n for error, n in pairs) / sum(n for _, n in pairs))
