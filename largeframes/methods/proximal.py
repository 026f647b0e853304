"""What the methods for priors and constraints share.

Their measure of optimality estimates by what share the objective exceeds its least value. For a
convex objective that excess is at most the force left on the signal times its distance from the
answer. That distance is unknown, so the way that the signal came lately stands in for it.
"""

import math

import numpy as np

from largeframes.engines.base import Engine
from largeframes.methods.base import Estimate, Knowledge, Method, Signals, Spectrum
from largeframes.model import outcomes
from largeframes.model.options import PRIOR_RTOL, Options

# While the measure has fallen by `_QUICK` in the last half of the run, more digits are cheap. With
# the default tolerance they are then taken, until the measure is `_POLISH` times below it.
_QUICK = 30
_POLISH = 1e4

#: A force this far below its first value is at round-off, by bytes per number.
_VANISHED = {4: 1e-6, 8: 1e-10}

#: Data count as impossible to meet when ``‖T* r‖`` is this share of ``‖T‖ ‖r‖``.
IMPOSSIBLE = 1e-6


class ProximalMethod(Method):
    name = "auto"
    handles_priors = True
    takes_preconditioner = False
    stops_at_noise = False
    converged = outcomes.OPTIMAL
    out_of_iterations = outcomes.NOT_YET_OPTIMAL

    def __init__(self, engine: Engine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        self.reference, self.floor = np.ones(engine.batch), engine.zeros
        # Long plateaus are normal, so only single precision, which has a floor, is taken to stall.
        self.period = 500 if engine.dtype.itemsize == 4 else math.inf
        self._measures = [np.ones(engine.batch)]

    @property
    def optimality(self) -> np.ndarray:
        return self._measures[-1] ** 2

    @property
    def objective(self) -> np.ndarray:
        return self.optimality  # the objective itself rises on the way to a constraint

    @property
    def eager(self) -> np.ndarray | bool:
        count, last = len(self._measures), self._measures[-1]
        if not self.options.polishes or count >= self.options.maxiter:
            return False
        return (last * _QUICK < self._measures[count // 2 - 1]) & (
            last * _POLISH > self.options.rtol
        )

    def _record(self, signals: Signals, measure: np.ndarray) -> None:
        self._measures.append(np.where(signals.moving, measure, self._measures[-1]))

    def _unless_vanished(
        self, measure: np.ndarray, force: np.ndarray, first_force: np.ndarray
    ) -> np.ndarray:
        """An objective whose least value is 0 can only be judged by the force."""
        vanished = share(force, first_force) / _VANISHED[self.engine.dtype.itemsize]
        return np.minimum(measure, vanished * PRIOR_RTOL)

    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        return self._bound_by_misfit(signal, known)


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return ``part / whole``, at most 1; nothing is no share even of nothing."""
    return np.where(part == 0, 0.0, part / np.maximum(whole, np.maximum(part, math.ulp(0))))
