"""Carrying least squares by its gradient, for a frame that has a quick ``S``."""

from functools import cached_property

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.maps import OperatorMap
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.carrier import LossCarrier
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.term import Context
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
