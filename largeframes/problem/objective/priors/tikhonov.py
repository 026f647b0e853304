"""A small signal, or a small transform of it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from largeframes.operators.convert import OperatorLike
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.pointwise import scaling
from largeframes.problem.objective.penalty import Prior, read_transform
from largeframes.problem.objective.regularizer import Regularizer


@dataclass(frozen=True, eq=False)
class Tikhonov(Prior):
    r"""Tikhonov regularization, or ridge, for a signal or a transform that is small.

    .. math:: \tfrac{\lambda}{2} \|W y\|^2

    With a weight, this is the ``regularizer`` :math:`\sqrt\lambda \, W`.

    Parameters
    ----------
    weight : float or "auto", optional
        :math:`\lambda`. "auto" chooses it from the data. By default the prior is made as small
        as the data allow, given ``noise``.
    transform : operator, sparse matrix or array_like, optional
        :math:`W`; the identity by default.

    Examples
    --------
    >>> import largeframes as lf
    >>> round(lf.reconstruct([[1.0]], [3.0], prior=lf.Tikhonov(), noise=1.0).weight, 4)
    0.5
    """

    weight: float | Literal["auto"] | None = None
    transform: OperatorLike | None = None

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Regularizer:
        form = read_transform(self.transform, dims)[0] or scaling(math.prod(dims))
        return Regularizer(product(scaling(form.shape[0], math.sqrt(weight)), form), is_prior=True)
