"""What a loss for counts asks of the data and of the frame."""

from dataclasses import replace

import numpy as np

from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.model.options import Options
from largeframes.problem.objective.total import Objective
from largeframes.solvers.base import WarmStart
from largeframes.solvers.driver import solve_roughly
from largeframes.solvers.tuning.pilot import flat_signals
from largeframes.support.checks import read_only
from largeframes.support.kinds import AT_LEAST, ERASED

#: A mean counts as positive from this share of the largest one.
_POSITIVE = 1e-12

#: The share of the largest count that a signal must be able to give every coefficient.
_SOUGHT = 1e-4


def start_for_counts(problem: Problem) -> np.ndarray:
    """Refuse what cannot be counts, and return signals that give all of them a positive mean."""
    if problem.frame.range.parts == 2:
        raise TypeError("counts are real, but frame or coefficients is complex")
    data = problem.data.gathered()
    values = np.where(data.kinds == ERASED, 0, data.targets)
    if (values < 0).any():
        raise ValueError(
            f"counts cannot be negative, but they are in {_count(values < 0)}. Give the raw counts "
            "with Poisson(background=...), clip them at 0, or erase those"
        )
    needed = (values > 0) & (data.kinds & AT_LEAST > 0)
    signals = _confined(problem, flat_signals(problem))
    if not _lacking(problem, data, signals, needed).any():
        return signals
    signals = _lifted(problem, data, needed)
    if (lacking := _lacking(problem, data, signals, needed)).any():
        raise ValueError(
            f"a count needs a positive mean, but for {_count(lacking)}, no signal within the "
            "limits was found that gives one. Erase those, or give Poisson a background"
        )
    return signals


def _count(chosen: np.ndarray) -> str:
    first = np.unravel_index(chosen.argmax(), chosen.shape)[1]
    return f"{np.count_nonzero(chosen):,} coefficients, the first at flat index {first}"


def _confined(problem: Problem, signals: np.ndarray) -> np.ndarray:
    return np.clip(signals, *problem.objective.split(False)[0][1:]).astype(signals.dtype)


def _lacking(
    problem: Problem, data: Measurements, signals: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    means = weighted_image(problem, signals) + problem.objective.loss.offset(data)
    return needed & ~(means > _POSITIVE * means.max(axis=1, keepdims=True))


def _lifted(problem: Problem, data: Measurements, needed: np.ndarray) -> np.ndarray:
    """Seek any signals in the box whose means are positive, as a fit to saturated values."""
    floors = (_SOUGHT * needed - problem.objective.loss.offset(data)) / data.scales[:, None]
    kinds = np.where(data.kinds == ERASED, ERASED, AT_LEAST).astype(np.uint8)
    targets = read_only(floors.astype(data.targets.dtype))
    bounds = replace(data, targets=targets, kinds=kinds, piecewise=True, half_steps=None)
    box = tuple(t for t in problem.objective.penalties if t.pointwise and t.pointwise.has_limits)
    relaxed = Problem(problem.frame, problem.data.in_place_of(bounds), Objective(penalties=box))
    signals = solve_roughly(relaxed, Options(1e-6, 1000), WarmStart())[0].signals
    assert signals is not None
    return signals
