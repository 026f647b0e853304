"""Finding the weight with the least score: a walk in its logarithm, and then a parabola."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeframes.problem.model import notes
from largeframes.problem.model.result import Note
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.tuning.steadiness import Path
from largeframes.solvers.tuning.validation import Trial

_STEP = math.log(2.5)

#: The walk ends this far from its start: further down, as exact data want no prior at all.
_MIN_LOG_WEIGHT = math.log(1e-7)
_MAX_LOG_WEIGHT = math.log(1e6)

#: Beyond this leverage the fit follows the data, and too little is left to judge it by.
_FULL_LEVERAGE = 0.93

#: Below this one, a long walk downwards takes double steps.
_FAR_LEVERAGE = 0.25

#: Below this one the prior is so stiff that the walk takes them at once, and that the prior itself
#: may be what leaves a smooth residual.
_STIFF_LEVERAGE = 0.01

#: A parabola is trusted if the best score's neighbours are within so many of its resolutions.
_GENTLE = 100

#: A walk is given up if so many more of its last gain would not catch up with the best score.
_STEPS_TO_CATCH_UP = 4

#: A residual with this correlation is no noise.
_MAX_CORRELATION = 0.8
#: If a step then takes under this share off the score, it is not the prior's doing either, and
#: lighter weights would only bend the signal to explain it.
_MIN_GAIN = 0.15

#: A walk that ends with one of these needs no second rule,
_FINAL = notes.SMOOTH_RESIDUAL, notes.HIGHEST_WEIGHT
#: and one that ends with these has found no minimum.
_NO_MINIMUM = notes.LOWEST_WEIGHT, notes.FLAT_SCORE

#: The second rule may look so many steps above the first weight.
_MAX_STEPS_BACK = 3

#: If even that rule leaves this leverage, the data are taken to be exact.
_NEARLY_EXACT = 0.55

#: So they are if it leaves this share of the first score.
_EXACT_SCORE = 1e-3

#: The score's minimum means nothing if that rule's weight scores this much worse.
_FAR_ABOVE = 2.5

#: Errors that leave the score no minimum have been amplified if the signal varies so many times
#: as much as its blur.
_AMPLIFIED = 1.5

#: Scores a logarithm of the weight, from the solve at another.
Scorer = Callable[[float, Trial], Trial]


class Minimum(NamedTuple):
    log_weight: float  #: the logarithm of the best weight, over the first one
    score: float  #: as it is expected there
    trial: Trial  #: the best that was made
    note: Note | None = None


class LineSearch:
    def __init__(
        self,
        scorer: Scorer,
        first: Trial,
        best_score: float = math.inf,
        has_points: Callable[[Trial], bool] = lambda _: False,
    ) -> None:
        self._scorer, self._best_score, self._has_points = scorer, best_score, has_points
        self._path = Path()
        self._path.add(0.0, first)
        self._log_weight, self._best = 0.0, first
        self._scores = {0.0: self._best.score}

    def minimum(self) -> Minimum:
        note = self._walk(-1)
        if self._log_weight == 0 and note != notes.SMOOTH_RESIDUAL:
            note = self._walk(1) or (note if self._log_weight <= 0 else None)
        if note not in _FINAL and (corrected := self._corrected(note)):
            return corrected
        for _ in range(4):
            if note or not self._is_sharp() or current_monitor().is_out_of_time:
                break
            self._try(self._next_log_weight())
        log_weight, score = (self._log_weight, self._best.score) if note else self._vertex()
        is_exact = score < _EXACT_SCORE * self._path.trials[0].score
        if (is_exact or note in _NO_MINIMUM) and self._is_fitting_noise():
            note = notes.NO_MINIMUM
        elif is_exact and note == notes.NO_MINIMUM:  # the rough trials only seemed to run away
            note = notes.LOWEST_WEIGHT
        return Minimum(log_weight, score, self._best, note)

    def _is_fitting_noise(self) -> bool:
        """Exact data leave no minimum either, but their residual lies at the signal's edges."""
        path = self._path
        return path.is_coloured(self._log_weight) and path.is_even(path.log_weights[0] - _STEP)

    def _corrected(self, note: Note | None) -> Minimum | None:
        """Return a heavier weight than the score's best, if the errors are not white noise."""
        path, least = self._path, self._log_weight if note else self._vertex()[0]
        if current_monitor().is_out_of_time or self._best_score < math.inf:
            return None
        if note == notes.NO_MINIMUM or path.is_coloured(least):
            found = self._for_coloured_errors(least, note)
        elif path.rings(least, _STEP) and not self._has_points(self._best):
            self._look_back(path.without_ringing, 0.5)
            found = path.without_ringing(), notes.RINGING
        else:
            return None
        if found is None or found[0] <= least:
            return None
        trial = self._scorer(found[0], path.heaviest)
        return Minimum(found[0], trial.score, trial, found[1])

    def _for_coloured_errors(self, least: float, note: Note | None) -> tuple[float, Note] | None:
        path = self._path
        self._look_back(path.steadiest, 1.4)
        log_weight, calm = path.steadiest(), path.without_ringing(_AMPLIFIED)
        # Errors as smooth as the blur are amplified no more than the signal, so they look steady.
        is_amplified = path.sharpening_at(log_weight) > _AMPLIFIED and path.is_even(calm)
        is_bottomless = path.score_at(calm) > _FAR_ABOVE**2 * path.score_at(least)
        if is_amplified and (is_bottomless or note == notes.NO_MINIMUM):
            return calm, notes.NO_MINIMUM
        is_exact = path.score_at(log_weight) < _EXACT_SCORE * path.trials[0].score
        if is_exact or path.leverage_at(log_weight) > _NEARLY_EXACT:
            return None
        if note != notes.NO_MINIMUM and path.misses_features(log_weight):
            return None
        is_false = note is not None or path.score_at(log_weight) > _FAR_ABOVE * path.score_at(least)
        return log_weight, notes.NO_MINIMUM if is_false else notes.CORRELATED_ERRORS

    def _look_back(self, rule: Callable[[], float], steps: float) -> None:
        """Try heavier weights than the first, while the `rule` picks one within these `steps`."""
        path = self._path
        for _ in range(_MAX_STEPS_BACK):
            if rule() < path.log_weights[0] - steps * _STEP:
                break
            heavier = path.log_weights[0] + _STEP
            path.add(heavier, self._scorer(heavier, path.heaviest))

    def _try(self, log_weight: float) -> Trial:
        trial = self._scorer(log_weight, self._best)
        if current_monitor().is_out_of_time:  # its solve was cut short
            return trial
        self._scores[log_weight] = trial.score
        # Among equals the heavier weight wins, as its solve is the quicker.
        if trial.score < self._best.score - (
            self._best.resolution / 2 if log_weight < self._log_weight else 0
        ):
            self._log_weight, self._best = log_weight, trial
        return trial

    def _walk(self, sign: int) -> Note | None:
        """Go on until the score rises, and return any reason why it ended before."""
        log_weight, last, moves, earlier_gain = 0.0, self._best, 0, 0.0
        while _MIN_LOG_WEIGHT < log_weight < _MAX_LOG_WEIGHT:
            if current_monitor().is_out_of_time:
                return None
            if sign < 0 and last.leverage > _FULL_LEVERAGE:
                return notes.LOWEST_WEIGHT
            is_stiff = sign < 0 and last.leverage < _STIFF_LEVERAGE and _is_misfit(last)
            is_steady = last.leverage < _FAR_LEVERAGE and not self._path.is_growing
            is_far = is_stiff or (moves >= 3 and (sign > 0 or is_steady))
            log_weight, moves = log_weight + sign * _STEP * (2 if is_far else 1), moves + 1
            best, before, last = self._best, last, self._try(log_weight)
            self._path.add(log_weight, last)
            gain = before.score - last.score
            if last.score > best.score + best.resolution:
                return None
            if sign < 0 and self._path.has_run_away():
                return notes.NO_MINIMUM
            is_slowing, earlier_gain = gain < earlier_gain, gain
            is_stuck = gain < _MIN_GAIN * before.score and (is_slowing or not is_stiff)
            if sign < 0 and _is_misfit(last) and is_stuck:
                return notes.SMOOTH_RESIDUAL
            if (
                is_slowing
                and best.resolution < gain < (last.score - self._best_score) / _STEPS_TO_CATCH_UP
            ):
                return notes.FLAT_SCORE
            if gain <= last.resolution and _is_plateau(sign, before, last):
                return notes.FLAT_SCORE if sign < 0 else notes.HIGHEST_WEIGHT
        return notes.LOWEST_WEIGHT if sign < 0 else notes.HIGHEST_WEIGHT

    def _neighbours(self) -> np.ndarray:
        """Return the log weights and the scores of the best trial and those beside it."""
        log_weights = sorted(self._scores)
        at = log_weights.index(self._log_weight)
        return np.array(
            [(each, self._scores[each]) for each in log_weights[max(at - 1, 0) : at + 2]]
        ).T

    def _is_sharp(self) -> bool:
        log_weights, scores = self._neighbours()
        gaps = np.diff(log_weights)
        is_steep = scores.max() - scores.min() > _GENTLE * self._best.resolution
        return len(log_weights) == 3 and (
            gaps.max() > 1.1 * _STEP or (is_steep and gaps.min() > 0.9 * _STEP)
        )

    def _next_log_weight(self) -> float:
        (low, best, high), vertex = self._neighbours()[0], self._vertex()[0]
        if max(high - best, best - low) > 1.1 * _STEP:
            return float(best + (high if high - best > best - low else low)) / 2
        return float(best + math.copysign(_STEP / 2, vertex - best))

    def _vertex(self) -> tuple[float, float]:
        log_weights, scores = self._neighbours()
        if len(log_weights) < 3 or not scores.all():
            return self._log_weight, self._best.score
        parabola = np.polyfit(log_weights - self._log_weight, np.log(scores), 2)
        shift = -parabola[1] / (2 * parabola[0]) if parabola[0] > 0 else 0.0
        shift = np.clip(shift, *(log_weights[[0, 2]] - self._log_weight) * 0.6)
        return self._log_weight + float(shift), math.exp(np.polyval(parabola, shift))


def _is_misfit(trial: Trial) -> bool:
    return trial.correlation > _MAX_CORRELATION and trial.leverage < _FAR_LEVERAGE


def _is_plateau(sign: int, before: Trial, after: Trial) -> bool:
    """Two like scores may also lie on both sides of a minimum, or far above it."""
    if sign < 0:
        return after.leverage > 0.7
    return after.leverage >= 0.9 * before.leverage and after.leverage < 0.5
