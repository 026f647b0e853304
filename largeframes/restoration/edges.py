"""The model for flat patches with sharp edges: least total variation."""

from dataclasses import replace

import numpy as np
import pylops

from largeframes.kernels.spans import ERASED
from largeframes.model.priors import TotalVariation
from largeframes.model.result import Reconstruction
from largeframes.restoration.plane import Plane, Solver, limits_of
from largeframes.restoration.smooth import restore_smooth


def restore_edges(plane: Plane, solve: Solver) -> Reconstruction:
    """Return a result whose ``x`` holds the damaged samples.

    Where several fills have the same variation, as across a gap in a series, the answer depends
    on the start. That is the fill with the least squared gradient.
    """
    grid, centre = plane.grid, plane.targets[plane.good].mean()
    targets = np.where((plane.kinds == ERASED) | ~grid.inside, 0, plane.targets - centre)
    start = targets.copy()
    quiet = replace(solve, maxiter=None, progress=False)
    guess = (
        plane.targets[plane.damaged]
        if plane.warm
        else restore_smooth(plane, quiet, 1, False, True).x
    )
    start[plane.damaged] = guess - centre
    result = solve(
        pylops.Identity(targets.shape),
        targets,
        erased=(plane.kinds == ERASED) | ~grid.inside,
        saturation=limits_of(targets, plane.kinds),
        prior=TotalVariation(axes=grid.coupled),
        x0=start,
    )
    return replace(
        result, x=result.x[plane.damaged] + centre, message=result.message + grid.unused_note
    )
