"""Choosing among priors, and their weights, by cross-validation."""

import math
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from largeframes.problem.definition import Problem
from largeframes.problem.model import notes
from largeframes.problem.model.result import Note
from largeframes.problem.objective.penalty import Prior, is_automatic
from largeframes.problem.objective.statement import Priors, Statement, with_weights
from largeframes.solvers.base import WarmStart
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.tuning.groups import like_signals
from largeframes.solvers.tuning.line_search import LineSearch, Minimum
from largeframes.solvers.tuning.pilot import Pilot
from largeframes.solvers.tuning.samples import fits_shape, sample_of
from largeframes.solvers.tuning.validation import CrossValidation, Trial

#: A score cannot see what the frame does not measure, and there priors differ most. So the first
#: candidate stays unless another takes this share off what leverage adds to its score.
_MARGIN = 0.2
#: A score that is lower by this factor always wins.
_DECISIVE = 4

#: Another prior starts at this multiple of the weight that the first one suggests.
_HEAVIER = 2

#: Below this multiple of the first guess, a weight only decides what the data leave open.
_NEGLIGIBLE_MULTIPLE = 1e-3

#: The axes are weighed at most so often,
_MAX_RESPACINGS = 2
#: and that is kept unless it raises the score by this factor.
_TOLERATED_RISE = 1.02

#: How often weights are tripled, at most, to lower a leverage.
_MAX_RISES = 12


class Tuned(NamedTuple):
    priors: Priors  #: with their weights
    score: float
    leverage: float
    start: WarmStart
    notes: tuple[Note, ...] = ()
    multiple: float = 1.0  #: of the first guess, that the weights are
    errors: np.ndarray | None = None  #: of the predictions, for each signal of the sample


