"""A norm of finite differences, whose dual step is compiled."""

import numpy as np

from largeframes.kernels import variation
from largeframes.operators.forms.differences import Differences
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.dual import Dual
from largeframes.problem.objective.priors.norm import Norm
from largeframes.problem.objective.term import Context


class DerivativeNorm(Norm):
    form: Differences

    def __init__(self, form: Differences, weight: np.ndarray) -> None:
        super().__init__(form, weight, len(form.derivatives))

    def dual(self, signals: Space, data: Measurements) -> Dual:
        return _CompiledDual(self, Context(data, self.operator(signals).range))

    def dual_values(self, size: int) -> int:
        return 2 * self.form.shape[0]


class _CompiledDual(Dual):
    """Takes a whole step in one pass, and never stores the differences."""

    def __init__(self, term: DerivativeNorm, context: Context) -> None:
        self.term, self.context, self.squared_norm = term, context, term.form.squared_norm
        data, space = context.data, context.space
        shape = len(data.scales), space.dimensions
        self._dual, self._anchor = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._table = term.form.stencils(space.parts, data.targets.dtype)
        self._radii = term.weights * data.scales

    def _run(self, action: int, signals: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return variation.run(action, self._table, signals, self._dual, self._anchor, factors)

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        self._run(variation.ADJOINT, total, np.full((len(total), 1), float(spare is not None)))

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        self._run(variation.ASCEND, signals, np.column_stack([steps, self._radii, mix]))

    def sums(self, signals: np.ndarray) -> np.ndarray:
        total, product = self._run(variation.MEASURE, signals, np.zeros((len(signals), 1)))
        return np.array([self._radii * total, np.abs(self._radii * total - product)])
