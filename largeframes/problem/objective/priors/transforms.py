"""Priors on the signal, or on any transform of it: few large entries, or a small norm."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from largeframes.operators.convert import OperatorLike
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.pointwise import scaling
from largeframes.problem.objective.penalty import Prior, for_each_entry, read_transform
from largeframes.problem.objective.priors.norm import Norm
from largeframes.problem.objective.regularizer import Regularizer
from largeframes.support import checks


@dataclass(frozen=True, eq=False)
class Sparsity(Prior):
    r"""The ℓ1 penalty of the lasso, for a signal or a transform with few large entries.

    .. math:: \sum_k \lambda_k \sqrt{|(W y)_k|^2 + \varepsilon^2}

    Complex entries count by their modulus.

    Parameters
    ----------
    weight : float, array_like or "auto", optional
        :math:`\lambda`: a number, or an array that broadcasts to the transform's output. "auto"
        chooses it from the data. By default the prior is made as small as the data allow, given
        ``noise``.
    transform : operator, sparse matrix or array_like, optional
        :math:`W`, which need not be orthonormal or tight. The identity by default.
    smoothing : float
        :math:`\varepsilon`, in the units of the transform's output. Lengths well below it
        cost their square, which rounds off exact zeros and, unless ε is tiny, saves time.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> T, x = np.random.default_rng(0).standard_normal((20, 60)), np.zeros(60)
    >>> x[[3, 41]] = 1.0, -2.0
    >>> np.allclose(lf.reconstruct(T, T @ x, prior=lf.Sparsity()).x, x, atol=1e-6)
    True
    """

    weight: ArrayLike | None = None
    transform: OperatorLike | None = None
    smoothing: float = field(default=0.0, kw_only=True)

    def _check_weight(self) -> None:
        weight = checks.numeric_array("weight", self.weight)
        if weight.dtype.kind == "c" or not (np.isfinite(weight) & (weight >= 0)).all():
            raise ValueError("weight must be real, finite and not negative")

    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Norm:
        form, shape = read_transform(self.transform, dims)
        return Norm(form, for_each_entry("weight", weight, shape), smoothing=self.smoothing)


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
