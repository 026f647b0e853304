"""The last checks of an answer from a method whose objective need not fall at every step."""

import numpy as np

from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import evaluate, sum_of_penalties
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import PRIOR_RTOL, Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.model.result import SUCCESSES, Status
from largeframes.solvers.proximal import ROUND_OFF


def keep_better_start(
    problem: Problem, signals: np.ndarray, x0: np.ndarray | None, ends: list[Outcome]
) -> None:
    """Put the start, within any box, in the place of those `signals` that are worse than it."""
    failed = np.array([end.status not in SUCCESSES for end in ends])
    doubtful = (failed | (x0 is not None)) & [end is not outcomes.STOPPED for end in ends]
    if problem.objective.is_opaque or not doubtful.any():
        return
    parts, (_, *limits) = problem.frame.domain.parts, problem.objective.split(problem.is_complex)[0]
    start = np.broadcast_to(0.0 if x0 is None else x0, signals.shape)
    start = np.clip(start, *(side.repeat(parts) if side.ndim else side for side in limits))
    problem = problem.in_double()
    with np.errstate(all="ignore"):
        (value, misfit), (first, first_misfit) = (evaluate(problem, y) for y in (signals, start))
    is_worse = ~(value <= first)
    if problem.objective.loss.is_constraint:  # meeting it comes first
        allowed = problem.data.scaled_noise(problem.noise) ** 2
        is_further = failed & ~(misfit <= np.maximum(first_misfit, allowed))
        is_worse = is_further | (is_worse & (first_misfit <= allowed))
    signals[doubtful & is_worse] = start[doubtful & is_worse]


def check_rounding(
    problem: Problem, signals: np.ndarray, options: Options, ends: list[Outcome]
) -> list[Outcome]:
    """Withdraw the successes that will not survive a return from double to single precision."""
    narrowed = signals.itemsize > options.precision
    if not narrowed or problem.objective.is_opaque or problem.objective.loss.is_constraint:
        return ends
    problem = problem.in_double()
    with np.errstate(over="ignore", invalid="ignore"):
        exact, rounded = (evaluate(problem, y)[0] for y in (signals, signals.astype(np.float32)))
        errors = ROUND_OFF[4] * signals * np.random.default_rng(0).standard_normal(signals.shape)
        resolution = ROUND_OFF[4] ** 2 * evaluate(problem, 0 * signals)[1] / 2
        resolution += sum_of_penalties(problem, errors)
    is_lost = (rounded > (1 + 2 * max(options.rtol, PRIOR_RTOL)) * exact) & (rounded > resolution)
    pairs = zip(ends, is_lost, strict=True)
    return [
        outcomes.TOO_COARSE if lost and end.status is Status.CONVERGED else end
        for end, lost in pairs
    ]
