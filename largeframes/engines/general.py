"""The engine for any operator, whose vectors are in the caller's order."""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.engines.duals import foreign_prox
from largeframes.engines.terms import NormalTerm, Term
from largeframes.kernels import rows
from largeframes.kernels.shrinkage import Progress, aim_rows, repeated
from largeframes.model.measurements import Measurements
from largeframes.operators.maps import OperatorMap


class GeneralEngine(LineEngine):
    """Adds up a term for the data and one for any regularizer."""

    def __init__(
        self,
        fit: Term,
        dimensions: int,
        data: Measurements,
        regularizer: OperatorMap | None = None,
        preconditioner: OperatorMap | None = None,
    ) -> None:
        super().__init__(data)
        self._fit, self._penalty, self._preconditioner = fit, None, preconditioner
        self.keeps_residual = not isinstance(fit, NormalTerm)
        self.signal, self._direction, self._gradient, self._spare = (
            np.zeros((self.batch, dimensions), self.dtype) for _ in range(4)
        )
        if regularizer is not None:
            self._penalty = Term(regularizer, (self.batch, regularizer.shape[0]), self.dtype, None)
            self._pull = np.zeros_like(self.signal)
        self._terms = [fit] if self._penalty is None else [fit, self._penalty]
        if preconditioner is not None:
            self.preconditioned, self.preconditioner_norm = True, self.zeros

    def refresh(self, at_zero: bool = False) -> None:
        self.applications += not at_zero
        for term in self._terms:
            term.reset(None if at_zero else self.signal)
        self.advance(self.zeros)

    def aim(self, momenta: np.ndarray) -> None:
        rows.update_direction(self._direction, self._gradient, momenta)
        self._aim_terms()

    def _in_own_order(self, values: np.ndarray) -> np.ndarray:
        return repeated(values, self._space.parts, self.signal.shape[1], self.dtype)

    def aim_by_prox(
        self, steps: np.ndarray, thresholds: np.ndarray, momenta: np.ndarray
    ) -> Progress:
        factors = self._prox_factors(steps, thresholds, momenta)
        for prior in self.penalties.foreign:
            moved = self.signal + steps[:, None].astype(self.dtype) * self._gradient
            self._direction = foreign_prox(prior, self._space, moved, steps, self.data.scales)
            factors[:, 0] *= -1
        state = self.signal, self._gradient, self._direction, self.point
        progress = aim_rows(*state, self._shrinkage, factors)
        self._aim_terms()
        return progress

    def _aim_terms(self) -> None:
        self.applications += 1
        for term in self._terms:
            term.aim(self._direction)
        sums = self.try_step(self.zeros)
        self.slope, self.curvature = sums[0], sums[1]

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        sums = self._fit.try_step(steps)
        return sums if self._penalty is None else sums + self._penalty.try_step(steps)

    def advance(self, steps: np.ndarray) -> None:
        self.applications += 1
        self.misfit = self.objective = self._fit.advance(steps, self._spare)
        if self._penalty is not None:
            self.objective = self.misfit + self._penalty.advance(steps, self._pull)
            self._spare += self._pull
        self._accept_gradient(steps)

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        self.applications += 2
        image = np.empty_like(vectors)
        self._fit.normal(vectors, image)
        if self._penalty is not None:
            self._penalty.normal(vectors, self._pull)
            image += self._pull
        return image

    def precondition(self, vectors: np.ndarray) -> np.ndarray:
        if self._preconditioner is None:
            return vectors
        image = np.empty_like(vectors)
        self._preconditioner.forward(vectors, image)
        return image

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
