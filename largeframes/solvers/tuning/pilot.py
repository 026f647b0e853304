"""A first signal, and from it a first guess at each weight."""

from dataclasses import replace

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model.options import Options
from largeframes.problem.objective.losses.base import to_residual
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.solvers.driver import solve_roughly
from largeframes.solvers.warm_start import WarmStart
from largeframes.support.kinds import ERASED, EXACT

#: So few steps of least squares show the signal, and not yet much of the noise.
_PILOT = Options(rtol=1e-6, maxiter=8)

#: A guess errs on the heavy side, as solves follow a falling weight far better than a rising one.
_HEAVY = 1.5

#: For that guess, the share of the values that a fit is taken to follow.
_LEVERAGE = 0.15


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


class Pilot:
    """A rough fit with no prior."""

    def __init__(self, problem: Problem) -> None:
        plain = replace(problem, objective=Objective(), preconditioner=None)
        found, spent = solve_roughly(plain, _PILOT, WarmStart(flat_signals(problem)))
        assert found.signals is not None
        self._problem, self.signals, self.applications = problem, found.signals, spent + 3
        data, loss = problem.data.gathered(), problem.objective.loss
        self._probe = np.random.default_rng(0).standard_normal(self.signals.shape)
        kept = data.kinds == EXACT
        variances = np.broadcast_to(loss.spread(data) ** 2, kept.shape)[kept]
        variance = float(variances.mean()) if variances.any() else 1.0
        image = weighted_image(problem, self._probe / data.scales[:, None]) * kept
        self._curvature = rows.dot(image, image) / variance
        self._misfit = to_residual(weighted_image(problem, self.signals), data) / variance

    def first_weight(self, term: Penalty) -> float:
        """Return a weight that scales with the data as the best one does.

        At it, the `term` curves as much as the loss, or else costs as much as fitting the noise
        would save, whichever is more.
        """
        operator, data = term.operator(self._problem.frame.domain), self._problem.data
        images = np.empty((2, len(self.signals), operator.shape[0]), data.targets.dtype)
        operator.forward(self._probe.astype(images.dtype), images[0])
        operator.forward((self.signals * data.scales[:, None]).astype(images.dtype), images[1])
        own, size = (rows.dot(each, each) for each in images)
        value = term.sums(images[1], np.zeros_like(images[1]), Context(data, operator.range))[0]
        cost = np.maximum(self._curvature * rows.ratio(size, own), _LEVERAGE * self._misfit)
        weights = _HEAVY * rows.ratio(cost, value)
        return float(np.median(weights[weights > 0])) if weights.any() else 1.0
