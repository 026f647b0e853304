"""What the methods for priors, constraints and losses share.

Their measure of optimality is the share by which the objective may exceed its least value. A
duality gap bounds that excess. Without one, it is at most the norm of the least subgradient times
the distance from the answer, for which the way that the signal came lately stands in.
"""

import math
from typing import Any, Self

import numpy as np

from largeframes.kernels.shrinkage import Shrinkage, for_broadcast
from largeframes.problem.conditioning import lightest_needed_weight
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import PRIOR_RTOL, Options
from largeframes.solvers.backends.base import Backend
from largeframes.solvers.base import Estimate, Knowledge, Method, Signals, Spectrum

# While the measure has fallen by `_QUICK` in the last half of the run, more digits are cheap. With
# the default tolerance they are then taken, until the measure is `POLISH` times below it.
_QUICK = 30
POLISH = 1e4

#: A residual of this share of the data is round-off, by the bytes per number that they came in.
ROUND_OFF = {4: 3e-7, 8: 1e-11}

#: That leaves room for weights which differ by this factor.
_LIKE_WEIGHTS = 3

#: Entries of a signal in double precision are resolved to this share of their size.
SIGNAL_ROUND_OFF = 1e-13

#: A rough solve takes at least this share of the objective for noise, as exact data have none.
_MIN_NOISE_SHARE = 0.02

#: Data count as impossible to meet when ``‖T* r‖`` is this share of ``‖T‖ ‖r‖``.
IMPOSSIBLE = 1e-6


class ProximalMethod(Method):
    handles_priors = True
    takes_preconditioner = is_steady = False
    advice = ""
    out_of_iterations = outcomes.NOT_YET_OPTIMAL

    @classmethod
    def begin(cls, backend: Any, problem: Problem, options: Options, spectrum: Spectrum) -> Self:
        method = cls(backend, options, spectrum)
        method.problem = problem
        method._resolution = _resolution(problem, options, backend.misfit_at_zero)
        method.prepare(spectrum)
        return method

    def __init__(self, backend: Backend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        self.problem: Problem
        self.reference, self.floor = np.ones(backend.batch), backend.zeros
        # Long plateaus are normal, so only single precision, which has a floor, is taken to stall.
        self._is_single = backend.dtype.itemsize == 4
        self.period = 500 if self._is_single else math.inf
        self._measures = [np.ones(backend.batch)]
        #: An objective below this cannot be told from 0.
        self._resolution = backend.zeros
        # Which signals' last measure was a duality gap, and whose objective had vanished.
        self._proved, self._vanished = np.zeros((2, backend.batch), bool)

    def prepare(self, spectrum: Spectrum) -> None:
        """Set up the method's own state, once it has its `problem`."""

    @property
    def optimality(self) -> np.ndarray:
        return self._measures[-1] ** 2

    @property
    def objective(self) -> np.ndarray:
        return self.optimality  # the objective itself rises on the way to a constraint

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        count, last = len(self._measures), self._measures[-1]
        if self.options.is_rough:  # a trial compares its signals, so they must go the same way
            return bool((last > self.options.rtol).any())
        if not self.options.polishes or count >= self.options.maxiter:
            return False
        is_quick = last * _QUICK < self._measures[count // 2 - 1]
        return is_quick & (last * POLISH > self.options.rtol)

    def close_converged(self, signals: Signals, chosen: np.ndarray) -> None:
        if self.options.is_rough:
            signals.close(chosen, outcomes.WITHIN_NOISE)
        if self.problem.objective.is_opaque:
            signals.close(chosen, outcomes.FIXED_POINT)
        signals.close(chosen & self._proved, outcomes.PROVED)
        signals.close(chosen & self._vanished, outcomes.VANISHED)
        signals.close(chosen, outcomes.STATIONARY)

    def _record(self, signals: Signals, measure: np.ndarray) -> None:
        self._measures.append(np.where(signals.moving, measure, self._measures[-1]))

    def _relative(
        self, excess: np.ndarray, objective: np.ndarray, resolution: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the measure. No objective is negative, so one at round-off is optimal."""
        unit = objective
        if self.options.is_rough:  # the misfit is the noise
            unit = np.clip(self.backend.misfit / 2, _MIN_NOISE_SHARE * objective, objective)
        measure = share(excess, unit)
        left = share(objective * PRIOR_RTOL, self._resolution + resolution)
        self._vanished = (left < measure) & (left <= PRIOR_RTOL)
        self._proved &= ~self._vanished
        return np.where(self._vanished, left, measure)

    def _less_round_off(self, gradient: np.ndarray, round_off: np.ndarray) -> np.ndarray:
        """Return the part of a gradient's norm that more digits would not explain away."""
        self._at_round_off = gradient <= round_off
        return gradient if self._is_single else np.maximum(gradient - round_off, 0)

    def _close_at_round_off(self, signals: Signals, at_round_off: np.ndarray) -> None:
        """Single precision ends where it can resolve no more, for double to go on."""
        if self._is_single and self.options.rtol:
            unfinished = signals.moving & (self._measures[-1] > self.options.rtol)
            signals.close(unfinished & at_round_off, outcomes.STALLED)

    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        return self._bound_by_misfit(signal, known)


def _resolution(problem: Problem, options: Options, energy: np.ndarray) -> np.ndarray:
    """Return the loss of residuals that are round-off, also beside the data of light weight."""
    round_off = ROUND_OFF[options.precision] * min(
        _LIKE_WEIGHTS * lightest_needed_weight(problem), 1
    )
    return problem.objective.loss.typical_curvature(problem.data) * round_off**2 * energy / 2


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return ``part / whole``, at most 1; nothing is no share even of nothing."""
    return np.where(part == 0, 0.0, part / np.maximum(whole, np.maximum(part, math.ulp(0))))


def spread_out(shrinkage: Shrinkage, size: int) -> Shrinkage:
    """Return the kernels' arrays, which may repeat a constant, as ones that broadcast."""
    return Shrinkage(*(for_broadcast(each, size) for each in shrinkage))
