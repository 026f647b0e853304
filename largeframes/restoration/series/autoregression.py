"""Filling a series by its own prediction filter, which is refitted on the fill.

The method is that of Janssen, Veldhuis and Vries (1986). Here it also has trends, absent rows and
clipped samples to deal with. What it cannot take keeps its straight line.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from largeframes.restoration.series.pieces import Series, straight_lines, with_straight_lines
from largeframes.restoration.series.prediction import (
    LONGEST_FILTER,
    LONGEST_GAP,
    Precision,
    prediction_filter,
)
from largeframes.support.kinds import AT_LEAST, ERASED, EXACT

#: The filter of a long series is fitted on this many excerpts alone.
_EXCERPTS = 6
_EXCERPT_LENGTH = 4096

#: A longer series is filled in stretches of this many samples, which overlap.
_STRETCH = 1 << 18
_OVERLAP = 2 * LONGEST_GAP

#: Rows count as evenly spaced, with some absent, if this share of the steps is near a whole number.
_MIN_REGULAR_SHARE = 0.8
_STEP_TOLERANCE = 0.25

#: They must also be at least this share of the rows that there would be.
_MIN_PRESENT_SHARE = 0.25

_MAX_ACTIVE_SET_ROUNDS = 20

#: A gap lies in a calm spell if the samples within this share of its length vary by under half of
#: what is predicted in it.
_CALM_REACH = 0.25
_MAX_CALM_SHARE = 0.25  #: of the whole range, which that prediction must also stay under

_MIN_CYCLES = 2.5  #: in a series
_MAX_CYCLES = 30
_MIN_PERIOD = 24  #: in samples

_MIN_CYCLE_CORRELATION = 0.3  #: between one cycle and the next

#: The mean cycle is smoothed over this share of its length, as it is a mean of so few.
_CYCLE_SMOOTHING = 1 / 40


class Prediction(NamedTuple):
    values: np.ndarray  #: of the damaged samples
    order: int  #: of the filter; 0 if there is none, and all gaps have straight lines
    unreached: int  #: how many gaps have straight lines


def excerpts(series: Series) -> Series:
    """Return the series, or if it is long some windows around its damage."""
    length, damaged = len(series.values), np.flatnonzero(series.kinds != EXACT)
    if length <= _EXCERPTS * _EXCERPT_LENGTH or not len(damaged):
        return series
    # The starts of gaps, as the middle of a long one has nothing to learn from.
    starts = damaged[series.runs(damaged)[:-1]]
    middles = np.quantile(starts, (np.arange(_EXCERPTS) + 0.5) / _EXCERPTS, method="nearest")
    width = _EXCERPTS * _EXCERPT_LENGTH // len(np.unique(middles))
    firsts = (middles - width // 2).clip(0, length - width)
    return series.part(np.unique(firsts[:, None] + np.arange(width)))[0]


def predict(series: Series, fits: int = 3) -> Prediction:
    """Return the damaged samples. Clipped ones stay at or beyond their limit."""
    taps = _fitted_filter(excerpts(series), fits)
    length, values, unreached = len(series.values), [], 0
    lined = with_straight_lines(series)
    for start in range(0, length, _STRETCH):
        damaged = start + np.flatnonzero(series.kinds[start : start + _STRETCH] != EXACT)
        if len(damaged):
            around = np.arange(max(damaged[0] - _OVERLAP, 0), min(damaged[-1] + _OVERLAP, length))
            moved, moves = _departures(lined, around, taps)
            own = np.isin(moved, damaged)
            values.append(lined.values[damaged])
            values[-1][np.searchsorted(damaged, moved[own])] += moves[own]
            unreached += len(damaged) - int(np.count_nonzero(own))
    found = np.concatenate(values)
    return Prediction(found, len(taps) - 1 if unreached < len(found) else 0, unreached)


def calm_prediction(series: Series, period: int, fits: int = 3) -> np.ndarray:
    """Return the prediction of a series' gaps, but straight lines in spells of calm.

    The filter takes all times for alike, and would put faint echoes of other days into a night.
    With a `period`, it predicts only the departure from the mean cycle.
    """
    gaps = np.flatnonzero(series.gaps)
    line = straight_lines(series, gaps)
    if period:
        cycle = mean_cycle(series, period)
        departure = series._replace(values=series.values - cycle)
        predicted = cycle[gaps] + predict(departure, fits).values
    else:
        predicted = predict(series, fits).values
    runs = series.runs(gaps)
    lengths, firsts, lasts = np.diff(runs), gaps[runs[:-1], None], gaps[runs[1:] - 1, None]
    reaches = np.ceil(np.linspace(1, np.maximum(_CALM_REACH * lengths, 4), 8, axis=1)).astype(int)
    piece = series.piece_of(firsts)
    beside = np.hstack([firsts - reaches, lasts + reaches])
    beside = beside.clip(series.bounds[piece], series.bounds[piece + 1] - 1)
    values = np.where(series.kinds[beside] == ERASED, line[runs[:-1], None], series.values[beside])
    departures = np.maximum.reduceat(np.abs(predicted - line), runs[:-1])
    low, high = (each[piece[:, 0]] for each in series.ranges())
    is_flat = 2 * np.ptp(values, axis=1) < departures
    is_calm = is_flat & (departures < _MAX_CALM_SHARE * (high - low))
    return np.where(np.repeat(is_calm, lengths), line, predicted)


def _fitted_filter(series: Series, fits: int) -> np.ndarray:
    lattice = _on_lattice(series, np.arange(len(series.values)), shortest=4)[0]
    if not len(lattice.values):
        return np.ones(1)
    taps = prediction_filter(lattice)
    for _ in range(fits - 1):
        taps = prediction_filter(lattice._replace(values=_solved(lattice, taps)))
    return taps


def _departures(
    series: Series, indices: np.ndarray, taps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which damaged samples among `indices` the filter reaches, and how far it moves them.

    A move is from the straight line. So a row that lies between the lattice's sites still has
    the line's value at its own place.
    """
    lattice, kept, sites = _on_lattice(series, indices, shortest=len(taps))
    if len(taps) == 1 or not len(kept):
        return kept[:0], np.empty(0)
    damaged = series.kinds[kept] != EXACT
    return kept[damaged], (_solved(lattice, taps) - lattice.values)[sites[damaged]]


