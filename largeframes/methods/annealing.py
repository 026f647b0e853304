"""Declipping by social sparsity in its analysis form (Záviška and Rajmic 2022).

    y⁺ = T* shrink(T clip(y + k / (k + 3) · (y - previous y)))

The threshold falls through a fixed schedule. The problem is not convex, so the method seeks no
optimum and has no error estimate.
"""

import math

import numpy as np

from largeframes.engines.waveform import WaveformEngine
from largeframes.methods.base import Estimate, Knowledge, Method, Signals
from largeframes.model.options import Options

_MOST_MOMENTUM = 0.99

#: The threshold's logarithm falls as this power of the time: peaks grow only once it is low.
_HASTE = 0.55


class Annealing(Method):
    name = "sound"
    engine: WaveformEngine

    def __init__(self, engine: WaveformEngine, first: float, last: float, iterations: int) -> None:
        self.engine, self.options = engine, Options(rtol=0, maxiter=iterations)
        self._thresholds = first * (last / first) ** np.linspace(0, 1, iterations) ** _HASTE
        self.reference, self.floor = np.array([np.sum(engine.signal**2, dtype=float)]), engine.zeros
        self._moved, self._count = self.reference, 0

    @property
    def optimality(self) -> np.ndarray:
        return self._moved

    def step(self, signals: Signals) -> np.ndarray:
        momentum = min(self._count / (self._count + 3), _MOST_MOMENTUM)
        moved = self.engine.shrink(self._thresholds[self._count], momentum)
        self._moved = np.array([moved]) if self._count else self._moved
        self._count += 1
        return np.ones(1)

    def refresh(self) -> None:
        """Nothing is carried by recurrence."""

    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        return Estimate(math.inf)
