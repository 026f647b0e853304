"""The two ways to carry a smooth term, and so its gradient, from step to step."""

from functools import cached_property

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.maps import Map, OperatorMap
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.term import Context
from largeframes.support.kinds import ERASED, EXACT


class ResidualCarrier:
    """Carries the residual by recurrence, as CGLS does, and gets the gradient from it."""

    #: While this is set, the gradient may be left at 0 outside it.
    wanted: np.ndarray | None = None

    def __init__(self, operator: Map, context: Context, loss: Loss | None = None) -> None:
        self._data, self._context, self._loss = context.data, context, loss or Squares()
        self._operator = self._data.weighted(operator)
        self._deviation, self._change = (  # the second holds T p, and then the residual
            np.zeros(self._data.kinds.shape, self._data.targets.dtype) for _ in range(2)
        )

    def reset(self, signals: np.ndarray | None) -> None:
        """Compute the residual at `signals` afresh; None is the zero at which a new one is."""
        if signals is not None:
            self._operator.forward(signals, self._change)
        rows.deviate(self._deviation, self._data.targets, self._data.scales, self._change)

    def set_direction(self, directions: np.ndarray) -> None:
        self._operator.forward(directions, self._change)

    def correct_direction(
        self, directions: np.ndarray, steps: np.ndarray, correction: np.ndarray | None
    ) -> None:
        """Take `directions` that are the last ones times `steps` plus any `correction`."""
        self._change *= steps[:, None].astype(self._change.dtype)
        if correction is not None:  # it is nearly all zeros, which a sparse matrix skips
            self._operator.forward(correction, self._room)
            self._change += self._room

    @cached_property
    def _room(self) -> np.ndarray:
        return np.empty_like(self._change)

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        """Return the slope, the curvature and the value after `steps`."""
        return self._loss.along(self._deviation, self._change, steps, self._context)

    def advance(self, steps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Take the `steps`, write this term's part of the `gradient`, and return its value."""
        value = self._loss.update(self._deviation, self._change, steps, self._context)
        self._adjoint(gradient)
        return value

    def _adjoint(self, gradient: np.ndarray) -> None:
        operator, wanted = self._operator, self.wanted
        if wanted is not None and isinstance(operator, OperatorMap) and operator.range.parts == 1:
            found = operator.form.adjoint_at(self._change, wanted)
            if found is not None:
                gradient[:] = found
                return
        operator.adjoint(self._change, gradient)

    def normal(self, vectors: np.ndarray, image: np.ndarray) -> None:
        """Write ``T* T`` of `vectors`, for the unerased coefficients."""
        self._operator.forward(vectors, self._change)
        self._change *= self._data.kinds != ERASED
        self._operator.adjoint(self._change, image)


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


class GradientCarrier(ResidualCarrier):
    """Carries the gradient by recurrence, with a form of ``S`` that is quicker than ``T* T``.

    Only a reset calls the frame itself. The data must not be saturated.
    """

    def __init__(self, frame: OperatorMap, context: Context) -> None:
        super().__init__(frame, context)
        self._normal, data = NormalOperator(frame, context.data), context.data
        shape = len(data.targets), frame.shape[1]
        self._gradient, self._image = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._sums = np.zeros((3, shape[0]))

    def reset(self, signals: np.ndarray | None) -> None:
        super().reset(signals)
        self._sums[2] = super().advance(np.zeros(len(self._gradient)), self._gradient)

    def set_direction(self, directions: np.ndarray) -> None:
        self.normal(directions, self._image)
        self._measure(directions)

    def correct_direction(
        self, directions: np.ndarray, steps: np.ndarray, correction: np.ndarray | None
    ) -> None:
        if correction is not None:
            return self.set_direction(directions)
        self._image *= steps[:, None].astype(self._image.dtype)
        return self._measure(directions)

    def _measure(self, directions: np.ndarray) -> None:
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


class RegularizerCarrier(ResidualCarrier):
    """Its targets are zero, and are not stored."""

    def __init__(self, operator: OperatorMap, like: Measurements) -> None:
        batch = len(like.scales)
        kinds = np.full((batch, operator.shape[0]), EXACT, np.uint8)
        data = Measurements(like.targets[:, :0], kinds, like.scales, like.exact, piecewise=False)
        super().__init__(operator, Context(data, operator.range))

    def reset(self, signals: np.ndarray | None) -> None:
        if signals is not None:
            self._operator.forward(signals, self._change)
        np.negative(self._change, out=self._deviation)
