"""The model for flat patches with sharp edges: least total variation."""

from dataclasses import dataclass, replace

import numpy as np

from largeframes.problem.model.options import PRIOR_RTOL
from largeframes.problem.model.result import Reconstruction
from largeframes.problem.objective.priors.derivatives import TotalVariation
from largeframes.restoration.models.base import Model, Plane, Solver, limits_of
from largeframes.restoration.models.smooth import Smooth, restore_smooth
from largeframes.support.kinds import ERASED


@dataclass(frozen=True)
class Edges(Model):
    name = "edges"
    also_takes = ("domain", "rtol", "verify")

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        return _least_variation(plane, solve)

    def refill(self, plane: Plane, solve: Solver) -> Reconstruction:
        return _unless_no_better(self.fill(plane, solve), plane, solve.rtol)

    def first_guess(self) -> Model:
        return Smooth(tension=1.0)


def _least_variation(plane: Plane, solve: Solver) -> Reconstruction:
    """Return a result whose ``x`` holds the damaged samples.

    Where several fills have the same variation, as across a gap in a series, the answer depends
    on the start. That is the fill with the least squared gradient.
    """
    import pylops

    grid, centre = plane.grid, plane.targets[plane.good].mean()
    erased = (plane.kinds == ERASED) | ~grid.inside
    targets = np.where(erased, 0, plane.targets - centre)
    start = targets.copy()
    quiet = replace(solve, maxiter=None, progress=False)
    if plane.warm:
        guess = plane.targets[plane.damaged]
    else:
        guess = restore_smooth(plane, quiet, tension=1, keep_range=False, rough=True).x
    start[plane.damaged] = guess - centre
    frame, limits = pylops.Identity(targets.shape), limits_of(targets, plane.kinds)
    prior = TotalVariation(axes=grid.coupled)
    result = solve(frame, targets, erased=erased, saturation=limits, prior=prior, x0=start)
    message = result.message + grid.unused_note
    return replace(result, x=result.x[plane.damaged] + centre, message=message)


def _unless_no_better(result: Reconstruction, plane: Plane, rtol: float | None) -> Reconstruction:
    """Keep a warm start unless the fill is clearly better, or tiles would drift among equals."""
    after = plane.targets.copy()
    after[plane.damaged] = result.x
    old, new = (_variation(each, plane.grid.coupled) for each in (plane.targets, after))
    is_better = new < (1 - (rtol or PRIOR_RTOL)) * old
    if is_better or not plane.warm:
        return result
    return replace(result, x=plane.targets[plane.damaged])


def _variation(values: np.ndarray, axes: tuple[int, ...]) -> float:
    steps = (np.diff(values, axis=axis, append=values.take([-1], axis)) for axis in axes)
    return float(np.sqrt(sum(step**2 for step in steps)).sum())
