"""Finding all that a call leaves open, and reporting it with the result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model import notes, outcomes
from largeframes.problem.model.options import RoughTolerance
from largeframes.problem.model.result import SUCCESSES, Note, Reconstruction
from largeframes.problem.objective.penalty import Prior
from largeframes.problem.objective.statement import Priors, Statement
from largeframes.problem.request import Request, read_signals
from largeframes.solvers.base import WarmStart
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.tuning.groups import like_signals
from largeframes.solvers.tuning.outliers import OutlierSearch, Verdict
from largeframes.solvers.tuning.validation import LARGE
from largeframes.solvers.tuning.weights import Tuned, Tuner, describe
from largeframes.support.kinds import ERASED, EXACT

_MAX_STAGES = 6
#: The weight is chosen again until a stage leaves this share of the estimated noise.
_NOISE_SETTLED = 0.8

#: A fit that can follow single values hides the outliers, so they are sought below this leverage,
_FIRST_LEVERAGE = 0.15
#: and below this one once the worst are gone.
_LATER_LEVERAGE = 0.35

#: Beyond this leverage, a prior would have to vouch for each value almost alone.
_MAX_LEVERAGE = 0.7

#: The last solve ends once what is left to gain is this share of the misfit. So do those of any
#: further parts of the same data, which are given the prior that was found.
RTOL_AFTER_SEARCH = RoughTolerance(4e-4)

#: A part that has no more than so many round-offs of a frame's output is zero.
_IDLE = 100

#: The rest of any time limit is kept for the last solve.
_SHARE_OF_TIME = 0.7


class Findings(NamedTuple):
    problem: Problem  #: with the priors' weights filled in, and the outliers erased
    priors: Priors
    start: WarmStart
    leverage: float | None  #: None stands for that of least squares
    applications: int
    choice: str = ""  #: what was chosen, and how
    notes: tuple[Note, ...] = ()
    outliers: np.ndarray | None = None
    unsure: np.ndarray | None = None  #: the signals whose outliers could not be told apart
    rtol: float | None = None  #: of a rough last solve, if one will do
    is_unfinished: bool = False  #: whether time ran out
    groups: tuple[np.ndarray, ...] = ()  #: of like signals, if one weight would not suit them all


def search(problem: Problem, statement: Statement) -> Findings:
    problem, priors = _without_idle_parts(problem), statement.candidates[0]
    is_divisible = statement.is_open and len(priors) == 1 and len(problem.data.scales) > 1
    # Outliers are sought under a weight, so signals of unlike size must part before that.
    parts_first = statement.call.outliers and is_divisible
    if parts_first and (groups := like_signals(problem.data.gathered())):
        return Findings(problem, priors, WarmStart(), None, 0, groups=groups)
    with current_monitor().searching(_SHARE_OF_TIME):
        if statement.call.outliers:
            found = _with_outliers(problem, statement)
        else:
            found = _with_priors(problem, statement)
        return found._replace(is_unfinished=current_monitor().is_out_of_time)


def _without_idle_parts(problem: Problem) -> Problem:
    """Erase the imaginary parts, if they are zero in the data and for any signal.

    An operator may be declared complex and be real. Those parts would pass for exact values.
    """
    if problem.frame.range.parts == 1 or problem.frame.domain.parts == 2:
        return problem
    data = problem.data.gathered()
    is_imaginary = np.arange(data.kinds.shape[1]) % 2 == 1
    if data.targets.any(where=is_imaginary & (data.kinds != ERASED)):
        return problem
    probe = np.random.default_rng(0).standard_normal((len(data.scales), problem.frame.shape[1]))
    image = np.abs(weighted_image(problem, probe / data.scales[:, None]))
    if image[:, 1::2].max() > _IDLE * np.finfo(image.dtype).eps * image.max():
        return problem
    return replace(problem, data=problem.data.in_place_of(data.without(is_imaginary)))


def _with_outliers(problem: Problem, statement: Statement) -> Findings:
    finder = OutlierSearch(problem)
    tuned, verdict, spent = _erase_outliers(finder, statement)
    erased, leverage = replace(problem, data=finder.problem.data), tuned and tuned.leverage
    start = WarmStart(finder.start.signals)
    if not statement.is_open:
        found = Findings(erased, statement.candidates[0], start, leverage, 0)
    elif tuned and current_monitor().is_out_of_time:
        erased = replace(erased, objective=statement.objective(tuned.priors))
        found = Findings(erased, tuned.priors, start, leverage, 0)
    else:
        found = _with_priors(erased, statement, tuned)
    if (leverage or 0) > _LATER_LEVERAGE and finder.mask.any():
        found = found._replace(notes=(*found.notes, notes.LITTLE_REDUNDANCY))
    spent += found.applications + finder.applications
    return found._replace(applications=spent, outliers=finder.mask, unsure=verdict.unsure)


def _with_priors(problem: Problem, statement: Statement, earlier: Tuned | None = None) -> Findings:
    tuner, candidates = Tuner(problem, statement), statement.candidates
    best = tuner.best(candidates, earlier)
    among = f", among {tuner.compared} priors," if tuner.compared > 1 else ""
    choice = (
        f"Chose {describe(best.priors)}{among} by generalised cross-validation in "
        f"{tuner.trials} trial{'s' * (tuner.trials != 1)}."
    )
    problem = replace(problem, objective=statement.objective(best.priors))
    groups = tuner.groups(problem, best)
    found = Findings(problem, best.priors, best.start, best.leverage, tuner.applications, choice)
    is_large = problem.data.exact.sum() >= LARGE and not problem.objective.is_least_squares
    return found._replace(
        notes=best.notes, rtol=RTOL_AFTER_SEARCH if is_large else None, groups=groups
    )


def _erase_outliers(
    finder: OutlierSearch, statement: Statement
) -> tuple[Tuned | None, Verdict, int]:
    """Return how any priors fared, the verdict, and the applications of tuning.

    Wild values pass for noise or for detail, so they and an open weight are sought in turn.
    """
    objective = finder.problem.objective
    if not statement.candidates[0]:
        finder.start_robustly()
    if objective.loss.is_squares and not objective.penalties:
        return None, finder.run(objective, None, WarmStart()), 0
    # A constraint cannot be met while there are outliers, so they are sought under a weight.
    stated = statement.candidates[0]
    priors = tuple(
        replace(each, weight="auto") if _is_unweighted(each) else each for each in stated
    )
    last, spent = np.array(np.inf), 0
    for stage in range(_MAX_STAGES):
        tuner = Tuner(finder.problem, statement)
        own = tuner.best([priors]) if stage else tuner.guessed(priors)
        rigid = tuner.with_leverage_below(own, _LATER_LEVERAGE if stage else _FIRST_LEVERAGE)
        verdict = finder.run(statement.objective(rigid.priors), rigid.leverage, rigid.start)
        spent += tuner.applications
        if (verdict.deviation > _NOISE_SETTLED * last).all() or current_monitor().is_out_of_time:
            break
        last = verdict.deviation
    if own.leverage > _MAX_LEVERAGE:
        verdict = verdict._replace(unsure=np.ones_like(verdict.unsure))
    return own, verdict, spent


def _is_unweighted(prior: object) -> bool:
    return isinstance(prior, Prior) and prior.weight is None


def with_findings(result: Reconstruction, found: Findings, request: Request) -> Reconstruction:
    """Add what was chosen, and the noise, to the `result`."""
    noise = _noise(found, read_signals("x", result.x, request))
    if found.is_unfinished:
        result = _withdrawn(result, np.ones(len(noise), bool), outcomes.SEARCH_OUT_OF_TIME)
    judged = {note.code for note in result.notes}
    return replace(
        result,
        message=" ".join(filter(None, [result.message, found.choice])),
        notes=(*result.notes, *(note for note in found.notes if note.code not in judged)),
        noise=noise if request.batched else float(noise[0]),
        applications=result.applications + found.applications + 1,
    )


def with_outliers(
    result: Reconstruction, found: Findings, shape: tuple[int, ...]
) -> Reconstruction:
    """Add any outliers to the `result`, whose coefficients had this `shape`."""
    if found.outliers is None or found.unsure is None:
        return result
    count = np.count_nonzero(found.outliers)
    sentence = f"Erased {count:,} of the values as outliers ({count / found.outliers.size:.2%})."
    result = _withdrawn(result, found.unsure, outcomes.TOO_WILD)
    mask = found.outliers.T.reshape(shape)
    return replace(result, message=f"{result.message} {sentence}", outliers=mask)


def _withdrawn(
    result: Reconstruction, unsure: np.ndarray, doubt: outcomes.Outcome
) -> Reconstruction:
    """Take back the success of the signals for which the search is `unsure`."""
    pairs = list(zip(result.statuses, unsure, strict=True))
    if not any(doubted and status in SUCCESSES for status, doubted in pairs):
        return result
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
    misfit = rows.dot(image, image)
    return np.sqrt(rows.ratio(misfit * measured, exact * (1 - leverage))) / data.scales
