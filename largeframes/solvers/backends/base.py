"""The seam between methods and operators.

A method chooses momenta and steps. A backend does everything that touches a vector, and
reports back scalars, each as an array with one entry per signal.
"""

from abc import ABC, abstractmethod

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import Progress, Shrinkage
from largeframes.problem.model.measurements import Measurements

_LINE_SEARCH_LIMIT = 60

#: By bytes per number. The curvature holds the fourth power of the frame's scale.
_LARGEST_GAIN = {4: 1e15, 8: 1e60}


class Backend(ABC):
    """Holds a batch of signals ``y``, in the units of the scaled data."""

    tolerance = 0.0  #: the frame's relative error, if that is more than round-off
    path = ""  #: the backend's name, and why it was chosen

    signal: np.ndarray  #: ``y``, one real row per signal, in the backend's own order
    misfit: np.ndarray  #: ``‖r‖²``
    misfit_at_zero: np.ndarray
    objective: np.ndarray

    def __init__(self, data: Measurements) -> None:
        self.data = data
        self.piecewise = data.piecewise  #: whether the objective is not one quadratic on a line
        self.batch = len(data.targets)
        self.dtype = data.targets.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.applications = 0
        self.zeros = np.zeros(self.batch)

    @abstractmethod
    def start(self, x0: np.ndarray | None = None) -> None:
        """Put a new backend at its starting point, given in the caller's order and units."""

    def hides_adjoint(self) -> bool:
        """Return whether a wrong adjoint could pass for a solved signal before any step."""
        return False

    @property
    def answer(self) -> np.ndarray:
        """The best signals so far, if they are kept apart from ``y``."""
        return self.signal

    def set_signals(self, signals: np.ndarray) -> None:
        """Set ``y`` from rows in the caller's order and units."""
        self.signal[:] = signals * self.data.scales[:, None]

    def signals(self, last: bool = False) -> np.ndarray:
        """Return a copy of the answer in the caller's order and units; `last` may spoil ``g``."""
        return self.exported(self.answer, last)

    def exported(self, signals: np.ndarray, last: bool = False) -> np.ndarray:
        """Like `signals`, for any rows in the backend's own order and units."""
        return signals * (1 / self.data.scales[:, None]).astype(self.dtype)

    def squared_signal(self) -> np.ndarray:
        """Return the answer's squared norm."""
        return rows.dot(self.answer, self.answer)


