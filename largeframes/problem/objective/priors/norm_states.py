"""What holds a norm during a solve, on the kernels of `kernels/norms.py`."""

import numpy as np

from largeframes.kernels import norms
from largeframes.kernels.shrinkage import repeated
from largeframes.operators.maps import OperatorMap
from largeframes.problem.objective.states import Carrier, Dual
from largeframes.problem.objective.term import Context, Term

#: Typical lengths are taken from about so many places.
_SAMPLE = 4096

#: An envelope's ε stays between these shares of the mean length.
_MIN_SOFTNESS = 0.003
_MAX_SOFTNESS = 0.5

#: Lengths that vanish make ε smaller by no more than this factor, or the steps would freeze.
_MAX_NARROWING = 1000


class NormCarrier(Carrier):
    """Carries a smoothed norm, or the Moreau envelope of an exact one with its multipliers.

    The kernels read the `stencil`'s components straight from the signals. Only under any other
    `operator` are ``K y`` and ``K p`` stored.
    """

    def __init__(
        self,
        term: Term,
        context: Context,
        operator: OperatorMap | None,
        stencil: norms.Stencil,
        weights: np.ndarray,
        smoothing: float,
    ) -> None:
        self.term, self._stencil, self._transform = term, stencil, operator
        self._scales, self._parts = context.data.scales, context.space.parts
        batch, real = len(self._scales), context.data.targets.dtype
        self.has_multipliers = not smoothing
        self._weight = float(weights.mean())
        self._weights = repeated(weights / self._weight, self._parts, stencil.places, real)
        self._parabolas = np.zeros((batch, 3, stencil.places), real)
        shape = batch, len(stencil.needs), stencil.places * self.has_multipliers
        self._shifts, self._factors = np.zeros(shape, real), np.zeros((batch, 4), real)
        self._factors[:, 3] = self._weight * self._scales
        self._min_epsilon = np.finfo(real).eps ** 2
        self._set_epsilon(smoothing * self._scales)
        if operator:
            self._source, self._change = np.zeros((2, batch, operator.shape[0]), real)

    def _set_epsilon(self, epsilon: np.ndarray) -> None:
        self._factors[:, 0] = np.maximum(epsilon, self._min_epsilon)
        self._factors[:, 1] = 0 if self.has_multipliers else self._factors[:, 0] ** 2

    def _pass(self, action: int, other: np.ndarray) -> np.ndarray:
        arrays = self._source, other, self._shifts, self._parabolas, self._weights, self._factors
        sums = norms.smooth_pass(action, self._stencil, *arrays)
        return sums * (self._weight * self._scales / self._parts)

    def reset(self, signals: np.ndarray | None) -> None:
        """From now on, the `signals` must have taken each step before this carrier does."""
        assert signals is not None
        if self._transform:
            self._transform.forward(signals, self._source)
        else:
            self._source = signals

    def set_direction(self, directions: np.ndarray) -> None:
        if self._transform:
            self._transform.forward(directions, self._change)
        self._pass(norms.LINE, self._change if self._transform else directions)

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        self._factors[:, 2] = steps
        return self._pass(norms.TRY, self._source) * [[1], [1], [2]]

    def add_gradient(self, steps: np.ndarray, total: np.ndarray, spare: np.ndarray) -> np.ndarray:
        if self._transform and steps.any():
            self._change *= steps[:, None].astype(total.dtype)
            self._source += self._change
        if self.softening is not None:
            self._renew(self.softening)
        if self._transform:
            self._change[:] = 0
        value, self.gap, _ = self._pass(norms.GRADIENT, self._change if self._transform else total)
        if self._transform:
            self._transform.adjoint(self._change, spare)
            total += spare
        self._mean_length = (
            value * self._parts / (self._weight * self._scales * self._stencil.places)
        )
        return 2 * value

    def _renew(self, softening: np.ndarray) -> None:
        epsilon = self._factors[:, 0]
        softest = np.maximum(self._softest(self._mean_length), epsilon / 2)
        stiffest = np.clip(_MIN_SOFTNESS * self._mean_length, self._min_epsilon, 2 * epsilon)
        self._factors[:, 2] = np.maximum(np.minimum(epsilon * softening, softest), stiffest)
        self._pass(norms.RENEW, self._source)
        self._set_epsilon(self._factors[:, 2])
        self.softening = None

    def _softest(self, mean_length: np.ndarray) -> np.ndarray:
        """An envelope that is wider than the lengths would hardly hold the signal."""
        widest = np.where(mean_length > 0, _MAX_SOFTNESS * mean_length, np.inf)
        return np.clip(widest, self._max_epsilon / _MAX_NARROWING, self._max_epsilon)

    def squared_lengths(self, signals: np.ndarray) -> np.ndarray:
        """Return ``‖K y‖²`` at each place, from a new carrier."""
        self.reset(signals)
        self._pass(norms.LINE, self._source)
        return self._parabolas[:, 2, :: self._parts]

    def start_envelope(
        self, signals: np.ndarray, curvature: float, saved: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        if not self.has_multipliers:
            return
        self._max_epsilon = self._weight * self._scales / curvature
        if saved is None:
            lengths = np.sqrt(self.squared_lengths(signals)).mean(axis=1)
            self._set_epsilon(self._softest(lengths))
            return
        multipliers, epsilon = saved[0].reshape(self._shifts.shape), saved[1][:, 0] * self._scales
        self._set_epsilon(np.minimum(epsilon, self._max_epsilon))
        np.multiply(multipliers, self._factors[:, :1, None], out=self._shifts, casting="same_kind")

    def saved(self) -> tuple[np.ndarray, np.ndarray] | None:
        if not self.has_multipliers:
            return None
        epsilon = self._factors[:, :1]
        return self._shifts.reshape(len(epsilon), -1) / epsilon, epsilon / self._scales[:, None]

    def typical_curvature(self) -> float:
        """The geometric mean of ``weight / length``."""
        stride = self._stencil.places // _SAMPLE | 1
        epsilon, added = self._factors[:, :1], self._factors[:, 1:2]
        lengths = np.maximum(np.sqrt(self._parabolas[:, 0, ::stride] + added), epsilon)
        return self._weight * float(np.exp(np.log(self._scales[:, None] / lengths).mean()))


class StencilDual(Dual):
    """Takes a whole dual step in one pass, and never stores the differences."""

    def __init__(
        self, term: Term, context: Context, stencil: norms.Stencil, weight: np.ndarray
    ) -> None:
        self.term, self.context, self._stencil = term, context, stencil
        data = context.data
        shape = len(data.scales), context.space.dimensions
        self._dual, self._anchor = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._radii = weight * data.scales
        largest = np.abs(stencil.factors[:, :-1]).sum(axis=1) * stencil.factors[:, -1]
        self.squared_norm = float(largest @ largest)  # which large grids come close to

    def _pass(self, action: int, signals: np.ndarray, *factors: np.ndarray) -> np.ndarray:
        shape = len(signals), len(self._stencil.needs), -1
        arrays = self._dual.reshape(shape), self._anchor.reshape(shape)
        table = np.column_stack(factors or [self._radii]).astype(signals.dtype)
        return norms.dual_pass(action, self._stencil, signals, *arrays, table)

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        if spare is None:
            total[:] = 0
        self._pass(norms.ADJOINT, total)

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        self._pass(norms.ASCEND, signals, steps, self._radii, mix)

    def sums(self, signals: np.ndarray) -> np.ndarray:
        total, product, _ = self._pass(norms.MEASURE, signals)
        return np.array([self._radii * total, np.abs(self._radii * total - product)])
