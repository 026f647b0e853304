"""What the frame makes of given signals and of the data: the objective, and cheap first signals."""

import numpy as np

from largeframes.kernels.counts import MIN_MEAN
from largeframes.operators.forms.differences import Differences
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import Loss, LossSums
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context
from largeframes.support.kinds import AT_LEAST, ERASED

#: Where an entry is seen less than this share of the best, its guess tends to the mean.
_BARELY_SEEN = 1e-4

#: What `local_means` spends on the frame.
GUESS_APPLICATIONS = 3


def evaluate(problem: Problem, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective and ``‖r‖²`` of real rows, in the units of the scaled data."""
    problem = problem.in_double()
    data = problem.data
    scaled = signals * data.scales[:, None]
    fit = LossSums(*np.sum(problem.each_part(_loss_sums, problem.objective.loss, scaled), axis=0))
    return fit.value + sum_of_penalties(problem, signals), fit.misfit


def sum_of_penalties(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """Like `evaluate`, without the loss, for a `problem` in double precision."""
    terms = problem.objective.beside_box  # a box costs nothing
    return sum((penalty_value(problem, each, signals) for each in terms), np.zeros(len(signals)))


def penalty_value(problem: Problem, penalty: Penalty, signals: np.ndarray) -> np.ndarray:
    data, operator = problem.data, penalty.operator(problem.frame.domain)
    image = np.empty((len(signals), operator.shape[0]))
    operator.forward(signals * data.scales[:, None], image)
    return penalty.sums(image, np.zeros_like(image), Context(data, operator.range))[0]


def _loss_sums(
    frame: OperatorMap, data: Measurements, loss: Loss, signals: np.ndarray
) -> np.ndarray:
    image = image_in_part(frame, data, signals)
    return loss.sums(image, np.zeros_like(image), Context(data, frame.range))


def weighted_image(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """Return ``w T y`` of real rows, in the units of the scaled data and in this process."""
    data = problem.data
    scaled = np.multiply(signals, data.scales[:, None], dtype=data.targets.dtype)
    parts = problem.each_part(image_in_part, scaled)
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def image_in_part(frame: OperatorMap, data: Measurements, signals: np.ndarray) -> np.ndarray:
    image = np.empty(data.targets.shape, data.targets.dtype)
    data.weighted(frame).forward(signals, image)
    return image


def has_room_for_counts(problem: Problem, signals: np.ndarray) -> np.ndarray:
    """Return which signals give each count a mean at which the kernels compute the true loss."""
    data = problem.data.gathered()
    means = weighted_image(problem, signals) + problem.objective.loss.offset(data)
    least = MIN_MEAN * np.where(data.kinds & AT_LEAST, data.targets, 0) * data.scales[:, None]
    round_off = 100 * np.finfo(means.dtype).eps * np.abs(means).max(axis=1, keepdims=True)
    return ((means >= least - round_off) | (data.kinds == ERASED)).all(axis=1)


def forgets_its_start(problem: Problem) -> bool:
    """Return whether it is a blur under differences along all axes, which fix the answer."""
    forms = (each.form for each in problem.objective.penalties)
    is_blur = not {"convolution", "stencil"}.isdisjoint(problem.frame.form.transforms)
    return is_blur and any(isinstance(each, Differences) and each.has_all_axes for each in forms)


def local_means(problem: Problem) -> np.ndarray | None:
    """Return ``T* c / T* T 1``, if the frame only adds up its inputs.

    For a blur, each entry is then a mean of the data near it, also beyond their edges.
    """
    if problem.frame.range.parts == 2:
        return None
    collected, weights = np.sum(problem.each_part(_backprojections, problem.objective.loss), axis=0)
    floors = _BARELY_SEEN * weights.max(axis=1, keepdims=True)
    if not (weights > -floors / 2).all() or not floors.all():
        return None
    means = collected.sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    scaled = (collected + floors * means) / (weights + floors)
    return (scaled / problem.data.scales[:, None]).astype(scaled.dtype)


def _backprojections(frame: OperatorMap, data: Measurements, loss: Loss) -> np.ndarray:
    operator, real, is_kept = data.weighted(frame), data.targets.dtype, data.kinds != ERASED
    sums = np.ones((2, len(data.scales), frame.shape[1]), real)
    values = np.where(is_kept, data.targets, 0) * data.scales[:, None].astype(real)
    operator.adjoint((values - loss.offset(data)) * is_kept, sums[0])
    operator.forward(sums[1], values)
    operator.adjoint(values * is_kept, sums[1])
    return sums
