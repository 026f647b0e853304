"""What holds a term during a solve: a carrier along lines, or a dual variable."""

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.shrinkage import blend
from largeframes.operators.maps import Map
from largeframes.problem.objective.term import Context, Term
from largeframes.support.kinds import ERASED


class Carrier:
    """Carries ``K y`` by recurrence, as CGLS carries its residual, and gets the gradient from it.

    All that it returns are sums over rows, so each worker of a `SplitFrame` can hold one.
    """

    has_multipliers = False  #: whether it carries an envelope in the term's place
    #: If set, the next step renews those, and makes each signal's envelope softer by this factor.
    softening: np.ndarray | None = None
    gap: np.ndarray | float = 0.0  #: Fenchel's, between the signals and those next values

    def __init__(self, term: Term, context: Context, operator: Map) -> None:
        self.term, self._context, self._operator = term, context, operator
        shape = len(context.data.scales), context.space.dimensions
        # The second holds K p, and then minus the term's gradient.
        self._deviation, self._change = (
            np.zeros(shape, context.data.targets.dtype) for _ in range(2)
        )

    def reset(self, signals: np.ndarray | None) -> None:
        """Start afresh at `signals`; None is the zero at which a new carrier is."""
        if signals is not None:
            self._operator.forward(signals, self._change)
        self._deviate()

    def _deviate(self) -> None:
        np.negative(self._change, out=self._deviation)

    def set_direction(self, directions: np.ndarray) -> None:
        self._operator.forward(directions, self._change)

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        """Return minus the slope, the curvature and twice the value after `steps`."""
        return self.term.along(self._deviation, self._change, steps, self._context)

    def advance(self, steps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Take the `steps`, write minus the term's `gradient`, and return twice its value."""
        value = self.term.update(self._deviation, self._change, steps, self._context)
        self._operator.adjoint(self._change, gradient)
        return value

    def add_gradient(self, steps: np.ndarray, total: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """Like `advance`, but add to a `total`, by way of some `spare` room."""
        value = self.advance(steps, spare)
        total += spare
        return value

    def typical_curvature(self) -> float:
        """Return about how much the term's function curves where it stands."""
        return 1.0

    def start_envelope(
        self, signals: np.ndarray, curvature: float, saved: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        """Give any envelope at least this `curvature`, and what was `saved` at any weight."""

    def saved(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return any multipliers over their weights, and the envelope's ε in the caller's units."""
        return None

    def normal(self, vectors: np.ndarray, image: np.ndarray) -> None:
        """Write ``K* K`` of `vectors`, for a term of squares."""
        self._operator.forward(vectors, self._change)
        self._erase(self._change)
        self._operator.adjoint(self._change, image)

    def _erase(self, image: np.ndarray) -> None:
        """Set to zero what does not count."""


class LossCarrier(Carrier):
    """Compares the weighted image of a `frame` with the data."""

    def __init__(self, loss: Term, context: Context, frame: Map) -> None:
        super().__init__(loss, context, context.data.weighted(frame))

    def _deviate(self) -> None:
        data = self._context.data
        rows.deviate(self._deviation, data.targets, data.scales, self._change)

    def _erase(self, image: np.ndarray) -> None:
        image *= self._context.data.kinds != ERASED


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

    def restart(self) -> np.ndarray:
        """Make ``u`` the anchor, and return its squared distance from the last one."""
        moved = rows.distance(self._dual, self._anchor)
        self._anchor[:] = self._dual
        return moved


def _first_column(first: np.ndarray, last: float) -> np.ndarray:
    table = np.empty((len(first), 3))
    table[:, 0], table[:, 1], table[:, 2] = first, 1, last
    return table
