"""Conjugate gradients on the entries that a box leaves free, with each step clipped to the box.

    p  = z + momentum * p            z: the gradient at the free entries
    y⁺ = clip(y + step * p)          step: the exact minimiser along p

The momentum is Polak and Ribière's. If clipping spoils a step, the signal goes only as far towards
``y⁺`` as pays, and the next direction is ``z``. That is a projected gradient step, which converges.
"""

import numpy as np

from largeframes.engines.boxed import BoxedEngine
from largeframes.engines.choose import build_engine
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Signals, Spectrum
from largeframes.methods.line import check_adjoint
from largeframes.methods.proximal import ProximalMethod, share
from largeframes.model.options import Options
from largeframes.model.problem import Problem

#: A clipped step is taken whole if the best one is this share of it. At 1/2 it would gain nothing.
_ENOUGH = 0.55

#: The signal is taken to be at least this share of its norm away from the answer.
_LEAST_DISTANCE = 0.005

#: How often the gradient is needed at the held entries, which a sparse matrix can otherwise skip.
_RELEASE_EVERY = 4

#: Its measure always falls quickly, so only a run this short takes more digits than were asked.
_SHORT_RUN = 100


class ProjectedConjugateGradients(ProximalMethod):
    engine: BoxedEngine

    @classmethod
    def build_engine(cls, problem: Problem, options: Options) -> BoxedEngine:
        engine = build_engine(problem, problem.data.is_tiny(options.noise))
        assert isinstance(engine, BoxedEngine)
        return engine

    def __init__(self, engine: BoxedEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        self.stops_at_noise = not engine.penalties.squares
        self._first_force = np.sqrt(np.maximum(engine.squared_gradient_at_zero, engine.force))
        self._momenta, self._curvature = engine.zeros, engine.zeros
        self._gained = [engine.zeros]  # how far the objective has fallen, by iteration

    @property
    def eager(self) -> np.ndarray | bool:
        return len(self._measures) <= _SHORT_RUN and super().eager

    def step(self, signals: Signals) -> np.ndarray:
        engine, force = self.engine, self.engine.force
        if len(self._measures) == 1:
            engine.aim(engine.zeros)
            check_adjoint(engine, signals)
        engine.aim_freely(self._momenta)
        steps = np.where(signals.moving, np.maximum(engine.line_search(), 0), 0)
        length = engine.bend(steps)
        self._curvature = np.maximum(self._curvature, ratio(engine.curvature, length))
        shares = self._shares()
        gain = shares * (engine.slope + engine.try_step(shares)[0]) / 2
        self._gained.append(self._gained[-1] + np.maximum(gain, 0))
        engine.land(shares, releases=len(self._measures) % _RELEASE_EVERY == 0)
        # The direction now holds the step as a factor.
        momenta = ratio(np.maximum(engine.force - engine.free_overlap, 0), force * steps)
        self._momenta = np.where(shares == 1, momenta, 0)
        self._record(signals, self._measure())
        return steps * shares

    def _shares(self) -> np.ndarray:
        """Return how much of the way to the clipped point to go."""
        engine = self.engine
        best = np.clip(engine.line_search(), 0, 1)
        whole = best >= _ENOUGH
        if engine.data.piecewise:
            whole &= engine.try_step(np.ones(engine.batch))[2] <= engine.objective
        return np.where(whole, 1.0, best)

    def refresh(self) -> None:
        self.engine.refresh()
        self.engine.release()
        self._momenta = self.engine.zeros
        self._measures[-1] = np.maximum(self._measures[-1], self._measure(lately=False))

    def _measure(self, lately: bool = True) -> np.ndarray:
        """Conjugate gradients gain more in the last third of a run than is left to gain."""
        engine, size = self.engine, np.sqrt(self.engine.size)
        force = np.maximum(np.sqrt(engine.force) - 2 * engine.eps * self._curvature * size, 0)
        excess = force * _LEAST_DISTANCE * size
        if lately:
            gain = self._gained[-1] - self._gained[2 * (len(self._gained) - 1) // 3]
            excess = np.maximum(excess, gain)
        measure = share(excess, np.maximum(engine.objective, 0) / 2)
        return self._unless_vanished(measure, force, self._first_force)
