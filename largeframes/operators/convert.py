"""Turning whatever a user calls a frame into a PyLops operator."""

from typing import Any, TypeAlias

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from largeframes import checks
from largeframes.kernels.sparse import multiply
from largeframes.operators.base import BatchOperator

OperatorLike: TypeAlias = (
    pylops.LinearOperator
    | scipy.sparse.linalg.LinearOperator
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | ArrayLike
)


class Matrix(BatchOperator):
    """A dense or sparse matrix that multiplies a whole batch in one product."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries
        self._transposed = entries.T
        self._multiply = multiply if scipy.sparse.issparse(entries) else np.matmul
        super().__init__(dtype=entries.dtype, shape=entries.shape)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._multiply(self.entries, x)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "c":
            return (self._transposed @ x.conj()).conj()
        return self._multiply(self._transposed, x)


def as_operator(name: str, value: Any) -> pylops.LinearOperator:
    """Return a PyLops or SciPy operator, a sparse matrix or a 2-D array as a PyLops operator."""
    if type(value) is pylops.MatrixMult and value.explicit:
        value = value.A
    if isinstance(value, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator):
        operator = pylops.aslinearoperator(value)
    else:
        operator = Matrix(_matrix_entries(name, value))
    if 0 in operator.shape:
        raise ValueError(f"{name} is empty: its shape is {operator.shape}")
    return operator


def _matrix_entries(name: str, value: Any) -> Any:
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
