"""Forms that call someone else's operator, or multiply by a matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from largeframes.kernels.runtime import jit
from largeframes.kernels.sparse import multiply
from largeframes.operators.forms.base import (
    ONE,
    Field,
    Fields,
    Form,
    Gram,
    is_real,
    turned,
    uniform,
)
from largeframes.support import checks, memory
from largeframes.support.containers import is_instance

#: A CSR matrix with this many entries is also stored by columns, if its signals are sparse.
_MIN_COPIED_ENTRIES = 1 << 20
_PRODUCTS_PER_COPY = 20  #: the cost of that copy, which is made after so many sparse signals
_MAX_SPARSE_DENSITY = 0.7  #: a signal is sparse if less than this share of it is not zero


class NoAdjointError(TypeError):
    """An operator lacks one of its two directions."""


class Foreign(Form):
    """A PyLops or SciPy operator about which nothing is assumed.

    One that is `declared_real` is never handed complex values, as it might drop their imaginary
    parts, unless it proves to be complex after all.
    """

    is_complex_linear = False
    is_foreign = True
    members: Form | None = None  #: of a union, which say what its input is

    def __init__(self, operator: Any, why: str, declared_real: bool, swapped: bool = False) -> None:
        self._operator, self._why, self._declared_real = operator, why, declared_real
        self._swapped, self.obstacle = swapped, f"{type(operator).__name__} {why}"
        height, width = map(int, operator.shape)
        self.shape = (width, height) if swapped else (height, width)
        self.is_complex = np.dtype(operator.dtype).kind == "c"

    @property
    def H(self) -> "Foreign":
        return Foreign(self._operator, self._why, self._declared_real, not self._swapped)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply("r" if self._swapped else "", x)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self._apply("" if self._swapped else "r", c)

    def _apply(self, prefix: str, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "c" and self._works_by_parts:
            return by_parts(lambda part: self._apply(prefix, part), values)
        try:
            if len(values) > 1 and _has_batch_method(self._operator, prefix):
                return np.asarray(getattr(self._operator, f"{prefix}matmat")(values.T)).T
            apply = getattr(self._operator, f"{prefix}matvec")
            if len(values) == 1:
                return np.asarray(apply(values[0]))[None]
            return np.array([np.array(apply(np.ascontiguousarray(row))) for row in values])
        except NotImplementedError as error:
            raise NoAdjointError("must implement both matvec and its adjoint, rmatvec") from error

    @cached_property
    def _works_by_parts(self) -> bool:
        # PyLops does not enforce dtypes, and SciPy has no flag for real-linearity, so ask it.
        if not (self._declared_real and getattr(self._operator, "clinear", True)):
            return False
        size, real = self._operator.shape[1], checks.precision(np.dtype(self._operator.dtype))
        probe = np.random.default_rng(0).standard_normal((1, size), real)
        return not np.iscomplexobj(self._apply("", probe))

    def input_field(self, wanted: Fields) -> Fields:
        if self.members is not None:
            return self.members.input_field(wanted)
        field = uniform(wanted)
        if self._works_by_parts:
            return field
        real = checks.precision(np.dtype(self._operator.dtype))
        parts = np.random.default_rng(0).standard_normal((2, 1, self.shape[0]), real)
        back = self.adjoint(parts[0] + 1j * np.where(is_real(wanted), 0, parts[1]))
        if not back.imag.any():
            if not back.any():
                return Field.ANY
            takes_a_part = field is Field.REAL_PART or is_instance(self._operator, "pylops", "Real")
            return Field.REAL_PART if takes_a_part else Field.REAL
        return turned(field) if back.real.any() else Field.IMAGINARY


class Explicit(Form):
    """A dense matrix, or a CSR or CSC one, that multiplies a whole batch in one product."""

    obstacle = "a matrix has no structure to use"

    def __init__(self, entries: Any) -> None:
        self.shape, self.is_complex = entries.shape, entries.dtype.kind == "c"
        self._entries, self._transposed = entries, entries.T
        self.is_dense = not scipy.sparse.issparse(entries)
        self._multiply = np.matmul if self.is_dense else multiply
        self._by_columns, self._sparse_products = None, 0

    def forward(self, x: np.ndarray) -> np.ndarray:
        self._widen(x.dtype)
        return self._times(self._suited_to(x), x)

    def _suited_to(self, x: np.ndarray) -> Any:
        """Return the matrix, by columns if that lets a run of sparse signals skip most of it."""
        entries = self._entries
        is_csr = jit.ENABLED and getattr(entries, "format", "") == "csr"
        by_rows = is_csr and entries.nnz >= _MIN_COPIED_ENTRIES
        if not (by_rows and len(x) == 1 and np.count_nonzero(x) < _MAX_SPARSE_DENSITY * x.size):
            return entries
        self._sparse_products += 1
        size = entries.data.nbytes + entries.indices.nbytes
        if self._sparse_products == _PRODUCTS_PER_COPY and 4 * size < memory.available_bytes():
            self._by_columns = entries.tocsc()
            self._transposed = self._by_columns.T  # gathering is quicker than scattering
        return entries if self._by_columns is None else self._by_columns

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        self._widen(c.dtype)
        if self.is_complex:
            return self._times(self._transposed, c.conj()).conj()
        return self._times(self._transposed, c)

    def _times(self, matrix: Any, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "c" and not self.is_complex:
            return by_parts(lambda part: self._times(matrix, part), values)
        if len(values) == 1:
            return self._multiply(matrix, values[0])[None]
        return self._multiply(matrix, values.T).T

    def _widen(self, dtype: np.dtype) -> None:
        """Convert a single-precision matrix once, where NumPy would do so in every product."""
        if self._entries.dtype.char in "fF" and dtype.char in "dD":
            wide = self._entries.astype(np.result_type(float, self._entries.dtype))
            self._entries, self._transposed = wide, wide.T
            self._by_columns, self._sparse_products = None, 0

    def main_diagonal(self) -> np.ndarray:
        return self._entries.diagonal()

    def gram(self, weights: np.ndarray) -> Gram:
        entries, weights = self._entries, np.broadcast_to(weights, self.shape[0])
        if self.is_dense:  # without a copy of the matrix
            parts = (entries.real, entries.imag) if self.is_complex else (entries,)
            sums = (np.einsum("ij,ij,i->j", each, each, weights, dtype=float) for each in parts)
            return Gram(sum(sums, 0 * ONE), whole=False)
        values = np.abs(entries.data) if self.is_complex else entries.data
        squares = np.square(values, dtype=float)
        squares = type(entries)((squares, entries.indices, entries.indptr), self.shape)
        return Gram(self._multiply(squares.T, weights.astype(float)), whole=False)

    @property
    def diagonal_gram(self) -> None:  # type: ignore[override]
        return None  # and it is not worth a pass over the entries to find that out


def by_parts(apply: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a real operator to the real and the imaginary parts of `values` in turn."""
    result = apply(values.real.copy()).astype(values.dtype, order="C")
    result.imag = apply(values.imag.copy())
    return result


def _has_batch_method(operator: Any, prefix: str) -> bool:
    """Return whether `operator` has a ``matmat`` (or with prefix "r" an ``rmatmat``) of its own.

    The inherited ones only loop, and go wrong if each column comes back in the same buffer.
    """
    import pylops  # which takes over a second, and is not needed for series or sound

    bases = pylops.LinearOperator, scipy.sparse.linalg.LinearOperator
    members = [each for each in getattr(operator, "args", ()) if isinstance(each, bases)]
    if not all(_has_batch_method(each, own) for each in members for own in ("", "r")):
        return False
    # SciPy's operator from functions keeps them under such names, and overrides everything.
    suffix = f"_{prefix}matmat_impl"
    given = [value for key, value in vars(operator).items() if key.endswith(suffix)]
    if given:
        return given[0] is not None
    base = next(base for base in bases if isinstance(operator, base))
    names = [f"{prefix}matmat", f"_{prefix}matmat"]
    if prefix and base is not pylops.LinearOperator and not members:
        names.append("_adjoint")  # through which SciPy finds the adjoint's matmat
    return any(getattr(type(operator), name, 0) is not getattr(base, name, 0) for name in names)