class Tuner:
    """Tunes on a sample of a problem's signals, and counts what that costs."""

    def __init__(self, problem: Problem, statement: Statement) -> None:
        self._problem, self._statement = sample_of(problem, statement)
        self._is_whole = self._problem is problem
        self._validation = CrossValidation(self._problem)
        self._pilot, self.trials, self.compared = Pilot(self._problem, self._statement.dims), 0, 0

    @property
    def applications(self) -> int:
        return self._pilot.applications + self._validation.applications

    def best(self, candidates: list[Priors], earlier: Tuned | None = None) -> Tuned:
        """Return the candidate with the least score, at its best weights. The first is favoured.

        Its search starts near the weights that an `earlier` one found for like data.
        """
        multiple = _HEAVIER * earlier.multiple if earlier else 1.0
        best = first = self._tuned(candidates[0], self._pilot.start, multiple=multiple)
        is_large, self.compared = self._validation.is_large, 1
        candidates = candidates if first.score else candidates[:1]
        odds = first.leverage / (1 - first.leverage) if is_large else 0
        to_beat = first.score * max(math.exp(-_MARGIN * odds), 1 / _DECISIVE)
        misleads = self._interpolates(first) or not notes.MISLEADING_SCORES.isdisjoint(first.notes)
        others = [] if misleads else candidates[1:]
        others = [each for each in others if fits_shape(each[0], self._statement.dims)]
        start, multiple = self._pilot.start, 1.0
        if others and is_large and not first.notes:  # then the first estimate can be trusted
            assert first.start.signals is not None
            start, multiple = first.start.signals, _HEAVIER * first.multiple
            others = self._pilot.suggested(others, start)
        for priors in takewhile(lambda _: not current_monitor().is_out_of_time, others):
            other = self._tuned(priors, start, to_beat, multiple)
            self.compared += 1
            if other.score < to_beat and not current_monitor().is_out_of_time:
                best, to_beat = other, other.score
        if len(candidates) > 1 and not any(note.is_doubt for note in best.notes):
            best = self._with_axes_weighed(best)
        return best if self._is_whole else best._replace(start=WarmStart())

    def _interpolates(self, found: Tuned) -> bool:
        """Return whether samples are fitted all but exactly, so that no score tells of the gaps."""
        is_exact = not {notes.LOWEST_WEIGHT, notes.FLAT_SCORE}.isdisjoint(found.notes)
        is_exact |= found.multiple < _NEGLIGIBLE_MULTIPLE
        return is_exact and self._problem.frame.form.is_pointwise

    def _with_axes_weighed(self, best: Tuned) -> Tuned:
        """Count samples as closer together on the axes along which the estimate changes less."""
        for _ in range(_MAX_RESPACINGS):
            prior, signals = best.priors[0], best.start.signals
            if signals is None or current_monitor().is_out_of_time:
                break
            if not (spacing := self._pilot.even_spacing(prior, signals)):
                break
            other = self._tuned((replace(prior, weight="auto", spacing=spacing),), signals)
            is_worse = other.score > _TOLERATED_RISE * best.score and not self._interpolates(best)
            if is_worse or current_monitor().is_out_of_time:
                break
            best = other
        return best

    def groups(self, problem: Problem, best: Tuned) -> tuple[np.ndarray, ...]:
        """Return the groups of like signals in the whole `problem`, if there are several."""
        errors, is_alone = best.errors, len(best.priors) == 1
        if len(problem.data.scales) == 1 or not is_alone or current_monitor().is_out_of_time:
            return ()
        if errors is None or not self._is_whole:
            whole = CrossValidation(problem)
            errors = whole.trial(
                problem.objective, whole.first_trial(problem.objective, None)
            ).errors
            self._validation.applications += whole.applications
        assert errors is not None
        return like_signals(problem.data.gathered(), errors)

    def guessed(self, priors: Priors) -> Tuned:
        """Return how the priors fare with a first guess for each open weight."""
        return self._tuned(with_weights(priors, self._first_weights(priors)), self._pilot.start)

    def with_leverage_below(self, found: Tuned, leverage: float) -> Tuned:
        """Raise the weights until the fit has at most this `leverage`."""
        priors = found.priors
        for _ in range(_MAX_RISES if any(isinstance(each, Prior) for each in priors) else 0):
            if found.leverage <= leverage or current_monitor().is_out_of_time:
                break
            priors = tuple(map(_tripled, priors))
            found = self._tuned(priors, self._pilot.start)
        return found if self._is_whole else found._replace(start=WarmStart())

    def _first_weights(self, priors: Priors) -> np.ndarray:
        weights = [self._pilot.first_weight(each) for each in priors if is_automatic(each)]
        return np.array(weights) / max(len(weights), 1)

    def _trial(self, priors: Priors, near: Trial) -> Trial:
        self.trials += 1
        current_monitor().announce(f"trying {describe(priors)}")
        return self._validation.trial(self._statement.objective(priors), near)

    def _minimum(
        self,
        priors: Priors,
        weights: np.ndarray,
        moving: np.ndarray,
        near: Trial,
        best_score: float,
    ) -> Minimum:
        """Seek the best multiple of the `moving` one among the `weights`."""

        def scorer(log_weight: float, near: Trial) -> Trial:
            return self._trial(with_weights(priors, weights * np.exp(log_weight * moving)), near)

        return LineSearch(scorer, near, best_score, self._validation.has_points).minimum()

    def _tuned(
        self,
        priors: Priors,
        signals: np.ndarray | None,
        best_score: float = math.inf,
        multiple: float = 1.0,
    ) -> Tuned:
        """Seek each open weight in turn, for as long as it might beat the `best_score`."""
        guesses, validation = self._first_weights(priors), self._validation
        weights = multiple * guesses
        trial = validation.first_trial(
            self._statement.objective(with_weights(priors, weights)), signals
        )
        trial = self._trial(with_weights(priors, weights), trial)
        is_exact = validation.is_exact(trial)  # then scores differ only by round-off
        score, remarks = 0.0 if is_exact else trial.score, []
        for moving in () if is_exact else np.eye(len(weights)):
            found = self._minimum(priors, weights, moving, trial, best_score)
            weights = weights * np.exp(found.log_weight * moving)
            score, trial = found.score, found.trial
            remarks += [found.note] if found.note else []
        start = validation.unprobed(trial.start)
        multiple = float(weights[0] / guesses[0]) if len(weights) else 1.0
        priors = with_weights(priors, weights)
        own = tuple(dict.fromkeys(remarks))
        return Tuned(priors, score, trial.leverage, start, own, multiple, trial.errors)


def _tripled(prior: Any) -> Any:
    is_ours = hasattr(prior, "as_term")
    return replace(prior, weight=3 * np.asarray(prior.weight)) if is_ours else prior


def _briefly(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return repr(value) if isinstance(value, int | tuple | str) else "..."


def describe(priors: Priors) -> str:
    """Return the priors as they could be typed, but for any arrays or operators."""

    def described(prior: Any) -> str:
        if not isinstance(prior, Prior):
            return type(prior).__name__
        weight = _briefly(prior.weight)
        given = {key: value for key, value in vars(prior).items() if key != "weight"}
        others = [
            f"{key}={_briefly(value)}"
            for key, value in given.items()
            if value is not None and not (isinstance(value, float) and value == 0)
        ]
        return f"{type(prior).__name__}({', '.join([weight, *others])})"

    return " + ".join(map(described, priors))
