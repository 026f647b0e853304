"""The general engine for a signal that stays within a box."""

import numpy as np

from largeframes.engines.general import GeneralEngine
from largeframes.kernels import box


class BoxedEngine(GeneralEngine):
    """Also searches along the free entries, whose part of the gradient is ``z``."""

    force: np.ndarray  #: ``‖z‖²``
    free_overlap: np.ndarray  #: ``<z, previous z>``
    size: np.ndarray  #: ``‖y‖²``

    def start(self, x0: np.ndarray | None = None) -> None:
        super().start(x0)
        scales, (_, lower, upper) = self.data.scales[:, None], self._shrinkage
        self._box = (scales * lower).astype(self.dtype), (scales * upper).astype(self.dtype)
        self._free = np.zeros_like(self.signal)
        if not np.array_equal(self.signal, self.point):
            self.signal[:] = self.point
            self.refresh()
        self.release()

    def release(self) -> None:
        """Find which entries are free now."""
        sums = box.release(self.signal, self._gradient, self._free, self._box)
        self.force, self.free_overlap, self.size = sums

    def aim_freely(self, momenta: np.ndarray) -> None:
        """Like `aim`, but leave the held entries where they are."""
        box.aim(self.signal, self._free, self._direction, self._box, momenta)
        self._aim_terms()

    def bend(self, steps: np.ndarray) -> np.ndarray:
        """Aim at ``clip(y + step * p)``, to be reached by a step of 1, and return ``‖p‖²``."""
        state = self.signal, self._direction, self.point, self._spare
        clipped, length = box.bend(*state, self._box, steps)
        correction = self._spare if clipped.any() else None
        self.applications += correction is not None
        for term in self._terms:
            term.bend(self._direction, steps, correction)
        self.slope, self.curvature, _ = self.try_step(self.zeros)
        return length

    def land(self, shares: np.ndarray, releases: bool) -> None:
        """Go these `shares` of the way to where the engine was bent.

        Unless it `releases`, the held entries may stay held whatever their gradient has become.
        """
        if not releases and self._penalty is None:
            self._fit.wanted = (self._free != 0) | (self._direction != 0)
        self.advance(shares)
        self._fit.wanted = None
        for row in (shares != 1).nonzero()[0]:
            sides = (
                side[row] if side.shape == self.point.shape else side[row, 0] for side in self._box
            )
            self.point[row] = np.clip(self.signal[row], *sides)
        self.signal[:] = self.point  # exactly on its limits, where a sum would be rounded
        self.release()
