"""What a model is given, what it declares, and what it returns."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from largeframes.problem.model import outcomes
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Reconstruction, Status, silently
from largeframes.restoration.grid import Grid
from largeframes.solve import reconstruct
from largeframes.support.kinds import AT_LEAST, AT_MOST, EXACT

UNDAMAGED = Reconstruction(
    np.empty(0),
    Status.CONVERGED,
    "Nothing was damaged.",
    0,
    0,
    np.zeros(1),
    np.zeros(0),
    0.0,
    (Status.CONVERGED,),
)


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


@dataclass(frozen=True)
class Model:
    """Its fields are the arguments of `restore` that are its own, as they were given."""

    name: ClassVar[str]
    also_takes: ClassVar[tuple[str, ...]] = ()  #: the other optional arguments that it accepts
    is_for_recordings: ClassVar[bool] = False  #: then it works in blocks of time, not on planes
    is_for_series: ClassVar[bool] = False  #: then each tile chooses for itself
    leaves_out_suspects: ClassVar[bool] = False  #: see `suspects.py`; the default model does too
    fills_slices_together: ClassVar[bool] = False  #: as there may be one for every pixel
    is_global: ClassVar[bool] = False  #: whether every sample of a slice bears on every other
    is_validated: ClassVar[bool] = False  #: whether it is chosen anew for each channel

    @classmethod
    def own_arguments(cls) -> list[str]:
        return [each.name for each in fields(cls)]

    def argument(self, name: str) -> Any:
        return getattr(self, name, None)

    def check(self, shape: tuple[int, ...], dtype: Any, apart: tuple[int, ...]) -> None:
        """Refuse samples that it cannot restore."""

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        """Return a result whose ``x`` holds the plane's damaged samples, in C order."""
        raise NotImplementedError

    def refill(self, plane: Plane, solve: Solver) -> Reconstruction:
        """Like `fill`, for a tile whose rim is held and whose gaps may hold an earlier answer."""
        return self.fill(plane, solve)

    def unclipped(self) -> "Model":
        """Return the model for a tile, which cannot know the range of its whole slice."""
        return self

    def keeps_range(self, has_wide_holes: bool) -> bool:
        return False

    def first_guess(self) -> "Model | None":
        """Return the smooth model whose fill it starts from, if it is not smooth itself."""
        return None


def combine(restored: np.ndarray, results: list[Reconstruction]) -> Reconstruction:
    """Return the result of all channels, with the history of the one that took longest."""
    outcome = outcomes.combine([outcomes.Outcome(each.status, each.message) for each in results])
    return replace(merged(results, restored), message=outcome.message)
