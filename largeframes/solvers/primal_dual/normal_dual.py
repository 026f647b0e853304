"""The dual of least squares, for a frame whose ``S`` is quicker than ``T`` and then ``T*``."""

import numpy as np

from largeframes.kernels.shrinkage import blend
from largeframes.problem.definition import Problem
from largeframes.problem.objective.dual import Dual
from largeframes.problem.objective.losses.base import to_residual
from largeframes.solvers.backends.normal import NormalOperator
from largeframes.support.kinds import ERASED


class NormalDual(Dual):
    """Carries ``T* u`` from step to step, and forms ``u`` itself only at a restart.

    A step averages ``u`` with ``T x - c``. So, with ``m`` an average of the signals since then,

        u = (1 - share) · anchor + share · (T m - c)

    Signals count from the one last judged, so that round-off shrinks with the steps.
    """

    def __init__(self, problem: Problem) -> None:
        data, frame = problem.data, problem.frame
        super().__init__(problem.objective.loss, problem.loss_context, data.weighted(frame))
        self._normal, self._share = NormalOperator(frame, data), np.zeros(len(data.scales))
        shape, dtype = (len(data.scales), frame.shape[1]), data.targets.dtype
        self._origin, self._origin_descent, self._offset, self._total_offset = (
            np.zeros(shape, dtype) for _ in range(4)
        )
        self._adjoint, self._anchor_adjoint, self._image = (
            np.zeros(shape, dtype) for _ in range(3)
        )

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        assert spare is None, "the loss comes first"
        total[:] = self._adjoint

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        new = mix[:, 0] * steps / (1 + steps)
        mix = np.column_stack([new, mix[:, 0] - new + mix[:, 1], mix[:, 2]])
        np.subtract(signals, self._origin, out=self._offset)
        self._normal.apply(self._offset, self._image)
        self._image -= self._origin_descent
        blend(self._adjoint, self._image, self._anchor_adjoint, mix)
        blend(self._total_offset, self._offset, self._offset, mix * [1, 1, 0])
        self._share = new + mix[:, 1] * self._share

    def sums(self, signals: np.ndarray) -> np.ndarray:
        assert not self._share.any(), "only an anchor is judged"
        sums = super().sums(signals)
        self._origin[:] = signals
        self.residual_gradient(self._origin_descent)
        return sums

    def saved(self) -> np.ndarray | None:
        self._form_dual()
        return super().saved()

    def load(self, saved: np.ndarray) -> None:
        super().load(np.where(self.context.data.kinds == ERASED, 0, saved))
        self._start_from_anchor()

    def restart(self) -> np.ndarray:
        self._form_dual()
        moved = super().restart()
        self._start_from_anchor()
        return moved

    def _form_dual(self) -> None:
        share = self._share
        divisors = np.where(share != 0, share, 1).astype(self._origin.dtype)
        self._operator.forward(self._origin + self._total_offset / divisors[:, None], self._work)
        to_residual(self._work, self.context.data)
        mix = np.column_stack([-share, np.zeros_like(share), 1 - share])
        blend(self._dual, self._work, self._anchor, mix)

    def _start_from_anchor(self) -> None:
        super().adjoint(self._anchor_adjoint)
        self._adjoint[:] = self._anchor_adjoint
        self._share[:], self._total_offset[:] = 0, 0
