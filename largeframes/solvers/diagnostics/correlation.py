"""How the values of a residual go together with their neighbours."""

import math

import numpy as np

#: Correlations are measured on at most about so many values of each signal.
_PATCH = 1 << 15

#: They are measured up to this distance, by the number of axes.
_REACH = {1: 8, 2: 3, 3: 2}

#: A multiple of this is a quick length for NumPy's FFT, which loads far sooner than SciPy's.
_ROUND_LENGTH = 16

#: A shorter axis is taken to hold channels, such as coils.
SHORTEST_AXIS = 12


def patch(rows: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return the middle of each row, shaped like `grid`. Channels and parts become more rows."""
    values = rows.reshape(len(rows), *grid, -1)
    places = [axis + 1 for axis, length in enumerate(grid) if length >= SHORTEST_AXIS][-3:]
    sides = list(values.shape)
    while places and math.prod(sides[axis] for axis in places) > _PATCH:
        longest = max(places, key=sides.__getitem__)
        sides[longest] = 3 * sides[longest] // 4
    middle = (slice((n - m) // 2, (n + m) // 2) for n, m in zip(values.shape, sides, strict=True))
    values = np.moveaxis(values[tuple(middle)], places, range(-len(places), 0))
    return values.reshape(-1, *([sides[axis] for axis in places] or [1])).astype(float)


def covariances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the mean product of two patches at each lag, flat and with lag 0 in the middle."""
    grid, axes = one.shape[1:], tuple(range(1, one.ndim))
    reach = _REACH[len(grid)] if grid[0] > 1 else 0
    padded = [-(-(length + reach) // _ROUND_LENGTH) * _ROUND_LENGTH for length in grid]
    spectra = [np.fft.rfftn(each, padded, axes) for each in (one, other)[: 1 + (other is not one)]]
    products = np.fft.irfftn(
        (spectra[0] * spectra[-1].conj()).real.sum(axis=0), padded, range(len(grid))
    )
    lags = np.ix_(*[np.arange(-reach, reach + 1)] * len(grid))
    return products[lags].ravel() / one.size


def correlations(residual: np.ndarray) -> np.ndarray:
    found = covariances(residual, residual)
    return found / (found[len(found) // 2] or 1)


def kurtosis(residual: np.ndarray) -> float:
    """Return 3 for normal noise, and more if a few of the values that are not 0 stand out."""
    squares = np.square(residual[residual != 0], dtype=float)
    return float(np.mean((squares / squares.mean()) ** 2)) if squares.any() else math.inf
