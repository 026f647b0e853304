"""How unlike the sizes in a least-squares problem are, and the preconditioners that even them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from largeframes.kernels.rows import dot, ratio
from largeframes.operators.forms.base import SelfAdjoint
from largeframes.operators.forms.pointwise import Selection
from largeframes.operators.maps import OperatorMap, preconditioner_map
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.preconditioners import measured_columns
from largeframes.support.kinds import ERASED

#: A singular value below this share of the largest is the round-off of the factorisation.
_MIN_SINGULAR_VALUE = 3e-14


class Factorisation(NamedTuple):
    root: np.ndarray  #: ``W``, such that ``W W*`` inverts ``S + R*R``
    condition: float  #: of the matrix with even columns, apart from its null space
    nullity: int


class _FactoredInverse(SelfAdjoint):
    """``W W*`` on the real and imaginary parts. Their product would square the round-off."""

    obstacle = "the preconditioner is a matrix"

    def __init__(self, root: np.ndarray, size: int) -> None:
        self._root, self.shape = root, (size, size)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return (x.view(float) @ self._root @ self._root.T).view(x.dtype)


def factorise(problem: Problem, precision: int) -> Factorisation | None:
    """Decompose the weighted rows that any signal has, unless they are zero or not finite.

    The data came with a `precision` of so many bytes, which cannot resolve the weakest directions.
    """
    problem = replace(problem, data=problem.data.derived(Measurements.envelope)).in_double()
    blocks = problem.each_part(measured_rows)
    matrix = np.vstack([*blocks, problem.regularizer.matrix()] if problem.regularizer else blocks)
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    if not 0 < norms.max() < math.inf or len(matrix) < len(norms):
        return None
    norms[~measured_columns(problem, norms**2)] = norms.max()
    triangle = np.linalg.qr(matrix / norms, mode="r")
    _, values, vectors = scipy.linalg.svd(triangle, check_finite=False)
    is_seen = values > max(_MIN_SINGULAR_VALUE, 2 * np.finfo(f"f{precision}").eps) * values[0]
    root = vectors.T / np.where(is_seen, values, values[0]) / norms[:, None]
    return Factorisation(root, values[0] / values[is_seen][-1], int(np.sum(~is_seen)))


def measured_rows(frame: OperatorMap, data: Measurements) -> np.ndarray:
    """Return the real matrix of the first signal's exact values, with their weights."""
    matrix = frame.matrix()
    if data.weights is not None:
        matrix *= data.weights.repeat(frame.range.parts, axis=1).T
    return matrix[data.kept(0, exact=True)]


def with_factors(problem: Problem, factors: Factorisation) -> Problem:
    problem = problem.in_double()
    space = problem.frame.domain
    inverse = _FactoredInverse(factors.root, space.size)
    return replace(problem, preconditioner=preconditioner_map(inverse, space))


def with_scaled_columns(problem: Problem, diagonal: np.ndarray) -> Problem:
    space = problem.frame.domain
    inverse = Selection((space.size, space.size), gains=1 / diagonal)
    return replace(problem, preconditioner=preconditioner_map(inverse, space))


def lightest_needed_weight(problem: Problem) -> float:
    """Return how light a weight the signal depends on, as a share of the heaviest."""
    if not problem.data.summary.is_weighted:
        return 1.0
    weights = problem.data.derived(Measurements.envelope).gathered().weights
    assert weights is not None
    if not len(weights := weights[weights > 0]):
        return 1.0
    rank = min(problem.frame.domain.size, (len(weights) + 1) // 2)
    return float(np.partition(weights, -rank)[-rank] / weights.max())


def spreads_of_data(problem: Problem) -> np.ndarray:
    """Return the norm of each signal's data about their mean, over their whole norm."""
    energy, overlap, length = np.sum(problem.each_part(_moments), axis=0)
    return np.sqrt(np.maximum(1 - ratio(overlap**2, energy * length), np.finfo(float).eps))


def _moments(frame: OperatorMap, data: Measurements) -> np.ndarray:
    real, is_kept = data.targets.dtype, data.kinds != ERASED
    values = np.where(is_kept, data.targets, 0) * data.scales[:, None].astype(real)
    ones = is_kept.astype(real)
    if data.weights is not None:
        ones *= data.weights.repeat(frame.range.parts, axis=1) / data.weights.max(initial=1e-30)
    return np.array([dot(values, values), dot(values, ones), dot(ones, ones)])
