"""A first fit that wild values and wild rows cannot capture, for frames with few columns.

It has the least trimmed squares: the sum of the smaller half of the squared residuals. That is
sought from many starts by concentration steps: fit, keep the nearest half, and fit again.
"""

import numpy as np

from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.support.kinds import EXACT

_MAX_UNKNOWNS = 200
_MAX_ENTRIES = 1 << 24

#: The search looks at so many rows, or at this many for each unknown.
_ROWS = 1000
_ROWS_PER_UNKNOWN = 10

#: It starts from so many exact fits to random rows,
_SUBSETS = 500
#: unless there are more unknowns than this, when hardly any would be free of wild values.
_MAX_UNKNOWNS_FOR_SUBSETS = 30

#: So many of the best starts take up to so many steps.
_KEPT = 8
_STEPS = 10

#: This share of the diagonal is added to normal equations, as some rows may miss a column.
_RIDGE = 1e-12


class Regression:
    """The weighted frame as a real matrix."""

    def __init__(self, problem: Problem) -> None:
        self._matrix = np.vstack(problem.in_double().each_part(_matrix))
        self._data = problem.data.gathered()

    @staticmethod
    def suits(problem: Problem) -> bool:
        n, d = problem.frame.shape
        return (
            problem.frame.range.parts == 1 and d <= _MAX_UNKNOWNS and 2 * d < n <= _MAX_ENTRIES / d
        )

    def _rows(self, signal: int, chosen: np.ndarray) -> np.ndarray:
        """Return the rows in a basis in which the `chosen` ones have orthonormal columns."""
        weights, matrix = self._data.weights, self._matrix
        matrix = matrix if weights is None else matrix * weights[signal % len(weights), :, None]
        norms = np.linalg.norm(matrix, axis=0)
        matrix = matrix / np.where(norms > 0, norms, 1)
        floor = _RIDGE * np.eye(len(norms))
        return matrix @ np.linalg.inv(np.linalg.qr(np.vstack([matrix[chosen], floor]), mode="r"))

    def leverages(self, signal: int, kept: np.ndarray) -> np.ndarray:
        """Return the variance of each fitted value over that of the noise, given those `kept`."""
        return np.square(self._rows(signal, kept & (self._data.kinds[signal] == EXACT))).sum(axis=1)

    def trimmed_residuals(self, signal: int) -> np.ndarray:
        """Return the size of each exact value's residual under the trimmed fit, and else 0."""
        is_exact, rng = self._data.kinds[signal] == EXACT, np.random.default_rng(0)
        rows = self._rows(signal, is_exact)
        values = np.where(is_exact, self._data.targets[signal], 0) * self._data.scales[signal]
        places, unknowns = np.flatnonzero(is_exact), rows.shape[1]
        if len(places) <= unknowns:
            return np.zeros(len(values))
        places = np.sort(rng.permutation(places)[: max(_ROWS, _ROWS_PER_UNKNOWN * unknowns)])
        return is_exact * np.abs(values - rows @ _trimmed_fit(rows[places], values[places], rng))


def _matrix(frame: OperatorMap, _: Measurements) -> np.ndarray:
    return frame.matrix()


def _trimmed_fit(rows: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    count, unknowns = rows.shape
    half, order = (count + unknowns + 1) // 2, np.arange(count)
    # The usual values, the usual rows, and either end, as damage often comes in one stretch.
    ranks = np.abs(values - np.median(values)), _outlyingness(rows), order, -order
    fits = [
        _fits(rows, values, np.argsort(ranks, axis=1)[:, :half]),
        _fits(rows, values, order[None]),
    ]
    if unknowns <= _MAX_UNKNOWNS_FOR_SUBSETS:
        subsets = rng.random((_SUBSETS, count)).argpartition(unknowns, axis=1)[:, :unknowns]
        drawn = _fits(rows, values, subsets)
        fits.append(drawn[np.argsort(_trimmed(rows, values, drawn, half)[1])[:_KEPT]])
    best = np.vstack(fits)
    for _ in range(_STEPS):
        best = _fits(rows, values, _trimmed(rows, values, best, half)[0])
    return best[_trimmed(rows, values, best, half)[1].argmin()]


def _outlyingness(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows - np.median(rows, axis=0), axis=1)


def _fits(rows: np.ndarray, values: np.ndarray, subsets: np.ndarray) -> np.ndarray:
    """Return the least-squares fit to each of the `subsets` of the rows."""
    own = rows[subsets].swapaxes(1, 2)
    normal = own @ own.swapaxes(1, 2) + _RIDGE * np.eye(rows.shape[1]) / len(rows)
    return np.linalg.solve(normal, own @ values[subsets][..., None])[..., 0]


def _trimmed(
    rows: np.ndarray, values: np.ndarray, fits: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` rows that each fit misses least, and the sum of their squares."""
    squares = np.square(values - fits @ rows.T)
    nearest = squares.argpartition(count - 1, axis=1)[:, :count]
    return nearest, np.take_along_axis(squares, nearest, axis=1).sum(axis=1)
