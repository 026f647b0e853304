"""The smoothness model: choose the damaged samples that make the array least rough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.coarsening import in_wide_holes
from largeframes.restoration.grid import Axis
from largeframes.restoration.models.base import Model, Plane, Solver, combine, limits_of
from largeframes.restoration.roughness import STENCIL_RADIUS, roughness_system
from largeframes.support import checks, memory
from largeframes.support.kinds import ERASED, EXACT

#: The weight of a clipped sample's inequality, against its own weight in the roughness. A larger
#: one slows convergence, and what little violation remains is projected away.
_INEQUALITY_WEIGHT = 3.0

_RTOL = 1e-6
#: for wide holes and uneven grids, where a small gradient can hide a large error
_STRICT_RTOL = 1e-9

#: From a warm start only the error is solved for, and that needs few digits.
_WARM_RTOL = 3e-4

#: A part with more samples than this is cut across its first axis, where the damage allows.
_MAX_PART_SIZE = 1 << 20

#: Cropping must leave at most this share of an axis, to be worth a copy.
_MAX_CROPPED_SHARE = 0.8


@dataclass(frozen=True)
class Smooth(Model):
    tension: float | None = None
    keep_range: bool | None = None

    name = "smooth"
    also_takes = ("spacing", "domain", "rtol", "verify")
    fills_slices_together = True

    def __post_init__(self) -> None:
        if self.tension is not None and checks.number("tension", self.tension) > 1:
            raise ValueError(f"tension must lie between 0 and 1, got {self.tension}")

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        return restore_smooth(plane, solve, float(self.tension or 0), self.keep_range)

    def refill(self, plane: Plane, solve: Solver) -> Reconstruction:
        solve = replace(solve, rtol=_WARM_RTOL) if plane.warm else solve
        return restore_smooth(plane, solve, self.tension or 0, keep_range=False)

    def unclipped(self) -> "Smooth":
        return replace(self, keep_range=False)

    def keeps_range(self, has_wide_holes: bool) -> bool:
        return has_wide_holes if self.keep_range is None else self.keep_range


def restore_smooth(
    plane: Plane, solve: Solver, tension: float, keep_range: bool | None, rough: bool = False
) -> Reconstruction:
    """Return a result whose ``x`` holds the damaged samples; if `rough`, to half the digits."""
    results = [_fill(part, solve, tension, rough) for part in _cropped_parts(plane)]
    result = combine(np.concatenate([each.x for each in results]), results)
    kept, unknown = np.array(bool(keep_range)), plane.damaged
    if keep_range is None and len(plane.grid.coupled) > 1:
        kept = in_wide_holes(plane.grid, unknown)
    if not kept.any():
        return result
    low, high, kept = (_at(unknown, each) for each in (*_range(plane, unknown, result.x), kept))
    return replace(result, x=np.where(kept, result.x.clip(low, high), result.x))


def _fill(plane: Plane, solve: Solver, tension: float, rough: bool) -> Reconstruction:
    from largeframes.restoration.multigrid import Multigrid

    grid, unknown, gaps = plane.grid, plane.damaged, plane.kinds == ERASED
    entries = int(np.count_nonzero(unknown)) * (2 * gaps.ndim + 1) * (1 + (0 < tension < 1))
    memory.require(40 * (entries + gaps.size), f"restoring samples of shape {gaps.shape}")
    centre, spread = _centre_and_spread(plane)
    # The solve is for a correction to this guess, so the tolerance ignores any constant offset.
    guess = np.where(gaps & (not plane.warm), 0, (plane.targets - centre) / spread)
    matrix, coefficients = roughness_system(grid, unknown, guess, tension)
    kinds, limits = plane.kinds[unknown], None
    if (kinds != ERASED).any():
        matrix, coefficients, limits = _with_inequalities(matrix, coefficients, kinds)
    hard = not grid.is_plain or in_wide_holes(grid, unknown).any()
    # The cycle knows nothing of the inequalities, so with them it pays only where it must.
    cycle = Multigrid(grid, unknown, tension) if hard or limits is None else None
    rtol = _STRICT_RTOL if hard else _RTOL
    solve = replace(solve, rtol=rtol**0.5) if rough else solve.by_default(rtol)
    result = solve(matrix, coefficients, saturation=limits, preconditioner=cycle)
    filled = (guess[unknown] + result.x) * _at(unknown, spread) + _at(unknown, centre)
    return replace(result, x=filled, error_estimate=result.error_estimate * spread.max())


def _at(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for the `chosen` samples, `values` that are given once for each slice."""
    return np.broadcast_to(values, chosen.shape)[chosen] if values.size > 1 else values.ravel()


