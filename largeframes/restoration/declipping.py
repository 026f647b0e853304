"""How one block of sound is restored: with which windows, thresholds and numbers of iterations.

Two runs, with a short window and a long one, end at different answers, whose mean is better than
either. Two brief ones then take the powers of that mean as given, and fit the samples to them.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from largeframes.kernels.runtime.simd import lane_count
from largeframes.kernels.social import Neighbourhood
from largeframes.operators.forms.gabor import Gabor
from largeframes.problem.model.measurements import Measurements
from largeframes.solvers.annealing import Annealing, WaveformBackend
from largeframes.solvers.loop import Run, iterate
from largeframes.support.kinds import ERASED, EXACT


class _Recipe(NamedTuple):
    length: float  #: of the window, as a share of the longest one that suits the sound
    overlap: int
    near: Neighbourhood
    #: The first and the last threshold, as multiples of the sound's level before it was clipped.
    thresholds: tuple[float, float]


# Short windows take more neighbours in time, and long ones in frequency.
_SEARCHES = (
    _Recipe(1.0, 2, Neighbourhood((0.4, 0.1, 0), 0.9), (2.0, 1e-3)),
    _Recipe(0.4, 2, Neighbourhood((0.9, 0.7, 0.5), 0.5), (2.0, 1e-3)),
)
_REFITS = tuple(
    _Recipe(each, 4, Neighbourhood((0.3, 0, 0), 0.1), (3e-3, 1e-3)) for each in (0.64, 0.4)
)

LONGEST_WINDOW = 0.36  #: in seconds
#: The longest window is halved up to this many times.
_MAX_HALVINGS = 3
_MIN_SPARSITY_GAIN = 1.04  #: the factor by which each halving must lower the spectrum's 1-norm

#: A search takes these numbers of iterations at these shares of unclipped samples.
_UNCLIPPED_SHARES = (0.2, 0.5, 1)
_SEARCH_ITERATIONS = (820, 650, 400)
_REFIT_ITERATIONS = 70

_WINDOWS_PER_TILE = 2 * lane_count(np.float32)  #: that the kernel takes at a time
_MIN_WINDOW_SHARE = 0.7  #: of its wanted length, to which a window may shrink to fill tiles

_MIN_UNCLIPPED_SHARE = 0.02


def unclipped_share(kinds: np.ndarray) -> float:
    present = int(np.count_nonzero(kinds != ERASED)) or 1
    return max(int(np.count_nonzero(kinds == EXACT)) / present, _MIN_UNCLIPPED_SHARE)


def offset_and_level(targets: np.ndarray, kinds: np.ndarray) -> tuple[float, float]:
    """Return the silence of unsigned samples, and roughly their RMS about it before clipping."""
    present = targets[kinds != ERASED]
    if not (peak := np.abs(present).max(initial=0)):
        return 0.0, 0.0
    present = present / peak
    offset = present.mean() if abs(present.mean()) > present.std() else 0.0
    level = np.sqrt(np.mean((present - offset) ** 2)) / unclipped_share(kinds)
    return float(peak * offset), float(peak * level)


class Declipper(NamedTuple):
    """One run on samples whose level is 1."""

    data: Measurements
    recipe: _Recipe
    longest: float
    iterations: int
    pilot: np.ndarray | None = None  #: the signal whose powers are to be kept

    @property
    def window(self) -> int:
        """The length in samples: near the recipe's, and such that the windows fill whole tiles."""
        wanted, overlap = self.longest * self.recipe.length, self.recipe.overlap
        size = self.data.kinds.size
        tiles = max(round(size * overlap / wanted / _WINDOWS_PER_TILE), 1)
        fitting = size * overlap / (tiles * _WINDOWS_PER_TILE - overlap)
        length = math.ceil(max(fitting, _MIN_WINDOW_SHARE * wanted) / 64)
        return 64 * scipy.fft.next_fast_len(length, real=True)

    def backend(self) -> WaveformBackend:
        """Return the backend for a tight frame: a sine window if two overlap, Hann's if four."""
        size, overlap = self.window, self.recipe.overlap
        window = np.sin(np.pi * np.arange(size) / size) ** (overlap // 2)
        window /= np.sqrt(np.sum(window**2) * overlap / size)
        frame = Gabor(self.data.kinds.size, window, size // overlap, size, real=True)
        backend = WaveformBackend(self.data, frame, self.recipe.near)
        backend.start(self.pilot)
        if self.pilot is not None:
            backend.fix_powers()
        return backend

    def run(self) -> tuple[np.ndarray, Run]:
        backend, (first, last) = self.backend(), self.recipe.thresholds
        # The heavier the clipping, the less of the quiet detail can be found.
        last /= unclipped_share(self.data.kinds) ** 0.4
        history = iterate(Annealing(backend, max(first, last), last, self.iterations))
        return backend.answer[0], history


def searches(
    targets: np.ndarray, kinds: np.ndarray, longest: int, maxiter: int | None
) -> list[Declipper]:
    """Return the first runs for a block."""
    exact = np.array([np.count_nonzero(kinds == EXACT)])
    data = Measurements(targets[None].astype(np.float32), kinds[None], np.ones(1), exact, True)
    tried = range(_MAX_HALVINGS + 1)
    halvings = min(tried, key=lambda n: _magnitude(data, longest / 2**n) * _MIN_SPARSITY_GAIN**n)
    if maxiter is None:
        # A gap is harder than a clipped run, as no inequality helps.
        share = min(unclipped_share(kinds), 1 - 5 * float(np.mean(kinds == ERASED)))
        maxiter = round(np.interp(share, _UNCLIPPED_SHARES, _SEARCH_ITERATIONS))
    return [Declipper(data, recipe, longest / 2**halvings, maxiter) for recipe in _SEARCHES]


def refits(search: Declipper, pilot: np.ndarray) -> list[Declipper]:
    """Return the runs that follow the searches, whose mean is `pilot`."""
    iterations = min(search.iterations, _REFIT_ITERATIONS)
    return [Declipper(search.data, recipe, search.longest, iterations, pilot) for recipe in _REFITS]


def _magnitude(data: Measurements, longest: float) -> float:
    recipe = _SEARCHES[0]._replace(length=0.5)
    return Declipper(data, recipe, longest, 0, data.targets[0]).backend().magnitude()
