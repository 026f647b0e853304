"""NumPy's copying, gathering and scattering, on all threads. It releases the GIL for them."""

import numpy as np

from largeframes.kernels.runtime import pool


def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy rows, converting their dtype if need be."""

    def run(first: int, last: int) -> None:
        target[:, first:last] = source[:, first:last]

    pool.run(run, target.shape[1], pool.threads_for(target.size))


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
