"""A first signal, and from it a first guess at each weight."""

from dataclasses import replace

import numpy as np

from largeframes.kernels import rows
from largeframes.kinds import ERASED, EXACT
from largeframes.model.options import Options
from largeframes.objective.losses.base import to_residual
from largeframes.objective.penalty import Penalty
from largeframes.objective.term import Context
from largeframes.objective.total import Objective
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.solvers.driver import solve_roughly
from largeframes.solvers.warm_start import WarmStart

#: So few steps of least squares show the signal, and not yet much of the noise.
_PILOT = Options(rtol=1e-6, maxiter=8)

#: The usual share of the pilot's roughness that the best weight takes away.
_SHRINKAGE = 0.15


def flat_signals(problem: Problem) -> np.ndarray:
    """Return the constant signals that fit best, or zero where a constant explains little."""
    data = problem.data.gathered()
    ones = np.ones((len(data.scales), problem.frame.shape[1]), data.targets.dtype)
    image = weighted_image(problem, ones / data.scales[:, None]) * (data.kinds != ERASED)
    targets = problem.objective.loss.offset(data) + np.zeros_like(image)
    misfit = to_residual(targets, data)
    overlap = rows.dot(image, targets)
    levels = rows.ratio(overlap, rows.dot(image, image))
    levels *= problem.objective.loss.is_for_counts | (levels * overlap > misfit / 2)
    return ones * (levels / data.scales)[:, None].astype(ones.dtype)


def pilot_signals(problem: Problem) -> tuple[np.ndarray, int]:
    """Return a rough fit with no prior, and the applications spent."""
    plain = replace(problem, objective=Objective(), preconditioner=None)
    found, applications = solve_roughly(plain, _PILOT, WarmStart(flat_signals(problem)))
    assert found.signals is not None
    return found.signals, applications + 1


def loss_curvature(problem: Problem) -> float:
    """Return the loss's mean second derivative along one entry of the signal."""
    data = problem.data.gathered()
    kept = data.kinds == EXACT
    image = weighted_image(problem, _probe(problem) / data.scales[:, None]) * kept
    variances = np.broadcast_to(problem.objective.loss.spread(data) ** 2, kept.shape)[kept]
    return float(rows.dot(image, image).mean() / (variances.mean() if variances.any() else 1))


def first_weight(problem: Problem, term: Penalty, pilot: np.ndarray, curvature: float) -> float:
    """Return the weight at which a `term` curves about as much as the loss, at the `pilot`.

    It scales with the data as the best weight does, and is usually within a factor of ten of it.
    """
    operator, data = term.operator(problem.frame.domain), problem.data
    images = np.empty((2, len(pilot), operator.shape[0]), data.targets.dtype)
    operator.forward(_probe(problem), images[0])
    operator.forward((pilot * data.scales[:, None]).astype(images.dtype), images[1])
    own, size = (rows.dot(each, each) for each in images)
    value = term.sums(images[1], np.zeros_like(images[1]), Context(data, operator.range))[0]
    weights = _SHRINKAGE * curvature * rows.ratio(size, value * own)
    return float(np.median(weights[weights > 0])) if weights.any() else 1.0


def _probe(problem: Problem) -> np.ndarray:
    data = problem.data
    shape = len(data.scales), problem.frame.shape[1]
    return np.random.default_rng(0).standard_normal(shape).astype(data.targets.dtype)
