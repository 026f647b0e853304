"""Choosing how to fill a series, by hiding good samples in gaps like its own."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.restoration.models.base import Solver
from largeframes.restoration.models.smooth import restore_smooth
from largeframes.restoration.series.autoregression import calm_prediction, excerpts, period_of
from largeframes.restoration.series.pieces import Series, straight_lines
from largeframes.support.kinds import ERASED

#: The names of the models.
LINE = "straight line"
AUTOREGRESSIVE = "autoregressive"
SMOOTH = "smooth"

#: Fewer good samples than this cannot tell the models apart.
_MIN_GOOD_SAMPLES = 40

_HIDDEN_SHARE = 0.12  #: of the samples, in each fold
_MAX_GAPS_PER_FOLD = 300

#: Folds are added until they have this many gaps between them.
_WANTED_GAPS = 40
_MAX_FOLDS = 6

#: A model with this share of the straight line's error is trusted beyond the range of the data.
_TRUSTED_ERROR_RATIO = 0.2

#: A model must lower the error by this share to replace the straight line.
_MIN_IMPROVEMENT = 0.01

#: The prediction's weight is shrunk towards one half, as by a prior with this standard deviation.
_PRIOR_DEVIATION = 0.3


class Choice(NamedTuple):
    model: str
    share: float = 1.0  #: of the model's departure from the straight line that is kept
    error: float = math.inf  #: RMS
    hidden: int = 0  #: samples
    keeps_range: bool = True
    period: int = 0  #: of a mean cycle that is taken out first


class _Trials(NamedTuple):
    """Over the hidden samples: their gap, and departures from the straight line."""

    gap: np.ndarray
    truth: np.ndarray
    predicted: np.ndarray
    seasonal: np.ndarray
    smooth: np.ndarray

    def error(self, departures: np.ndarray | float) -> float:
        return math.sqrt(np.mean((departures - self.truth) ** 2))


def choose(whole: Series, solve: Solver) -> Choice:
    """Return the best model for a series whose only damage is gaps."""
    series = excerpts(whole)
    is_smooth = _is_plainly_smooth(series)
    folds = _folds(series) if np.count_nonzero(~series.gaps) >= _MIN_GOOD_SAMPLES else []
    if not folds:
        return Choice(SMOOTH, keeps_range=False) if is_smooth else Choice(LINE)
    solve = replace(solve, maxiter=None, verify=False, progress=False)
    period = period_of(series) if series is whole else 0
    tried = [_try(series, hidden, period, solve if is_smooth else None) for hidden in folds]
    trials = _Trials(*map(np.concatenate, zip(*tried, strict=True)))
    line, smooth, count = trials.error(0), trials.error(trials.smooth), len(trials.truth)
    predicted, period, share = min(
        (trials.error((share := _useful_share(trials, each)) * each), own, share)
        for own, each in ((0, trials.predicted), (period, trials.seasonal))
    )
    # Smoothness needs no repetition, so it is the safer guess where a gap hides something unique.
    if is_smooth and smooth < min(line, 2 * predicted):
        return Choice(SMOOTH, 1.0, smooth, count, keeps_range=False)
    if not predicted < (1 - _MIN_IMPROVEMENT) * line:
        return Choice(LINE, 1.0, line, count)
    is_trusted = is_smooth or predicted < _TRUSTED_ERROR_RATIO * line
    return Choice(AUTOREGRESSIVE, share, predicted, count, not is_trusted, period)


def _is_plainly_smooth(series: Series) -> bool:
    """Return whether a cubic through four neighbours predicts a sample far better than a line."""
    known = np.flatnonzero(~series.gaps)
    around = known[np.arange(len(known) - 4)[:, None] + np.arange(5)]
    around = around[series.piece_of(around[:, 0]) == series.piece_of(around[:, -1])]
    if not len(around):
        return False
    places = series.places[around] - series.places[around[:, 2:3]]
    values = series.values[around] - series.values[around[:, 2:3]]
    line = np.linalg.norm(_at_zero(places[:, [1, 3]], values[:, [1, 3]]))
    cubic = np.linalg.norm(_at_zero(places[:, [0, 1, 3, 4]], values[:, [0, 1, 3, 4]]))
    # A few samples agree by chance more easily.
    return bool(cubic < _TRUSTED_ERROR_RATIO ** max(4 / len(around), 1) * line)


def _at_zero(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the value at 0 of the polynomial through each row's points, by Neville's scheme."""
    for lag in range(1, places.shape[1]):
        left, right = places[:, :-lag], places[:, lag:]
        values = (right * values[:, :-1] - left * values[:, 1:]) / (right - left)
    return values[:, 0]


