"""What every form can do, and the questions about structure that it answers.

A *form* is an operator whose structure is known. The answers below are those of a form that knows
nothing. A subclass overrides the ones it can do better, and compositions ask their members.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

ONE = np.ones(())


class Field(enum.IntEnum):
    """Which numbers an operator expects in its input."""

    ANY = 0
    REAL_PART = 1  #: it reads only real parts, but was made for complex input
    REAL = 2  #: it was made for real input
    IMAGINARY = 3  #: it would lose what it is there to measure, were the input real


#: One field for a whole vector, or one for each entry.
Fields = Field | np.ndarray


class Gram(NamedTuple):
    """The diagonal of ``T* W T``: one number for all of it, or one for each entry."""

    diagonal: np.ndarray
    whole: bool  #: whether it is exact, and the matrix has no other entries


class Stationary(NamedTuple):
    """``T* W T`` as a convolution on `grid`, as nearly as it is one."""

    grid: tuple[int, ...]
    lags: np.ndarray  #: the kernel: each side is odd, with lag 0 in the middle


class Reach(NamedTuple):
    """What some of an operator's outputs can tell about its input."""

    inputs: np.ndarray | None  #: a mask of those that are read, or None if all may be
    rank: int  #: an upper bound, in entries


class Form(ABC):
    """A real-linear map between arrays with one real or complex vector per row.

    A result may be the input itself, or a buffer that the next call overwrites. So the caller
    must never write to it, and must copy what it keeps.
    """

    shape: tuple[int, int]
    transforms: tuple[str, ...] = ()  #: the names of its imaging kernels, for the result's path
    obstacle = ""  #: why it does not run on our own kernels, if it does not
    advice = ""  #: what to check, if data do not fit a frame of this kind
    tolerance = 0.0  #: its relative error, if that is more than round-off
    is_foreign = False  #: whether it calls someone else's operator, whose adjoint may be wrong
    is_pointwise = False  #: whether each output depends on one input, and no two on the same
    has_fast_normal = False  #: whether `normal` is quicker than `forward` and `adjoint`
    is_complex = False  #: whether it can turn real input into complex output
    is_complex_linear = True  #: for certain

    @abstractmethod
    def forward(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, c: np.ndarray) -> np.ndarray: ...

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        """Write the image of contiguous rows straight into `target`, if that saves a copy.

        Both have one dtype, and a real `target` gets the real part. Return whether it was done.
        """
        return False

    @property
    def H(self) -> "Form":
        """The adjoint, as a form."""
        return Adjoint(self)

    @property
    def factors(self) -> tuple["Form", ...]:
        """The forms of which this is the product, outermost first."""
        return (self,)

    def inherit(self, parts: Sequence["Form"]) -> None:
        """Take on the traits that a composition has from its `parts`."""
        self.is_complex = any(part.is_complex for part in parts)
        self.is_complex_linear = all(part.is_complex_linear for part in parts)
        self.is_foreign = any(part.is_foreign for part in parts)
        self.tolerance = max(part.tolerance for part in parts)
        self.obstacle = next((part.obstacle for part in parts if part.obstacle), "")
        self.advice = next((part.advice for part in parts if part.advice), "")
        self.transforms = tuple(dict.fromkeys(name for part in parts for name in part.transforms))

    def merged(self, inner: "Form") -> "list[Form] | None":
        """Return simpler factors for ``self @ inner``, if there are any."""
        return None

    def scaled(self, factor: float) -> "Form | None":
        """Return a multiple that costs no more to apply, if there is one."""
        return None

    def added(self, other: "Form") -> "Form | None":
        """Return the sum as one form, if there is one."""
        return None

    def repeated(self, count: int) -> "Form | None":
        """Return the block diagonal of so many copies as one form, if there is one."""
        return None

    def normal(self, weights: np.ndarray) -> "Form":
        """Return ``T* W T``, for one weight or one for each output."""
        return Weighting(weights, self.shape[0]).sandwiched(self)

    def sandwiched(self, inner: "Form") -> "Form":
        """Return ``inner* self inner``, if this form is self-adjoint."""
        return Sandwich(self, inner)

    def stationary(self, weights: np.ndarray) -> Stationary | None:
        """Return the convolution that ``T* W T`` is close to, if there is one."""
        return None

    def gram(self, weights: np.ndarray) -> Gram | None:
        """Return the diagonal of ``T* W T``, if it is known without applying ``T``."""
        return None

    @cached_property
    def diagonal_gram(self) -> np.ndarray | None:
        """The diagonal of ``T* T``, if that is all of it."""
        gram = self.gram(ONE)
        return gram.diagonal if gram and gram.whole else None

    def reach(self, kept: np.ndarray | None) -> Reach:
        """Return what the outputs `kept` (a mask, or None for all) can tell."""
        return Reach(None, min(count(kept, self.shape[0]), self.shape[1]))

    def input_field(self, wanted: Fields) -> Fields:
        """Return the field of the input, given that which is `wanted` of the output."""
        field = uniform(wanted)
        return turned(field) if self.is_complex else field


