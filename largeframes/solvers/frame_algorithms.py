"""The frame algorithms: with the greedy steps of Johnson's paper, and with fixed steps.

The paper is *A Greedy Version of the Frame Algorithm*. Fixed steps follow from the frame bounds,
and are too long if those are false.
"""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.line import LineMethod
from largeframes.solvers.ritz import History, harmonic_quotient

#: How many classical steps may overshoot while the active set still changes.
_FORGIVEN = 20


class Greedy(LineMethod):
    """Theorems 3.1 and 4.1: the step ``‖g‖² / ‖T g‖²``, best in the S-norm."""

    name = "greedy"

    def steps(self, signals: Signals) -> np.ndarray:
        backend = self.backend
        steps = ratio(backend.descent, backend.curvature)
        if backend.piecewise:
            # The step ignores coefficients that become active on the way, so it can overshoot.
            rises = backend.try_step(steps)[2] > backend.objective
            if rises.any():
                return np.where(rises, backend.line_search(rises), steps)
        return steps


class GreedyEuclidean(LineMethod):
    """Proposition 3.2: the step ``‖r‖² / ‖g‖²``, best in the 2-norm for exact data."""

    name = "greedy-euclidean"
    needs_of_penalties = Ability(0)
    handles_saturation = takes_preconditioner = False
    keeps_residual = True
    advice = "On noisy coefficients this method cannot converge; use 'greedy'."

    def steps(self, signals: Signals) -> np.ndarray:
        return ratio(self.backend.misfit, self.backend.descent)

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        signals.close(objective, outcomes.OSCILLATES)  # its gradient sets records by chance


class _FixedSteps(LineMethod):
    def __init__(self, backend: LineBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        # While the steps are short enough, the objective never exceeds its first value.
        self._ceiling = 2 * backend.objective + backend.eps

    def _find_bounds(self, spectrum: Spectrum) -> tuple[float, float]:
        lower, upper, estimated = spectrum()
        if estimated:
            self._estimated_lower = lower
        return lower, upper

    def _guarded(self, step: float, signals: Signals) -> np.ndarray:
        """Return `step` for every signal, after ending those that it would harm."""
        backend = self.backend
        with np.errstate(over="ignore"):
            objective = backend.objective + step * (step * backend.curvature - 2 * backend.slope)
        signals.close(objective > self._ceiling, outcomes.STEP_TOO_LONG)
        return np.full(backend.batch, step)


class Classical(_FixedSteps):
    """The frame algorithm of Duffin and Schaeffer (1952): a constant step, ``2 / (A + B)``."""

    name = "classical"
    takes_relaxation = True

    def __init__(self, backend: LineBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        self._step = options.relaxation or 2 / sum(self._find_bounds(spectrum))
        self._overshoots = np.zeros(backend.batch, int)

    def steps(self, signals: Signals) -> np.ndarray:
        backend = self.backend
        # An overshoot proves that the step exceeds 2/B. With saturation, B can still shrink.
        with np.errstate(over="ignore"):
            reach = self._step * backend.curvature
        self._overshoots += reach > (2 + 1e3 * backend.eps) * backend.descent
        forgiven = _FORGIVEN if backend.piecewise else 0
        signals.close(self._overshoots > forgiven, outcomes.STEP_TOO_LONG)
        return self._guarded(self._step, signals)

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        signals.close(both & (self._overshoots > 0), outcomes.STEP_TOO_LONG)
        super().close_stalled(signals, objective, both)


class Chebyshev(_FixedSteps):
    """Chebyshev acceleration (Gröchenig 1993), as a two-term recurrence."""

    name = "chebyshev"
    handles_saturation = False
    needs_bounds = True

    def __init__(self, backend: LineBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        lower, upper = self._find_bounds(spectrum)
        self._centre, self._radius = (upper + lower) / 2, (upper - lower) / 2
        self.period = 4 * (upper / lower) ** 0.5
        self.restart()

    def restart(self) -> None:
        self._count, self._step = 0, 0.0

    def momenta(self) -> np.ndarray:
        carried = self._radius**2 * self._step / (2 if self._count == 1 else 4)
        momentum, self._step = carried * self._step, 1 / (self._centre - carried)
        self._count += 1
        return np.full(self.backend.batch, momentum)

    def steps(self, signals: Signals) -> np.ndarray:
        return self._guarded(self._step, signals)

    def ritz(self, history: History) -> float:
        return harmonic_quotient(history, self.backend.eps)
