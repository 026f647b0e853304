"""Flat patches with sharp edges."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from largeframes.operators.forms.differences import Derivative, Differences
from largeframes.problem.objective.penalty import Prior, read_axes
from largeframes.problem.objective.priors.norm import Norm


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
        cost their square, which rounds off small steps and makes a solve much quicker.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.reconstruct(np.eye(4), [0, 0, 3, 3], prior=lf.TotalVariation(1.0)).x.round(2)
    array([0.5, 0.5, 2.5, 2.5])
    """

    weight: float | Literal["auto"] | None = None
    axes: int | Sequence[int] | None = None
    smoothing: float = field(default=0.0, kw_only=True)

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Norm:
        entries = [Derivative((axis,)) for axis in read_axes(self.axes, len(dims))]
        return Norm(
            Differences(dims, entries, "total variation"), weight, len(entries), self.smoothing
        )
