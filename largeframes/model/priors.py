"""What can be believed of a signal when its coefficients do not determine it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from largeframes import checks
from largeframes.operators.convert import OperatorLike


@dataclass(frozen=True, eq=False)
class Sparsity:
    r"""The belief that the signal, or its transform, has few large entries.

    .. math:: \sum_k \lambda_k \, |(W y)_k|

    Complex entries count by their modulus.

    Parameters
    ----------
    weight : float or array_like, optional
        :math:`\lambda`: a number, or an array that broadcasts to the transform's output. By
        default the prior is made as small as the data allow, given ``noise``.
    transform : operator, sparse matrix or array_like, optional
        :math:`W`, which need not be orthonormal or tight. The identity by default.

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

    def __post_init__(self) -> None:
        if self.weight is not None:
            weight = checks.numeric_array("weight", self.weight)
            if weight.dtype.kind == "c" or not (np.isfinite(weight) & (weight >= 0)).all():
                raise ValueError("weight must be real, finite and not negative")


@dataclass(frozen=True, eq=False)
class TotalVariation:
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

    def __post_init__(self) -> None:
        if self.weight is not None:
            checks.number("weight", self.weight)


@dataclass(frozen=True, eq=False)
class Tikhonov:
    r"""The belief that the signal, or its transform, is small.

    .. math:: \tfrac{\lambda}{2} \|W y\|^2

    With a weight, this is the ``regularizer`` :math:`\sqrt\lambda \, W`.

    Parameters
    ----------
    weight : float, optional
        :math:`\lambda`. By default the prior is made as small as the data allow, given ``noise``.
    transform : operator, sparse matrix or array_like, optional
        :math:`W`; the identity by default.

    Examples
    --------
    >>> import largeframes as lf
    >>> round(lf.reconstruct([[1.0]], [3.0], prior=lf.Tikhonov(), noise=1.0).weight, 4)
    0.5
    """

    weight: float | None = None
    transform: OperatorLike | None = None

    def __post_init__(self) -> None:
        if self.weight is not None:
            checks.number("weight", self.weight)


@runtime_checkable
class Proximable(Protocol):
    """A function known by its proximal map, as PyProximal's operators are."""

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray: ...


Prior: TypeAlias = Sparsity | TotalVariation | Tikhonov | Proximable
