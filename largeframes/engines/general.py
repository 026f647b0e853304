"""The engine for any operator: one forward and one adjoint call per iteration."""

import numpy as np

from largeframes.engines.base import Engine
from largeframes.kernels import rows
from largeframes.kernels.spans import ERASED, EXACT
from largeframes.model.measurements import Measurements
from largeframes.operators.maps import Map, OperatorMap, Weighted


class _Term:
    """One operator's part of the objective. A regularizer is a term whose targets are zero."""

    def __init__(self, operator: Map, kinds: np.ndarray, dtype: np.dtype) -> None:
        self.operator, self.kinds = operator, kinds
        self.deviation = np.zeros(kinds.shape, dtype)
        self.change = np.zeros(kinds.shape, dtype)  # holds T p, and then the residual


class GeneralEngine(Engine):
    """Carries the residual by recurrence, as CGLS does, and gets the gradient from it."""

    def __init__(
        self,
        frame: Map,
        dimensions: int,
        data: Measurements,
        regularizer: OperatorMap | None = None,
        preconditioner: OperatorMap | None = None,
    ) -> None:
        super().__init__(data)
        if data.weights is not None:
            frame = Weighted(frame, data.weights)
        self._fit = _Term(frame, data.kinds, self.dtype)
        self.signal, self._direction, self._gradient, self._spare = (
            np.zeros((self.batch, dimensions), self.dtype) for _ in range(4)
        )
        self._penalty = None
        if regularizer is not None:
            kinds = np.full((self.batch, regularizer.shape[0]), EXACT, np.uint8)
            self._penalty = _Term(regularizer, kinds, self.dtype)
            self._pull = np.zeros_like(self.signal)
        self._preconditioner = preconditioner
        if preconditioner is not None:
            self.preconditioned, self.preconditioner_norm = True, self.zeros

    def refresh(self, at_zero: bool = False) -> None:
        if not at_zero:
            self._analyse(self.signal)
        fit, penalty = self._fit, self._penalty
        rows.deviate(fit.deviation, self.data.targets, self.data.scales, fit.change)
        if penalty is not None:
            np.negative(penalty.change, out=penalty.deviation)
        GeneralEngine.advance(self, self.zeros)

    def _has_gradient(self) -> bool:
        return bool(self._gradient.any() or self._spare.any())

    def aim(self, momenta: np.ndarray) -> None:
        rows.update_direction(self._direction, self._gradient, momenta)
        self._analyse(self._direction)
        sums = self.try_step(self.zeros)
        self.slope, self.curvature = sums[0], sums[1]

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        fit, penalty = self._fit, self._penalty
        sums = rows.try_step(fit.deviation, fit.change, fit.kinds, steps)
        if penalty is not None:
            sums += rows.try_step(penalty.deviation, penalty.change, penalty.kinds, steps)
        return sums

    def advance(self, steps: np.ndarray) -> None:
        fit, penalty = self._fit, self._penalty
        self.misfit = self.objective = rows.update(fit.deviation, fit.change, fit.kinds, steps)
        if penalty is not None:
            self.objective = self.misfit + rows.update(
                penalty.deviation, penalty.change, penalty.kinds, steps
            )
        self._synthesise(self._spare)
        self._accept_gradient(steps)

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        self._analyse(vectors)
        self._fit.change *= self.data.kinds != ERASED
        image = np.empty_like(vectors)
        self._synthesise(image)
        return image

    def precondition(self, vectors: np.ndarray) -> np.ndarray:
        if self._preconditioner is None:
            return vectors
        image = np.empty_like(vectors)
        self._preconditioner.forward(vectors, image)
        return image

    def _analyse(self, vectors: np.ndarray) -> None:
        self.applications += 1
        self._fit.operator.forward(vectors, self._fit.change)
        if self._penalty is not None:
            self._penalty.operator.forward(vectors, self._penalty.change)

    def _synthesise(self, target: np.ndarray) -> None:
        self.applications += 1
        self._fit.operator.adjoint(self._fit.change, target)
        if self._penalty is not None:
            self._penalty.operator.adjoint(self._penalty.change, self._pull)
            target += self._pull

    def _accept_gradient(self, steps: np.ndarray) -> None:
        """Move the signal, and take the new ``g`` from `_spare`. `_gradient` holds ``z``."""
        new = self._spare
        self.squared_gradient, self.overlap = rows.move(
            self.signal, self._direction, steps, new, self._gradient
        )
        if self._preconditioner is None:
            self._gradient, self._spare, self.descent = new, self._gradient, self.squared_gradient
            return
        self._preconditioner.forward(new, self._gradient)
        self.descent = rows.dot(new, self._gradient)
        self._note_preconditioner(rows.dot(self._gradient, self._gradient))