def _on_lattice(
    series: Series, indices: np.ndarray, shortest: int
) -> tuple[Series, np.ndarray, np.ndarray]:
    """Return even pieces without a trend, with straight lines across gaps and absent rows.

    Also return which of the samples at `indices` they hold, and at which of their sites.
    """
    kept = _within_reach(series, indices, shortest)
    part, kept = series.part(kept)
    steps = np.diff(part.places, prepend=0)
    steps[part.bounds[:-1]] = 1
    sites = np.maximum(np.rint(steps), 1).astype(int).cumsum() - 1
    regular = np.count_nonzero(np.abs(steps - np.rint(steps)) < _STEP_TOLERANCE)
    is_regular = len(kept) > 0 and regular >= _MIN_REGULAR_SHARE * len(kept)
    if not is_regular or len(kept) < _MIN_PRESENT_SHARE * sites[-1]:
        return *series.part(kept[:0]), sites[:0]
    size = sites[-1] + 1
    values, kinds = np.zeros(size), np.full(size, ERASED, np.uint8)
    values[sites], kinds[sites] = part.values - _trend(part), part.kinds
    lattice = Series(values, kinds, np.arange(size), np.append(sites[part.bounds[:-1]], size))
    return with_straight_lines(lattice), kept, sites


def _within_reach(series: Series, indices: np.ndarray, shortest: int) -> np.ndarray:
    """Leave out very long gaps, the row after a long absence, and then pieces that are short."""
    is_gap = series.kinds[indices] == ERASED
    lengths = np.diff(series.runs(indices[is_gap]))
    dropped = np.diff(series.places[indices], prepend=np.inf) > LONGEST_FILTER
    dropped[is_gap] |= np.repeat(lengths > LONGEST_GAP, lengths)
    lengths = np.diff(series.runs(indices[~dropped]))
    return indices[~dropped][np.repeat(lengths >= shortest, lengths)]


