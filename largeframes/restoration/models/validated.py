"""Choosing the tension and each axis's weight by how well they fill hidden samples.

Good samples are hidden in shapes like those of the real gaps. The damage is copied to places
nearby, where the data is most like what was lost. If that would hide too much, it is thinned in
blocks as large as its own clumps: single samples of scattered damage, whole traces of a gather,
whole clouds.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from largeframes.kernels.rows import ratio
from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.models.base import Plane, Solver
from largeframes.restoration.models.smooth import Smooth, restore_smooth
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

#: At most this share of the good samples is hidden, or the test would be harder than the task.
_MAX_HIDDEN_SHARE = 0.15

#: Light damage is copied until this many samples are hidden.
_WANTED_HIDDEN = 2000
_MAX_COPIES = 40

#: Damage counts as unrelated at a distance where its correlation has fallen to this.
_UNRELATED_CORRELATION = 0.1

#: Gaps that come and go in a stack are imitated alone, if they are this share of all gaps.
_MIN_TRANSIENT_SHARE = 0.05

_SAMPLE_SIZE = 20_000

_Places = tuple[np.ndarray, ...]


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
    hidden, first = _hide(plane) & testable, _Candidate(tension or 0.0, (0,) * plane.kinds.ndim)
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


def _hide(plane: Plane) -> np.ndarray:
    """Return a mask of good samples, the same in every call. It may be empty."""
    rng, good, (pattern, region) = np.random.default_rng(0), plane.good, _pattern(plane)
    places, hidden = np.unravel_index(np.flatnonzero(pattern), good.shape), np.zeros_like(good)
    clumps = _clump_lengths(pattern, places, region)
    allowed = _MAX_HIDDEN_SHARE * np.count_nonzero(good)
    missing = wanted = min(max(len(places[0]), _WANTED_HIDDEN), allowed)
    for copy in range(_MAX_COPIES):
        shifts = rng.integers(clumps, (2 + copy) * clumps + 1) * rng.choice([-1, 1], good.ndim)
        moved = tuple((places[axis] + shifts[axis]) % n for axis, n in enumerate(good.shape))
        fresh = good[moved] & ~hidden[moved]
        moved = tuple(at[fresh] for at in moved)
        if len(moved[0]) > missing:
            moved = _thinned(moved, clumps, missing, rng)
        hidden[moved] = True
        missing -= len(moved[0])
        if missing < wanted / 4:
            break
    return hidden & plane.grid.reachable(good & ~hidden)


def _pattern(plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Return the damage to imitate, and the region in which it could have been.

    In a stack of images, pixels that are never seen are most likely land for which no domain was
    given. They would drown out the gaps that matter.
    """
    gaps, inside, axes = plane.kinds == ERASED, plane.grid.inside, plane.grid.coupled
    if len(axes) > 2:
        seen = plane.good.any(axis=min(axes, key=lambda axis: gaps.shape[axis]), keepdims=True)
        if np.count_nonzero(gaps & seen) > _MIN_TRANSIENT_SHARE * np.count_nonzero(gaps):
            return gaps & seen, inside & seen
    return gaps if gaps.any() else plane.damaged, inside


def _clump_lengths(pattern: np.ndarray, places: _Places, inside: np.ndarray) -> np.ndarray:
    """Return, along each axis, a length beyond which the pattern is unrelated to itself."""
    some = [at[:: 1 + len(at) // _SAMPLE_SIZE] for at in places]
    share, lengths = len(places[0]) / np.count_nonzero(inside), []
    for axis, length in enumerate(pattern.shape):
        lag = 1
        while lag < length:
            moved = (*some[:axis], (some[axis] + lag) % length, *some[axis + 1 :])
            again = np.count_nonzero(pattern[moved]) / (np.count_nonzero(inside[moved]) or 1)
            if again - share < _UNRELATED_CORRELATION * (1 - share):
                break
            lag *= 2
        lengths.append(min(lag, length))
    return np.array(lengths)


def _thinned(
    places: _Places, clumps: np.ndarray, count: float, rng: np.random.Generator
) -> _Places:
    """Keep the places in random blocks, up to about `count` of them."""
    blocks = [at // length for at, length in zip(places, clumps, strict=True)]
    numbers = np.ravel_multi_index(blocks, [each.max() + 1 for each in blocks])
    sizes = np.bincount(numbers)
    order = rng.permutation(np.flatnonzero(sizes))
    chosen = np.zeros(len(sizes), bool)
    chosen[order[np.cumsum(sizes[order]) - sizes[order] / 2 <= count]] = True
    return tuple(at[chosen[numbers]] for at in places)
