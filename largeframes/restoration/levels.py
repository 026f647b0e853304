"""Finding the levels at which samples were clipped.

Clipping piles samples up at the extreme value. So does the flat top of a smooth wave, but then
the next values are nearly as common.
"""

from collections.abc import Callable, Iterable

import numpy as np

#: Values count as one level if they differ by this share of the range, as round-off makes them.
_RESOLUTION = 1e-6

#: A pile has more than this many times the samples of any of the `_COMPARED` levels after it.
_PILE, _COMPARED = 3, 8

#: Dither spreads a pile over this many levels of an integer format, at most.
_SPREAD = 4

_Pieces = Callable[[], Iterable[np.ndarray]]


def find_levels(pieces: _Pieces) -> tuple[float, float]:
    """Return the lower and the upper level of some finite values; infinite if there is none."""
    ends = np.array([(piece.min(), piece.max()) for piece in pieces() if piece.size], float)
    if not len(ends) or (low := ends.min()) == (high := ends.max()):
        return -np.inf, np.inf
    lower = -_upper_level(lambda: (-piece.astype(float) for piece in pieces()), -high, -low)
    return lower, _upper_level(lambda: (piece.astype(float) for piece in pieces()), low, high)


def _upper_level(pieces: _Pieces, low: float, high: float) -> float:
    unit = _RESOLUTION * (high - low)
    depths, counts = _highest_levels(pieces, high, unit)
    inner = depths < round(1 / _RESOLUTION)  # the other end may have a pile of its own
    depths, counts = depths[inner], counts[inner]
    for spread in range(min(_SPREAD, len(depths) - 1), 0, -1):
        pile, after = counts[:spread], counts[spread : spread + _COMPARED]
        # Dither reaches no further above the pile than below it, and leaves no level empty.
        step = np.diff(depths[: spread + 1])
        dithered = step[:-1].max(initial=0) <= step[-1] + 1 and pile.argmax() >= (spread - 1) // 2
        if dithered and pile[-1] > _PILE * after.max() and (spread == 1 or len(after) == _COMPARED):
            floor = high - (depths[spread - 1] + 0.5) * unit
            return min(piece.min(where=piece >= floor, initial=high) for piece in pieces())
    return np.inf


def _highest_levels(pieces: _Pieces, high: float, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first few levels' distances from `high` in units, and their numbers of samples."""
    depths, kept = np.empty(0), _SPREAD + _COMPARED
    counts: np.ndarray = np.empty(0)
    for piece in pieces():
        if len(depths) == kept:
            piece = piece[piece >= high - (depths[-1] + 1) * unit]
        new, times = np.unique(np.rint((high - piece) / unit), return_counts=True)
        depths, places = np.unique(np.append(depths, new[:kept]), return_inverse=True)
        depths, counts = depths[:kept], np.bincount(places, np.append(counts, times[:kept]))[:kept]
    return depths, counts
