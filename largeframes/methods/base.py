"""The seam between a method and the loop.

A method owns its step, its measure of optimality and its error estimate, and declares what it
can handle. Nothing else may test its class or its name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from largeframes.engines.base import Engine
from largeframes.model import outcomes
from largeframes.model.options import Options
from largeframes.model.outcomes import Outcome


class Bounds(NamedTuple):
    lower: float
    upper: float
    estimated: bool  #: and not the user's word


#: Finds the extreme eigenvalues of the operator that a method iterates on, which can be costly.
Spectrum = Callable[[], Bounds]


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
    fresh: bool  #: whether the engine's gradient was just computed from its signal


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
    """An iteration on an engine that stands at its starting point."""

    name: ClassVar[str]
    handles_saturation: ClassVar[bool] = True
    handles_regularizer: ClassVar[bool] = True  #: and a preconditioner
    takes_relaxation: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = False  #: even if it is given a relaxation
    keeps_residual: ClassVar[bool] = False  #: whether every step needs an accurate ``‖r‖``
    advice: ClassVar[str] = ""  #: for the message of a run that used all its iterations

    #: For how many iterations its error may swing without setting a new low.
    period = 0.0

    reference: np.ndarray  #: what `optimality` is relative to
    floor: np.ndarray  #: below this, `optimality` means nothing until it is refreshed

    def __init__(self, engine: Engine, options: Options, spectrum: Spectrum) -> None:
        self.engine, self.options = engine, options

    @property
    @abstractmethod
    def optimality(self) -> np.ndarray:
        """The square of a measure that vanishes at the answer, and that ``rtol`` applies to."""

    @abstractmethod
    def step(self, signals: Signals) -> np.ndarray:
        """Take one step with the moving signals, close any that fail, and return its sizes."""

    @abstractmethod
    def refresh(self) -> None:
        """Compute `optimality` afresh from the signals, free of any drift."""

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        """End signals whose `objective`, or `both` it and their optimality, set no new low."""
        signals.close(both, outcomes.STALLED)

    @abstractmethod
    def estimate_error(self, signal: int, known: Knowledge) -> Estimate:
        """Return how far one signal is from the truth, or infinity if that is unknown."""
