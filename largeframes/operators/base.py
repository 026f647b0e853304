"""The base of operators whose code serves one vector and a batch alike."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pylops
import scipy.sparse


class BatchOperator(pylops.LinearOperator):
    """`_matvec` and `_rmatvec` must also take several columns, and then serve for `matmat`."""

    @abstractmethod
    def _matvec(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _rmatvec(self, x: np.ndarray) -> np.ndarray: ...

    def _matmat(self, x: Any, pool: Any = None) -> np.ndarray:
        return self._matvec(_dense(x))

    def _rmatmat(self, x: Any, pool: Any = None) -> np.ndarray:
        return self._rmatvec(_dense(x))


def _dense(x: Any) -> np.ndarray:
    """PyLops' ``todense`` passes a sparse identity once an operator is large."""
    return x.toarray() if scipy.sparse.issparse(x) else x
