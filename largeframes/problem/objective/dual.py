"""The dual variable that stands for a term in a primal-dual method."""

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.shrinkage import blend
from largeframes.operators.maps import Map
from largeframes.problem.objective.term import Context, Term


class Dual:
    """Holds ``u``, and its *anchor*: where it stood when the method last restarted.

    It returns only sums over its rows, so each worker of a `SplitFrame` can hold one.
    """

    #: An upper bound for ``‖K‖²``, if one is known without a search.
    squared_norm: float | None = None

    def __init__(self, term: Term, context: Context, operator: Map) -> None:
        self.term, self.context, self._operator = term, context, operator
        shape = len(context.data.scales), context.space.dimensions
        self._dual, self._anchor, self._work = (
            np.zeros(shape, context.data.targets.dtype) for _ in range(3)
        )

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        """Write ``K* u`` into `total`; or, if given `spare` room, add it."""
        self._operator.adjoint(self._dual, total if spare is None else spare)
        if spare is not None:
            total += spare

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        """Make ``u`` the `mix` of its next value at these `signals`, itself and its anchor."""
        factors = self.term.dual_factors(self.propose(signals, steps), steps, self.context)
        self.accept(mix * _first_column(factors, 1))

    def propose(self, signals: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self._operator.forward(signals, self._work)
        blend(self._work, self._dual, self._dual, _first_column(1 / steps, 0))
        return self.term.subtract_prox(self._work, steps, self.context)

    def accept(self, mix: np.ndarray) -> None:
        blend(self._dual, self._work, self._anchor, mix)

    def sums(self, signals: np.ndarray) -> np.ndarray:
        """Return the term's sums at these `signals`."""
        self._operator.forward(signals, self._work)
        return self.term.sums(self._work, self._dual, self.context)

    def residual_gradient(self, total: np.ndarray) -> None:
        """Write ``T* r``, straight after the `sums` of a loss."""
        self._operator.adjoint(self._work, total)

    def saved(self) -> np.ndarray | None:
        """Return ``u`` in the caller's units, if it is held here."""
        return self._dual / self.context.data.scales[:, None].astype(self._dual.dtype)

    def load(self, saved: np.ndarray) -> None:
        self._anchor[:] = self._dual[:] = saved * self.context.data.scales[:, None]

    def restart(self) -> np.ndarray:
        """Make ``u`` the anchor, and return its squared distance from the last one."""
        moved = rows.distance(self._dual, self._anchor)
        self._anchor[:] = self._dual
        return moved


def _first_column(first: np.ndarray, last: float) -> np.ndarray:
    table = np.empty((len(first), 3))
    table[:, 0], table[:, 1], table[:, 2] = first, 1, last
    return table
