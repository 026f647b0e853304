"""The data as a constraint, ``‖r‖ <= noise``: Morozov's discrepancy principle."""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.objective.losses.base import (
    LossSums,
    interval_sums,
    is_active,
    to_residual,
)
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.term import Context, Fenchel, radial_hessian


class NoiseLimit(Squares):
    """A method that searches along lines sees squares, and seeks the weight that meets it."""

    is_constraint, is_smooth = True, False

    def dual_factors(self, sums: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        distance = np.sqrt(sums)
        return -steps * ratio(np.maximum(distance - context.noise, 0), distance)

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        return np.array(interval_sums(image, dual, context.data))

    def fenchel(self, sums: np.ndarray, context: Context) -> Fenchel:
        """A residual beyond the limit costs what the dual says that it has saved."""
        own = LossSums(*sums)
        price, excess = np.sqrt(own.squared_dual), np.sqrt(own.misfit) - context.noise
        gap = np.abs(own.gap + context.noise * price) + np.maximum(excess, 0) * price
        return Fenchel(own.value, gap)

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        distance = np.sqrt(to_residual(residual := values.copy(), context.data))
        along = step * (distance >= context.noise)
        across = along * (1 - ratio(context.noise, distance)).clip(0)
        rows = matrix * is_active(residual, context.data).T
        return radial_hessian(residual, rows[None], across, along)


def equivalent_weight(noise: np.ndarray, squared_dual: np.ndarray) -> np.ndarray:
    """Return the prior's weight that gives the same signal as the constraint."""
    return np.where((squared_dual == 0) & (noise > 0), np.inf, ratio(noise, np.sqrt(squared_dual)))