class Adjoint(Form):
    """The adjoint of a form that has no better one."""

    def __init__(self, form: Form) -> None:
        self._form, self.shape = form, (form.shape[1], form.shape[0])
        self.inherit([form])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._form.adjoint(x)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self._form.forward(c)

    @property
    def H(self) -> Form:
        return self._form

    def repeated(self, count: int) -> Form | None:
        whole = self._form.repeated(count)
        return whole and whole.H


class SelfAdjoint(Form):
    """A form that is its own adjoint."""

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self.forward(c)

    @property
    def H(self) -> Form:
        return self


class Weighting(SelfAdjoint):
    """Multiplies by real weights."""

    def __init__(self, weights: np.ndarray, size: int) -> None:
        self._weights, self.shape = weights, (size, size)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.multiply(x, self._weights, dtype=x.dtype)


class Sandwich(SelfAdjoint):
    """``inner* middle inner``."""

    def __init__(self, middle: Form, inner: Form) -> None:
        self._middle, self._inner, self.shape = middle, inner, (inner.shape[1], inner.shape[1])
        self.inherit([middle, inner])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._inner.adjoint(self._middle.forward(self._inner.forward(x)))


class Repeated(Form):
    """One form, applied to so many consecutive parts of a vector as to a batch."""

    def __init__(self, form: Form, count: int) -> None:
        self._form, self._count = form, count
        self.shape = count * form.shape[0], count * form.shape[1]
        self.inherit([form])

    @property
    def H(self) -> "Repeated":
        return Repeated(self._form.H, self._count)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._form.forward(x.reshape(len(x) * self._count, -1)).reshape(len(x), -1)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self._form.adjoint(c.reshape(len(c) * self._count, -1)).reshape(len(c), -1)

    def input_field(self, wanted: Fields) -> Fields:
        field = self._form.input_field(uniform(wanted))
        return np.tile(field, self._count) if isinstance(field, np.ndarray) else field


def count(mask: np.ndarray | None, size: int) -> int:
    """Return how many of `size` entries a mask selects; None selects all."""
    return size if mask is None else int(np.count_nonzero(mask))


def is_real(fields: Fields) -> np.ndarray:
    """Return where imaginary parts are ignored."""
    return np.asarray((fields == Field.REAL) | (fields == Field.REAL_PART))


def uniform(fields: Fields) -> Field:
    """Return the field that all entries share, or `Field.ANY`."""
    if isinstance(fields, Field):
        return fields
    return Field(fields[0]) if (fields == fields[0]).all() else Field.ANY


def turned(field: Field) -> Field:
    """Return what `field` becomes on the inner side of a complex factor."""
    return Field.IMAGINARY if field is Field.REAL else Field.ANY


def spread_evenly(weights: np.ndarray, grid: tuple[int, ...], axes: tuple[int, ...]) -> Gram:
    """Return the `Gram` of a unitary transform that spreads each input evenly along `axes`."""
    if is_constant(weights):
        return Gram(np.asarray(weights.flat[0], float), whole=True)
    means = weights.reshape(grid).mean(axis=axes, keepdims=True)
    diagonal = means.reshape(()) if means.size == 1 else np.broadcast_to(means, grid).ravel()
    return Gram(diagonal, whole=False)


def is_constant(weights: np.ndarray) -> bool:
    """Return whether all `weights` are the same."""
    return weights.ndim == 0 or bool((weights == weights.flat[0]).all())
