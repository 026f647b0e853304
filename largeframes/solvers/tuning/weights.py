"""Choosing among priors, and their weights, by cross-validation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largeframes.problem.definition import Problem
from largeframes.problem.model.notes import SMOOTH_RESIDUAL
from largeframes.problem.model.result import Note
from largeframes.problem.objective.penalty import Prior, is_automatic
from largeframes.problem.objective.statement import Priors, Statement, with_weights
from largeframes.solvers.tuning.line_search import LineSearch
from largeframes.solvers.tuning.pilot import Pilot
from largeframes.solvers.tuning.validation import CrossValidation, Trial, sampled_signals
from largeframes.solvers.warm_start import WarmStart

#: Called after each iteration of the search, with what is being tried.
Reporter = Callable[[str], object]

#: A score cannot see what the frame does not measure, and there priors differ most. So the first
#: candidate stays unless another takes this share off what leverage adds to its score.
_MARGIN = 0.2
#: A score that is lower by this factor always wins.
_DECISIVE = 4

#: That holds from so many values. One trial then shows whether a prior is worth its own search.
_LARGE = 2000

#: How often weights are tripled, at most, to make a fit stiff.
_MAX_RISES = 12


class Tuned(NamedTuple):
    priors: Priors  #: with their weights
    score: float
    leverage: float
    start: WarmStart
    notes: tuple[Note, ...] = ()
    multiple: float = 1.0  #: of the first guess, that the weights are


def sample_of(problem: Problem) -> Problem:
    """Return the problem of those signals that stand for its batch."""
    data = problem.data
    chosen = sampled_signals(len(data.scales), problem.frame.range.size)
    if len(chosen) == len(data.scales):
        return problem
    return replace(problem, data=data.in_place_of(data.gathered().of_signals(chosen)), noise=None)


class Tuner:
    """Tunes on a sample of a problem's signals, and counts what that costs."""

    def __init__(self, problem: Problem, statement: Statement, report: Reporter) -> None:
        self._problem, self._statement, self._report = sample_of(problem), statement, report
        self._is_whole = self._problem is problem
        self._validation = CrossValidation(self._problem)
        self._pilot, self.trials, self.compared = Pilot(self._problem), 0, 0

    @property
    def applications(self) -> int:
        return self._pilot.applications + self._validation.applications

    def best(self, candidates: list[Priors]) -> Tuned:
        """Return the candidate with the least score, at its best weights. The first is favoured."""
        best = first = self._tuned(candidates[0], self._pilot.signals)
        is_large = self._problem.data.exact.sum() >= _LARGE
        odds = first.leverage / (1 - first.leverage) if is_large else 0
        to_beat = first.score * max(math.exp(-_MARGIN * odds), 1 / _DECISIVE)
        self.compared = 1 if SMOOTH_RESIDUAL in first.notes else len(candidates)
        for priors in candidates[1 : self.compared]:
            if is_large and not first.notes:
                give_up_above = math.sqrt(best.score * to_beat)
                other = self._tuned(
                    priors, first.start.signals, to_beat, first.multiple, give_up_above
                )
            else:
                other = self._tuned(priors, self._pilot.signals, to_beat)
            if other.score < to_beat:
                best, to_beat = other, other.score
        return best if self._is_whole else best._replace(start=WarmStart())

    def guessed(self, priors: Priors) -> Tuned:
        """Return how the priors fare with a first guess for each open weight."""
        return self._tuned(with_weights(priors, self._first_weights(priors)), self._pilot.signals)

    def with_leverage_below(self, found: Tuned, leverage: float) -> Tuned:
        """Raise the weights until the fit has at most this `leverage`."""
        priors = found.priors
        for _ in range(_MAX_RISES if any(isinstance(each, Prior) for each in priors) else 0):
            if found.leverage <= leverage:
                break
            priors = tuple(map(_tripled, priors))
            found = self._tuned(priors, self._pilot.signals)
        return found if self._is_whole else found._replace(start=WarmStart())

    def _first_weights(self, priors: Priors) -> np.ndarray:
        terms = (
            each.as_term(self._statement.dims, np.ones(())) for each in priors if is_automatic(each)
        )
        weights = [self._pilot.first_weight(term) for term in terms]
        return np.array(weights) / max(len(weights), 1)

    def _trial(self, priors: Priors, near: Trial, factor: float) -> Trial:
        self.trials += 1
        report = partial(self._report, describe(priors))
        return self._validation.trial(self._statement.objective(priors), near, factor, report)

    def _along(
        self,
        priors: Priors,
        weights: np.ndarray,
        moving: np.ndarray,
        log_weight: float,
        last: float,
        near: Trial,
    ) -> Trial:
        tried = with_weights(priors, weights * np.exp(log_weight * moving))
        return self._trial(tried, near, math.exp(log_weight - last) if len(priors) == 1 else 1)

    def _tuned(
        self,
        priors: Priors,
        signals: np.ndarray | None,
        best_score: float = math.inf,
        multiple: float = 1.0,
        give_up_above: float = math.inf,
    ) -> Tuned:
        """Seek each open weight in turn, unless the first score is above `give_up_above`."""
        guesses, validation = self._first_weights(priors), self._validation
        weights = multiple * guesses
        trial = validation.first_trial(
            self._statement.objective(with_weights(priors, weights)), signals
        )
        trial = self._trial(with_weights(priors, weights), trial._replace(score=give_up_above), 1.0)
        score, notes, factor = trial.score, [], 1.0
        for moving in np.eye(len(weights) if score < give_up_above else 0):
            scorer = partial(self._along, priors, weights, moving)
            found = LineSearch(scorer, trial, best_score).minimum()
            weights = weights * np.exp(found.log_weight * moving)
            score, trial, factor = (
                found.score,
                found.trial,
                math.exp(found.log_weight - found.nearest),
            )
            notes += [found.note] if found.note else []
        start = validation.unprobed(trial.start).reweighted(factor if len(priors) == 1 else 1)
        multiple = float(weights[0] / guesses[0]) if len(weights) else 1.0
        priors = with_weights(priors, weights)
        return Tuned(priors, score, trial.leverage, start, tuple(dict.fromkeys(notes)), multiple)


def _tripled(prior: Any) -> Any:
    is_ours = hasattr(prior, "as_term")
    return replace(prior, weight=3 * np.asarray(prior.weight)) if is_ours else prior


def describe(priors: Priors) -> str:
    """Return the priors as they could be typed, but for any arrays or operators."""

    def described(prior: Any) -> str:
        if not isinstance(prior, Prior):
            return type(prior).__name__
        weight = f"{prior.weight:.3g}" if isinstance(prior.weight, float) else "..."
        given = {key: value for key, value in vars(prior).items() if key != "weight"}
        others = [
            f"{key}={value if isinstance(value, int | float | tuple) else '...'}"
            for key, value in given.items()
            if value is not None and not (isinstance(value, float) and value == 0)
        ]
        return f"{type(prior).__name__}({', '.join([weight, *others])})"

    return " + ".join(map(described, priors))
