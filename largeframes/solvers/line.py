"""Methods that move along a line: ``p = z + momentum * p``, then ``y += step * p``.

Their error estimate comes from scalars that the iteration computed anyway. With ``A`` the lower
frame bound, ``y`` is within ``min(‖g‖/A, ‖r‖/√A)`` of the best fit, and noise of norm ``δ`` puts
that within ``δ/√A`` of the signal. Where no ``A`` is given, the smallest Ritz value stands in
for it. That approaches ``A`` from above.
"""

import math
from abc import abstractmethod

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.operators.maps import adjoint_tolerance
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import EXPLORED, Options
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.base import Estimate, Knowledge, Method, Signals, Spectrum
from largeframes.solvers.ritz import History, two_step_ritz

#: A gradient carried by recurrence means nothing below this many round-offs.
_FLOOR = 4

#: Before the spectrum is `EXPLORED`, the Ritz value counts only if the last half of the run
#: lowered it by less than this factor.
_STEADY = 2.0

_FALSE_BOUND = "The lower of the bounds is too large, and was not relied on."
_SINGULAR = "The preconditioner is singular in working precision; it must be positive definite."


class LineMethod(Method):
    """A rule for the momentum and the step. Its measure of optimality is ``‖g‖²``."""

    backend: LineBackend
    needs_of_loss = Ability.GRADIENT
    needs_of_penalties = Ability.SQUARES

    #: The lower bound that was estimated in order to choose the steps, if one was.
    _estimated_lower = math.inf

    def __init__(self, backend: LineBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        self.reference = (
            backend.descent_at_zero
            if options.measures_descent
            else backend.squared_gradient_at_zero
        )
        self.floor = (_FLOOR * backend.eps) ** 2 * self.reference
        self._first_optimality = self.optimality
        self._records: list[tuple[np.ndarray, ...]] = []
        self._table = np.empty((0, len(History._fields), backend.batch))

    def momenta(self) -> np.ndarray:
        """Return the weight of the previous direction in the next."""
        return self.backend.zeros

    @abstractmethod
    def steps(self, signals: Signals) -> np.ndarray:
        """Return the step along the direction that the backend has."""

    def restart(self) -> None:
        """Forget the previous direction."""

    def ritz(self, history: History) -> float:
        """Return an upper bound for the lowest eigenvalue, from one or more iterations."""
        return two_step_ritz(history, self.backend.eps)

    @property
    def optimality(self) -> np.ndarray:
        backend = self.backend
        return backend.descent if self.options.measures_descent else backend.squared_gradient

    def step(self, signals: Signals) -> np.ndarray:
        backend = self.backend
        momenta, descent = self.momenta(), backend.descent
        backend.set_direction(momenta)
        if not self._records:
            check_adjoint(backend, signals, backend.descent)
        steps, allowed = self.steps(signals), signals.moving
        if not self.options.rtol:  # then nothing else keeps it from chasing round-off
            allowed = allowed & (backend.squared_gradient > self.floor)
        if len(self._records) % 32 == 31:  # a NaN gives steps of 0, and would pass for a stall
            signals.close(~np.isfinite(backend.curvature), outcomes.NOT_FINITE)
        steps = np.where(allowed, steps, 0.0)
        backend.advance(steps)
        self._records.append(
            (momenta, steps, backend.curvature, descent, backend.overlap, backend.descent)
        )
        return steps

    def refresh(self) -> None:
        self.backend.refresh()
        self.restart()

    def largest_curvatures(self) -> np.ndarray:
        """Return about the upper frame bound, after any preconditioner; 0 before the first step."""
        history = self._history(slice(None))
        quotients = history.curvature / np.where(history.descent > 0, history.descent, np.inf)
        return np.max(quotients, axis=-1, initial=0)

    def observed_condition(self) -> float:
        """Return the largest ``√(B/A)`` that any signal's steps have met."""
        histories = map(self._history, range(self.backend.batch))
        lowest = [
            self.ritz(own.select(own.steps > 0)) if own.steps.any() else 0 for own in histories
        ]
        return math.sqrt(ratio(self.largest_curvatures(), np.array(lowest, float)).max())

    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        backend = self.backend
        if backend.data.piecewise and backend.data.summary.width_norms.any():
            # With quantised values, the Ritz values are those of ever fewer active vectors.
            return self._bound_by_misfit(signal, known)
        lower, upper, note = self._bounds(signal, known)
        if not 0 < lower < math.inf:
            solved_by_zero = known.norm == known.noise == backend.objective[signal] == 0
            return Estimate(0.0 if solved_by_zero else math.inf, note=note)
        root, spread = math.sqrt(lower), math.sqrt(max(upper / lower, 1))
        misfit = math.sqrt(max(backend.objective[signal], 0))
        distance = self._gradient_norm(signal) / lower
        if distance == math.inf:
            return Estimate(distance, note=_SINGULAR)
        if known.fresh or backend.keeps_residual:
            distance = min(distance, misfit / root)
            size = math.sqrt(backend.misfit_at_zero[signal])  # for what a preconditioner hides
            rounding = max(spread * (known.norm + misfit / root), size / root)
        else:
            rounding = spread**2 * known.norm
        drift = 1 if known.fresh else math.sqrt(len(self._records) + 1)
        of_data = float(np.finfo(f"f{self.options.precision}").eps)
        rounding *= max(8 * backend.eps * drift, of_data) + backend.tolerance
        return Estimate(distance, known.noise / root, rounding, note)

    def _gradient_norm(self, signal: int) -> float:
        """Return ``‖g‖``, or the smaller norm that a preconditioner allows if it has earned that.

        A singular preconditioner hides part of the gradient from the iteration and from its Ritz
        values alike. The sign of it is that the whole gradient does not fall.
        """
        whole = self.optimality[signal]
        seen = max(self.backend.descent[signal], 0) / self._preconditioner_norm(signal)
        if self.options.measures_descent:
            return math.sqrt(seen)
        if not self.backend.preconditioned or self.options.bounds:
            return math.sqrt(whole)
        if whole <= max(self.options.rtol**2 * self.reference[signal], self.floor[signal]):
            return math.sqrt(seen)
        return math.sqrt(whole) if seen > self.backend.eps * whole else math.inf

    def _preconditioner_norm(self, signal: int) -> float:
        return self.backend.preconditioner_norm[signal] or 1

    def _history(self, signal: int | slice) -> History:
        if len(self._table) != len(self._records):
            self._table = np.array(self._records)
        return History(*np.moveaxis(self._table[:, :, signal].T, -2, 0))

    def _bounds(self, signal: int, known: Knowledge) -> tuple[float, float, str]:
        """Return the frame bounds to use (infinite if unknown), and any doubt about the given."""
        backend, history, given = self.backend, self._history(signal), self.options.bounds
        observed, reliable = self._observed_lower(history.select(history.steps > 0), signal)
        norm, linear = self._preconditioner_norm(signal), not backend.piecewise
        quotients = ratio(history.curvature, history.descent)
        upper = float(np.maximum.reduce(quotients, initial=0)) / norm
        if given:
            lower, upper = given[0], max(upper, given[1])
            # A preconditioned iteration sees another spectrum, and so cannot contradict them.
            comparable = not (linear and backend.preconditioned)
            if not (comparable and 0 < observed < lower * (1 - math.sqrt(backend.eps))):
                return lower, upper, ""
            return observed, upper, _FALSE_BOUND if linear and observed < 0.9 * lower else ""
        lower = min(known.lower, self._estimated_lower / norm if linear else math.inf)
        return min(lower, observed) if reliable or lower < math.inf else math.inf, upper, ""

    def _observed_lower(self, moves: History, signal: int) -> tuple[float, bool]:
        """Return the lower bound that a signal's moves suggest, and whether to rely on it."""
        ritz, count = self._final_ritz(moves, signal), len(moves.steps)
        reliable = self.optimality[signal] <= EXPLORED**2 * self._first_optimality[signal]
        if not reliable and count >= 4:
            early = moves.select(slice((count + 1) // 2))
            reliable = self._final_ritz(early, signal) <= _STEADY * ritz
        return ritz / self._preconditioner_norm(signal), bool(reliable) and 0 < ritz < math.inf

    def _final_ritz(self, moves: History, signal: int) -> float:
        if len(moves.steps) == 0:
            return math.inf
        if self.backend.piecewise:  # early steps saw saturated vectors, so another operator
            moves = moves.select(slice(len(moves.steps) // 3, None))
        return self.ritz(moves)


def check_adjoint(backend: LineBackend, signals: Signals, descent: np.ndarray) -> None:
    """Compare ``<T p, r>`` with the `descent` ``<p, T* r>``, as the first iteration has both."""
    size = np.sqrt(backend.curvature * backend.objective) + descent
    gap = np.abs(backend.slope - descent)
    signals.close(~np.isfinite(size), outcomes.NOT_FINITE)
    signals.close(gap > adjoint_tolerance(backend.dtype) * size, outcomes.WRONG_ADJOINT)
