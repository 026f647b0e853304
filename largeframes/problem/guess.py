"""Cheap first signals."""

import numpy as np

from largeframes.operators.forms.differences import Differences
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import Loss
from largeframes.support.kinds import ERASED

#: Where an entry is seen less than this share of the best, its guess tends to the mean.
_BARELY_SEEN = 1e-4

#: What `local_means` spends on the frame.
APPLICATIONS = 3


def is_harmless(problem: Problem) -> bool:
    """Return whether it is a blur with differences along all axes, which forgets its start."""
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
