"""The one interface of every loss, prior, box and regularizer.

A term is a convex function ``f(K y)``. Its methods take real arrays with one signal per row, in
the units of the scaled data: the signal is multiplied by ``data.scales``, and the objective by
their squares. Solvers ask for a term's `abilities`, and never test its type.
"""

import enum
from abc import ABC, abstractmethod
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from largeframes.operators.forms.base import Form
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import Measurements
from largeframes.support.checks import is_default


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


#: The fields of priors and losses that stores of format 1 record even at their defaults.
_ALWAYS_STATED = {"weight", "transform", "axes", "slope", "threshold", "gain", "background"}


class Stated:
    """A dataclass by which users state a term.

    Stores know it by its `stated` fields, and label it by its ``repr``. So a new field with a
    default changes neither.
    """

    def __init_subclass__(cls) -> None:
        if "__repr__" not in vars(cls):  # which keeps the decorator from writing its own
            cls.__repr__ = Stated.__repr__  # type: ignore[method-assign]

    def stated(self) -> dict[str, Any]:
        own = fields(cast(Any, self)) if is_dataclass(type(self)) else ()
        return {
            each.name: getattr(self, each.name)
            for each in own
            if each.name in _ALWAYS_STATED or not is_default(getattr(self, each.name), each.default)
        }

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.stated().items())
        return f"{type(self).__qualname__}({arguments})"


class Ability(enum.Flag):
    """A way in which a method can take account of a term."""

    SQUARES = enum.auto()  #: it is half a sum of squares
    GRADIENT = enum.auto()  #: it is smooth, and has `Term.along` and `Term.update`
    ENVELOPE = enum.auto()  #: its carrier holds its Moreau envelope, and multipliers
    INTERIOR = enum.auto()  #: it has `Term.along` and `Term.update`, which hold inside its domain
    PROX = enum.auto()  #: it has `Term.subtract_prox`
    HESSIAN = enum.auto()  #: it has the derivative of that map too
    POINTWISE = enum.auto()  #: it is a threshold, or limits, on the signal's own entries
    LIMITS = enum.auto()  #: it is only such limits
    OPAQUE = enum.auto()  #: it is a function of the signal itself, with only a proximal map


class Term(ABC):
    """The traits below are those of a term that offers solvers no shortcut."""

    form: Form | None = None  #: ``K``; None is the identity, or for a loss the frame
    pointwise: Pointwise | None = None  #: the whole term, if it is of this kind
    is_squares = False  #: whether it is half a sum of squares, which the fused kernels compute
    is_smooth = False  #: whether it has a gradient everywhere
    is_prior = True  #: whether it, and not an early stop, is meant to keep the noise out
    is_for_counts = False  #: then neither a coefficient nor its mean may be negative
    is_opaque = False  #: whether only its proximal map is known

    @property
    def abilities(self) -> Ability:
        """What its traits claim, as far as it has the methods for that."""
        found = {
            Ability.SQUARES: self.is_squares,
            Ability.GRADIENT: self.is_smooth and self._overrides("along"),
            Ability.INTERIOR: self.is_for_counts and self._overrides("along"),
            Ability.PROX: self._overrides("subtract_prox"),
            Ability.HESSIAN: self._overrides("subtract_prox") and self._overrides("hessian"),
            Ability.POINTWISE: self.pointwise is not None,
            Ability.LIMITS: self.pointwise is not None and not self.pointwise.weights.any(),
            Ability.OPAQUE: self.is_opaque,
        }
        return Ability(sum(ability.value for ability, has_it in found.items() if has_it))

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Term, name)

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        """Return minus the slope, the curvature and twice the value after `steps`.

        The `deviation` is a loss's targets less ``K y``, or minus ``K y``. `change` is ``K p``.
        """
        raise NotImplementedError

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        """Take the `steps`, leave minus the gradient in `change`, and return twice the value."""
        raise NotImplementedError

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        """Turn ``v = K y + u / step`` into ``v - prox(v, 1 / step)``, in place.

        By Moreau's identity that is the next ``u / step``. The result may lack a factor for each
        signal, which `dual_factors` supplies from the sums that are returned here.
        """
        raise NotImplementedError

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

    def typical_curvature(self, data: Measurements) -> np.ndarray:
        """Return about how much a loss curves at each signal's answer."""
        return np.ones(len(data.scales))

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
