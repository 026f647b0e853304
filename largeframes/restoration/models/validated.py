"""Choosing the tension and each axis's weight by how well they fill hidden samples."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from largeframes.kernels.rows import ratio
from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.hiding import hide
from largeframes.restoration.models.smooth import Smooth, restore_smooth
from largeframes.restoration.plane import Plane, Solver
from largeframes.support.kinds import ERASED

#: The most models that are tried. Each costs a rough fill.
_MAX_CANDIDATES = 12

#: An axis's weight changes by this factor at a time, and by at most its cube.
_WEIGHT_FACTOR = 8.0

#: An axis whose weight is multiplied by this power of that factor has next to no influence.
_NEGLIGIBLE_POWER = -5

#: Fewer hidden samples than this cannot tell models apart.
_MIN_HIDDEN = 3

#: A candidate must lower the error by this share to count as better.
_MIN_IMPROVEMENT = 0.002

#: An axis's weight changes only for a gain of this many standard errors.
_MIN_Z_SCORE = 2

#: On this many clumps, straight lines along an axis need only have the least error.
_MANY_CLUMPS = 5


class _Candidate(NamedTuple):
    tension: float
    powers: tuple[float, ...]  #: of `_WEIGHT_FACTOR`, by which each axis's weight is multiplied

    def weights(self, plane: Plane) -> np.ndarray:
        own = np.array([axis.weight for axis in plane.grid.axes])
        return own * _WEIGHT_FACTOR ** np.array(self.powers)

    def applied(self, plane: Plane) -> Plane:
        return plane._replace(grid=plane.grid.weighted(self.weights(plane)))

    def moved(self, axis: int, step: float) -> "_Candidate":
        powers = list(self.powers)
        powers[axis] += step
        return self._replace(powers=tuple(powers))


class _Search:
    """Keeps the best candidate so far, and its root-mean-square error on the hidden samples."""

    def __init__(
        self,
        plane: Plane,
        hidden: np.ndarray,
        solve: Solver,
        keep_range: bool | None,
        first: _Candidate,
    ) -> None:
        self._plane = plane._replace(kinds=np.where(hidden, np.uint8(ERASED), plane.kinds))
        self._tested, self._truth = hidden[self._plane.damaged], plane.targets[hidden]
        self._solve = replace(solve, maxiter=None, verify=False, progress=False)
        self._keep_range, self._tried = keep_range, set[_Candidate]()
        self.best, self.error, self.applications = first, math.inf, 0
        self._clumps = scipy.ndimage.label(hidden)[0][hidden] - 1
        self._errors: np.ndarray = np.empty(0)  # the best candidate's sum of squares in each clump
        self.improves(first)

    def improves(self, candidate: _Candidate, clearly: bool = False) -> bool:
        if candidate in self._tried or len(self._tried) == _MAX_CANDIDATES:
            return False
        self._tried.add(candidate)
        plane = candidate.applied(self._plane)
        result = restore_smooth(plane, self._solve, candidate.tension, self._keep_range, rough=True)
        self.applications += result.applications
        errors = np.bincount(self._clumps, (result.x[self._tested] - self._truth) ** 2)
        error = math.sqrt(errors.sum() / len(self._truth))
        is_lower = error < (1 - _MIN_IMPROVEMENT) * self.error
        if not is_lower or (clearly and not _is_significant(self._errors, errors)):
            return False
        self.best, self.error, self._errors = candidate, error, errors
        return True

    def try_tensions(self, *tensions: float) -> None:
        for tension in tensions:
            self.improves(self.best._replace(tension=tension))

    def try_straight_lines(self, axis: int) -> None:
        """Try interpolating along one axis alone, which no walk from equal weights need reach."""
        powers = tuple(0 if n == axis else _NEGLIGIBLE_POWER for n in range(len(self.best.powers)))
        self._tried.clear()  # these are tried whatever has been spent
        self.improves(_Candidate(1.0, powers), clearly=len(self._errors) < _MANY_CLUMPS)

    def try_weights(self, axis: int) -> None:
        """Walk in whichever direction pays, for as long as it does."""
        for step in (-1, 1):
            walked = 0
            while walked < 3 and self.improves(self.best.moved(axis, step), clearly=True):
                walked += 1
            if walked:
                return


def _is_significant(before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether independent clumps agree on a gain. A few holes favour some axis by chance."""
    gains = ratio(before - after, before + after)
    if len(gains) < 2:
        return False
    return gains.mean() > _MIN_Z_SCORE * gains.std(ddof=1) / math.sqrt(len(gains))


class Choice(NamedTuple):
    tension: float
    weights: np.ndarray  #: of the axes
    error: float
    applications: int
    note: str


def choose_model(
    plane: Plane,
    solve: Solver,
    tension: float | None,
    keep_range: bool | None,
    testable: np.ndarray | bool = True,
) -> Choice:
    """Return the best smooth model on the `testable` samples. It keeps any given `tension`."""
    hidden, first = hide(plane) & testable, _Candidate(tension or 0.0, (0,) * plane.kinds.ndim)
    if (count := np.count_nonzero(hidden)) < _MIN_HIDDEN:
        note = "There are too few good samples to cross-validate, so the default model was used."
        return Choice(first.tension, first.weights(plane), math.inf, 0, note)
    search, axes = _Search(plane, hidden, solve, keep_range, first), plane.grid.coupled
    if tension is None:
        search.try_tensions(1.0)
    # Only the ratios matter, so one axis keeps its weight.
    for axis in sorted(axes, key=lambda axis: plane.kinds.shape[axis])[:-1]:
        search.try_weights(axis)
    if tension is None:
        search.try_tensions(0.5, 0.1, 0.0, 1.0)
        for axis in axes if len(axes) > 1 else ():
            search.try_straight_lines(axis)
    best, grid = search.best, search.best.applied(plane).grid
    weights = ", ".join(f"{grid.names[axis]} {grid.axes[axis].weight:.2g}" for axis in axes)
    choice = f"tension {best.tension:g}" + (f" and the weights {weights}" if len(axes) > 1 else "")
    note = f"Cross-validation on {count:,} hidden samples chose {choice}, with an RMS error of "
    note += f"{search.error:.3g}."
    return Choice(best.tension, best.weights(plane), search.error, search.applications, note)


@dataclass(frozen=True)
class Validated(Smooth):
    name = "auto"
    is_validated = True
    leaves_out_suspects = True

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        tension = None if self.tension is None else float(self.tension)
        choice = choose_model(plane, solve, tension, self.keep_range)
        chosen = plane._replace(grid=plane.grid.weighted(choice.weights))
        result = restore_smooth(chosen, solve, choice.tension, self.keep_range)
        message = f"{result.message} {choice.note}"
        applications = result.applications + choice.applications
        return replace(result, message=message, applications=applications, fill_error=choice.error)
