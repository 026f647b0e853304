"""Declipping by social sparsity in its analysis form (Záviška and Rajmic 2022).

    y⁺ = T* shrink(T clip(y + k / (k + 3) · (y - previous y)))

The threshold falls through a fixed schedule. The problem is not convex, so the method seeks no
optimum and has no error estimate.
"""

import math

import numpy as np

from largeframes.problem.model.options import Options
from largeframes.solvers.backends.waveform import WaveformBackend
from largeframes.solvers.base import Estimate, Knowledge, Method, Signals

_MAX_MOMENTUM = 0.99

#: The threshold's logarithm falls as this power of the time: peaks grow only once it is low.
_HASTE = 0.55


class Annealing(Method):
    name = "sound"
    backend: WaveformBackend

    def __init__(
        self, backend: WaveformBackend, first: float, last: float, iterations: int
    ) -> None:
        self.backend, self.options = backend, Options(rtol=0, maxiter=iterations)
        self._thresholds = first * (last / first) ** np.linspace(0, 1, iterations) ** _HASTE
        self.reference, self.floor = (
            np.array([np.sum(backend.signal**2, dtype=float)]),
            backend.zeros,
        )
        self._moved, self._count = self.reference, 0

    @property
    def optimality(self) -> np.ndarray:
        return self._moved

    def step(self, signals: Signals) -> np.ndarray:
        momentum = min(self._count / (self._count + 3), _MAX_MOMENTUM)
        moved = self.backend.shrink(self._thresholds[self._count], momentum)
        self._moved = np.array([moved]) if self._count else self._moved
        self._count += 1
        return np.ones(1)

    def refresh(self) -> None:
        """Nothing is carried by recurrence."""

    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        return Estimate(math.inf)
