"""Filling a series by its own prediction filter, which is refitted on the fill.

The method is that of Janssen, Veldhuis and Vries (1986). Here it also has trends, absent rows and
clipped samples to deal with. What it cannot take keeps its straight line.
"""

from typing import NamedTuple

import numpy as np

from largeframes.restoration.series.pieces import Series, straight_lines, with_straight_lines
from largeframes.restoration.series.prediction import (
    LONGEST_FILTER,
    LONGEST_GAP,
    Precision,
    prediction_filter,
)
from largeframes.restoration.series.seasons import mean_cycle
from largeframes.support.kinds import AT_LEAST, ERASED, EXACT

#: A series of more samples than these windows have is judged by them alone.
_WINDOWS, _WINDOW = 6, 4096

#: A longer series is filled in stretches of this many samples, which overlap.
_STRETCH, _OVERLAP = 1 << 18, 2 * LONGEST_GAP

#: Rows count as evenly spaced, with some absent, if this share of the steps is near a whole number.
_REGULAR, _NEAR = 0.8, 0.25

#: They must also be at least this share of the rows that there would be.
_PRESENT = 0.25

_ACTIVE_SETS = 20

#: A gap is in a calm if the samples within this share of its length vary by under half of what is
#: predicted in it, and that is under `_FAINT` of the whole range.
_BESIDE, _FAINT = 0.25, 0.25


class Prediction(NamedTuple):
    values: np.ndarray  #: of the damaged samples
    order: int  #: of the filter; 0 if there is none, and all gaps have straight lines
    unreached: int  #: how many gaps have straight lines


def excerpts(series: Series) -> Series:
    """Return the series, or if it is long some windows around its damage."""
    length, damaged = len(series.values), np.flatnonzero(series.kinds != EXACT)
    if length <= _WINDOWS * _WINDOW or not len(damaged):
        return series
    # The starts of gaps, as the middle of a long one has nothing to learn from.
    starts = damaged[series.runs(damaged)[:-1]]
    middles = np.quantile(starts, (np.arange(_WINDOWS) + 0.5) / _WINDOWS, method="nearest")
    width = _WINDOWS * _WINDOW // len(np.unique(middles))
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
        predicted = (
            cycle[gaps] + predict(series._replace(values=series.values - cycle), fits).values
        )
    else:
        predicted = predict(series, fits).values
    runs = series.runs(gaps)
    lengths, firsts, lasts = np.diff(runs), gaps[runs[:-1], None], gaps[runs[1:] - 1, None]
    reaches = np.ceil(np.linspace(1, np.maximum(_BESIDE * lengths, 4), 8, axis=1)).astype(int)
    piece = series.piece_of(firsts)
    beside = np.hstack([firsts - reaches, lasts + reaches])
    beside = beside.clip(series.bounds[piece], series.bounds[piece + 1] - 1)
    values = np.where(series.kinds[beside] == ERASED, line[runs[:-1], None], series.values[beside])
    departures = np.maximum.reduceat(np.abs(predicted - line), runs[:-1])
    low, high = (each[piece[:, 0]] for each in series.ranges())
    is_calm = (2 * np.ptp(values, axis=1) < departures) & (departures < _FAINT * (high - low))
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
    regular = np.count_nonzero(np.abs(steps - np.rint(steps)) < _NEAR)
    if not len(kept) or regular < _REGULAR * len(kept) or len(kept) < _PRESENT * sites[-1]:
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
    for _ in range(_ACTIVE_SETS):
        precision.minimise(values, np.flatnonzero(free))
        is_short = sides * (values[clipped] - limits) < 0
        is_held = np.where(free[clipped], is_short, sides * precision.gradient(values, clipped) > 0)
        values[clipped[is_short]] = limits[is_short]
        if np.array_equal(is_held, ~free[clipped]):
            break
        free[clipped] = ~is_held
    return values