def _trend(series: Series) -> np.ndarray:
    """Return each piece's least-squares line."""
    known = ~series.gaps

    def mean(values: np.ndarray) -> np.ndarray:
        sums = (np.add.reduceat(each, series.bounds[:-1], dtype=float) for each in (values, known))
        return series.per_sample(np.divide(*sums))

    level = mean(np.where(known, series.values, 0))
    places = series.places - mean(series.places * known)
    spread = mean(places**2 * known)
    slope = mean(places * np.where(known, series.values - level, 0))
    return level + places * slope / np.where(spread > 0, spread, 1)


def _solved(lattice: Series, taps: np.ndarray) -> np.ndarray:
    """Return all values. An active set holds the clipped samples that would fall short."""
    values, kinds, precision = lattice.values.copy(), lattice.kinds, Precision(lattice, taps)
    free = (kinds != EXACT) & lattice.per_sample(np.diff(lattice.bounds) >= len(taps))
    clipped = np.flatnonzero(free & (kinds != ERASED))
    sides, limits = np.where(kinds[clipped] == AT_LEAST, 1, -1), values[clipped]
    for _ in range(_MAX_ACTIVE_SET_ROUNDS):
        precision.minimise(values, np.flatnonzero(free))
        is_short = sides * (values[clipped] - limits) < 0
        is_held = np.where(free[clipped], is_short, sides * precision.gradient(values, clipped) > 0)
        values[clipped[is_short]] = limits[is_short]
        if np.array_equal(is_held, ~free[clipped]):
            break
        free[clipped] = ~is_held
    return values


def _detrended(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the good samples' whole steps from the start, and their values without a trend."""
    known = ~series.gaps
    sites, values = np.rint(series.places[known] - series.places[0]), series.values[known]
    return sites.astype(int), values - np.polynomial.Polynomial.fit(sites, values, 1)(sites)


def period_of(series: Series) -> int:
    """Return the lag at which a series of one piece is most like itself, or 0 if none is.

    This finds a cycle that repeats too few times for the filter to learn, such as five days of sun.
    """
    size = round(series.places[-1] - series.places[0]) + 1
    if len(series.bounds) > 2 or size > 2 * len(series.values):
        return 0
    sites, values = _detrended(series)
    both = [np.bincount(sites, weights, size) for weights in (values, None)]
    spectra = np.abs(scipy.fft.rfft(both, 2 * size)) ** 2
    products, pairs = scipy.fft.irfft(spectra)[:, : int(size / _MIN_CYCLES)]
    # Lags with few pairs count for less, and so do the multiples of a period.
    correlation = products / np.sqrt(np.maximum(pairs, 1) * pairs[0])
    period = int(np.argmax(np.where(np.minimum.accumulate(correlation) < 0, correlation, 0)))
    is_alike = correlation[period] > _MIN_CYCLE_CORRELATION * correlation[0]
    is_in_range = max(_MIN_PERIOD, size / _MAX_CYCLES) <= period < len(correlation) - 1
    return period if is_alike and is_in_range else 0


def mean_cycle(series: Series, period: int) -> np.ndarray:
    """Return, for every sample, the mean of the good ones at its phase."""
    sites, values = _detrended(series)
    counts, sums = (np.bincount(sites % period, weights, period) for weights in (None, values))
    seen, phases = np.flatnonzero(counts), np.arange(period)
    cycle = np.interp(phases, seen, sums[seen] / counts[seen], period=period)
    cycle = scipy.ndimage.gaussian_filter1d(cycle, _CYCLE_SMOOTHING * period, mode="wrap")
    return np.interp(series.places - series.places[0], phases, cycle, period=period)
