"""Upper bounds for the lowest eigenvalue, from scalars that an iteration computed anyway."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dstebz


class History(NamedTuple):
    """The scalars of one signal's iterations."""

    momenta: np.ndarray
    steps: np.ndarray
    curvature: np.ndarray
    descent: np.ndarray  #: before the step
    overlap: np.ndarray  #: after it
    next_descent: np.ndarray

    def select(self, iterations: slice | np.ndarray) -> "History":
        return History(*(column[iterations] for column in self))


def extreme_eigenvalue(diagonal: np.ndarray, beside: np.ndarray, largest: bool = False) -> float:
    """Return the smallest or the largest eigenvalue of a symmetric tridiagonal matrix."""
    scale = np.maximum.reduce(np.abs(diagonal))
    if len(diagonal) == 1 or not 0 < scale < math.inf:
        return float(diagonal[0])
    # Bisection for one eigenvalue by its index; SciPy's own wrapper costs ten times as much.
    index = len(diagonal) if largest else 1
    return float(
        dstebz(diagonal / scale, beside / scale, 2, 0, 0, index, index, 0, "E")[1][0] * scale
    )


def lanczos_ritz(history: History) -> float:
    """Return the least eigenvalue of the Lanczos matrix that conjugate gradients imply."""
    inverse, momenta = 1 / history.steps, history.momenta[1:]
    diagonal = inverse.copy()
    diagonal[1:] += momenta * inverse[:-1]
    return extreme_eigenvalue(diagonal, np.sqrt(momenta) * inverse[:-1])


def harmonic_quotient(history: History, eps: float) -> float:
    """Return the least ``‖S p‖² / <p, S p>``, where a step's change of gradient gives ``S p``."""
    change = history.descent - 2 * history.overlap + history.next_descent
    usable = (change > 1e3 * eps * history.descent) & (history.curvature > 0)
    image = change[usable] / history.steps[usable] ** 2
    return float((image / history.curvature[usable]).min(initial=math.inf))


def two_step_ritz(history: History, eps: float) -> float:
    """Return the least Ritz value on the planes that successive gradients span."""
    quotients = history.curvature / history.descent
    norms = np.sqrt(history.descent) * np.sqrt(history.next_descent)
    cosine, coupling = history.overlap[:-1], (history.overlap - history.next_descent)[:-1]
    cosine, coupling = cosine / norms[:-1], coupling / (norms * history.steps)[:-1]
    # Orthonormalise the second gradient against the first, where they differ enough.
    apart = 1 - cosine**2 > math.sqrt(eps)
    first, second = quotients[:-1][apart], quotients[1:][apart]
    cosine, coupling = cosine[apart], coupling[apart]
    last = (second - 2 * cosine * coupling + cosine**2 * first) / (1 - cosine**2)
    beside = (coupling - cosine * first) / np.sqrt(1 - cosine**2)
    ritz = (first + last) / 2 - np.hypot((first - last) / 2, beside)
    return float(min(quotients.min(), ritz[ritz > 0].min(initial=math.inf)))
