"""The fused backend in mixed precision: steps in single, and the answer in double."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.kernels.runtime.simd import aligned
from largeframes.kernels.tiled_dct import Runner, TiledDCT
from largeframes.kernels.transforms.plan import fewest_lanes, in_single_precision
from largeframes.operators.forms.cosine import Cosine
from largeframes.problem.model.measurements import Measurements
from largeframes.solvers.backends.cosine_system import CosineSystem
from largeframes.solvers.backends.fused import FusedBackend

#: A gradient from single precision has two good digits left when it has fallen by this factor.
REACH = 1e-5

#: A problem that needs more steps than this to fall so far is left to double precision.
_PATIENCE = 60

#: So is one that scales its vectors by more than this, or they might leave single's range.
_MODERATE = 1e5


class MixedBackend(FusedBackend):
    """Holds ``g``, ``p`` and any ``r``, and transforms them, in single precision.

    The signal is in double, and so is every `refresh`, which here leaves ``p`` alone. Replacing
    ``g`` in that way whenever it has fallen far keeps it true, and conjugate gradients go on as if
    nothing had happened (van der Vorst and Ye's *residual replacement*).
    """

    _round_off_scale: np.ndarray  #: the square of the size to which the error of ``g`` is relative

    def __init__(self, system: CosineSystem, data: Measurements, keeps_residual: bool) -> None:
        super().__init__(system, data, keeps_residual=False)  # a refresh finds r in place
        self.keeps_residual = keeps_residual
        self.gradient, directions = self._room.view(np.float32).reshape(2, *self._room.shape)
        self._attach("gradient", self._halves(self.gradient))
        self._attach("direction", self._halves(directions))
        self._double = self._runner, self._vectors
        self._attach("work", [_narrowed(vectors.work) for vectors in self._vectors])
        self._attach("change", [_narrowed(vectors.change) for vectors in self._vectors])
        self._attach_deviations(np.float32)
        self._runner = Runner(in_single_precision(self._dct.plan))
        self._single, self.is_mixed = (self._runner, self._vectors), True

    def _transform(self, cosine: Cosine, data: Measurements) -> TiledDCT:
        return cosine.tiled(self.dtype, fewest_lanes(np.float32))

    def _attach_deviations(self, dtype: type) -> None:
        if self.keeps_residual:
            self._attach("deviation", [aligned(self._dct.slots, dtype) for _ in self._vectors])
        else:
            self._attach("deviation", [vectors.change for vectors in self._vectors])

    @contextmanager
    def _in_double(self) -> Iterator[None]:
        self._runner, self._vectors = self._double
        yield
        self._runner, self._vectors = self._single

    def refresh(self, at_zero: bool = False) -> None:
        self._refresh_in_double(at_zero)

    def _refresh_in_double(self, at_zero: bool = False) -> None:
        with self._in_double():
            self._recompute(at_zero)
        self._round_off_scale, self._steps = self.squared_gradient, 0

    def _recompute(self, at_zero: bool) -> None:
        super().refresh(at_zero)

    def _deviate(self, at_zero: bool) -> None:
        super()._deviate(at_zero)
        if self.is_mixed and self.keeps_residual:
            for single, double in zip(self._single[1], self._vectors, strict=True):
                with np.errstate(all="ignore"):  # erased values can be anything
                    single.deviation[:] = double.deviation

    def _measure_zero(self) -> tuple[np.ndarray, np.ndarray]:
        super()._measure_zero()
        self._squared_gain = ratio(self.squared_gradient, self.misfit)
        factors = np.array([self._squared_gain**0.5, ratio(self.descent, self.squared_gradient)])
        is_moderate = (factors > 1 / _MODERATE) & (factors < _MODERATE)
        if not is_moderate[:, self.misfit > 0].all():
            self._leave_single()
            return super()._measure_zero()
        return self.squared_gradient, self.misfit

    def keep_true(self, moving: np.ndarray) -> None:
        """Before a step, replace ``g`` if round-off is near, or go over to double for good."""
        if not self.is_mixed:
            return
        self._steps += 1
        carried, overlap = self.squared_gradient, self.overlap
        # Where g is computed from r at every step, it is only as good as r is small.
        floor = REACH**2 * self._squared_gain * self.misfit if self.keeps_residual else 0
        if self._steps > _PATIENCE or (carried < floor)[moving].any():
            self._leave_single()
        elif not (carried < REACH**2 * self._round_off_scale)[moving].any():
            return
        self._refresh_in_double()
        if self.is_mixed and (self.squared_gradient > 4 * carried)[moving].any():
            self._leave_single()
            self._refresh_in_double()
        self.overlap = overlap

    def _leave_single(self) -> None:
        """Keep ``p``, and make room for a ``g`` that must then be refreshed."""
        self._runner, self._vectors = self._single = self._double
        self._attach_deviations(np.float64)
        self._attach("direction", [vectors.direction.astype(float) for vectors in self._vectors])
        self.gradient, self.is_mixed = self._room, False
        self.gradient[:] = 0
        self._attach("gradient", self._halves(self.gradient))
        self._single = self._double = self._runner, self._vectors


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return as many numbers in single precision, in the same memory."""
    return values.view(np.float32)[: len(values)]
