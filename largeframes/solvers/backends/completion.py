"""The backend for few erasures in a bare DCT frame, which solves for the erased coefficients.

Once their values ``z`` are known, the frame is Parseval again and ``x = T*(c + z)``. They are right
when the inverse DCT of ``c + z`` vanishes outside the support. That is a least-squares problem of
the same kind, with the sides of the transform exchanged and far fewer unknowns. Its operator
``I - T_e T_e*`` has the eigenvalues of ``S = I - T_e* T_e``, without those that are 1. The true
gradient is ``T_e*`` of its gradient, and so never the larger; nor is the true misfit.
"""

import threading
import weakref

import numpy as np

from largeframes.kernels.passes import (
    BEGIN,
    FINISH,
    GATHER,
    LOAD,
    MASK,
    OF_SIGNAL,
    RECUR,
    SCATTER,
    Vectors,
)
from largeframes.kernels.rows import distance, find_erased, ratio
from largeframes.kernels.tiled_dct import TiledDCT
from largeframes.operators.forms.cosine import Cosine
from largeframes.problem.model.measurements import Measurements
from largeframes.solvers.backends.cosine_system import CosineSystem
from largeframes.solvers.backends.mixed import REACH, MixedBackend

#: Up to this many erasures for each value of the signal, it needs no more memory than the others.
_FEW = 1 / 3

#: Seconds to wait for a thread to leave a pass. It takes 0.3 ms, unless it has lost its core.
_LONGEST_LINGER = 0.1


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


class CompletionBackend(MixedBackend):
    """Its `signal` is ``-z``, and its `answer` is ``x``. At zero, that is already ``T* c``.

    A typical solve needs double precision only once. Its start can be rough, and its end is so
    near to that refresh, the *anchor*, that single precision gets the difference right.
    """

    #: ``<x, S x> / <x, x>`` at zero, which is what a first step from ``x = 0`` would have found.
    first_quotient: np.ndarray

    def __init__(self, system: CosineSystem, data: Measurements, keeps_residual: bool) -> None:
        super().__init__(system, data, keeps_residual)
        self._answer = np.empty((self.batch, self._parts * system.cosine.shape[1]))
        self._anchor_signal, self._anchor_gradient = map(
            np.empty_like, (self.signal, self.gradient)
        )
        # Each value that the signal takes has a number. These are the present one, the one that
        # `_answer` belongs to, and the anchor's.
        self._version = 0
        self._answered: int | None = None
        self._anchor: int | None = None

    def _transform(self, cosine: Cosine, data: Measurements) -> TiledDCT:
        self._frame = super()._transform(cosine, data)
        erased = find_erased(data.kinds[0, :: self._parts], self._frame.order.support.dtype)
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

    def _measure_zero(self) -> tuple[np.ndarray, np.ndarray]:
        self._take_gradient()
        energy, share = self.misfit + self._squared_answer, self.signal.size / self._targets.size
        self._round_off_scale, self._steps = np.maximum(self.squared_gradient, share * energy), 0
        if (np.minimum(self.squared_gradient, self._squared_answer) < REACH**2 * energy).any():
            self._refresh_in_double()
        self.first_quotient = 1 - ratio(self.squared_gradient, self._squared_answer)
        return self._squared_answer, self.misfit + self._squared_answer

    def advance(self, steps: np.ndarray) -> None:
        super().advance(steps)
        self._version += 1

    def refresh(self, at_zero: bool = False) -> None:
        if self._anchor is not None and self.is_mixed:
            scale = np.maximum(distance(self.signal, self._anchor_signal), self._round_off_scale)
            if (self.squared_gradient >= REACH**2 * scale).all():
                self._retrace()
                # The misfit is still a running total, and the error estimate needs an upper bound.
                self.misfit = self.objective = self.objective + REACH * scale
                return
        self._refresh_in_double()

    def _recompute(self, at_zero: bool) -> None:
        self._take_gradient()
        self._anchor = self._answered = self._version
        self._anchor_signal[:], self._anchor_gradient[:] = self.signal, self.gradient

    def _take_gradient(self) -> None:
        self.misfit = self.objective = self._synthesise(MASK | BEGIN)
        self._gather(self.zeros)

    def _retrace(self) -> None:
        """Take all steps since the anchor again as one, and bring the answer along."""
        np.subtract(self.signal, self._anchor_signal, out=self.gradient)
        self.signal[:] = self._anchor_signal
        self._update_answer(self._anchor)  # which a callback may have moved on
        self._scatter(self.zeros)
        self._squared_answer = self._on_support(FINISH | GATHER | RECUR | MASK | BEGIN, 1.0)[1]
        self.gradient[:] = self._anchor_gradient
        self._gather(self.zeros + 1, RECUR)
        self._answered, self._anchor = self._version, None

    def _update_answer(self, version: int | None) -> None:
        if self._answered != version:
            with self._in_double():
                self._synthesise()
            self._answered = version

    @property
    def answer(self) -> np.ndarray:
        self._update_answer(self._version)
        return self._answer

    def squared_signal(self) -> np.ndarray:
        self._update_answer(self._version)
        return self._squared_answer

    def set_signals(self, signals: np.ndarray) -> None:
        self.applications += 1
        self._answered = self._anchor = None
        self._sort(self._frame, signals, self._answer)
        with self._in_double():
            self._on_support(SCATTER | BEGIN, -1.0)
            self._on_erased(FINISH | GATHER)

    def signals(self, last: bool = False) -> np.ndarray:
        answer = self.answer
        if last:
            self._free_workspace()
        return self._unsorted(self._frame, answer, np.empty_like(answer))

    def _free_workspace(self) -> None:
        """Make room for the result. A thread that lingers in the last pass may still hold it."""
        freed = threading.Event()
        weakref.finalize(self._vectors[-1].work.base, freed.set)
        del self._vectors, self._single, self._double
        freed.wait(_LONGEST_LINGER)

    def _synthesise(self, further_actions: int = 0) -> np.ndarray:
        """Set the answer to ``T*(c + z)``, and return what any `MASK` has summed."""
        self.applications += 1
        targets, scales = self._interleaved(self._targets), self.data.scales.repeat(self._parts)
        for vectors, row, scale in zip(self._vectors, targets, scales, strict=True):
            self._frame.load(row, vectors.change, scale)
        self._on_erased(LOAD | SCATTER | BEGIN, -1.0)
        outside, self._squared_answer = self._on_support(FINISH | GATHER | further_actions)[:2]
        return outside

    def _on_erased(self, actions: int, factor: float = 0.0) -> None:
        self._run(self._frame.coefficient_side, actions | OF_SIGNAL, self.zeros + factor)

    def _on_support(self, actions: int, factor: float = 0.0) -> np.ndarray:
        order, side = self._frame.order, self._frame.signal_side
        states = [
            vectors._replace(signal=row, starts=order.starts, offsets=order.offsets)
            for vectors, row in zip(self._vectors, self._halves(self._answer), strict=True)
        ]
        return self._run(side, actions | OF_SIGNAL, self.zeros + factor, states=states)
