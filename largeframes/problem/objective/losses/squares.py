"""Half the squared distance from the data's intervals: as a cost, or as a constraint."""

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.rows import ratio
from largeframes.problem.objective.losses.base import (
    Loss,
    LossSums,
    interval_sums,
    is_active,
    to_residual,
)
from largeframes.problem.objective.term import Context, Fenchel, radial_hessian


class Squares(Loss):
    is_squares = is_smooth = True

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        return to_residual(values, context.data)

    def dual_factors(self, sums: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        return -steps / (1 + steps)

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        own = interval_sums(image, dual, context.data)
        value = own.misfit / 2
        return np.array(own._replace(value=value, gap=own.gap + value + own.squared_dual / 2))

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        to_residual(residual := values.copy(), context.data)
        active = matrix * is_active(residual, context.data).T
        return step / (1 + step) * (active.T @ active)

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        return rows.try_step(deviation, change, context.data.kinds, context.data.widths, steps)

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        return rows.update(deviation, change, context.data.kinds, context.data.widths, steps)


class NoiseLimit(Squares):
    """``‖r‖ <= noise``, which is Morozov's discrepancy principle.

    A method that searches along lines sees squares, and seeks the weight that meets it.
    """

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
