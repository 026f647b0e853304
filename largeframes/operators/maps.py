"""Forms as maps between real arrays with one signal per row.

The backends see only real numbers: a complex vector is its real and imaginary parts, with the
real part of the inner product. That covers operators that are only real-linear, too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.indexing import copy
from largeframes.operators.forms.base import Field, Form, is_real
from largeframes.operators.forms.foreign import NoAdjointError
from largeframes.support import checks


class Map(Protocol):
    """Writes the image of each row of `source` into that row of `target`."""

    def forward(self, source: np.ndarray, target: np.ndarray) -> None: ...

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None: ...


class Space(NamedTuple):
    """Vectors of `size` entries, held as real rows."""

    size: int
    dtype: np.dtype
    #: If only some entries are complex, which of all the real and imaginary parts are held.
    held: np.ndarray | None = None

    @property
    def parts(self) -> int:
        """How many real numbers a complex entry takes: 1 if there are none."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def dimensions(self) -> int:
        return self.size * self.parts if self.held is None else len(self.held)

    def values(self, held: np.ndarray) -> np.ndarray:
        """Return real rows as rows of entries, in the same memory if that can be done."""
        if self.held is None:
            return held.view(self.dtype)
        whole = np.zeros((len(held), 2 * self.size), held.dtype)
        whole[:, self.held] = held
        return whole.view(self.dtype)

    def store(self, values: np.ndarray, target: np.ndarray) -> None:
        """Write rows of entries into real rows, without the imaginary parts that have no place."""
        if self.held is None:
            copy(values if self.parts == 2 else values.real, target.view(self.dtype))
        else:
            target[...] = np.ascontiguousarray(values, self.dtype).view(target.dtype)[:, self.held]


@dataclass(frozen=True)
class OperatorMap:
    """A form, with the spaces of what goes in and what comes out."""

    name: str
    form: Form
    domain: Space
    range: Space
    probes: int = 0  #: applications that were spent on finding the spaces

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of real outputs and inputs."""
        return self.range.dimensions, self.domain.dimensions

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        if self._writes(source, target, adjoint=False):
            return
        result = _named(self.name, self.form.forward, self.domain.values(source))
        # A complex form with a real range is a preconditioner, whose real part is what counts.
        undeclared = result.dtype.kind == "c" != self.range.dtype.kind and not self.form.is_complex
        if undeclared and result.imag.any():
            raise TypeError(
                f"{self.name} is declared real, but returns complex values; set its dtype"
            )
        self.range.store(result, target)

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None:
        if not self._writes(source, target, adjoint=True):
            result = _named(self.name, self.form.adjoint, self.range.values(source))
            self.domain.store(result, target)

    def _writes(self, source: np.ndarray, target: np.ndarray, adjoint: bool) -> bool:
        dtype = self.domain.dtype
        alike = self.domain.held is None and self.range.dtype == dtype
        return alike and self.form.write(source.view(dtype), target.view(dtype), adjoint)

    def matrix(self) -> np.ndarray:
        """Return the real matrix of the map."""
        real = checks.precision(self.domain.dtype)
        images = np.empty(self.shape[::-1], real)
        self.forward(np.eye(len(images), dtype=real), images)
        return images.T

    def check_adjoint(self) -> None:
        """Compare ``‖T v‖²`` with ``<v, T* T v>`` for a random ``v``, and refuse a mismatch."""
        real = checks.precision(self.domain.dtype)
        probe = np.random.default_rng(0).standard_normal((1, self.shape[1]), real)
        image, back = np.empty((1, self.shape[0]), real), np.empty_like(probe)
        self.forward(probe, image)
        self.adjoint(image, back)
        energy = rows.dot(image, image)[0]
        if abs(energy - rows.dot(probe, back)[0]) > adjoint_tolerance(real) * energy:
            raise ValueError(checks.WRONG_ADJOINT)


class Weighted:
    """A map whose outputs are multiplied by weights: one per entry, for all signals or for each."""

    def __init__(self, inner: Map, weights: np.ndarray) -> None:
        self._inner, self._weights = inner, weights

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        self._inner.forward(source, target)
        target *= self._per_column(target)

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None:
        self._inner.adjoint(source * self._per_column(source), target)

    def _per_column(self, values: np.ndarray) -> np.ndarray:
        if self._weights.shape[1] < values.shape[1]:
            self._weights = self._weights.repeat(2, axis=1)
        return self._weights


def adjoint_tolerance(real: np.dtype) -> float:
    """Return by how much an adjoint may be off; operators may use single precision inside."""
    return 1e-3 if real.itemsize == 4 else 1e-5


def _named(name: str, apply: Callable[..., Any], argument: object) -> Any:
    try:
        return apply(argument)
    except NoAdjointError as error:
        raise TypeError(f"{name} {error}") from error.__cause__


def frame_map(form: Form, data: np.dtype) -> OperatorMap:
    """Return the map for coefficients of dtype `data`, finding out where the signal is real."""
    (n, d), real = form.shape, checks.precision(data)
    if data.kind != "c" and not form.is_complex:
        return OperatorMap("frame", form, Space(d, real), Space(n, real))
    both = checks.with_field(real, True)
    real_entries = is_real(_named("frame", form.input_field, Field.ANY))
    domain = Space(d, real if real_entries.all() else both)
    if real_entries.any() and not real_entries.all():
        held = np.column_stack([np.ones(d, bool), ~real_entries])
        domain = Space(d, both, np.flatnonzero(held))
    return OperatorMap("frame", form, domain, Space(n, both), int(not form.is_complex_linear))


def regularizer_map(form: Form, signals: Space, name: str = "regularizer") -> OperatorMap:
    """Return the map of a regularizer, or a prior's transform, of these signals."""
    dtype = checks.with_field(signals.dtype, form.is_complex)
    return OperatorMap(name, form, signals, Space(form.shape[0], dtype))


def preconditioner_map(form: Form, signals: Space) -> OperatorMap:
    """Return the map of a preconditioner of these signals."""
    return OperatorMap("preconditioner", form, signals, signals)
