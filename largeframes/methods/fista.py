"""FISTA (Beck and Teboulle 2009), with the restarts of O'Donoghue and Candès (2015).

    x⁺ = prox(y + g / L)
    y  = x⁺ + k / (k + 3) · (x⁺ - x)

``L`` is the greatest curvature that the iteration has met. A threshold starts high and falls, which
keeps the iterates sparse. If the data are a constraint, it is steered until the misfit is right.
Where that stalls, the primal-dual method takes over.
"""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import Progress
from largeframes.methods.base import Method, Signals, Spectrum
from largeframes.methods.line import check_adjoint
from largeframes.methods.primal_dual import PrimalDual
from largeframes.methods.proximal import IMPOSSIBLE, ProximalMethod, share
from largeframes.model import outcomes
from largeframes.model.options import PRIOR_RTOL, Options
from largeframes.model.outcomes import Outcome
from largeframes.model.result import Status

#: A curvature above ``L`` raises it this much further, as the greatest is still to come.
_MARGIN = 1.1

#: The signal is taken to be at least this share of its norm away from the answer. The second is
#: for the lasso, whose support is wanted as well as its objective.
_LEAST_DISTANCE, _LASSO_DISTANCE = 0.02, 0.2

#: The most that the logarithm of the threshold changes in one iteration.
_PACE = 0.2

#: It waits until the force left on the signal is below this multiple of what the change would add.
_SETTLED = 1.0

#: Exact data count as met at this share of their norm, by the bytes per number that they came in.
_EXACT = {4: 1e-6, 8: 3e-8}

#: After this many iterations it seeks no more digits, in the signal or in exact data, than the
#: objective requires.
_PATIENCE = 1000

#: Every `_WINDOW` iterations, the measure must have fallen by `_HEADWAY` in the last half.
_WINDOW, _HEADWAY = 100, 2.5

