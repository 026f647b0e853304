"""Reading ``prior`` and ``within`` into the terms that they add to the objective."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from largeframes import checks
from largeframes.forms.base import ONE, Form
from largeframes.forms.compose import product
from largeframes.forms.pointwise import scaling
from largeframes.model.priors import Proximable, Sparsity, Tikhonov, TotalVariation
from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.simplify import simplify

_OPEN = np.array(-np.inf), np.array(np.inf)


class Norm(NamedTuple):
    """``Σ weights · |W y|``."""

    transform: Form | None  #: None for the identity
    weights: np.ndarray  #: one for all entries, or one for each


class Variation(NamedTuple):
    dims: tuple[int, ...]
    axes: tuple[int, ...]
    weight: float


@dataclass
class Penalties:
    """All that is believed of the signal, in the caller's units."""

    norms: list[Norm] = field(default_factory=list)
    variations: list[Variation] = field(default_factory=list)
    squares: list[Form] = field(default_factory=list)  #: these join the regularizer
    foreign: list[Proximable] = field(default_factory=list)
    box: tuple[np.ndarray, np.ndarray] | None = None  #: limits for all entries, or for each
    #: Whether the data are a constraint. The one prior then stands here with a weight of 1.
    constrained: bool = False
    weight: Any = None  #: what the result reports, if it is not found by the solve

    @property
    def is_smooth(self) -> bool:
        """Whether the methods that need no proximal map can minimise this."""
        rough = self.norms or self.variations or self.foreign or self.box
        return not (rough or self.constrained)

    @property
    def is_only_a_box(self) -> bool:
        """Whether the box is all that is not smooth."""
        return self.box is not None and replace(self, box=None).is_smooth

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.box or _OPEN

    def has_one_prox(self, is_complex: bool) -> bool:
        """Return whether all that is not smooth has one proximal map in closed form."""
        if self.variations or (self.constrained and not self.norms):
            return False
        if self.foreign:
            return len(self.foreign) == 1 and not (self.norms or self.box)
        plain = len(self.norms) <= 1 and all(norm.transform is None for norm in self.norms)
        return plain and not (is_complex and self.norms and self.box)

    def stored_values(self, n: int, d: int) -> int:
        """Return how many values a solve holds for these, beyond the least that any solve does."""
        if self.is_smooth:
            return 0
        if self.is_only_a_box:
            return n + 2 * d
        sizes = [d if norm.transform is None else norm.transform.shape[0] for norm in self.norms]
        duals = 3 * (sum(sizes) + d * len(self.foreign))
        duals += 2 * d * sum(len(each.axes) for each in self.variations)
        return d if self.has_one_prox(is_complex=False) else n + 2 * d + duals


def read_penalties(prior: Any, within: Any, dims: tuple[int, ...], regularized: bool) -> Penalties:
    """Check the arguments for a signal of shape `dims`."""
    priors = [] if prior is None else list(prior) if isinstance(prior, list | tuple) else [prior]
    penalties = Penalties(box=None if within is None else _read_box(within, dims))
    weights = [_add(penalties, each, dims) for each in priors]
    if penalties.constrained and (regularized or len(priors) > 1):
        raise ValueError(
            "a prior with weight=None must be the only prior, and have no regularizer beside it; "
            "give it a weight"
        )
    penalties.weight = weights[0] if len(weights) == 1 else tuple(weights) or None
    return penalties


def _add(penalties: Penalties, prior: Any, dims: tuple[int, ...]) -> Any:
    """Add one prior's term, unless its weight is 0, and return that weight."""
    if not isinstance(prior, Sparsity | TotalVariation | Tikhonov):
        if isinstance(prior, type) or not isinstance(prior, Proximable):
            raise TypeError(
                "prior must be a Sparsity, TotalVariation or Tikhonov object, a PyProximal "
                f"operator, or a list of them; got {prior!r}"
            )
        penalties.foreign.append(prior)
        return None
    penalties.constrained |= prior.weight is None
    weight = ONE if prior.weight is None else np.array(prior.weight, float)
    if isinstance(prior, TotalVariation):
        variation = Variation(dims, _read_axes(prior.axes, len(dims)), float(weight))
        penalties.variations += [variation] * bool(weight)
    elif isinstance(prior, Tikhonov):
        form = _read_transform(prior.transform, dims)[0] or scaling(math.prod(dims))
        penalties.squares += [product(scaling(form.shape[0], math.sqrt(weight)), form)] * bool(
            weight
        )
    else:
        transform, shape = _read_transform(prior.transform, dims)
        norm = Norm(transform, _for_each_entry("weight", weight, shape))
        penalties.norms += [norm] * bool(weight.any())
    return None if prior.weight is None else weight if weight.ndim else float(weight)


def _read_transform(transform: Any, dims: tuple[int, ...]) -> tuple[Form | None, tuple[int, ...]]:
    """Return the form of a prior's transform, and the shape of its output."""
    if transform is None:
        return None, dims
    operator = as_operator("transform", transform)
    if operator.shape[1] != math.prod(dims):
        raise ValueError(
            f"the prior's transform has shape {operator.shape}, but the signal needs "
            f"(any, {math.prod(dims)})"
        )
    return simplify(operator), shape_of(operator.dimsd)


def _read_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    given = range(ndim) if axes is None else list(axes) if np.iterable(axes) else [axes]
    if not given or any(checks.integer("axes", axis, minimum=-ndim) >= ndim for axis in given):
        raise ValueError(f"axes must be some of the signal's {ndim}, got {axes!r}")
    chosen = sorted({int(axis) % ndim for axis in given})
    if len(chosen) < len(given):
        raise ValueError(f"axes must not repeat, got {axes!r}")
    return tuple(chosen)


def _read_box(within: Any, dims: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    if not isinstance(within, tuple | list) or len(within) != 2:
        raise TypeError(f"within must be a pair (lower, upper), got {within!r}")
    sides = []
    for given, absent in zip(within, _OPEN, strict=True):
        side = checks.numeric_array("within", absent if given is None else given)
        if side.dtype.kind == "c" or np.isnan(side).any():
            raise ValueError("within must hold real limits; use None or infinity for no limit")
        sides.append(_for_each_entry("within", side.astype(float), dims))
    lower, upper = sides
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError("within is empty: a lower limit lies above its upper limit")
    return (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def _for_each_entry(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if values.ndim == 0 or values.shape == (math.prod(shape),):
        return values
    try:
        return np.broadcast_to(values, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has an array of shape {values.shape}, which does not broadcast to {shape}"
        ) from None