class LineBackend(Backend):
    """Also holds a line through each signal along a direction ``p``.

    ``r`` is the residual, ``g = T* r`` (less the regularizer's gradient), and ``z`` is ``g`` after
    any preconditioner. The `objective` is ``‖r‖² + ‖R y‖²``.
    """

    #: Whether `misfit` is accurate between refreshes, and not only a running total.
    keeps_residual = True

    preconditioned = False

    gradient: np.ndarray  #: ``g``, or ``z`` in a backend that keeps only that
    squared_gradient: np.ndarray  #: ``‖g‖²``
    squared_gradient_at_zero: np.ndarray
    descent: np.ndarray  #: ``<g, z>``
    descent_at_zero: np.ndarray
    overlap: np.ndarray  #: ``<g, z>`` with the previous iteration's ``z``
    preconditioner_norm: np.ndarray  #: roughly: the largest ``‖z‖² / <g, z>`` seen
    slope: np.ndarray  #: ``<T p, r>``
    curvature: np.ndarray  #: ``‖T p‖²`` over the active coefficients, plus ``‖R p‖²``

    def __init__(self, data: Measurements) -> None:
        super().__init__(data)
        self.preconditioner_norm = np.ones(self.batch)

    def hides_adjoint(self) -> bool:
        return bool(np.count_nonzero(self.misfit[self.squared_gradient_at_zero == 0]))

    @abstractmethod
    def in_own_order(self, values: np.ndarray, parts: int = 1) -> np.ndarray:
        """Return one number, or one per entry of the signal, as this backend's kernels take it."""

    @abstractmethod
    def set_direction_by_prox(
        self, shrinkage: Shrinkage, point: np.ndarray, factors: np.ndarray
    ) -> Progress:
        """Like `set_direction`, with the direction of `kernels.shrinkage.prox_step`."""

    def start(self, x0: np.ndarray | None = None) -> None:
        self.squared_gradient_at_zero, self.misfit_at_zero = self._measure_zero()
        self.descent_at_zero = self.descent
        if x0 is not None:
            # Where the gradient vanishes at zero, zero is the answer, and no tolerance has a scale.
            self.set_signals(x0 * (self.squared_gradient_at_zero > 0)[:, None])
            self.refresh()

    def _measure_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """Give a new backend its gradient, and return ``‖g‖²`` and ``‖r‖²`` of the zero signal."""
        self.refresh(at_zero=True)
        self._check_gain()
        return self.squared_gradient, self.misfit

    def _check_gain(self) -> None:
        """Refuse a frame whose scale, once squared, would overflow or vanish without a trace."""
        limit = _LARGEST_GAIN[self.dtype.itemsize]
        gain = np.maximum.reduce(ratio(self.squared_gradient, self.misfit)) ** 0.5
        if not gain <= limit or (gain < 1 / limit and self.gradient.any()):
            raise ValueError(
                "frame holds or returns NaN or infinity, or its scale with any weights lies "
                f"outside {1 / limit:g} to {limit:g}, the range that {self.dtype} can work in"
            )

    @abstractmethod
    def refresh(self, at_zero: bool = False) -> None:
        """Compute ``r`` and ``g`` afresh from ``y``, spoiling ``p``. A new backend is `at_zero`."""

    @abstractmethod
    def set_direction(self, momenta: np.ndarray) -> None:
        """Set ``p = z + momentum * p``, and find `slope` and `curvature` along it."""

    @abstractmethod
    def try_step(self, steps: np.ndarray) -> np.ndarray:
        """Return the slope, curvature and objective at ``y + step * p``. Applies no operator."""

    @abstractmethod
    def advance(self, steps: np.ndarray) -> None:
        """Add ``step * p`` to ``y``, and bring ``r`` and ``g`` up to date."""

    @abstractmethod
    def normal(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``(S + R*R) v`` for the unerased coefficients. Spoils ``y``, ``g`` and ``p``."""

    def precondition(self, vectors: np.ndarray) -> np.ndarray:
        """Return the preconditioned `vectors`."""
        return vectors

    @property
    def longest_steps(self) -> np.ndarray | float:
        """A line search looks no further."""
        return np.inf

    def line_search(self, wanted: np.ndarray | None = None, rtol: float = 0.0) -> np.ndarray:
        """Return the steps that minimise the objective along ``p``, for the `wanted` signals.

        The slope is piecewise linear and decreasing, so Newton's method ends exactly, at the
        first step that stays on its piece. A bracket keeps it from cycling between pieces. A
        correction within `rtol` of the step is taken unchecked.
        """
        steps = ratio(self.slope, self.curvature)
        if not self.piecewise:
            return steps
        searching = steps > 0 if wanted is None else wanted & (steps > 0)
        low, high, previous = self.zeros, np.full(self.batch, np.inf), self.curvature
        for _ in range(_LINE_SEARCH_LIMIT):
            slope, curvature, _ = self.try_step(steps)
            correction = ratio(slope, curvature)
            searching &= (curvature != previous) & (np.abs(correction) > 8 * self.eps * steps)
            searching &= (slope < 0) | (steps < self.longest_steps)
            if not searching.any():
                break
            low, high = np.where(slope > 0, steps, low), np.where(slope < 0, steps, high)
            newton = np.minimum(steps + correction, self.longest_steps)
            inside = (low < newton) & (newton < high)
            steps = np.where(searching, np.where(inside, newton, (low + high) / 2), steps)
            previous = np.where(inside, curvature, np.nan)
            searching &= ~inside | (np.abs(correction) > rtol * steps)
            if not searching.any():
                break
        return np.maximum(steps, 0)

    def _note_preconditioner(self, squared_length: np.ndarray) -> None:
        """Learn from a new ``z``, whose ``‖z‖²`` this is, what the preconditioner is like."""
        if (self.descent <= 0)[self.squared_gradient > 0].any():
            raise ValueError("preconditioner must be positive definite, but <g, M g> <= 0")
        seen = ratio(squared_length, self.descent)
        self.preconditioner_norm = np.maximum(self.preconditioner_norm, seen)
