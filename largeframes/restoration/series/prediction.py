"""A series' prediction filter, and the gaps' values that it finds least surprising.

The filter ``a`` turns the series ``y`` into its innovations, ``Σ a[k] y[t - k]``. Their sum of
squares is ``yᵀ Q y``, where ``Q`` is banded: it is the inverse covariance of the autoregressive
process, which the Gohberg-Semencul formula gives exactly, also at the ends.
"""

import numpy as np
import scipy.linalg

from largeframes.restoration.series.pieces import Series

#: Long enough for a day in steps of five minutes, or a year of days.
LONGEST_FILTER = 400

#: The most samples in a row that are solved for together.
LONGEST_GAP = 2048

#: So many unknowns are solved for at a time, with `LONGEST_GAP` more on each side.
_SECTION = 8192

#: Innovations with this share of the series' energy leave nothing to predict but round-off.
_MIN_INNOVATION_SHARE = 1e-11

_SAMPLES_PER_COEFFICIENT = 5
_ENTRIES_PER_PIECE = 1 << 16


def prediction_filter(series: Series) -> np.ndarray:
    """Return the filter by Burg's method, with the order that Akaike's criterion picks."""
    known = max(int(np.count_nonzero(~series.gaps)), 1)
    piece = int(np.median(np.diff(series.bounds)))
    longest = min(LONGEST_FILTER, known // _SAMPLES_PER_COEFFICIENT, piece // 2)
    reflections, evidence = _burg(series, max(longest, 1), known)
    order = 1 + int(np.argmax(np.cumsum(evidence - 2))) if len(evidence) else 0
    taps = np.ones(1)
    for reflection in reflections[:order]:
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
    return taps


def _burg(series: Series, longest: int, known: int) -> tuple[list[float], np.ndarray]:
    """Return the reflection coefficients, and each one's square over its variance."""
    forward, backward, starts = series.values.copy(), series.values.copy(), series.bounds[:-1]
    floor, reflections, evidence = _MIN_INNOVATION_SHARE * (forward @ forward), [], []
    for order in range(longest):
        backward = np.roll(backward, 1)
        # No prediction may reach into the piece before.
        too_early = np.minimum(starts + order, series.bounds[1:] - 1)
        forward[too_early] = backward[too_early] = backward[starts] = 0
        energy, products = forward @ forward + backward @ backward, forward * backward
        if not energy > floor:
            break
        reflection = -2 * products.sum() / energy
        # Bursts, such as storms, make the estimate less sure than its count of samples says.
        spread = 4 * (products @ products) / energy**2 * (1 - reflection**2)
        reflections.append(reflection)
        evidence.append(reflection**2 / max(spread, 1 / known))
        forward, backward = forward + reflection * backward, backward + reflection * forward
    return reflections, np.array(evidence)


class Precision:
    """``Q`` for pieces that are each at least as long as the filter's order."""

    def __init__(self, series: Series, taps: np.ndarray) -> None:
        self._series, self._order = series, len(taps) - 1
        # By lag and last tap: the partial sums of the filter's autocorrelation; 0 beyond its reach.
        self._sums = np.pad(np.cumsum(scipy.linalg.hankel(taps) * taps, axis=1), ((0, 1), (0, 0)))

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return ``Q[rows[:, None], columns]``. Columns may lie beyond the ends."""
        order, piece = self._order, self._series.piece_of(rows)[:, None]
        before = np.minimum(rows[:, None], columns) - self._series.bounds[piece]
        after = self._series.bounds[piece + 1] - 1 - np.maximum(rows[:, None], columns)
        lags = np.abs(columns - rows[:, None])
        lags[(lags > order) | (before < 0) | (after < 0)] = order + 1
        sums = self._sums
        return sums[lags, before.clip(0, order)] + sums[lags, after.clip(0, order)] - sums[lags, -1]

    def gradient(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return ``(Q y)[rows]``."""
        lags, found = np.arange(-self._order, self._order + 1), []
        bounds, whole = self._series.bounds, self._sums[np.abs(lags), -1]
        for own in np.array_split(rows, 1 + len(rows) * len(lags) // _ENTRIES_PER_PIECE):
            columns, piece = own[:, None] + lags, self._series.piece_of(own)
            near = values.take(columns, mode="clip")
            found.append(near @ whole)
            at_end = (columns[:, 0] < bounds[piece]) | (columns[:, -1] >= bounds[piece + 1])
            found[-1][at_end] = (self._entries(own[at_end], columns[at_end]) * near[at_end]).sum(1)
        return np.concatenate(found)

    def _band(self, unknown: np.ndarray) -> np.ndarray:
        """Return the rows and columns of `unknown` samples, as LAPACK's lower band."""
        counts = np.arange(len(unknown))
        width = (np.searchsorted(unknown, unknown + self._order, "right") - counts).max()
        padded = np.append(unknown, np.full(width, self._series.bounds[-1]))
        parts = np.array_split(counts, 1 + len(unknown) * width // _ENTRIES_PER_PIECE)
        rows = [self._entries(unknown[n], padded[n[:, None] + np.arange(width)]) for n in parts]
        return np.concatenate(rows).T

    def minimise(self, values: np.ndarray, unknown: np.ndarray) -> None:
        """Move the `values` at the rising indices `unknown` to where ``yᵀ Q y`` is least."""
        for start in range(0, len(unknown), _SECTION):
            own = unknown[max(start - LONGEST_GAP, 0) : start + _SECTION + LONGEST_GAP]
            band = self._band(own)
            band[0] *= 1 + 1e-14 * len(band)  # or round-off could make a pure tone's Q indefinite
            factor = scipy.linalg.cholesky_banded(band, lower=True), True
            values[own] -= scipy.linalg.cho_solve_banded(factor, self.gradient(values, own))
