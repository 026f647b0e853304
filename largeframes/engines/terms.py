"""One operator's part of the objective, and the two ways to carry it from step to step."""

from functools import cached_property

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.spans import ERASED, EXACT
from largeframes.model.measurements import Measurements
from largeframes.operators.maps import Map, OperatorMap, Weighted


class Term:
    """Carries the residual by recurrence, as CGLS does, and gets the gradient from it.

    Without `data` it is a regularizer, whose targets are zero.
    """

    #: While this is set, the gradient may be left at 0 outside it.
    wanted: np.ndarray | None = None

    def __init__(
        self, operator: Map, shape: tuple[int, ...], dtype: np.dtype, data: Measurements | None
    ) -> None:
        weights = None if data is None else data.weights
        self._operator = operator if weights is None else Weighted(operator, weights)
        self._data = data
        self._kinds = np.full(shape, EXACT, np.uint8) if data is None else data.kinds
        self._widths = np.empty((shape[0], 0), dtype) if data is None else data.widths
        self._deviation = np.zeros(shape, dtype)
        self._change = np.zeros(shape, dtype)  # holds T p, and then the residual

    def reset(self, signals: np.ndarray | None) -> None:
        """Compute the residual at `signals` afresh; None is the zero at which a new term is."""
        if signals is not None:
            self._operator.forward(signals, self._change)
        if self._data is None:
            np.negative(self._change, out=self._deviation)
        else:
            rows.deviate(self._deviation, self._data.targets, self._data.scales, self._change)

    def aim(self, directions: np.ndarray) -> None:
        self._operator.forward(directions, self._change)

    def bend(
        self, directions: np.ndarray, steps: np.ndarray, correction: np.ndarray | None
    ) -> None:
        """Aim at `directions`, which are the last ones times `steps` plus any `correction`."""
        self._change *= steps[:, None].astype(self._change.dtype)
        if correction is not None:  # it is nearly all zeros, which a sparse matrix skips
            self._operator.forward(correction, self._room)
            self._change += self._room

    @cached_property
    def _room(self) -> np.ndarray:
        return np.empty_like(self._change)

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        """Return the slope, the curvature and the value after `steps`."""
        return rows.try_step(self._deviation, self._change, self._kinds, self._widths, steps)

    def advance(self, steps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Take the `steps`, write this term's part of the `gradient`, and return its value."""
        value = rows.update(self._deviation, self._change, self._kinds, self._widths, steps)
        self._pull(gradient)
        return value

    def _pull(self, gradient: np.ndarray) -> None:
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
        self._change *= self._kinds != ERASED
        self._operator.adjoint(self._change, image)


class NormalTerm(Term):
    """Carries the gradient by recurrence, with a form of ``S`` that is quicker than ``T* T``.

    Only a reset calls the frame itself. The data must not be saturated.
    """

    def __init__(self, frame: OperatorMap, data: Measurements) -> None:
        super().__init__(frame, data.kinds.shape, data.targets.dtype, data)
        self._frame, self._measurements = frame, data
        shape = len(data.targets), frame.shape[1]
        self._gradient, self._image = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._sums = np.zeros((3, shape[0]))

    @cached_property
    def _normals(self) -> list[tuple[slice, OperatorMap]]:
        """The map of ``S`` for all signals at once if they share it, or else for each."""
        frame, data = self._frame, self._measurements
        weights = data.kinds[:, :: frame.range.parts] != ERASED
        weights = (
            weights.astype(float)
            if data.weights is None
            else weights * data.weights.astype(float) ** 2
        )
        shared = len(weights) == 1 or (weights == weights[0]).all()
        spans = [slice(None)] if shared else [slice(row, row + 1) for row in range(len(weights))]
        return [
            (span, OperatorMap(frame.name, frame.form.normal(row), frame.domain, frame.domain))
            for span, row in zip(spans, weights, strict=False)
        ]

    def reset(self, signals: np.ndarray | None) -> None:
        super().reset(signals)
        self._sums[2] = super().advance(np.zeros(len(self._gradient)), self._gradient)

    def aim(self, directions: np.ndarray) -> None:
        self.normal(directions, self._image)
        self._measure(directions)

    def bend(
        self, directions: np.ndarray, steps: np.ndarray, correction: np.ndarray | None
    ) -> None:
        if correction is not None:
            return self.aim(directions)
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
        for span, normal in self._normals:
            normal.forward(vectors[span], image[span])
