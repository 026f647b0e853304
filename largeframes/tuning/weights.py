"""Choosing among priors, and their weights, by cross-validation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes.objective.penalty import is_automatic
from largeframes.objective.statement import Priors, Statement, with_weights
from largeframes.problem.definition import Problem
from largeframes.solvers.warm_start import WarmStart
from largeframes.tuning.line_search import LineSearch
from largeframes.tuning.pilot import first_weight, loss_curvature, pilot_signals
from largeframes.tuning.validation import CrossValidation, Trial, sampled_signals

#: Called after each iteration of the search, with what is being tried.
Reporter = Callable[[str], object]


class Tuned(NamedTuple):
    priors: Priors  #: with their weights
    score: float
    leverage: float
    start: WarmStart
    doubts: tuple[str, ...] = ()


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
        self._problem, self._statement, self._label = sample_of(problem), statement, ""
        self._is_whole = self._problem is problem
        self._validation = CrossValidation(self._problem, lambda: report(self._label))
        self._pilot, self._spent = pilot_signals(self._problem)
        self._curvature = loss_curvature(self._problem)
        self.trials = 0

    @property
    def applications(self) -> int:
        return self._spent + 1 + self._validation.applications

    def best(self, candidates: list[Priors]) -> Tuned:
        """Return the candidate with the least score, at its best weights."""
        best = self._tuned(candidates[0], self._pilot, math.inf)
        for priors in candidates[1:]:
            assert best.start.signals is not None
            other = self._tuned(priors, best.start.signals, best.score)
            best = other if other.score < best.score else best
        return best if self._is_whole else best._replace(start=WarmStart())

    def _first_weights(self, priors: Priors) -> np.ndarray:
        terms = (
            each.as_term(self._statement.dims, np.ones(())) for each in priors if is_automatic(each)
        )
        weights = [
            first_weight(self._problem, term, self._pilot, self._curvature) for term in terms
        ]
        return np.array(weights) / max(len(weights), 1)

    def _trial(self, priors: Priors, near: Trial, factor: float) -> Trial:
        self._label, self.trials = describe(priors), self.trials + 1
        return self._validation.trial(self._statement.objective(priors), near, factor)

    def _along(
        self,
        priors: Priors,
        weights: np.ndarray,
        moving: np.ndarray,
        place: float,
        last: float,
        near: Trial,
    ) -> Trial:
        tried = with_weights(priors, weights * np.exp(place * moving))
        return self._trial(tried, near, math.exp(place - last) if len(priors) == 1 else 1)

    def _tuned(self, priors: Priors, signals: np.ndarray, rival: float) -> Tuned:
        """Seek each open weight in turn. With none, this measures the leverage."""
        weights, validation = self._first_weights(priors), self._validation
        objective = self._statement.objective(with_weights(priors, weights))
        trial = validation.first_trial(objective, signals)
        if not len(weights):
            trial = self._trial(priors, trial, 1.0)
        score, doubts, factor = trial.score, [], 1.0
        for moving in np.eye(len(weights)):
            scorer = partial(self._along, priors, weights, moving)
            found = LineSearch(scorer, trial, rival if len(weights) == 1 else math.inf).minimum()
            weights = weights * np.exp(found.place * moving)
            score, trial, factor = found.score, found.trial, math.exp(found.place - found.nearest)
            doubts += [found.doubt] if found.doubt else []
        start = validation.unprobed(trial.start).reweighted(factor if len(priors) == 1 else 1)
        return Tuned(with_weights(priors, weights), score, trial.leverage, start, tuple(doubts))


def describe(priors: Priors) -> str:
    names = []
    for each in priors:
        weight = getattr(each, "weight", None)
        names.append(type(each).__name__ + (f"({weight:.3g})" if isinstance(weight, float) else ""))
    return " + ".join(names)
