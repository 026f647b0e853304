"""Hiding good samples in shapes like those of the real gaps, to test a model on them.

The damage is copied to places nearby, where the data is most like what was lost. If that would
hide too much, it is thinned in blocks as large as its own clumps: single samples of scattered
damage, whole traces of a gather, whole clouds.
"""

import numpy as np

from largeframes.restoration.plane import Plane
from largeframes.support.kinds import ERASED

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


def hide(plane: Plane) -> np.ndarray:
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
