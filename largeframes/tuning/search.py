"""Finding all that a call leaves open, and reporting it with the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.kinds import ERASED, EXACT
from largeframes.model import outcomes
from largeframes.model.result import SUCCESSES, Reconstruction
from largeframes.objective.penalty import Prior
from largeframes.objective.statement import Priors, Statement
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.request import Request, read_signals
from largeframes.solvers.warm_start import WarmStart
from largeframes.tuning.outliers import OutlierSearch
from largeframes.tuning.weights import Reporter, Tuner, describe

#: The weight is chosen again, at most so often, until the noise stays above this share of itself.
_MOST_STAGES, _LEVEL = 6, 0.8


class Findings(NamedTuple):
    problem: Problem  #: with the priors' weights filled in, and the outliers erased
    priors: Priors
    start: WarmStart
    leverage: float | None  #: None stands for that of least squares
    applications: int
    choice: str = ""  #: what was chosen, and how
    doubts: tuple[str, ...] = ()
    outliers: np.ndarray | None = None
    unsure: np.ndarray | None = None  #: the signals whose outliers could not be told apart


def search(problem: Problem, statement: Statement, outliers: bool, progress: bool) -> Findings:
    problem = replace(problem, preconditioner=None)
    with _reporter(progress) as report:
        if not outliers:
            return _with_priors(problem, statement, statement.candidates, report)
        return _with_outliers(problem, statement, report)


def _with_priors(
    problem: Problem, statement: Statement, candidates: list[Priors], report: Reporter
) -> Findings:
    tuner = Tuner(problem, statement, report)
    best = tuner.best(candidates)
    among = f", among {len(candidates)} priors" if len(candidates) > 1 else ""
    choice = (
        f"Chose {describe(best.priors)}{among}, by generalised cross-validation in "
        f"{tuner.trials} trials."
    )
    problem = replace(problem, objective=statement.objective(best.priors))
    return Findings(
        problem, best.priors, best.start, best.leverage, tuner.applications, choice, best.doubts
    )


def _with_outliers(problem: Problem, statement: Statement, report: Reporter) -> Findings:
    """Wild values pass for noise and raise the weight, so the two are sought in turn."""
    finder, stated = OutlierSearch(problem), statement.candidates[0]
    if problem.objective.penalties or not problem.objective.loss.is_squares:
        # A constraint cannot be met while there are outliers, so they are sought under a weight.
        priors = tuple(replace(p, weight="auto") if _is_unweighted(p) else p for p in stated)
        deviation, spent = np.array(np.inf), 0
        for _ in range(_MOST_STAGES):
            found, last = _with_priors(finder.problem, statement, [priors], report), deviation
            deviation, unsure = finder.run(found.problem.objective, found.leverage, found.start)
            spent += found.applications
            if (deviation > _LEVEL * last).all() or not finder.mask.any():
                break
        found = found._replace(applications=spent)
    else:
        unsure = finder.run(problem.objective, None, WarmStart()).unsure
        found = Findings(problem, stated, WarmStart(), None, 0)
    spent = found.applications + finder.applications
    if len(statement.candidates) > 1:
        found = _with_priors(finder.problem, statement, statement.candidates, report)
        spent += found.applications
    elif statement.is_open:
        found = found._replace(problem=finder.problem, start=finder.start)
    else:
        erased, start = replace(problem, data=finder.problem.data), WarmStart(finder.start.signals)
        found = Findings(erased, stated, start, found.leverage, 0)
    return found._replace(applications=spent, outliers=finder.mask, unsure=unsure)


def _is_unweighted(prior: object) -> bool:
    return isinstance(prior, Prior) and prior.weight is None


@contextmanager
def _reporter(progress: bool) -> Iterator[Reporter]:
    if not progress:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    def report(label: str) -> None:
        bar.set_postfix_str(label, refresh=False)
        bar.update()

    with tqdm(desc="tuning") as bar:
        yield report


def reported(
    result: Reconstruction, found: Findings, request: Request, shape: tuple[int, ...]
) -> Reconstruction:
    """Add the findings to the `result`. Its coefficients had this `shape`."""
    noise, notes = _noise(found, read_signals("x", result.x, request)), [found.choice]
    result = replace(
        result,
        noise=noise if request.batched else float(noise[0]),
        applications=result.applications + found.applications + 1,
    )
    if found.outliers is not None and found.unsure is not None:
        count = np.count_nonzero(found.outliers)
        notes.append(f"Erased {count:,} outliers, {count / found.outliers.size:.2%} of all values.")
        result = _withdrawn(replace(result, outliers=found.outliers.T.reshape(shape)), found.unsure)
    message = " ".join([outcomes.without_remarks(result.message), *filter(None, notes)])
    outcome = outcomes.with_remarks(outcomes.Outcome(result.status, message), list(found.doubts))
    return replace(result, message=outcome.message)


def _withdrawn(result: Reconstruction, unsure: np.ndarray) -> Reconstruction:
    """Take back the success of the signals whose outliers are `unsure`."""
    pairs = list(zip(result.statuses, unsure, strict=True))
    if not any(doubted and status in SUCCESSES for status, doubted in pairs):
        return result
    doubt = outcomes.TOO_WILD
    statuses = tuple(doubt.status if d and status in SUCCESSES else status for status, d in pairs)
    message = doubt.message if result.converged else f"{doubt.message} {result.message}"
    worst = max(statuses, key=outcomes.severity)
    errors = np.where(unsure, np.inf, result.error_estimate).reshape(
        np.shape(result.error_estimate)
    )
    return replace(
        result, status=worst, statuses=statuses, message=message, error_estimate=errors[()]
    )


def _noise(found: Findings, signals: np.ndarray) -> np.ndarray:
    """Return each signal's noise, as a 2-norm over all the values that are not erased."""
    problem = found.problem
    data = problem.data.gathered()
    image = weighted_image(problem, signals) + problem.objective.loss.offset(data)
    rows.deviate(image, data.targets, data.scales, image)
    np.copyto(image, 0, where=data.kinds != EXACT)
    exact = np.maximum(data.exact, 1)
    leverage = problem.frame.shape[1] / exact if found.leverage is None else found.leverage
    measured = np.array([np.count_nonzero(row != ERASED) for row in data.kinds])
    return (
        np.sqrt(rows.ratio(rows.dot(image, image) * measured, exact * (1 - leverage))) / data.scales
    )
