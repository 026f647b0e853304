"""Priors on finite differences: flat patches with sharp edges, or slopes that seldom change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np

from largeframes.operators.forms.differences import Derivative, Differences
from largeframes.problem.objective.penalty import Prior, read_axes
from largeframes.problem.objective.priors.norm import Norm
from largeframes.support import checks


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    r"""The total-variation penalty, for signals of flat patches with sharp edges.

    .. math:: \lambda \sum_i \sqrt{\|(\nabla y)_i\|^2 + \varepsilon^2}

    The gradient takes forward differences, which are zero at the last sample.

    Parameters
    ----------
    weight : float or "auto", optional
        :math:`\lambda`. "auto" chooses it from the data. By default the prior is made as small
        as the data allow, given ``noise``.
    axes : int or sequence of int, optional
        The axes of the signal along which to take differences; all by default.
    smoothing : float
        :math:`\varepsilon`, in the units of the signal's differences. Lengths well below it
        cost their square, which rounds off small steps and, unless ε is tiny, saves time.
    spacing : float or sequence of float, optional
        The distance between samples on each axis of the signal, by which differences are divided.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.eye(4), [0, 0, 3, 3], prior=lf.TotalVariation(1.0)).x.round(2)
    array([0.5, 0.5, 2.5, 2.5])
    """

    weight: float | Literal["auto"] | None = None
    axes: int | Sequence[int] | None = None
    smoothing: float = field(default=0.0, kw_only=True)
    spacing: float | Sequence[float] | None = field(default=None, kw_only=True)

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Norm:
        entries = [Derivative((axis,)) for axis in read_axes(self.axes, len(dims))]
        form = Differences(dims, _spaced(entries, self.spacing, dims), "total variation")
        return Norm(form, weight, len(entries), self.smoothing)


@dataclass(frozen=True, eq=False)
class HessianNorm(Prior):
    r"""The Hessian-norm penalty, for signals that are smooth in patches. It keeps ramps.

    .. math:: \lambda \sum_i \sqrt{\|(\nabla^2 y)_i\|_F^2 + s^2 \|(\nabla y)_i\|^2 + \varepsilon^2}

    Second differences along one axis are centred, and mixed ones are forward. Those that would
    pass an edge are zero, so with :math:`s = 0` an affine signal costs nothing.

    Parameters
    ----------
    weight : float or "auto", optional
        :math:`\lambda`. "auto" chooses it from the data. By default the prior is made as small
        as the data allow, given ``noise``.
    axes : int or sequence of int, optional
        The axes of the signal along which to take differences; all by default.
    slope : float
        :math:`s`, which blends in total variation. With 2, it keeps both edges and soft detail.
    smoothing : float
        :math:`\varepsilon`, in the units of the signal's differences. Lengths well below it
        cost their square, which rounds off kinks and, unless ε is tiny, saves time.
    spacing : float or sequence of float, optional
        The distance between samples on each axis of the signal, by which differences are divided.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.eye(4), [1, 2, 0, 4], erased=[2], prior=lf.HessianNorm()).x.round(3)
    array([1., 2., 3., 4.])
    """

    weight: float | Literal["auto"] | None = None
    axes: int | Sequence[int] | None = None
    slope: float = field(default=0.0, kw_only=True)
    smoothing: float = field(default=0.0, kw_only=True)
    spacing: float | Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("slope", self.slope)

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Norm:
        axes = read_axes(self.axes, len(dims))
        pairs = combinations_with_replacement(axes, 2)
        # A mixed derivative stands twice in the matrix.
        entries = [Derivative((a, b), 1.0 if a == b else math.sqrt(2)) for a, b in pairs]
        if self.slope:
            entries += [Derivative((axis,), float(self.slope)) for axis in axes]
        form = Differences(dims, _spaced(entries, self.spacing, dims), "second differences")
        return Norm(form, weight, len(entries), self.smoothing)


def _spaced(entries: list[Derivative], spacing: Any, dims: tuple[int, ...]) -> list[Derivative]:
    if spacing is None:
        return entries
    given = checks.numeric_array("spacing", spacing)
    if given.shape not in ((), (len(dims),)):
        raise ValueError(
            f"spacing must be one number, or one for each of the signal's {len(dims)} axes, got "
            f"{spacing!r}"
        )
    steps = [
        checks.number("spacing", each, positive=True)
        for each in np.broadcast_to(given, len(dims)).tolist()
    ]
    return [
        each._replace(gain=each.gain / math.prod(steps[axis] for axis in each.axes))
        for each in entries
    ]
