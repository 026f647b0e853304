"""The primal-dual method of Chambolle and Pock (2011), as a restarted Halpern iteration.

With ``z`` the signal and its duals, and ``P`` one primal-dual step,

    z = (k + 1)/(k + 2) · (2 P z - z) + 1/(k + 2) · anchor

Each *epoch* ends with a plain step, whose result is judged and becomes the anchor. The steps are
then balanced by how far the signal and each dual have moved, since that is the best guess of how
far they have to go, and by which side is further from optimal (Goldstein and others 2015).
"""

import numpy as np

from largeframes.engines.choose import build_saddle_engine
from largeframes.engines.saddle import Review, SaddleEngine
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Signals, Spectrum
from largeframes.methods.proximal import IMPOSSIBLE, ProximalMethod, share
from largeframes.model import outcomes
from largeframes.model.options import Options
from largeframes.model.problem import Problem

_FIRST_EPOCH = 12

#: An epoch that brings the measure down by less than `_GOOD` is followed by one `_LONGER`.
_GOOD, _LONGER = 4, 1.15

#: The most that a step changes by from one epoch to the next.
_BOLDEST = 4

#: Limits the logarithm of a ratio that has nothing on one side.
_WILDEST = 12

#: The signal is taken to be at least this share of its spread away from the answer.
_LEAST_DISTANCE = 0.01

#: No dual gets less than this share of the room for steps that the greediest one gets.
_LEAST_SHARE = 1e-3

#: The signal is first taken to be this share of its norm away from the answer.
_FIRST_DISTANCE = 0.3


class PrimalDual(ProximalMethod):
    engine: SaddleEngine

    @classmethod
    def build_engine(cls, problem: Problem, options: Options) -> SaddleEngine:
        return build_saddle_engine(problem, options.noise)

    def __init__(self, engine: SaddleEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        squares = [
            dual.operator
            if isinstance(dual.operator, float)
            else spectrum.largest(None if dual is engine.fit else dual.operator)
            for dual in engine.duals
        ]
        self._norms = np.sqrt([square or 1 for square in squares])[:, None]
        self._stiffness = self._first_stiffness()
        self._epoch, self._taken = np.full(engine.batch, float(_FIRST_EPOCH)), 0
        self._eager: np.ndarray | bool = False
        self._largest_value = self._last_moved = engine.zeros

    def _first_stiffness(self) -> np.ndarray:
        """Return, for each dual, the force that it will exert over the distance to be gone."""
        engine = self.engine
        size = np.sqrt(engine.squared_signal()) + np.sqrt(engine.misfit_at_zero) / self._norms[0]
        size = np.where(size > 0, size, 1)
        expected = [dual.expected_norm() for dual in engine.duals]
        forces = [
            norm * own for norm, own in zip(self._norms, expected, strict=True) if own is not None
        ]
        balance = sum(forces, engine.direct_force())
        if not balance.all():  # only smooth or foreign terms, which scale as the signal does
            balance = 0.1 * size * self._norms[-1 if engine.penalties.constrained else 0] ** 2
        rows = [
            balance if own is None else norm * own
            for norm, own in zip(self._norms, expected, strict=True)
        ]
        return np.array(rows) / (_FIRST_DISTANCE * size)

    @property
    def weight(self) -> np.ndarray | None:
        engine = self.engine
        if engine.noise is None:
            return None
        if engine.fit is None:
            return engine.zeros
        force = np.sqrt(engine.fit.rows.squared_norm())
        return np.where((force == 0) & (engine.noise > 0), np.inf, ratio(engine.noise, force))

    @property
    def eager(self) -> np.ndarray | bool:
        return self._eager

    def step(self, signals: Signals) -> np.ndarray:
        self._taken += 1
        last = len(self._measures) == self.options.maxiter
        ends = last or self._taken >= self._epoch[signals.moving].max()
        weight = self._taken / (self._taken + 1)
        mix = [1.0, 0.0, 0.0] if ends else [2 * weight, -weight, 1 - weight]
        primal = 1 / self._stiffness.sum(axis=0)
        steps = primal * signals.moving
        mixes = np.where(signals.moving[:, None], mix, [0.0, 1.0, 0.0])
        self.engine.step(steps, self._stiffness / self._norms**2, mixes)
        self._record(signals, self._end_epoch(signals, primal) if ends else self._measures[-1])
        # Only exact data can determine a signal to more digits, and only a judged one may stop.
        if ends and self.engine.noise is not None and self.engine.fit is not None:
            self._eager = super().eager & (self.engine.noise == 0)
        return steps

    def refresh(self) -> None:
        """Every measure is already fresh."""

    def _end_epoch(self, signals: Signals, primal: np.ndarray) -> np.ndarray:
        engine = self.engine
        review = engine.review(primal)
        least = _LEAST_DISTANCE * review.spread
        self._largest_value = np.maximum(self._largest_value, review.value)
        value = np.maximum(review.value, engine.eps**0.5 * self._largest_value)
        excess = review.gap + review.imbalance * (review.moved + self._last_moved + least)
        measure = share(excess, value) + self._violation(signals)
        self._epoch *= np.where(measure * _GOOD > self._measures[-1], _LONGER, 1)
        self._taken, self._last_moved = 0, review.moved
        self._rebalance(review, review.imbalance * (review.moved + least))
        return measure

    def _violation(self, signals: Signals) -> np.ndarray:
        """Return by what share the data are missed, and end the signals that cannot meet them."""
        engine = self.engine
        if engine.noise is None or engine.fit is None:
            return engine.zeros
        misfit, norm = np.sqrt(engine.misfit), float(self._norms[0, 0])
        scale = np.where(engine.noise > 0, engine.noise, np.sqrt(engine.misfit_at_zero) / 10)
        violation = share(np.maximum(misfit - engine.noise, 0), scale)
        missed = violation > max(self.options.rtol, 1e-6)
        if (missed & signals.moving).any():
            stuck = engine.descent_of_misfit(norm**-2) < IMPOSSIBLE * norm * misfit
            signals.close(missed & stuck & signals.moving, outcomes.IMPOSSIBLE)
        return violation

    def _rebalance(self, review: Review, primal_gap: np.ndarray) -> None:
        """Share the steps by the distances gone, and favour the side that is further behind."""
        wanted = self._norms * review.duals_moved
        wanted = np.maximum(wanted, _LEAST_SHARE * wanted.max(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(wanted / review.moved / self._stiffness)
            behind = np.log(review.gap / primal_gap)
        logs, behind = (
            np.clip(np.nan_to_num(each), -_WILDEST, _WILDEST) for each in (logs, behind)
        )
        common = logs.mean(axis=0)
        # Distances alone would run away, since a shorter step also makes for a shorter way.
        factors = np.exp((logs - common) / 2 + (common + behind) / 4)
        self._stiffness *= np.clip(factors, 1 / _BOLDEST, _BOLDEST)
