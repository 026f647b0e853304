"""Operators that are a table of weights, and one operator that is applied to many windows."""

import numpy as np
import scipy.sparse

from largeframes.kernels.transforms.fourier_plan import index_dtype
from largeframes.operators.forms.base import Fields, Form, uniform
from largeframes.operators.forms.foreign import Explicit


class Table(Explicit):
    """A sparse matrix whose entries are `weights`, at `rows` and `columns`. Repeats add up."""

    transforms, obstacle = ("table",), ""

    def __init__(
        self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> None:
        index = index_dtype(max(*shape, len(weights)))
        rows, columns = rows.astype(index, copy=False), columns.astype(index, copy=False)
        if (columns[1:] >= columns[:-1]).all():  # as a spreading is, which then needs no sorting
            every: np.ndarray = np.arange(shape[1] + 1, dtype=index)
            starts: np.ndarray = np.searchsorted(columns, every).astype(index)
            super().__init__(scipy.sparse.csc_array((weights, rows, starts), shape))
        else:
            super().__init__(scipy.sparse.csr_array((weights, (rows, columns)), shape))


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
