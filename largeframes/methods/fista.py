"""FISTA (Beck and Teboulle 2009), with the restarts of O'Donoghue and Candès (2015).

    x⁺ = prox(y + g / L)
    y  = x⁺ + k / (k + 3) · (x⁺ - x)

``L`` is the greatest curvature that the iteration has met. `thresholds.py` says how a threshold
changes on the way. Where that stalls, the primal-dual method takes over.
"""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import Progress
from largeframes.methods.base import Method, Signals, Spectrum
from largeframes.methods.line import check_adjoint
from largeframes.methods.primal_dual import PrimalDual
from largeframes.methods.proximal import ProximalMethod, share
from largeframes.methods.thresholds import SteeredThreshold, Threshold
from largeframes.model import outcomes
from largeframes.model.options import Options
from largeframes.model.outcomes import Outcome
from largeframes.model.result import Status

#: A curvature above ``L`` raises it this much further, as the greatest is still to come.
_MARGIN = 1.1

#: The signal is taken to be at least this share of its norm away from the answer. The second is
#: for the lasso, whose support is wanted as well as its objective.
_LEAST_DISTANCE, _LASSO_DISTANCE = 0.02, 0.2

#: After this many iterations it seeks no more digits, in the signal or in exact data, than the
#: objective requires.
_PATIENCE = 1000

#: Every `_WINDOW` iterations, the measure must have fallen by `_HEADWAY` in the last half.
_WINDOW, _HEADWAY = 100, 2.5

_DRIFTING = Outcome(Status.STALLED, "The signal only crept towards the answer.")


class Fista(ProximalMethod):
    engine: LineEngine

    def __init__(self, engine: LineEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        penalties = engine.penalties
        self.stops_at_noise = not (penalties.norms or penalties.foreign or penalties.squares)
        self._first_force = np.sqrt(engine.squared_gradient_at_zero)
        engine.aim(engine.zeros)
        self._curvature = ratio(engine.curvature, engine.squared_gradient)
        if not self._curvature.all():  # no gradient to go by
            self._curvature = np.where(
                self._curvature > 0, self._curvature, spectrum.largest() or 1
            )
        self._count, self._travelled = engine.zeros, [engine.zeros]
        self._steered = SteeredThreshold(engine, options) if penalties.constrained else None
        self._threshold = self._steered or Threshold(engine)
        self._open = np.ones(engine.batch, bool)

    @property
    def weight(self) -> np.ndarray | None:
        steered = self._steered
        return None if steered is None else np.where(steered.noise > 0, steered.multiple, 0)

    @property
    def eager(self) -> np.ndarray | bool:
        if len(self._measures) > _PATIENCE:
            return False
        return super().eager & (self._steered is None or self._steered.noise > 0)

    def step(self, signals: Signals) -> np.ndarray:
        if len(self._measures) == 1:  # the engine is still aimed along the gradient
            check_adjoint(self.engine, signals)
        curvature = self._curvature
        steps = np.where(signals.moving, 1 / curvature, 0)
        progress = self._advance(steps, self._count / (self._count + 3))
        self._count = np.where(progress.against > 0, 0, self._count + 1)
        self._travelled.append(self._travelled[-1] + np.sqrt(progress.moved))
        force = np.sqrt(progress.pulled) * curvature
        self._record(signals, self._measure(progress, force))
        if self.engine.penalties.norms:
            unfinished = signals.moving & (self._measures[-1] > self.options.rtol)
            self._threshold.update(progress, force, unfinished)
            self._give_up_if_drifting(signals)
        if self._steered:
            self._steered.hurried = len(self._measures) > _PATIENCE
            signals.close(self._steered.is_impossible(curvature), outcomes.IMPOSSIBLE)
        self._open = signals.open.copy()
        return steps

    def _give_up_if_drifting(self, signals: Signals) -> None:
        """Under a small threshold, a signal that is not sparse only creeps towards the answer."""
        count = len(self._measures)
        first = 3 * _WINDOW if self._steered else _PATIENCE
        if count % _WINDOW == 0 and first <= count < self.options.maxiter:
            earlier, lately = (
                np.min(self._measures[end - _WINDOW // 2 : end], axis=0)
                for end in (count // 2, count)
            )
            signals.close(signals.moving & (lately * _HEADWAY > earlier), _DRIFTING)

    def successor(self, ends: list[Outcome]) -> type[Method] | None:
        return PrimalDual if _DRIFTING in ends and outcomes.STOPPED not in ends else None

    def _advance(self, steps: np.ndarray, momenta: np.ndarray) -> Progress:
        engine = self.engine
        progress = engine.aim_by_prox(steps, self._threshold.scaled, momenta)
        engine.advance(1.0 * (steps > 0))
        met = ratio(engine.curvature, progress.direction)
        self._curvature = np.where(met > 1.001 * self._curvature, _MARGIN * met, self._curvature)
        return progress

    def refresh(self) -> None:
        engine, curvature = self.engine, self._curvature
        engine.signal[:] = engine.point
        engine.refresh()
        progress = self._advance(np.where(self._open, 1 / curvature, 0), engine.zeros)
        self._count = engine.zeros
        measure = self._measure(progress, np.sqrt(progress.pulled) * curvature)
        self._measures[-1] = np.where(self._open, measure, self._measures[-1])

    def _measure(self, progress: Progress, force: np.ndarray) -> np.ndarray:
        engine, size = self.engine, np.sqrt(progress.size)
        force = np.maximum(force - 2 * engine.eps * self._curvature * size, 0)  # less round-off
        excess = force * np.where(size > 0, self._distance(size), np.sqrt(progress.pulled))
        if self._steered:
            return self._steered.measure(progress, excess)
        objective = np.maximum(engine.objective, 0) / 2 + self._threshold.scaled * progress.norm
        measure = self._unless_vanished(share(excess, objective), force, self._first_force)
        return measure + np.log(self._threshold.multiple)

    def _distance(self, size: np.ndarray) -> np.ndarray:
        """Return a guess of how far signals of this norm are from the answer."""
        lately = self._travelled[-1] - self._travelled[len(self._travelled) // 2]
        is_lasso = self.engine.penalties.norms and not self._steered
        return np.minimum(lately, size) + (_LASSO_DISTANCE if is_lasso else _LEAST_DISTANCE) * size
