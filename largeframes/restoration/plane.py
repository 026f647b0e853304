"""What a model is given, and how it calls the solver."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from largeframes.problem.model.result import Reconstruction, silently
from largeframes.restoration.grid import Grid
from largeframes.solve import reconstruct
from largeframes.support.kinds import AT_LEAST, AT_MOST, EXACT


class Plane(NamedTuple):
    """One real array to restore. Outside the domain, samples count as exact and are zero."""

    #: In double precision, as these problems are too ill-conditioned for single.
    targets: np.ndarray
    kinds: np.ndarray
    grid: Grid
    warm: bool = False  #: whether the targets in the gaps are a guess to start from, and not 0

    @property
    def damaged(self) -> np.ndarray:
        return self.kinds != EXACT

    @property
    def good(self) -> np.ndarray:
        return (self.kinds == EXACT) & self.grid.inside


def limits_of(targets: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the ``saturation`` that gives these values their kinds, if any is clipped."""
    below, above = kinds == AT_MOST, kinds == AT_LEAST
    if not (below.any() or above.any()):
        return None
    return np.where(below, targets, -np.inf), np.where(above, targets, np.inf)


@dataclass(frozen=True)
class Solver:
    """The arguments of `restore` that go to `reconstruct` as they are."""

    noise: float | None
    rtol: float | None
    maxiter: int | None
    verify: bool
    progress: bool

    def by_default(self, rtol: float) -> "Solver":
        return self if self.rtol is not None else replace(self, rtol=rtol)

    def __call__(self, frame: Any, coefficients: np.ndarray, **more: Any) -> Reconstruction:
        """Solve with no warning and no notes, as the caller did not pose this problem."""
        with silently():
            result = reconstruct(frame, coefficients, **vars(self), **more)
        return replace(result, notes=())
