"""How FISTA's threshold changes: it starts high, which keeps the iterates sparse, and falls.

Each change waits until the gradient mapping is below what the change itself would add.
"""

import numpy as np

from largeframes.kernels.shrinkage import Progress
from largeframes.problem.model.options import Options
from largeframes.problem.objective.term import Pointwise
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.proximal import IMPOSSIBLE, share

#: The most that the logarithm of the threshold changes in one iteration.
_PACE = 0.2

#: Exact data count as met at this share of their norm, by the bytes per number that they came in.
_EXACT = {4: 1e-6, 8: 3e-8}


class Threshold:
    """Falls to the prior's own weight, of which `multiple` is a multiple."""

    def __init__(self, backend: LineBackend, weights: np.ndarray, parts: int) -> None:
        self._backend, self.multiple = backend, np.ones(backend.batch)
        if weights.any():  # the least at which the first step is zero
            ratios = np.abs(backend.gradient).max(axis=1) / weights.max()
            silencing = ratios.astype(float) * np.sqrt(parts) / backend.data.scales
            self.multiple = np.maximum(silencing, self._least_start())

    def _least_start(self) -> np.ndarray | float:
        return 1.0

    @property
    def scaled(self) -> np.ndarray:
        """The multiple, in the units of the scaled data."""
        return self.multiple * self._backend.data.scales

    def update(self, progress: Progress, gradient: np.ndarray, chosen: np.ndarray) -> None:
        """Change the threshold of those `chosen` signals that have converged for it."""
        ready = chosen & self._is_ready(progress, gradient, _PACE)
        self.multiple = np.maximum(self.multiple * np.exp(-_PACE * ready), 1)

    def _is_ready(
        self, progress: Progress, gradient: np.ndarray, change: np.ndarray | float
    ) -> np.ndarray:
        return gradient <= np.abs(change) * self.scaled * np.sqrt(progress.support)


class DiscrepancyThreshold(Threshold):
    """Seeks the weight at which ``‖r‖`` equals the noise, or all but vanishes without any."""

    def __init__(
        self, backend: LineBackend, terms: Pointwise, parts: int, options: Options
    ) -> None:
        super().__init__(backend, terms.weights, parts)
        self.noise, self._rtol = backend.data.scaled_noise(options.noise), options.rtol
        self._exact = _EXACT[options.precision] * np.sqrt(backend.misfit_at_zero)
        self.is_exact = self.noise <= self._exact
        self._gain, self._last_mismatch = np.ones(backend.batch), backend.zeros
        nearest = terms.weights * np.abs(np.clip(0, terms.lower, terms.upper))
        self._least_norm = nearest.mean() * backend.signal.shape[1] * backend.data.scales
        self.hurried = False  #: whether exact data need be met only as the objective requires
        self._too_far = np.zeros(backend.batch, bool)

    def _least_start(self) -> np.ndarray:
        backend = self._backend
        typical = np.sqrt(backend.squared_gradient_at_zero / backend.signal.shape[1])
        return np.where(typical > 0, 0.1 * typical / backend.data.scales, 1)

    def measure(self, progress: Progress, excess: np.ndarray) -> np.ndarray:
        """Return by what share the prior or the constraint is off, given the lasso's excess."""
        slack = np.where(self._is_least(progress), 0, np.abs(self._backend.misfit - self.noise**2))
        missed = np.clip(self._mismatch(progress), 0, 1)
        return share(excess + slack, self.scaled * progress.norm) + missed

    def _is_least(self, progress: Progress) -> np.ndarray:
        """Return where the data are met by a signal with the least prior that the box allows."""
        at_least = progress.norm <= self._least_norm * (1 + 1e-12)
        return at_least & (self._backend.misfit <= self.noise**2)

    def _mismatch(self, progress: Progress) -> np.ndarray:
        """Return the logarithm of the factor by which ``‖r‖`` should fall, or rise if negative."""
        misfit = self._backend.misfit
        with np.errstate(divide="ignore", invalid="ignore"):
            mismatch = np.nan_to_num(np.log(np.sqrt(misfit) / np.maximum(self.noise, self._exact)))
        enough = self.hurried & (misfit < self._rtol / 3 * self.scaled * progress.norm)
        met = self.is_exact & ((mismatch < 0) | enough)
        return np.where(met | self._is_least(progress), 0, np.clip(mismatch, -10, 10))

    def update(self, progress: Progress, gradient: np.ndarray, chosen: np.ndarray) -> None:
        mismatch = self._mismatch(progress)
        change = np.clip(self._gain * mismatch, -_PACE, _PACE)
        change = np.where((self.noise == 0) & (mismatch > 0), _PACE, change)
        ready = chosen & self._is_ready(progress, gradient, change)
        self.multiple = self.multiple * np.exp(-change * ready)
        # The misfit can depend weakly on the threshold, which must then change by more.
        slow = mismatch * self._last_mismatch > 0.5 * self._last_mismatch**2
        gain = np.clip(self._gain * np.where(slow, 1.5, 0.5), 1, 1e4)
        self._gain = np.where(ready & (np.abs(change) < _PACE), gain, self._gain)
        self._last_mismatch = np.where(ready, mismatch, self._last_mismatch)
        self._too_far = ready & (mismatch > 0)

    def is_impossible(self, curvature: np.ndarray) -> np.ndarray:
        """Return where no threshold can meet the data, given the frame's squared norm."""
        # Once converged, no entry of the gradient is above the threshold.
        gradient = self.scaled * np.sqrt(self._backend.signal.shape[1])
        return self._too_far & (gradient < IMPOSSIBLE * np.sqrt(curvature * self._backend.misfit))
