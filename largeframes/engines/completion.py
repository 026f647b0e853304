"""The engine for few erasures in a bare DCT frame, which solves for the erased coefficients.

Once their values ``z`` are known, the frame is Parseval again and ``x = T*(c + z)``. They are right
when the inverse DCT of ``c + z`` vanishes outside the support. That is a least-squares problem of
the same kind, with the sides of the transform exchanged and far fewer unknowns. Its operator
``I - T_e T_e*`` has the eigenvalues of ``S = I - T_e* T_e``, without those that are 1. The true
gradient is ``T_e*`` of its gradient, and so never the larger; nor is the true misfit.
"""

import numpy as np

from largeframes.engines.cosine_system import CosineSystem
from largeframes.engines.mixed import MixedEngine
from largeframes.forms.cosine import Cosine
from largeframes.kernels.passes import (
    GATHER,
    LOAD,
    MASK,
    OF_SIGNAL,
    PULL,
    PUSH,
    SCATTER,
    Vectors,
)
from largeframes.kernels.rows import dot, ratio
from largeframes.kernels.spans import ERASED
from largeframes.kernels.tiled_dct import TiledDCT
from largeframes.model.measurements import Measurements

#: Up to this many erasures for each value of the signal, it needs no more memory than the others.
_FEW = 1 / 3


def can_complete(system: CosineSystem, data: Measurements) -> bool:
    """Return whether the frame is bare, and all real signals lack the same few coefficients."""
    (n, d), outer = system.cosine.shape, system.outer
    is_bare = (system.gains == 1).all() and (system.inverse == 1).all() and not system.penalty.any()
    if data.piecewise or data.weights is not None or not (is_bare and outer.is_unscaled):
        return False
    kinds = data.kinds.reshape(len(data.kinds), outer.shape[0], -1)
    if kinds.size > outer.shape[0] and (kinds != kinds[:1, :, :1]).any():
        return False
    erasures = n - data.exact[0] / kinds.shape[2]
    return outer.entries == outer.shape[0] and 0 < erasures <= _FEW * d


class CompletionEngine(MixedEngine):
    """Its `signal` is ``-z``, and its `answer` is ``x``. At zero, that is already ``T* c``."""

    #: ``<x, S x> / <x, x>`` at zero, which is what a first step from ``x = 0`` would have found.
    first_quotient: np.ndarray

    def __init__(self, system: CosineSystem, data: Measurements, keeps_residual: bool) -> None:
        super().__init__(system, data, keeps_residual)
        self._answer = np.empty((self.batch, self._parts * system.cosine.shape[1]))
        self._is_stale = True

    def _transform(self, cosine: Cosine, data: Measurements) -> TiledDCT:
        self._frame = super()._transform(cosine, data)
        erased = np.flatnonzero(data.kinds[0, :: self._parts] == ERASED)
        return TiledDCT(self._frame.plan, 5 - cosine.kind, erased)

    def _allocate(self, signal: np.ndarray, gradient: np.ndarray) -> Vectors:
        return self._frame.vectors(signal)._replace(
            gradient=gradient,
            direction=np.empty_like(signal),
            starts=self._dct.order.starts,
            offsets=self._dct.order.offsets,
        )

    def _attach_damage(self, data: Measurements) -> None:
        self._attach("kinds", [self._frame.outside_support()] * len(self._vectors))

    def start(self, x0: np.ndarray | None = None) -> None:
        super().start()
        self.squared_gradient_at_zero = size = dot(self._answer, self._answer)
        self.misfit_at_zero = self.misfit + size
        self.first_quotient = 1 - ratio(self.squared_gradient, size)
        self.is_at_zero = x0 is None
        if x0 is not None:
            self.set_signals(x0 * (size > 0)[:, None])
            self.refresh()

    def _recompute(self, at_zero: bool) -> None:
        self.misfit = self.objective = self._synthesise(MASK | PUSH)[0]
        self._gather(self.zeros)

    def advance(self, steps: np.ndarray) -> None:
        super().advance(steps)
        self._is_stale = True

    @property
    def answer(self) -> np.ndarray:
        if self._is_stale:
            with self._in_double():
                self._synthesise()
        return self._answer

    def set_signals(self, signals: np.ndarray) -> None:
        self.applications += 1
        self._sort(self._frame, signals, self._answer)
        with self._in_double():
            self._on_support(SCATTER | PUSH, -1.0)
            self._on_erased(PULL | GATHER)

    def signals(self, last: bool = False) -> np.ndarray:
        answer = self.answer
        if last:  # so that the result can take the workspace's place
            del self._vectors, self._single, self._double
        return self._unsorted(self._frame, np.empty_like(answer))

    def _synthesise(self, further_actions: int = 0) -> np.ndarray:
        """Set the answer to ``T*(c + z)``, and return the sums of the last pass."""
        self.applications += 1
        targets, scales = self._interleaved(self._targets), self.data.scales.repeat(self._parts)
        for vectors, row, scale in zip(self._vectors, targets, scales, strict=True):
            self._frame.load(row, vectors.change, scale)
        self._on_erased(LOAD | SCATTER | PUSH, -1.0)
        self._is_stale = False
        return self._on_support(PULL | GATHER | further_actions)

    def _on_erased(self, actions: int, factor: float = 0.0) -> None:
        self._run(self._frame.coefficient_side, actions | OF_SIGNAL, self.zeros + factor)

    def _on_support(self, actions: int, factor: float = 0.0) -> np.ndarray:
        order, side = self._frame.order, self._frame.signal_side
        states = [
            vectors._replace(signal=row, starts=order.starts, offsets=order.offsets)
            for vectors, row in zip(self._vectors, self._halves(self._answer), strict=True)
        ]
        return self._run(side, actions | OF_SIGNAL, self.zeros + factor, states=states)