def _folds(series: Series) -> list[np.ndarray]:
    """Return masks of good samples: copies of the gaps, near them, as the data is alike there."""
    rng, size, gaps = np.random.default_rng(0), len(series.values), np.flatnonzero(series.gaps)
    runs, folds, count = series.runs(gaps), [], 0
    starts, lengths = gaps[runs[:-1]], np.diff(runs).clip(max=size // 5)
    # Gaps at an end are extrapolated. Few real ones are, and those would outweigh the rest.
    testable = ~series.gaps
    testable[np.concatenate([series.bounds[:-1], series.bounds[1:] - 1])] = False
    for _ in range(_MAX_FOLDS if len(gaps) else 0):
        drawn = rng.integers(len(starts), size=_MAX_GAPS_PER_FOLD)
        drawn = drawn[: 1 + np.searchsorted(lengths[drawn].cumsum(), _HIDDEN_SHARE * size - 1)]
        own = lengths[drawn]
        shifts = (own + 1 + rng.integers(size // 4, size=len(own))) * rng.choice([-1, 1], len(own))
        firsts = (starts[drawn] + shifts) % (size - own)
        hidden = np.zeros(size, bool)
        for first, length in zip(firsts, own, strict=True):
            hidden[first : first + length] = True
        hidden &= testable
        has_good = np.logical_or.reduceat(~(hidden | series.gaps), series.bounds[:-1])
        hidden &= series.per_sample(has_good)
        if hidden.any():
            folds.append(hidden)
        if (count := count + len(own)) >= _WANTED_GAPS:
            break
    return folds


def _try(series: Series, hidden: np.ndarray, period: int, solve: Solver | None) -> _Trials:
    """Fill the hidden samples; smoothly too, if there is a solver for that."""
    fold = series._replace(kinds=np.where(hidden, np.uint8(ERASED), series.kinds))
    gaps = np.flatnonzero(fold.gaps)
    line, predicted = straight_lines(fold, gaps), calm_prediction(fold, 0, fits=2)
    seasonal = calm_prediction(fold, period, fits=2) if period else predicted
    if solve is None:
        low, high = (each[fold.piece_of(gaps)] for each in series.ranges())
        fills = predicted.clip(low, high), seasonal.clip(low, high), line
    else:
        fills = predicted, seasonal, restore_smooth(fold.as_plane(), solve, 0, keep_range=False).x
    runs = fold.runs(gaps)
    firsts = np.repeat(gaps[runs[:-1]], np.diff(runs))
    departures = (each - line for each in (series.values[gaps], *fills))
    return _Trials(*(each[hidden[gaps]] for each in (firsts, *departures)))


def _useful_share(trials: _Trials, predicted: np.ndarray) -> float:
    """Return the least-squares weight of the prediction, as far as the gaps agree on it."""
    truth = trials.truth
    if not (energy := predicted @ predicted) > 0:
        return 0.0
    share = (truth @ predicted) / energy
    by_gap = np.bincount(trials.gap, predicted * (truth - share * predicted))
    variance = (np.linalg.norm(by_gap) / energy) ** 2
    return float(np.clip(share + (0.5 - share) * variance / (variance + _PRIOR_DEVIATION**2), 0, 1))
