"""The backend for any operator, whose vectors are in the caller's order."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.shrinkage import Progress, Shrinkage, prox_step_rows, repeated
from largeframes.operators.maps import OperatorMap
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.states import Carrier, LossCarrier
from largeframes.problem.objective.term import Context
from largeframes.solvers.backends.base import LineBackend
from largeframes.support.kinds import ERASED


class NormalOperator:
    """``S`` for the weighted, unerased coefficients of each signal, in its quickest form."""

    def __init__(self, frame: OperatorMap, data: Measurements) -> None:
        self._frame, self._data = frame, data

    @cached_property
    def _maps(self) -> list[tuple[slice, OperatorMap]]:
        """One for all signals at once if they share it, or else one for each."""
        frame, data = self._frame, self._data
        weights = (data.kinds[:, :: frame.range.parts] != ERASED).astype(float)
        if data.weights is not None:
            weights *= data.weights.astype(float) ** 2
        shared = len(weights) == 1 or (weights == weights[0]).all()
        groups = [slice(None)] if shared else [slice(row, row + 1) for row in range(len(weights))]
        return [
            (group, OperatorMap(frame.name, frame.form.normal(row), frame.domain, frame.domain))
            for group, row in zip(groups, weights, strict=False)
        ]

    def apply(self, vectors: np.ndarray, image: np.ndarray) -> None:
        for group, normal in self._maps:
            normal.forward(vectors[group], image[group])


class GradientCarrier(LossCarrier):
    """Carries the gradient by recurrence, with a form of ``S`` that is quicker than ``T* T``.

    Only a reset calls the frame itself. The data must not be saturated.
    """

    def __init__(self, frame: OperatorMap, context: Context) -> None:
        super().__init__(Squares(), context, frame)
        self._normal, data = NormalOperator(frame, context.data), context.data
        shape = len(data.targets), frame.shape[1]
        self._gradient, self._image = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._sums = np.zeros((3, shape[0]))

    def reset(self, signals: np.ndarray | None) -> None:
        super().reset(signals)
        self._sums[2] = super().advance(np.zeros(len(self._gradient)), self._gradient)

    def set_direction(self, directions: np.ndarray) -> None:
        self.normal(directions, self._image)
        self._sums[:2] = rows.dot(directions, self._gradient), rows.dot(directions, self._image)

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        slope, curvature, value = self._sums
        later = slope - steps * curvature
        return np.array([later, curvature, value - steps * (slope + later)])

    def advance(self, steps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        rows.descend(self._gradient, self._image, steps, gradient)
        self._sums[2] = np.where(steps != 0, self.try_step(steps)[2], self._sums[2])
        return self._sums[2].copy()

    def normal(self, vectors: np.ndarray, image: np.ndarray) -> None:
        self._normal.apply(vectors, image)


class GeneralBackend(LineBackend):
    """Adds up the loss, which `fit` carries, and any smooth `penalties`."""

    def __init__(
        self,
        fit: Carrier,
        dimensions: int,
        data: Measurements,
        penalties: Sequence[Carrier] = (),
        preconditioner: OperatorMap | None = None,
    ) -> None:
        super().__init__(data)
        self._fit, self._penalties, self._preconditioner = fit, penalties, preconditioner
        self._carriers = [fit, *penalties]
        self.keeps_residual = not isinstance(fit, GradientCarrier)
        self.piecewise |= not all(each.term.is_squares for each in self._carriers)
        self.signal, self.direction, self.gradient, self.spare = (
            np.zeros((self.batch, dimensions), self.dtype) for _ in range(4)
        )
        if penalties:
            self._room = np.zeros_like(self.signal)
        if preconditioner is not None:
            self.preconditioned, self.preconditioner_norm = True, self.zeros

    def refresh(self, at_zero: bool = False) -> None:
        self.applications += not at_zero
        for carrier in self._carriers:
            carrier.reset(None if at_zero else self.signal)
        self.advance(self.zeros)

    def set_direction(self, momenta: np.ndarray) -> None:
        rows.update_direction(self.direction, self.gradient, momenta)
        self.transform_direction()

    def in_own_order(self, values: np.ndarray, parts: int = 1) -> np.ndarray:
        return repeated(values, parts, self.signal.shape[1], self.dtype)

    def set_direction_by_prox(
        self, shrinkage: Shrinkage, point: np.ndarray, factors: np.ndarray
    ) -> Progress:
        state = self.signal, self.gradient, self.direction, point
        progress = prox_step_rows(*state, shrinkage, factors)
        self.transform_direction()
        return progress

    def transform_direction(self) -> None:
        """Find `slope` and `curvature` along a new `direction`."""
        self.applications += 1
        for carrier in self._carriers:
            carrier.set_direction(self.direction)
        sums = self.try_step(self.zeros)
        self.slope, self.curvature = sums[0], sums[1]

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        sums = self._fit.try_step(steps)
        return sum((penalty.try_step(steps) for penalty in self._penalties), sums)

    def advance(self, steps: np.ndarray) -> None:
        self._gather_gradient(steps)
        self._accept_gradient(steps)

    def _gather_gradient(self, steps: np.ndarray) -> None:
        """Have each term take the `steps`, and leave ``g`` in `spare`."""
        self.applications += 1
        self.misfit = self.objective = self._fit.advance(steps, self.spare)
        for penalty in self._penalties:
            self.objective = self.objective + penalty.add_gradient(steps, self.spare, self._room)

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        self.applications += 2
        image = np.empty_like(vectors)
        self._fit.normal(vectors, image)
        for penalty in self._penalties:
            penalty.normal(vectors, self._room)
            image += self._room
        return image

    def precondition(self, vectors: np.ndarray) -> np.ndarray:
        if self._preconditioner is None:
            return vectors
        image = np.empty_like(vectors)
        self._preconditioner.forward(vectors, image)
        return image

    def _accept_gradient(self, steps: np.ndarray) -> None:
        """Move the signal, and take the new ``g`` from `spare`. `gradient` holds ``z``."""
        new = self.spare
        self.squared_gradient, self.overlap = rows.move(
            self.signal, self.direction, steps, new, self.gradient
        )
        if self._preconditioner is None:
            self.gradient, self.spare, self.descent = new, self.gradient, self.squared_gradient
            return
        self._preconditioner.forward(new, self.gradient)
        self.descent = rows.dot(new, self.gradient)
        self._note_preconditioner(rows.dot(self.gradient, self.gradient))
