"""Testing whether the surviving vectors span the signal space.

A solve cannot see a null space, as its iterates never enter one. So the test starts in every
direction at once, at a random signal, and measures the zero signal. A frame pulls the start
to zero; anything else leaves a remainder that the vectors do not see.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from largeframes.solvers import verdicts
from largeframes.solvers.methods import ConjugateGradients
from largeframes.solvers.paths import build_problem
from largeframes.solvers.problem import Problem, Statement
from largeframes.solvers.verdicts import Verdict

#: The start has a standard normal share of any null vector, so this is about the chance of a miss.
_VANISHED = 1e-5

# A small problem that the solve leaves in doubt is settled by its singular values.
_DENSE_DIMENSIONS = 2048
_DENSE_ENTRIES = 1 << 24
_ITERATIONS_BEFORE_DENSE = 1000


class Finding(NamedTuple):
    objection: Verdict | None
    lower: float  #: an estimate of the lower frame bound, from above
    applications: int


def verify_frame(statement: Statement, kept: np.ndarray, maxiter: int) -> Finding:
    """Test the vectors at the real columns `kept`, together with any regularizer."""
    problem = build_problem(statement.homogeneous(kept), needs_misfit=True)
    height, d = statement.frame.shape
    height += statement.regularizer.shape[0] if statement.regularizer else 0
    small = d <= _DENSE_DIMENSIONS and height * d <= _DENSE_ENTRIES
    objection, lower = _chase_null_vector(problem, _ITERATIONS_BEFORE_DENSE if small else maxiter)
    if objection is None or not small:
        return Finding(objection, lower, problem.applications)
    lower = _dense_lower_bound(statement, kept, problem.eps)
    return Finding(None if lower else verdicts.DOES_NOT_SPAN, lower, problem.applications + 1)


def _chase_null_vector(problem: Problem, maxiter: int) -> tuple[Verdict | None, float]:
    # A stream of its own, so that the start cannot coincide with a user's seeded frame or signal.
    problem.signal[:] = np.random.default_rng([0x5EED, 0xF4A3E]).standard_normal(
        problem.signal.shape
    )
    problem.refresh()
    method = ConjugateGradients(problem)
    lower, upper = math.inf, 0.0
    size = refreshed_size = problem.signal_squares()[0]
    for _ in range(maxiter):
        if problem.objective[0] > 0:
            upper = max(upper, problem.squares[0] / problem.objective[0])
        # The carried residual is only as accurate as the signal was large when it was computed.
        if (
            problem.objective[0] <= problem.eps * upper * size
            or size < problem.eps * refreshed_size
        ):
            problem.refresh()
            method.restart()
            refreshed_size = size
            if problem.objective[0] <= problem.eps * upper * size:
                return verdicts.DOES_NOT_SPAN, 0.0
        lower = min(lower, problem.objective[0] / size)
        problem.aim(method.momenta())
        problem.advance(method.steps())
        size = problem.signal_squares()[0]
        if size <= _VANISHED**2:
            return None, lower
    return verdicts.UNVERIFIED, lower


def _dense_lower_bound(statement: Statement, kept: np.ndarray, eps: float) -> float:
    """Return the lower frame bound, or 0 if the rank is short by NumPy's usual tolerance."""
    basis = np.eye(statement.frame.shape[1], dtype=statement.data.targets.dtype)
    blocks = []
    for operator in filter(None, (statement.frame, statement.regularizer)):
        blocks.append(np.empty((len(basis), operator.shape[0]), basis.dtype))
        operator.forward(basis, blocks[-1])
    matrix = np.hstack([blocks[0][:, kept], *blocks[1:]]).astype(float)
    if matrix.shape[1] < len(basis):
        return 0.0
    singular = svdvals(matrix)
    return float(singular[-1] ** 2) if singular[-1] > singular[0] * max(matrix.shape) * eps else 0.0
