"""Flat patches with sharp edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from largeframes.forms.differences import Derivative, Differences
from largeframes.kernels import variation
from largeframes.model.measurements import Measurements
from largeframes.objective.dual import Dual
from largeframes.objective.penalty import Prior, read_axes
from largeframes.objective.priors.norm import Norm
from largeframes.objective.term import Context
from largeframes.operators.maps import Space


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    r"""The belief that the signal is flat in patches, with sharp edges between them.

    .. math:: \lambda \sum_i \|(\nabla y)_i\|_2

    The gradient takes forward differences, which are zero at the last sample.

    Parameters
    ----------
    weight : float, optional
        :math:`\lambda`. By default the prior is made as small as the data allow, given ``noise``.
    axes : int or sequence of int, optional
        The axes of the signal along which to take differences; all by default.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.eye(4), [0, 0, 3, 3], prior=lf.TotalVariation(1.0)).x.round(2)
    array([0.5, 0.5, 2.5, 2.5])
    """

    weight: float | None = None
    axes: int | Sequence[int] | None = None

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Norm:
        return _Variation(dims, read_axes(self.axes, len(dims)), weight)


class _Variation(Norm):
    def __init__(self, dims: tuple[int, ...], axes: tuple[int, ...], weight: np.ndarray) -> None:
        form = Differences(dims, [Derivative((axis,)) for axis in axes], "total variation")
        super().__init__(form, weight, len(axes))
        self.dims, self.axes = dims, axes

    def dual(self, signals: Space, data: Measurements) -> Dual:
        return _CompiledDual(self, Context(data, self.operator(signals).range))

    def dual_values(self, size: int) -> int:
        return 2 * len(self.axes) * math.prod(self.dims)


class _CompiledDual(Dual):
    """Takes a whole step in one pass, and never stores the differences."""

    def __init__(self, term: _Variation, context: Context) -> None:
        self.term, self.context, self.squared_norm = term, context, 4.0 * len(term.axes)
        data, space = context.data, context.space
        shape = len(data.scales), space.dimensions
        self._dual, self._anchor = (np.zeros(shape, data.targets.dtype) for _ in range(2))
        self._strides = variation.strides_of(term.dims, term.axes, space.parts)
        self._radii = term.weights * data.scales

    def _run(self, action: int, signals: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return variation.run(action, self._strides, signals, self._dual, self._anchor, factors)

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        self._run(variation.ADJOINT, total, np.full((len(total), 1), float(spare is not None)))

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        self._run(variation.ASCEND, signals, np.column_stack([steps, self._radii, mix]))

    def sums(self, signals: np.ndarray) -> np.ndarray:
        total, product = self._run(variation.MEASURE, signals, np.zeros((len(signals), 1)))
        return np.array([self._radii * total, np.abs(self._radii * total - product)])
