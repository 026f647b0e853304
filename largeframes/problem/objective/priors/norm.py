"""A weighted sum of lengths, which sparsity and the priors on derivatives all are."""

import numpy as np

from largeframes.kernels import norms, rows
from largeframes.kernels.shrinkage import confine, repeated
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.differences import Differences
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.priors.norm_states import NormCarrier, StencilDual
from largeframes.problem.objective.states import Dual
from largeframes.problem.objective.term import Ability, Context, Pointwise, radial_hessian

#: Newton's method finds the length of a smoothed norm's proximal map within so many steps.
_MAX_NEWTON_STEPS = 50

#: Fewer lengths are not worth compiling a kernel for.
_MIN_COMPILED = 1 << 12


class Norm(Penalty):
    """``Σ weights · (√(‖(K y)_i‖² + smoothing²) - smoothing)``.

    ``K`` gives one array for each of the `components`.
    """

    def __init__(
        self, form: Form | None, weights: np.ndarray, components: int = 1, smoothing: float = 0.0
    ) -> None:
        self.form, self.weights, self.components = form, weights, components
        self.smoothing, self.is_smooth = smoothing, smoothing > 0
        self.pointwise = Pointwise(weights) if form is None and not smoothing else None

    @property
    def abilities(self) -> Ability:
        return super().abilities | (Ability.GRADIENT if self.smoothing else Ability.ENVELOPE)

    def _stencil(self, signals: Space, data: Measurements) -> norms.Stencil | None:
        if not isinstance(self.form, Differences):
            return None
        return self.form.stencil(signals.parts, data.targets.dtype)

    def carrier(self, signals: Space, data: Measurements) -> NormCarrier:
        operator, stencil = self.operator(signals), self._stencil(signals, data)
        space, stored = operator.range, operator if self.form and not stencil else None
        if stencil is None:
            places = space.dimensions // self.components
            stencil = norms.identity(self.components, places, space.parts == 2, data.targets.dtype)
        context = Context(data, space)
        return NormCarrier(self, context, stored, stencil, self.weights, self.smoothing)

    def lengths(self, signals: np.ndarray, space: Space, data: Measurements) -> np.ndarray:
        if not isinstance(self.form, Differences) or space.size < _MIN_COMPILED:
            return super().lengths(signals, space, data)
        return np.sqrt(self.carrier(space, data).squared_lengths(signals))

    def carried_values(self, size: int) -> int:
        outputs = size if self.form is None else self.form.shape[0]
        stored = 0 if self.form is None or isinstance(self.form, Differences) else 3 * outputs
        return 3 * outputs // self.components + stored + (0 if self.smoothing else outputs)

    def dual(self, signals: Space, data: Measurements) -> Dual:
        stencil = None if self.smoothing else self._stencil(signals, data)
        if stencil is None:
            return super().dual(signals, data)
        return StencilDual(self, Context(data, self.operator(signals).range), stencil, self.weights)

    def dual_values(self, size: int) -> int:
        is_compiled = isinstance(self.form, Differences) and not self.smoothing
        return super().dual_values(size) * 2 // (3 if is_compiled else 2)

    def _grouped(self, values: np.ndarray, context: Context) -> np.ndarray:
        """View rows with the axes (signal, component, place, part)."""
        return values.reshape(len(values), self.components, -1, context.space.parts)

    def _lengths(self, values: np.ndarray, context: Context) -> np.ndarray:
        grouped = self._grouped(values, context)
        return np.sqrt(np.einsum("scip,scip->si", grouped, grouped))

    def _prox_slopes(
        self, values: np.ndarray, steps: np.ndarray, context: Context
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of ``v - prox(v)`` across each vector, and along it."""
        lengths, scales = self._lengths(values, context), context.data.scales[:, None]
        radii = scales / steps[:, None] * self.weights
        if not self.smoothing:
            is_inside = lengths < radii
            return np.where(
                is_inside, 1, radii / np.where(lengths > 0, lengths, 1)
            ), 1.0 * is_inside
        # The map's length t solves t + radius · t / √(t² + ε²) = ‖v‖. Newton's steps rise to it.
        epsilon = self.smoothing * scales
        kept = np.maximum(lengths - radii, lengths / (1 + radii / epsilon))
        for _ in range(_MAX_NEWTON_STEPS):
            smoothed = np.hypot(kept, epsilon)
            across, along = radii / smoothed, radii / smoothed * (epsilon / smoothed) ** 2
            correction = (lengths - kept * (1 + across)) / (1 + along)
            if not (correction > 1e-13 * smoothed).any():
                break
            kept += correction
        return across / (1 + across), along / (1 + along)

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        if self.components == 1 and not self.smoothing:
            parts = context.space.parts
            radii = repeated(self.weights, parts, values.shape[1], values.dtype)
            confine(values, radii, context.data.scales / steps, parts == 2)
        else:
            shares = self._prox_slopes(values, steps, context)[0]
            self._grouped(values, context)[...] *= shares[:, None, :, None]
        return steps

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        lengths, scales = (
            self._lengths(image.astype(float, copy=False), context),
            context.data.scales,
        )
        conjugate = np.zeros(len(image))
        if self.smoothing:
            epsilon, radii = self.smoothing * scales[:, None], self.weights * scales[:, None]
            lengths = lengths**2 / (np.hypot(lengths, epsilon) + epsilon)
            squares = self._lengths(dual.astype(float, copy=False), context) ** 2
            room = np.sqrt(np.maximum(radii**2 - squares, 0))
            conjugate = (epsilon * squares / np.where(radii > 0, radii + room, 1)).sum(axis=1)
        value = (lengths * self.weights).sum(axis=1) * scales
        return np.array([value, np.abs(value + conjugate - rows.dot(image, dual))])

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        places = self._grouped(np.arange(len(matrix))[None], context)[0].swapaxes(0, 1)
        places = places.reshape(len(places), -1)
        across, along = self._prox_slopes(values, np.array([step]), context)
        return radial_hessian(values[0, places], matrix[places], step * across[0], step * along[0])

    def expected_dual_norm(self, context: Context) -> np.ndarray:
        count = context.space.size // self.components
        return np.sqrt(np.mean(self.weights**2) * count) * context.data.scales

    def rescaled(self, gains: np.ndarray) -> "Norm":
        return Norm(None, self.weights * gains)

    def of_transform(self) -> "Norm | None":
        return Norm(None, self.weights) if self.components == 1 and not self.smoothing else None