#: A force this far below its first value is at round-off, by bytes per number.
_VANISHED = {4: 1e-6, 8: 1e-10}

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
        self._threshold = np.ones(engine.batch)  # as a multiple of the prior's own
        self._noise = engine.data.scaled_noise(options.noise) if penalties.constrained else None
        if penalties.norms:
            self._start_threshold(float(penalties.norms[0].weights.max()))

    def _start_threshold(self, weight: float) -> None:
        engine = self.engine
        typical = self._first_force / np.sqrt(engine.signal.shape[1])
        silencing = engine.largest_gradient() / (weight * engine.data.scales)
        if self._noise is None:
            self._threshold = np.maximum(silencing, 1)
            return
        self._threshold = np.maximum(silencing, 0.1 * typical / engine.data.scales)
        self._threshold[self._threshold == 0] = 1
        self._gain, self._last_mismatch = np.ones(engine.batch), engine.zeros
        lower, upper = engine.penalties.limits
        nearest = np.abs(np.clip(0, lower, upper))
        self._least_norm = nearest.mean() * engine.signal.shape[1] * engine.data.scales

    @property
    def weight(self) -> np.ndarray | None:
        return None if self._noise is None else np.where(self._noise > 0, self._threshold, 0)

    @property
    def eager(self) -> np.ndarray | bool:
        if len(self._measures) > _PATIENCE:
            return False
        return super().eager & (True if self._noise is None else self._noise > 0)

    def step(self, signals: Signals) -> np.ndarray:
        if len(self._measures) == 1:  # the engine is still aimed along the gradient
            check_adjoint(self.engine, signals)
        steps = np.where(signals.moving, 1 / self._curvature, 0)
        progress = self._advance(steps, self._count / (self._count + 3))
        self._count = np.where(progress.against > 0, 0, self._count + 1)
        self._travelled.append(self._travelled[-1] + np.sqrt(progress.moved))
        force = np.sqrt(progress.pulled) * ratio(np.ones(len(steps)), steps)
        self._record(signals, self._measure(progress, force))
        if self.engine.penalties.norms:
            self._steer(signals, progress, force)
            self._give_up_if_drifting(signals)
        self._stepped = signals.open.copy()
        return steps

    def _give_up_if_drifting(self, signals: Signals) -> None:
        """Under a small threshold, a signal that is not sparse only creeps towards the answer."""
        count = len(self._measures)
        first = _PATIENCE if self._noise is None else 3 * _WINDOW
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
        progress = engine.aim_by_prox(steps, self._threshold * engine.data.scales, momenta)
        engine.advance(1.0 * (steps > 0))
        met = ratio(engine.curvature, progress.direction)
        self._curvature = np.where(met > 1.001 * self._curvature, _MARGIN * met, self._curvature)
        return progress

    def refresh(self) -> None:
        engine, curvature = self.engine, self._curvature
        engine.signal[:] = engine.point
        engine.refresh()
        progress = self._advance(np.where(self._stepped, 1 / curvature, 0), engine.zeros)
        self._count = engine.zeros
        measure = self._measure(progress, np.sqrt(progress.pulled) * curvature)
        self._measures[-1] = np.where(self._stepped, measure, self._measures[-1])

    def _measure(self, progress: Progress, force: np.ndarray) -> np.ndarray:
        engine, travelled = self.engine, self._travelled
        lately = travelled[-1] - travelled[len(travelled) // 2]
        size = np.sqrt(progress.size)
        force = np.maximum(force - 2 * engine.eps * self._curvature * size, 0)  # less round-off
        least = (
            _LASSO_DISTANCE if engine.penalties.norms and self._noise is None else _LEAST_DISTANCE
        )
        excess = force * (np.minimum(lately, size) + least * size)
        excess = np.where(size > 0, excess, force * np.sqrt(progress.pulled))
        prior = self._threshold * engine.data.scales * progress.norm
        if self._noise is None:
            vanished = share(force, self._first_force) / _VANISHED[engine.dtype.itemsize]
            measure = share(excess, np.maximum(engine.objective, 0) / 2 + prior)
            return np.minimum(measure, vanished * PRIOR_RTOL) + np.log(self._threshold)
        mismatch = self._mismatch(progress)
        slack = np.where(self._is_least(progress), 0, np.abs(engine.misfit - self._noise**2))
        return share(excess + slack, prior) + np.clip(mismatch, 0, 1)

    def _is_least(self, progress: Progress) -> np.ndarray:
        """Return where the data are met by a signal with the least prior that the box allows."""
        assert self._noise is not None
        at_least = progress.norm <= self._least_norm * (1 + 1e-12)
        return at_least & (self.engine.misfit <= self._noise**2)

    def _mismatch(self, progress: Progress) -> np.ndarray:
        """Return the logarithm of the factor by which ``‖r‖`` should fall, or rise if negative."""
        engine, noise = self.engine, self._noise
        assert noise is not None
        least = _EXACT[self.options.precision] * np.sqrt(engine.misfit_at_zero)
        with np.errstate(divide="ignore", invalid="ignore"):
            mismatch = np.nan_to_num(np.log(np.sqrt(engine.misfit) / np.maximum(noise, least)))
        prior = self._threshold * engine.data.scales * progress.norm
        enough = (len(self._measures) > _PATIENCE) & (engine.misfit < self.options.rtol / 3 * prior)
        met = (noise <= least) & ((mismatch < 0) | enough)
        return np.where(met | self._is_least(progress), 0, np.clip(mismatch, -10, 10))

    def _steer(self, signals: Signals, progress: Progress, force: np.ndarray) -> None:
        """Change the threshold of the signals that have settled to it."""
        engine = self.engine
        if self._noise is None:
            change = np.minimum(np.log(self._threshold), _PACE)
        else:
            mismatch = self._mismatch(progress)
            change = np.clip(self._gain * mismatch, -_PACE, _PACE)
            change = np.where((self._noise == 0) & (mismatch > 0), _PACE, change)
        pull = self._threshold * engine.data.scales * np.sqrt(progress.support)
        wanted = np.abs(change) if self._noise is not None else _PACE
        settled = signals.moving & (force <= _SETTLED * wanted * pull)
        settled &= self._measures[-1] > self.options.rtol
        self._threshold = self._threshold * np.exp(-change * settled)
        if self._noise is None:
            self._threshold = np.where(self._threshold < 1 + 1e-9, 1, self._threshold)
            return
        # The misfit can depend weakly on the threshold, which must then change by more.
        slow = mismatch * self._last_mismatch > 0.5 * self._last_mismatch**2
        gain = np.clip(self._gain * np.where(slow & (np.abs(change) < _PACE), 1.5, 0.5), 1, 1e4)
        self._gain = np.where(settled & (np.abs(change) < _PACE), gain, self._gain)
        self._last_mismatch = np.where(settled, mismatch, self._last_mismatch)
        most = self._threshold * engine.data.scales * np.sqrt(engine.signal.shape[1])
        stuck = most < IMPOSSIBLE * np.sqrt(self._curvature * np.maximum(engine.misfit, 0))
        signals.close(settled & stuck & (mismatch > 0), outcomes.IMPOSSIBLE)
