"""The base of our own operators."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from largeframes.operators.forms.base import Form


class BatchOperator(pylops.LinearOperator):
    """`_matvec` and `_rmatvec` must also take several columns, and then serve for `matmat`.

    What is derived from the operator's own data belongs in `_derived`, which is not pickled.
    """

    @abstractmethod
    def _matvec(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _rmatvec(self, x: np.ndarray) -> np.ndarray: ...

    def _matmat(self, x: Any, pool: Any = None) -> np.ndarray:
        return self._matvec(_dense(x))

    def _rmatmat(self, x: Any, pool: Any = None) -> np.ndarray:
        return self._rmatvec(_dense(x))

    def _remember(self, key: object, make: Callable[[], Any]) -> Any:
        """Return what `make` gave for this `key`, which must hold all that it depends on."""
        known = vars(self).get("_derived")
        if known is None or known[0] != key:
            known = self._derived = key, make()
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_derived"}


class FormOperator(BatchOperator):
    """An operator that is applied through its `form`, which solvers then use in its place."""

    @property
    @abstractmethod
    def form(self) -> Form: ...

    def has_known_type(self) -> bool:
        """Return whether `form` can be trusted, which a user's subclass may have made untrue."""
        return type(self).__module__.startswith("largeframes.")

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return on_columns(self.form.forward, x)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return on_columns(self.form.adjoint, x)


def on_columns(apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Apply a function of rows to a vector, or to the columns of a matrix."""
    return apply(x[None])[0] if x.ndim == 1 else apply(x.T).T


def _dense(x: Any) -> np.ndarray:
    """PyLops' ``todense`` passes a sparse identity once an operator is large."""
    return x.toarray() if scipy.sparse.issparse(x) else x
