"""Half the squared distance from the data's intervals."""

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.objective.losses.base import Loss, interval_sums, is_active, to_residual
from largeframes.problem.objective.term import Context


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
