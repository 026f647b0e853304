"""How FISTA's threshold changes: it starts high, which keeps the iterates sparse, and falls.

Each change waits until the force left on the signal is below what the change itself would add.
"""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.kernels.shrinkage import Progress
from largeframes.methods.proximal import IMPOSSIBLE, share
from largeframes.model.options import Options

#: The most that the logarithm of the threshold changes in one iteration.
_PACE = 0.2

#: Exact data count as met at this share of their norm, by the bytes per number that they came in.
_EXACT = {4: 1e-6, 8: 3e-8}


class Threshold:
    """Falls to the prior's own weight, of which `multiple` is a multiple."""

    def __init__(self, engine: LineEngine) -> None:
        self._engine, norms = engine, engine.penalties.norms
        self.multiple = np.ones(engine.batch)
        if norms:  # the least at which the first step is zero
            silencing = engine.largest_gradient() / (norms[0].weights.max() * engine.data.scales)
            self.multiple = np.maximum(silencing, self._least_start())

    def _least_start(self) -> np.ndarray | float:
        return 1.0

    @property
    def scaled(self) -> np.ndarray:
        """The multiple, in the units of the scaled data."""
        return self.multiple * self._engine.data.scales

    def update(self, progress: Progress, force: np.ndarray, chosen: np.ndarray) -> None:
        """Change the threshold of those `chosen` signals that have settled to it."""
        settled = chosen & self._has_settled(progress, force, _PACE)
        self.multiple = np.maximum(self.multiple * np.exp(-_PACE * settled), 1)

    def _has_settled(
        self, progress: Progress, force: np.ndarray, change: np.ndarray | float
    ) -> np.ndarray:
        return force <= np.abs(change) * self.scaled * np.sqrt(progress.support)


class SteeredThreshold(Threshold):
    """Seeks the weight at which ``‖r‖`` equals the noise, or all but vanishes without any."""

    def __init__(self, engine: LineEngine, options: Options) -> None:
        super().__init__(engine)
        self.noise, self._rtol = engine.data.scaled_noise(options.noise), options.rtol
        self._exact = _EXACT[options.precision] * np.sqrt(engine.misfit_at_zero)
        self._gain, self._last_mismatch = np.ones(engine.batch), engine.zeros
        nearest = np.abs(np.clip(0, *engine.penalties.limits))
        self._least_norm = nearest.mean() * engine.signal.shape[1] * engine.data.scales
        self.hurried = False  #: whether exact data need be met only as the objective requires
        self._too_far = np.zeros(engine.batch, bool)

    def _least_start(self) -> np.ndarray:
        engine = self._engine
        typical = np.sqrt(engine.squared_gradient_at_zero / engine.signal.shape[1])
        return np.where(typical > 0, 0.1 * typical / engine.data.scales, 1)

    def measure(self, progress: Progress, excess: np.ndarray) -> np.ndarray:
        """Return by what share the prior or the constraint is off, given the lasso's excess."""
        slack = np.where(self._is_least(progress), 0, np.abs(self._engine.misfit - self.noise**2))
        missed = np.clip(self._mismatch(progress), 0, 1)
        return share(excess + slack, self.scaled * progress.norm) + missed

    def _is_least(self, progress: Progress) -> np.ndarray:
        """Return where the data are met by a signal with the least prior that the box allows."""
        at_least = progress.norm <= self._least_norm * (1 + 1e-12)
        return at_least & (self._engine.misfit <= self.noise**2)

    def _mismatch(self, progress: Progress) -> np.ndarray:
        """Return the logarithm of the factor by which ``‖r‖`` should fall, or rise if negative."""
        misfit = self._engine.misfit
        with np.errstate(divide="ignore", invalid="ignore"):
            mismatch = np.nan_to_num(np.log(np.sqrt(misfit) / np.maximum(self.noise, self._exact)))
        enough = self.hurried & (misfit < self._rtol / 3 * self.scaled * progress.norm)
        met = (self.noise <= self._exact) & ((mismatch < 0) | enough)
        return np.where(met | self._is_least(progress), 0, np.clip(mismatch, -10, 10))

    def update(self, progress: Progress, force: np.ndarray, chosen: np.ndarray) -> None:
        mismatch = self._mismatch(progress)
        change = np.clip(self._gain * mismatch, -_PACE, _PACE)
        change = np.where((self.noise == 0) & (mismatch > 0), _PACE, change)
        settled = chosen & self._has_settled(progress, force, change)
        self.multiple = self.multiple * np.exp(-change * settled)
        # The misfit can depend weakly on the threshold, which must then change by more.
        slow = mismatch * self._last_mismatch > 0.5 * self._last_mismatch**2
        gain = np.clip(self._gain * np.where(slow, 1.5, 0.5), 1, 1e4)
        self._gain = np.where(settled & (np.abs(change) < _PACE), gain, self._gain)
        self._last_mismatch = np.where(settled, mismatch, self._last_mismatch)
        self._too_far = settled & (mismatch > 0)

    def is_impossible(self, curvature: np.ndarray) -> np.ndarray:
        """Return where no threshold can meet the data, given the frame's squared norm."""
        # Once settled, no entry of the gradient is above the threshold.
        gradient = self.scaled * np.sqrt(self._engine.signal.shape[1])
        return self._too_far & (gradient < IMPOSSIBLE * np.sqrt(curvature * self._engine.misfit))
