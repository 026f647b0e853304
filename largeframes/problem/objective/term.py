"""The one interface of every loss, prior, box and regularizer.

A term is a convex function ``f(K y)``. Its methods take real arrays with one signal per row, in
the units of the scaled data: the signal is multiplied by ``data.scales``, and the objective by
their squares. Solvers read a term's traits, and never test its type.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from largeframes.operators.forms.base import Form
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import Measurements


class Context(NamedTuple):
    """All that a term's function depends on, apart from its own parameters."""

    data: Measurements
    space: Space  #: of ``K y``
    noise: np.ndarray = np.zeros(1)  #: the scaled norm that a constraint allows each residual


class Fenchel(NamedTuple):
    """A term at ``z = K y`` and a dual variable ``u``, with one entry per signal."""

    value: np.ndarray  #: ``f(z)``, or 0 for a constraint
    gap: np.ndarray  #: ``f(z) + f*(u) - <u, z>``, which vanishes at the answer


class Pointwise(NamedTuple):
    """``Σ weights · |y|`` within limits, which the kernels compute. Each may be one number."""

    weights: np.ndarray = np.zeros(())
    lower: np.ndarray = np.array(-np.inf)
    upper: np.ndarray = np.array(np.inf)

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def plus(self, other: "Pointwise") -> "Pointwise":
        limits = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        return Pointwise(*map(np.asarray, (self.weights + other.weights, *limits)))


class Term(ABC):
    """The traits below are those of a term that offers solvers no shortcut."""

    form: Form | None = None  #: ``K``; None is the identity, or for a loss the frame
    pointwise: Pointwise | None = None  #: the whole term, if it is of this kind
    is_squares = False  #: whether it is half a sum of squares, which the fused kernels compute
    is_smooth = False  #: whether its gradient has a Lipschitz constant of 1
    is_prior = True  #: whether it, and not an early stop, is meant to keep the noise out
    is_opaque = False  #: whether only its proximal map is known

    @abstractmethod
    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        """Turn ``v = K y + u / step`` into ``v - prox(v, 1 / step)``, in place.

        By Moreau's identity that is the next ``u / step``. The result may lack a factor for each
        signal, which `dual_factors` supplies from the sums that are returned here.
        """

    def dual_factors(self, sums: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        """Return what turns the result of `subtract_prox` into the next ``u``."""
        return steps

    @abstractmethod
    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        """Return what `fenchel` needs, as sums that add up over workers. It may spoil `image`."""

    def fenchel(self, sums: np.ndarray, context: Context) -> Fenchel:
        return Fenchel(*sums)

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        """Return ``K* (du/dv) K`` for one signal's next ``u``, given ``K`` as a `matrix`."""
        raise NotImplementedError

    def expected_dual_norm(self, context: Context) -> np.ndarray | None:
        """Return about how large ``u`` will become, if that is known."""
        return None


def radial_hessian(
    vectors: np.ndarray, rows: np.ndarray, across: np.ndarray, along: np.ndarray
) -> np.ndarray:
    """Return ``K* J K``, where ``J`` has one slope `along` each vector and another `across` it.

    `vectors` has the shape (groups, components), and `rows` holds the row of ``K`` for each entry.
    """
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units = vectors / np.where(lengths > 0, lengths, 1)
    radial = np.einsum("gc,gcd->gd", units, rows)
    factor = np.sqrt(along)[:, None] * radial
    # Subtracting the radial part from the product would leave round-off where the slope is 0.
    rest = np.sqrt(across)[:, None, None] * (rows - units[..., None] * radial[:, None])
    factor = np.vstack([factor, rest.reshape(-1, rows.shape[-1])])
    factor = factor[factor.any(axis=1)]
    return factor.T @ factor
