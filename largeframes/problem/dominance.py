"""Keeping a few huge values from setting the scale of a whole problem."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import evaluate, image_in_part, penalty_value, weighted_image
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import Loss, LossSums
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context
from largeframes.support.checks import read_only
from largeframes.support.kinds import ERASED

#: Data are huge from this multiple of their usual size.
_HUGE = 1e3

#: A residual, or a length under a prior, is huge from this multiple of the usual ones.
_FAR_OUT = 30

#: A fit need not resolve less than this share of the data's usual size.
_FINEST = 1e-3

#: A usual size is found from about so many values.
_SAMPLE = 4096


def usual_sizes(sizes: np.ndarray, quantile: float) -> np.ndarray:
    """Return that `quantile` of the positive `sizes` in each row, or 0 if there are none."""
    count, found = sizes.shape[1], np.zeros(len(sizes))
    if count > _SAMPLE:
        sizes = sizes[:, np.random.default_rng(0).integers(count, size=_SAMPLE)]
    for number, row in enumerate(sizes):
        if len(positive := row[row > 0]):
            rank = int(quantile * (len(positive) - 1))
            found[number] = np.partition(positive, rank)[rank]
    return found


def _usual_data(problem: Problem, quantile: float) -> np.ndarray:
    return np.max(problem.each_part(_usual_targets, quantile), axis=0)


def _usual_targets(_: OperatorMap, data: Measurements, quantile: float) -> np.ndarray:
    return usual_sizes(np.where(data.kinds == ERASED, 0, np.abs(data.targets)), quantile)


def capped_versions(problem: Problem) -> Iterator[Problem]:
    """Yield the problem with its huge values pulled in less and less, and then as it is.

    Where a loss is linear, a value pulls as hard however far away it is. So the answer is the same
    if `caps_hold`, and the other values keep their digits.
    """
    threshold = problem.objective.loss.linear_from
    caps = np.maximum(_usual_data(problem, 0.5) if threshold < np.inf else 0, [threshold])
    while ((caps := _HUGE * caps) * problem.data.scales < 0.5).any():
        data, space = problem.data.gathered(), problem.frame.range
        values = space.values(np.where(data.kinds == ERASED, 0, data.targets))
        values /= np.maximum(np.abs(values) / caps[:, None], 1)
        data = replace(data, targets=read_only(values.view(data.targets.dtype)))
        yield replace(problem, data=problem.data.in_place_of(data.without(np.array(False))))
    yield problem


def caps_hold(capped: Problem, problem: Problem, signals: np.ndarray) -> bool:
    """Return whether the `signals` stay far short of all the values that were pulled in."""
    data, whole = capped.data.gathered(), problem.data.gathered()
    moved = (data.targets != whole.targets) & (data.kinds != ERASED)
    sizes = np.abs(data.targets, where=moved, out=np.zeros_like(data.targets)).max(axis=1)
    fits = np.abs(weighted_image(capped, signals) * moved).max(axis=1)
    return bool((fits <= sizes * data.scales / _FAR_OUT).all())


def changeable_shares(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """Return the share of each signal's objective that is not the cost of a few huge values."""
    data, loss = problem.data, problem.objective.loss
    scaled = np.multiply(signals, data.scales[:, None], dtype=data.targets.dtype)
    whole, usual = np.sum(problem.each_part(_loss_and_usual_part, loss, scaled), axis=0)
    has_huge_data = _HUGE * _usual_data(problem, 0.99) * data.scales < 0.5
    if (usual * _FAR_OUT >= whole).all() and not has_huge_data.any():
        return np.ones(len(signals))
    problem, finest = problem.in_double(), _FINEST * _usual_data(problem, 0.5) * data.scales
    usual += loss.typical_curvature(data) * data.exact * finest**2 / 2
    for penalty in problem.objective.beside_box:
        shares = np.where(has_huge_data, _usual_share(problem, penalty, scaled.astype(float)), 1)
        usual += shares * penalty_value(problem, penalty, signals)
    total = evaluate(problem, signals)[0]
    return np.divide(usual, total, out=np.ones_like(total), where=total > usual)


def _loss_and_usual_part(
    frame: OperatorMap, data: Measurements, loss: Loss, signals: np.ndarray
) -> np.ndarray:
    """Return the loss with and without the residuals that are far out, or 1 twice if none is."""
    image, context = image_in_part(frame, data, signals), Context(data, frame.range)
    sizes = np.abs(loss.deviances(image.copy(), context))
    is_far_out = sizes > _FAR_OUT * usual_sizes(sizes, 0.7)[:, None]
    if not is_far_out.any():
        return np.ones((2, len(signals)))
    data, image = data.in_precision(np.float64), image.astype(float)
    kept = replace(data, kinds=data.kinds * ~is_far_out)
    contexts = (Context(each, frame.range._replace(dtype=_wide(frame))) for each in (data, kept))
    return np.array([LossSums(*loss.sums(image.copy(), 0 * image, c)).value for c in contexts])


def _wide(frame: OperatorMap) -> np.dtype:
    return np.result_type(frame.range.dtype, float)


def _usual_share(problem: Problem, penalty: Penalty, scaled: np.ndarray) -> np.ndarray:
    lengths = penalty.lengths(scaled, problem.frame.domain, problem.data)
    costs = lengths ** (2 if penalty.is_squares else 1)
    usual = (costs * (lengths <= _FAR_OUT * usual_sizes(lengths, 0.99)[:, None])).sum(axis=1)
    return usual / np.maximum(costs.sum(axis=1), np.finfo(float).tiny)
