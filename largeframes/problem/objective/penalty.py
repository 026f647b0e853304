"""The terms other than the loss, and the beliefs that users state them by."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from largeframes.operators.forms.base import Form
from largeframes.operators.forms.pointwise import scaling
from largeframes.operators.maps import OperatorMap, Space, regularizer_map
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.states import Carrier, Dual
from largeframes.problem.objective.term import Context, Stated, Term
from largeframes.support import checks


class Penalty(Term):
    """A term that depends on the signal alone."""

    def operator(self, signals: Space) -> OperatorMap:
        name = "regularizer" if self.is_squares else "transform"
        return regularizer_map(self.form or scaling(signals.size), signals, name)

    def dual(self, signals: Space, data: Measurements) -> Dual:
        operator = self.operator(signals)
        return Dual(self, Context(data, operator.range), operator)

    def carrier(self, signals: Space, data: Measurements) -> Carrier:
        operator = self.operator(signals)
        return Carrier(self, Context(data, operator.range), operator)

    def carried_values(self, size: int) -> int:
        """Return how many values its `carrier` holds, for a signal of this `size`."""
        return 3 * (size if self.form is None else self.form.shape[0])

    def lengths(self, signals: np.ndarray, space: Space, data: Measurements) -> np.ndarray:
        """Return the length of ``K y`` at each place, for scaled `signals` of this `space`."""
        operator = self.operator(space)
        image = np.empty((len(signals), operator.shape[0]), signals.dtype)
        operator.forward(signals, image)
        return self._lengths(image, Context(data, operator.range))

    def _lengths(self, values: np.ndarray, context: Context) -> np.ndarray:
        return np.abs(context.space.values(values))

    def dual_values(self, size: int) -> int:
        """Return how many values its `dual` holds, for a signal of this `size`."""
        return 3 * (size if self.form is None else self.form.shape[0])

    def rescaled(self, gains: np.ndarray) -> "Penalty":
        """Return the term of ``y / gains``. Only pointwise terms and squares are asked for it."""
        raise NotImplementedError

    def prox(self, signals: np.ndarray, taus: np.ndarray, context: Context) -> np.ndarray:
        """Return the proximal map of an opaque term. A `tau` of 0 leaves its signal alone."""
        raise NotImplementedError

    def of_transform(self) -> "Penalty | None":
        """Return ``f`` itself as a term, if that is pointwise."""
        return None


class Derivatives(NamedTuple):
    """A smooth function at some ``K y``."""

    value: np.ndarray  #: for each signal
    gradient: np.ndarray
    curvature: np.ndarray | float  #: for each entry: the second derivative, or a bound for it


class SmoothPenalty(Penalty):
    """Has its value, gradient and line search from one method, `derivatives`."""

    is_smooth = True

    @abstractmethod
    def derivatives(self, image: np.ndarray, context: Context) -> Derivatives: ...

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        """The gap is that of a parabola with the term's curvature."""
        value, gradient, curvature = self.derivatives(image, context)
        return np.array([value, (np.square(gradient - dual) / curvature).sum(axis=1) / 2])

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        image = steps[:, None].astype(change.dtype) * change - deviation
        value, gradient, curvature = self.derivatives(image, context)
        sums = (
            np.einsum("ij,ij->i", v, change, dtype=float) for v in (-gradient, curvature * change)
        )
        return np.array([*sums, 2 * value])

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        deviation -= steps[:, None].astype(change.dtype) * change
        value, gradient, _ = self.derivatives(-deviation, context)
        np.negative(gradient, out=change, casting="same_kind")
        return 2 * value


class Prior(Stated, ABC):
    """A belief about signals of any shape, with a weight that may be left open."""

    weight: Any

    def __post_init__(self) -> None:
        if isinstance(self.weight, str) and self.weight != "auto":
            raise TypeError(f"weight must be a real number, None or 'auto', got {self.weight!r}")
        if not (self.weight is None or is_automatic(self)):
            self._check_weight()
        checks.number("smoothing", getattr(self, "smoothing", 0))

    def _check_weight(self) -> None:
        checks.number("weight", self.weight)

    @abstractmethod
    def as_term(self, dims: tuple[int, ...], weight: np.ndarray) -> Penalty:
        """Return its term for a signal of the shape `dims`, with this `weight` for its own."""


def is_automatic(prior: Any) -> bool:
    """Return whether it is one of our priors, with a weight that is to be chosen from the data."""
    return isinstance(prior, Prior) and isinstance(prior.weight, str)


def read_transform(transform: Any, dims: tuple[int, ...]) -> tuple[Form | None, tuple[int, ...]]:
    """Return the form of a prior's transform, and the shape of its output."""
    if transform is None:
        return None, dims
    from largeframes.operators.convert import as_operator, shape_of
    from largeframes.operators.simplify import simplify

    operator = as_operator("transform", transform)
    if operator.shape[1] != math.prod(dims):
        raise ValueError(
            f"the prior's transform has shape {operator.shape}, but the signal needs "
            f"(any, {math.prod(dims)})"
        )
    return simplify(operator), shape_of(operator.dimsd)


def read_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    given = range(ndim) if axes is None else list(axes) if np.iterable(axes) else [axes]
    if not given or any(checks.integer("axes", axis, minimum=-ndim) >= ndim for axis in given):
        raise ValueError(f"axes must be some of the signal's {ndim}, got {axes!r}")
    chosen = sorted({int(axis) % ndim for axis in given})
    if len(chosen) < len(given):
        raise ValueError(f"axes must not repeat, got {axes!r}")
    return tuple(chosen)


def for_each_entry(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return one number as it is, and an array with a value for each entry of `shape`."""
    if values.ndim == 0 or values.shape == (math.prod(shape),):
        return values
    try:
        return np.broadcast_to(values, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has an array of shape {values.shape}, which does not broadcast to {shape}"
        ) from None
