"""Limits on each entry of the signal: ``within``."""

from typing import Any

import numpy as np

from largeframes.problem.objective.penalty import Penalty, for_each_entry
from largeframes.problem.objective.term import Context, Pointwise
from largeframes.support import checks


class Box(Penalty):
    is_prior = False
    pointwise: Pointwise

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.pointwise = Pointwise(lower=lower, upper=upper)

    def _limits(self, context: Context) -> list[np.ndarray]:
        scales, parts = context.data.scales[:, None], context.space.parts
        return [scales * (side.repeat(parts) if side.ndim else side) for side in self.pointwise[1:]]

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        values -= np.clip(values, *self._limits(context))
        return steps

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        lower, upper = self._limits(context)
        touched = np.where(dual > 0, upper, np.where(dual < 0, lower, image))
        gap = np.abs(dual * (touched - image)).sum(axis=1)
        return np.array([np.zeros_like(gap), gap])

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        lower, upper = self._limits(context)
        outside = matrix[((values <= lower) | (values >= upper))[0]]
        return step * outside.T @ outside

    def rescaled(self, gains: np.ndarray) -> "Box":
        return Box(self.pointwise.lower / gains, self.pointwise.upper / gains)


def read_box(within: Any, dims: tuple[int, ...]) -> Box | None:
    """Return the box, unless it is open on all sides."""
    if not isinstance(within, tuple | list) or len(within) != 2:
        raise TypeError(f"within must be a pair (lower, upper), got {within!r}")
    sides = []
    for given, absent in zip(within, (-np.inf, np.inf), strict=True):
        side = checks.numeric_array("within", absent if given is None else given)
        if side.dtype.kind == "c" or np.isnan(side).any():
            raise ValueError("within must hold real limits; use None or infinity for no limit")
        sides.append(for_each_entry("within", side.astype(float), dims))
    lower, upper = sides
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError("within is empty: a lower limit lies above its upper limit")
    box = Box(lower, upper)
    return box if box.pointwise.has_limits else None
