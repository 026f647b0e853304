"""Declipping by social sparsity in its analysis form (Záviška and Rajmic 2022).

    y⁺ = T* shrink(T clip(y + k / (k + 3) · (y - previous y)))

The threshold falls through a fixed schedule. The problem is not convex, so the method seeks no
optimum and has no error estimate.
"""

import math

import numpy as np

from largeframes.kernels.social import Neighbourhood, SocialShrinkage, extrapolate
from largeframes.operators.forms.gabor import Gabor
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.model.options import Options
from largeframes.solvers.backends.base import Backend
from largeframes.solvers.base import Estimate, Knowledge, Method, Signals
from largeframes.support.kinds import AT_LEAST, AT_MOST

_MAX_MOMENTUM = 0.99

#: The threshold's logarithm falls as this power of the time: peaks grow only once it is low.
_HASTE = 0.55


class WaveformBackend(Backend):
    """Holds one signal in single precision, whose samples are the `data`, and a tight `frame`."""

    path = "compiled: Gabor"

    def __init__(self, data: Measurements, frame: Gabor, near: Neighbourhood) -> None:
        super().__init__(data)
        self._shrinkage = SocialShrinkage(frame.plan(self.dtype), near)
        self._samples = slice(frame.lead, frame.lead + frame.shape[1])
        size = frame.plan(self.dtype).length
        self._latest, self._previous, self._source = np.zeros((3, size), self.dtype)
        # Beyond its ends the sound is unknown, and not silent.
        self._lower, self._upper = (np.full(size, side, self.dtype) for side in (-np.inf, np.inf))
        for side, kind in ((self._lower, AT_LEAST), (self._upper, AT_MOST)):
            np.copyto(side[self._samples], data.targets[0], where=data.kinds[0] & kind != 0)
        self.signal = self._latest[None, self._samples]
        self.misfit = self.misfit_at_zero = self.objective = self.zeros

    def start(self, x0: np.ndarray | None = None) -> None:
        if x0 is not None:
            self.signal[:] = x0
        self._latest[:] = self._previous[:] = np.clip(self._latest, self._lower, self._upper)

    def fix_powers(self) -> None:
        """Shrink by the present signal's powers from now on, which makes the problem convex."""
        self._shrinkage.add(self._latest, 1.0, self._source)
        self._shrinkage.measures = False

    @property
    def answer(self) -> np.ndarray:
        return np.clip(self.signal, self._lower[self._samples], self._upper[self._samples])

    def shrink(self, threshold: float, momentum: float) -> float:
        """Set ``y = T* shrink(T clip(y + momentum (y - previous y)))``.

        Returns the squared length of the step before this one.
        """
        state = self._latest, self._previous, self._lower, self._upper
        moved = extrapolate(*state, self.dtype.type(momentum), self._source)
        self._shrinkage.add(self._source, threshold, self._latest)
        self.applications += 2
        return moved

    def magnitude(self) -> float:
        """Return the sum of the coefficients' moduli, after `fix_powers`."""
        return self._shrinkage.magnitude()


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
