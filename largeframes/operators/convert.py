"""Turning whatever a user calls a frame into a PyLops operator."""

from typing import Any, TypeAlias

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.foreign import Explicit
from largeframes.support import checks

OperatorLike: TypeAlias = (
    pylops.LinearOperator
    | scipy.sparse.linalg.LinearOperator
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | ArrayLike
)


class Matrix(FormOperator):
    """A dense or sparse matrix as an operator."""

    def __init__(self, entries: Any, dims: Any = None, dimsd: Any = None) -> None:
        self.entries = entries
        super().__init__(dtype=entries.dtype, shape=entries.shape, dims=dims, dimsd=dimsd)

    @property
    def form(self) -> Explicit:
        return Explicit(self.entries)


def as_operator(name: str, value: Any) -> pylops.LinearOperator:
    """Return a PyLops or SciPy operator, a sparse matrix or a 2-D array as a PyLops operator."""
    if type(value) is pylops.MatrixMult and value.explicit:
        operator = Matrix(matrix_entries(name, value.A), value.dims, value.dimsd)
    elif isinstance(value, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator):
        operator = pylops.aslinearoperator(value)
    else:
        operator = Matrix(matrix_entries(name, value))
    if 0 in operator.shape:
        raise ValueError(f"{name} is empty: its shape is {operator.shape}")
    return operator


def matrix_entries(name: str, value: Any) -> Any:
    """Return a matrix as a floating-point array, or a CSR or CSC one."""
    sparse = scipy.sparse.issparse(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them, or erase the coefficients instead")
    try:
        entries: Any = value if sparse else checks.numeric_array(name, value)
    except TypeError:
        raise TypeError(
            f"{name} must be a PyLops or SciPy operator, a sparse matrix or a 2-D array, "
            f"got {type(value).__name__}"
        ) from None
    if entries.ndim != 2:
        raise ValueError(f"{name} must be a 2-D array or an operator, got shape {entries.shape}")
    if sparse and entries.format not in ("csr", "csc"):
        entries = entries.tocsr()
    dtype = checks.working_dtype(entries.dtype)
    return entries.astype(dtype, copy=False)


def shape_of(lengths: Any) -> tuple[int, ...]:
    """Return an operator's ``dims`` or ``dimsd``, which may hold NumPy integers, as plain ints."""
    return tuple(map(int, lengths)) if np.iterable(lengths) else (int(lengths),)
