"""A weighted sum of lengths, which sparsity and the priors on derivatives all are."""

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.shrinkage import confine, repeated
from largeframes.operators.forms.base import Form
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context, Pointwise, radial_hessian


class Norm(Penalty):
    """``Σ weights · ‖(K y)_i‖``, where ``K`` gives one array for each of the `components`."""

    def __init__(self, form: Form | None, weights: np.ndarray, components: int = 1) -> None:
        self.form, self.weights, self.components = form, weights, components
        self.pointwise = Pointwise(weights) if form is None else None

    def _grouped(self, values: np.ndarray, context: Context) -> np.ndarray:
        """View rows with the axes (signal, component, place, part)."""
        return values.reshape(len(values), self.components, -1, context.space.parts)

    def _lengths(self, values: np.ndarray, context: Context) -> np.ndarray:
        grouped = self._grouped(values, context)
        return np.sqrt(np.einsum("scip,scip->si", grouped, grouped))

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        reach, parts = context.data.scales / steps, context.space.parts
        if self.components == 1:
            radii = repeated(self.weights, parts, values.shape[1], values.dtype)
            confine(values, radii, reach, parts == 2)
        else:
            radii = (reach[:, None] * self.weights).astype(values.dtype)
            shares = radii / np.maximum(self._lengths(values, context), radii)
            self._grouped(values, context)[...] *= shares[:, None, :, None]
        return steps

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        lengths = self._lengths(image.astype(float, copy=False), context)
        value = (lengths * self.weights).sum(axis=1) * context.data.scales
        return np.array([value, np.abs(value - rows.dot(image, dual))])

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        places = self._grouped(np.arange(len(matrix))[None], context)[0].swapaxes(0, 1)
        places = places.reshape(len(places), -1)
        lengths, radii = self._lengths(values, context)[0], self.weights * context.data.scales[0]
        inside = step * lengths < radii
        across = np.where(inside, step, radii / np.where(lengths > 0, lengths, 1))
        return radial_hessian(values[0, places], matrix[places], across, step * inside)

    def expected_dual_norm(self, context: Context) -> np.ndarray:
        count = context.space.size // self.components
        return np.sqrt(np.mean(self.weights**2) * count) * context.data.scales

    def rescaled(self, gains: np.ndarray) -> "Norm":
        return Norm(None, self.weights * gains)

    def of_transform(self) -> "Norm | None":
        return Norm(None, self.weights) if self.components == 1 else None
