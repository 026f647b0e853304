"""The preconditioner that inverts the diagonal of ``S + R*R``."""

import numpy as np
import pylops
import scipy.sparse

from largeframes import checks
from largeframes.kernels.spans import EXACT
from largeframes.model.problem import Problem
from largeframes.operators.convert import Matrix
from largeframes.operators.maps import OperatorMap
from largeframes.operators.structure import diagonal_frame_operator

#: Each entry is estimated to within about ``sqrt(2 / _PROBES)``, which is plenty for a scaling.
_PROBES = 48

#: Up to this many dimensions, applying the operator to every basis vector costs no more.
_EXACT_DIMENSIONS = 2 * _PROBES


def diagonal_preconditioner(problem: Problem) -> tuple[pylops.LinearOperator, int]:
    """Return the preconditioner, and the applications of the frame that building it took."""
    frame = problem.frame
    # Saturated coefficients end up inactive, so the exact ones decide the final rate.
    weights = (problem.data.kinds == EXACT).mean(axis=0)
    diagonal, applications = _diagonal(frame, weights)
    if problem.regularizer is not None:
        diagonal += _diagonal(problem.regularizer, np.ones(problem.regularizer.shape[0]))[0]
    # An entry that nothing measures gets no gradient, so any moderate value serves there.
    peak = diagonal.max() or 1.0
    diagonal[diagonal <= np.finfo(frame.domain).eps ** 2 * peak] = peak
    real = checks.precision(frame.domain)
    return pylops.Diagonal((1 / diagonal).astype(real), dtype=real), applications


def _diagonal(operator: OperatorMap, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the squared norms of the operator's weighted columns."""
    frame = operator.operator
    n, d = frame.shape
    if isinstance(frame, Matrix):
        magnitudes = abs(frame.entries).astype(float)
        squares = magnitudes.power(2) if scipy.sparse.issparse(magnitudes) else magnitudes**2
        return squares.T @ weights.reshape(n, -1).mean(axis=1), 0
    if (weights == 1).all() and (known := diagonal_frame_operator(frame)) is not None:
        return np.full(d, known), 0
    real = checks.precision(operator.domain)
    signal, image = np.zeros((1, operator.shape[1]), real), np.zeros((1, len(weights)), real)
    total = np.zeros(signal.size)
    if signal.size <= _EXACT_DIMENSIONS:
        for index, unit in enumerate(np.eye(signal.size, dtype=real)):
            operator.forward(unit[None], image)
            total[index] = (weights * image[0].astype(float) ** 2).sum()
        return total.reshape(d, -1).mean(axis=1), signal.size
    # The synthesis of random signs has the diagonal as its variance, which is never negative.
    rng, amplitudes = np.random.default_rng(0), np.sqrt(weights)
    for _ in range(_PROBES):
        image[0] = amplitudes * rng.choice([-1.0, 1.0], len(weights))
        operator.adjoint(image, signal)
        total += signal[0].astype(float) ** 2
    return total.reshape(d, -1).mean(axis=1) / _PROBES, _PROBES
