"""The seam between a method and the loop.

A method owns its step, its measure of optimality and its error estimate, and declares what it
can handle. Only the planner tells one from another.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.base import Backend
from largeframes.solvers.backends.choose import Choice, Outline, line_backend
from largeframes.solvers.preconditioning import FrameCurvature


class WarmStart(NamedTuple):
    """What one solve hands to the next, with a row for each signal, in the caller's units."""

    signals: np.ndarray | None = None
    #: Of conjugate gradients: what the carrier of each penalty has saved.
    multipliers: tuple[tuple[np.ndarray, np.ndarray] | None, ...] = ()
    #: What has been found out about the frame. It holds while the same values are erased.
    known: dict[Any, Any] | None = None

    def with_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> "WarmStart":
        """Return the start for other signals, whose rows `function` makes from these ones'."""
        signals = None if self.signals is None else function(self.signals)
        multipliers = tuple(
            each and (function(each[0]), function(each[1])) for each in self.multipliers
        )
        return WarmStart(signals, multipliers, self.known)


class Bounds(NamedTuple):
    lower: float
    upper: float
    estimated: bool  #: and not the user's word


class Spectrum(Protocol):
    """Finds eigenvalues on demand, which can be costly."""

    def __call__(self) -> Bounds:
        """Return the bounds of the operator that a method without priors iterates on."""

    def largest(self, operator: OperatorMap, is_frame: bool = True) -> float:
        """Return an upper bound for an operator's squared norm; a frame's is with its weights."""

    def frame_curvature(self) -> FrameCurvature:
        """Return what a preconditioner can know of the frame."""


class Signals:
    """Where each signal of a batch stands.

    An *open* signal has no outcome yet. One that seems to have arrived stops *moving*, and waits
    for a fresh look at the whole batch.
    """

    def __init__(self, batch: int) -> None:
        self.outcomes: list[Outcome | None] = [None] * batch
        self.open = np.ones(batch, bool)
        self.moving = self.open.copy()

    def close(self, chosen: np.ndarray, outcome: Outcome) -> None:
        """End those of the `chosen` signals that are still open."""
        for signal in (chosen & self.open).nonzero()[0]:
            self.outcomes[signal] = outcome
            self.open[signal] = self.moving[signal] = False


class Knowledge(NamedTuple):
    """What is known about one signal's problem from outside its iteration."""

    norm: float  #: ``‖y‖``, scaled as the data is
    noise: float  #: the 2-norm of the noise, scaled likewise
    lower: float  #: the least lower frame bound that the frame check met, or infinity
    fresh: bool  #: whether the backend's gradient was just computed from its signal


class Estimate(NamedTuple):
    """The distance of ``y`` from the signal, by its causes, in the units of the scaled data."""

    iteration: float  #: what more iterations would remove
    noise: float = 0.0
    rounding: float = 0.0
    note: str = ""

    @property
    def total(self) -> float:
        return self.iteration + self.noise + self.rounding


class Method(ABC):
    """An iteration on a backend that stands at its starting point."""

    name: ClassVar[str]
    #: The loss, and each penalty, must have one of these abilities. The planner checks that.
    needs_of_loss: ClassVar[Ability]
    needs_of_penalties: ClassVar[Ability]
    handles_saturation: ClassVar[bool] = True
    takes_preconditioner: ClassVar[bool] = True
    handles_priors: ClassVar[bool] = False
    takes_relaxation: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = False  #: even if it is given a relaxation
    keeps_residual: ClassVar[bool] = False  #: whether every step needs an accurate ``‖r‖``
    #: For the message of a run that used all its iterations.
    advice: str = "method='cg' is usually faster."
    out_of_iterations: ClassVar[Outcome] = outcomes.OUT_OF_ITERATIONS
    #: Whether `optimality` falls steadily, so that a fresh one which has not is at round-off.
    is_steady: ClassVar[bool] = True

    #: For how many iterations its error may swing without setting a new low.
    period = 0.0

    reference: np.ndarray  #: what `optimality` is relative to
    floor: np.ndarray  #: below this, `optimality` means nothing until it is refreshed

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str:
        """Return why it cannot solve a problem that meets its needs, if it cannot."""
        return ""

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        """Return what it runs on, with the bytes of its own state included."""
        return line_backend(outline)

    @classmethod
    def begin(cls, backend: Any, problem: Problem, options: Options, spectrum: Spectrum) -> Self:
        """Return the method on a backend that it chose, and that stands at the start."""
        return cls(backend, options, spectrum)

    def __init__(self, backend: Backend, options: Options, spectrum: Spectrum) -> None:
        self.backend, self.options = backend, options

    @property
    @abstractmethod
    def optimality(self) -> np.ndarray:
        """The square of a measure that vanishes at the answer, and that ``rtol`` applies to."""

    def worst_measure(self) -> float:
        """Return what ``rtol`` applies to, for the signal that is furthest from it."""
        return math.sqrt(ratio(self.optimality, self.reference).max())

    @property
    def objective(self) -> np.ndarray:
        """Something else that falls while the method makes progress."""
        return self.backend.objective

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        """Which signals should go on although they have reached ``rtol``."""
        return False

    @property
    def weight(self) -> np.ndarray | None:
        """The prior's weight for each signal, if the method had to find it."""
        return None

    @abstractmethod
    def step(self, signals: Signals) -> np.ndarray:
        """Take one step with the moving signals, close any that fail, and return its sizes."""

    @abstractmethod
    def refresh(self) -> None:
        """Compute `optimality` afresh from the signals, free of any drift."""

    def signals(self, last: bool = False) -> np.ndarray:
        """Return a copy of the answer in the caller's order and units; `last` ends the run."""
        return self.backend.signals(last)

    def resume(self, start: WarmStart) -> None:
        """Take up what an earlier solve knew beside its signals, before the first step."""
        return

    def hand_over(self) -> WarmStart:
        """Return what a later solve could `resume`."""
        return WarmStart()

    def squared_signal(self) -> np.ndarray:
        return self.backend.squared_signal()

    def close_converged(self, signals: Signals, chosen: np.ndarray) -> None:
        """End the `chosen` signals, with an outcome that says what was checked."""
        signals.close(chosen, outcomes.CONVERGED)

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        """End signals whose `objective`, or `both` it and their optimality, set no new low."""
        signals.close(both, outcomes.STALLED)

    @abstractmethod
    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        """Return how far one signal is from the truth, or infinity if that is unknown."""

    def _bound_by_misfit(self, signal: int, known: Knowledge) -> Estimate:
        """Return what true frame bounds prove: ``√A ‖x - y‖ <= ‖T x - T y‖`` on exact values."""
        backend, bounds = self.backend, self.options.bounds
        if not (bounds and known.fresh):
            return Estimate(math.inf)
        root = math.sqrt(bounds[0])
        misfit = math.sqrt(max(backend.misfit[signal], 0))
        noise = known.noise + 2 * float(backend.data.summary.width_norms[signal])
        size = math.sqrt(backend.misfit_at_zero[signal])
        rounding = (math.sqrt(backend.eps) + backend.tolerance) * size
        return Estimate(0.0, (misfit + noise) / root, rounding / root)
