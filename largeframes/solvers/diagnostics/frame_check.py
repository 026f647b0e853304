"""Testing whether the surviving vectors span the signal space.

A solve cannot see a null space, as its iterates never enter one. So the test starts in every
direction at once, at a random signal, and measures the zero signal. A frame takes the start
to zero; anything else leaves a remainder that the vectors do not see.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from largeframes.problem.conditioning import measured_rows
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.model.outcomes import Outcome
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.choose import build_backend
from largeframes.solvers.conjugate_gradients import ConjugateDirections
from largeframes.solvers.monitor import current_monitor

#: The start has a standard normal share of any null vector, so this is about the chance of a miss.
_VANISHED = 1e-5

# A small problem that the solve leaves in doubt is decided by its singular values.
_DENSE_DIMENSIONS = 2048
_DENSE_ENTRIES = 1 << 24
_ITERATIONS_BEFORE_DENSE = 1000


class Finding(NamedTuple):
    objection: Outcome | None
    lower: float  #: an estimate of the lower frame bound, from above
    applications: int


def examine(problem: Problem, verify: bool, maxiter: int) -> list[Finding]:
    """Count each signal's surviving vectors, and with `verify` test their span."""
    if not problem.objective.relies_on_frame:  # then it is normal that the vectors do not span
        return [Finding(None, math.inf, 0)] * len(problem.data.kinds)
    tested: dict[tuple, Finding] = {}
    findings, keys = [], problem.frame_keys(exact=True) if verify else []
    for signal in range(len(problem.data.kinds)):
        if objection := count_objection(problem, signal):
            findings.append(Finding(objection, 0.0, 0))
        elif verify:
            known = tested.get(keys[signal])
            findings.append(known or _verify(problem.homogeneous(signal, exact=True), maxiter))
            tested[keys[signal]] = findings[-1]._replace(applications=0)
        else:
            findings.append(Finding(None, math.inf, 0))
    return findings


def count_objection(problem: Problem, signal: int) -> Outcome | None:
    """Return why a signal's exact values are too few to be a frame, if they are."""
    if problem.regularizer is not None:
        return None
    dimensions, surviving = problem.frame.shape[1], int(problem.data.exact[signal])
    if surviving < dimensions:
        return outcomes.too_few(surviving, dimensions)
    determined = problem.most_determined(signal)
    return outcomes.too_narrow(determined, dimensions) if determined < dimensions else None


def _verify(problem: Problem, maxiter: int) -> Finding:
    """Test the vectors of a homogeneous problem, together with any regularizer."""
    backend = build_backend(problem, keeps_residual=True)
    height, d = problem.frame.shape
    height += problem.regularizer.shape[0] if problem.regularizer else 0
    small = d <= _DENSE_DIMENSIONS and height * d <= _DENSE_ENTRIES
    objection, lower = _chase_null_vector(backend, _ITERATIONS_BEFORE_DENSE if small else maxiter)
    if objection in (None, outcomes.OUT_OF_TIME) or not small:
        return Finding(objection, lower, backend.applications)
    lower = _dense_lower_bound(problem, backend.eps)
    return Finding(None if lower else outcomes.DOES_NOT_SPAN, lower, backend.applications + 1)


def _chase_null_vector(backend: LineBackend, maxiter: int) -> tuple[Outcome | None, float]:
    # A stream of its own, so that the start cannot coincide with a user's seeded frame or signal.
    backend.signal[:] = np.random.default_rng([0x5EED, 0xF4A3E]).standard_normal(
        backend.signal.shape
    )
    backend.refresh()
    directions = ConjugateDirections(backend)
    lower, upper = math.inf, 0.0
    size = refreshed_size = backend.squared_signal()[0]
    for _ in range(maxiter):
        if backend.objective[0] > 0:
            upper = max(upper, backend.squared_gradient[0] / backend.objective[0])
        # The carried residual is only as accurate as the signal was large when it was computed.
        if (
            backend.objective[0] <= backend.eps * upper * size
            or size < backend.eps * refreshed_size
        ):
            backend.refresh()
            directions.restart()
            refreshed_size = size
            if backend.objective[0] <= backend.eps * upper * size:
                return outcomes.DOES_NOT_SPAN, 0.0
        lower = min(lower, backend.objective[0] / size)
        backend.set_direction(directions.momenta())
        backend.advance(backend.line_search())
        size = backend.squared_signal()[0]
        if size <= _VANISHED**2:
            return None, lower
        if current_monitor().is_out_of_time:
            return outcomes.OUT_OF_TIME, lower
    return outcomes.UNVERIFIED, lower


def _dense_lower_bound(problem: Problem, eps: float) -> float:
    """Return the lower frame bound, or 0 if the rank is short by NumPy's usual tolerance."""
    blocks = problem.each_part(measured_rows)
    if problem.regularizer:
        blocks.append(problem.regularizer.matrix())
    matrix = np.vstack(blocks).astype(float)
    if len(matrix) < matrix.shape[1]:
        return 0.0
    singular = svdvals(matrix)
    return float(singular[-1] ** 2) if singular[-1] > singular[0] * max(matrix.shape) * eps else 0.0
