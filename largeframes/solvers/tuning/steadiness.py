"""A second rule for the weight, for when the errors are not white noise.

Cross-validation then takes errors for signal, as neighbours predict them. Two things correct its
score. Leverage costs more, by the residual's excess at the frequencies that the fit follows. And
a step to a lighter weight costs more if it changes the signal more than the last one did, as in the
quasi-optimality rule of Tikhonov and Glasko.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from largeframes.kernels import rows
from largeframes.solvers.base import WarmStart
from largeframes.solvers.tuning.validation import Trial

#: A residual is not white from this sum of squared correlations.
_MIN_COLOUR = 0.1

#: What a unit of the residual's excess adds to the power of ``1 / (1 - leverage)`` in the score.
_PRICE_OF_LEVERAGE = 3.0

#: A walk has run away if the change has grown by this factor,
_RUNAWAY = 3.0
#: while a step has left this share of the colour.
_LASTING_COLOUR = 0.7

#: A sharper edge varies no more than a blurred one, but ripples beside it do. A signal rings if it
#: varies so many times as much as its blur;
_SURELY_RINGING = 7.0
#: or so many times, at a leverage beyond the next;
_RINGING_IF_CLOSE = 3.0
_CLOSE_LEVERAGE = 0.5
#: or so many times, and that grows by this power of the leverage. With the right kernel it grows
#: as the bandwidth does, and so by about the root.
_RINGING_IF_GROWING = 2.4
_FAST_GROWTH = 1.1
#: The weight is then raised until it varies only so many times as much.
_USUAL_SHARPENING = 2.0

#: From this kurtosis, a residual is that of features which the prior has missed.
_KURTOSIS_OF_FEATURES = 12

#: A residual is as even as noise if its quiet stretches have this share of its mean energy.
_EVEN = 0.45


@dataclass
class Path:
    """The trials of a walk, from the heaviest weight to the lightest, without their signals."""

    log_weights: list[float] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)  #: of the signal, for each step
    _ends: list[np.ndarray | None] = field(default_factory=list)  #: the first and last signals

    def add(self, log_weight: float, trial: Trial) -> None:
        """Add a trial that lies beyond either end."""
        is_heavier = bool(self.trials) and log_weight > self.log_weights[0]
        at, end = (0, 0) if is_heavier else (len(self.trials), -1)
        signals = trial.start.signals
        if self.trials:
            length = abs(log_weight - self.log_weights[end])
            self.changes.insert(at, _distance(signals, self._ends[end]) / length)
            self._ends[end] = signals
        else:
            self._ends = [signals, signals]
        self.log_weights.insert(at, log_weight)
        self.trials.insert(at, trial._replace(start=WarmStart(known=trial.start.known)))

    @property
    def heaviest(self) -> Trial:
        """The first trial, with its signals."""
        first = self.trials[0]
        return first._replace(start=first.start._replace(signals=self._ends[0]))

    def _index(self, log_weight: float) -> int:
        return int(np.abs(np.subtract(self.log_weights, log_weight)).argmin())

    @property
    def _middles(self) -> list[float]:
        return [(one + other) / 2 for one, other in pairwise(self.log_weights)]

    def _growth(self, log_weight: float) -> float:
        """Return the change at a weight, over the least one so far."""
        least = min(self.changes, default=0)
        return _between(log_weight, self._middles, self.changes) / least if least else 1.0

    def is_coloured(self, log_weight: float) -> bool:
        """Return whether no trial at or beside this weight has left white noise."""
        at = self._index(log_weight)
        near = [self.trials[at], *self.trials[max(at - 1, 0) : at + 2]]
        return all(each.whiteness and each.whiteness.colour > _MIN_COLOUR for each in near)

    def sharpening_at(self, log_weight: float) -> float:
        sharpening = [each.sharpening for each in self.trials]
        return _between(log_weight, self.log_weights, sharpening) if all(sharpening) else 0.0

    def score_at(self, log_weight: float) -> float:
        scores = [each.score for each in self.trials]
        return _between(log_weight, self.log_weights, scores) if all(scores) else 0.0

    def rings(self, log_weight: float, step: float) -> bool:
        """Return whether the signal at a weight has more ripples than sharpening would give it."""
        if (own := self.sharpening_at(log_weight)) <= _RINGING_IF_GROWING:
            return False
        ends = log_weight - step / 2, log_weight + step
        growth = _log_ratio(*map(self.sharpening_at, ends))
        is_close = self.leverage_at(log_weight) > _CLOSE_LEVERAGE
        if own > (_RINGING_IF_CLOSE if is_close else _SURELY_RINGING):
            return True
        return growth > _FAST_GROWTH * _log_ratio(*map(self.leverage_at, ends))

    @property
    def is_growing(self) -> bool:
        return len(self.changes) > 1 and self.changes[-1] > self.changes[-2]

    def has_run_away(self) -> bool:
        """Return whether the last steps have only amplified errors that are not white."""
        if len(self.trials) < 3 or self._growth(self.log_weights[-1]) < _RUNAWAY:
            return False
        before, last = (each.whiteness.colour if each.whiteness else 0 for each in self.trials[-2:])
        is_lasting = last > max(_MIN_COLOUR, _LASTING_COLOUR * before)
        if not is_lasting or (steadiest := self.steadiest()) <= self.log_weights[-2]:
            return False
        return not self.misses_features(steadiest)

    def misses_features(self, log_weight: float) -> bool:
        """Return whether a few patches hold the residual. Errors would be spread more evenly."""
        test = self.trials[self._index(log_weight)].whiteness
        return test is not None and test.kurtosis > _KURTOSIS_OF_FEATURES

    def is_even(self, log_weight: float) -> bool:
        """Return whether the residual is as strong in the signal's quiet parts as in the others."""
        test = self.trials[self._index(log_weight)].whiteness
        return test is not None and test.evenness > _EVEN

    def steadiest(self) -> float:
        """Return the log weight at which the corrected score first rises."""
        # Under a heavy weight the residual holds signal too, so only the least values count.
        tests = [each.whiteness for each in self.trials]
        excesses = np.minimum.accumulate([each.excess if each else 0 for each in tests])
        colours = np.minimum.accumulate([each.colour if each else 0 for each in tests]).clip(0, 1)
        slopes = []
        for step, (before, after) in enumerate(pairwise(self.trials)):
            rise = _log_ratio(after.score, before.score)
            leverage = _log_ratio(1 - before.leverage, 1 - after.leverage)
            growth = _log_ratio(self.changes[step], self.changes[max(step - 1, 0)])
            rise += _PRICE_OF_LEVERAGE * excesses[step + 1] * leverage
            rise += colours[step + 1] * max(growth, 0)
            slopes.append(rise / (self.log_weights[step] - self.log_weights[step + 1]))
            if rise > 0 and not step:
                return self.log_weights[0]
            if rise > 0:
                return float(np.interp(0, slopes[-2:], self._middles[step - 1 : step + 1]))
        return self.log_weights[-1]

    def without_ringing(self, allowed: float = _USUAL_SHARPENING) -> float:
        """Return the log weight at which the signal is sharpened as much as is `allowed`."""
        sharpening = np.maximum.accumulate([each.sharpening for each in self.trials])
        return float(np.interp(allowed, sharpening, self.log_weights))

    def leverage_at(self, log_weight: float) -> float:
        leverages = [each.leverage for each in self.trials]
        return float(np.interp(log_weight, self.log_weights[::-1], leverages[::-1]))


def _between(log_weight: float, log_weights: list[float], values: list[float]) -> float:
    """Interpolate positive `values` in their logarithm."""
    return math.exp(np.interp(log_weight, log_weights[::-1], np.log(values[::-1])))


def _distance(one: np.ndarray | None, other: np.ndarray | None) -> float:
    if one is None or other is None:
        return 0.0
    unit = float(np.abs(one[:, :: 1 + one.shape[1] // 1000]).max()) or 1  # against overflow
    return unit * math.sqrt(rows.distance(one / unit, other / unit).sum())


def _log_ratio(numerator: float, denominator: float) -> float:
    return math.log(numerator / denominator) if numerator > 0 < denominator else 0.0