def _centre_and_spread(plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each slice that stands apart, and a scale that makes the slices alike."""
    good, axes = plane.good, plane.grid.coupled
    counts = np.maximum(np.count_nonzero(good, axis=axes, keepdims=True), 1)
    values = np.where(good, plane.targets, 0)
    centre = values.sum(axis=axes, keepdims=True) / counts
    if centre.size == 1:
        return centre, np.ones_like(centre)
    spread = np.abs((values - centre) * good).max(axis=axes, keepdims=True)
    return centre, np.where(spread > 0, spread, spread.max() or 1)


def _range(plane: Plane, unknown: np.ndarray, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each slice's least and greatest value that was not a gap."""
    values = np.where(plane.grid.inside, plane.targets, np.nan)
    values[unknown] = np.where(plane.kinds[unknown] == ERASED, np.nan, filled)
    axes = plane.grid.coupled
    return np.fmin.reduce(values, axes, keepdims=True), np.fmax.reduce(values, axes, keepdims=True)


def _with_inequalities(
    matrix: scipy.sparse.csc_array, coefficients: np.ndarray, kinds: np.ndarray
) -> tuple[scipy.sparse.csc_array, np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
    """Add a row for each clipped unknown, saturated at 0: it may only move beyond its limit."""
    clipped = kinds != ERASED
    weights = _INEQUALITY_WEIGHT * np.abs(matrix.data).reshape(len(kinds), -1).max(axis=1)
    rows = scipy.sparse.diags_array(weights, format="csr")[clipped]
    sides = np.append(np.full(len(coefficients), EXACT), kinds[clipped])
    matrix = scipy.sparse.vstack([matrix, rows.tocsc()], format="csc")
    return matrix, np.pad(coefficients, (0, rows.shape[0])), limits_of(np.zeros(len(sides)), sides)


def _cropped_parts(plane: Plane) -> Iterator[Plane]:
    """Yield independent planes whose damaged samples, in order, are those of `plane`.

    They leave out the rows, columns and slices far from any damage, which cannot change the answer.
    """
    damaged = plane.damaged
    others = [tuple(n for n in range(damaged.ndim) if n != axis) for axis in range(damaged.ndim)]
    hit = [np.asarray(damaged.any(axis=each)) for each in others]
    for axis in plane.grid.coupled:
        if axis:
            plane = _cropped(plane, axis, hit[axis], 0, len(hit[axis]))
    most_rows = max(_MAX_PART_SIZE * len(damaged) // plane.kinds.size, 1)
    rows = most_rows if 0 in plane.grid.coupled else None
    for start, stop in _sections(hit[0], rows):
        yield plane if rows is None else _cropped(plane, 0, hit[0], start, stop)


def _sections(hit: np.ndarray, rows: int | None) -> Iterator[tuple[int, int]]:
    """Yield ranges of about so many `rows`, which overlap in two that have no damage."""
    start, is_intact = 0, ~(hit[:-1] | hit[1:])
    while rows and is_intact[start + rows :].any():
        cut = start + rows + int(is_intact[start + rows :].argmax())
        if hit[start:cut].any():
            yield start, cut + STENCIL_RADIUS
        start = cut
    if hit[start:].any():
        yield start, len(hit)


def _cropped(plane: Plane, axis: int, hit: np.ndarray, start: int, stop: int) -> Plane:
    stencil = np.ones(2 * STENCIL_RADIUS + 1, bool)
    near = np.convolve(hit[start:stop], stencil)[STENCIL_RADIUS:-STENCIL_RADIUS]
    if np.count_nonzero(near) > _MAX_CROPPED_SHARE * len(hit):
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
