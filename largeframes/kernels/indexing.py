"""NumPy's gathering and scattering, on all threads. It releases the GIL for both."""

import numpy as np

from largeframes.kernels.runtime import pool


def gather(source: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return ``source[:, places]``, for places that are known to be in range."""
    result = np.empty((len(source), len(places)), source.dtype)

    def run(first: int, last: int) -> None:
        for row, target in zip(source, result, strict=True):
            row.take(places[first:last], out=target[first:last], mode="clip")

    pool.run(run, len(places), pool.threads_for(len(places)))
    return result


def scatter(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Return rows of `size` zeros, with the rows of `values` at distinct `places`."""
    result = np.zeros((len(values), size), values.dtype)

    def run(first: int, last: int) -> None:
        for row, target in zip(values, result, strict=True):
            target[places[first:last]] = row[first:last]

    pool.run(run, len(places), pool.threads_for(len(places)))
    return result
