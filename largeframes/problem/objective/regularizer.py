"""``‖R y‖² / 2``, which every method can add to the misfit."""

import numbers
from typing import Any

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.pointwise import diagonal, scaling
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.states import Carrier
from largeframes.problem.objective.term import Context
from largeframes.support import checks
from largeframes.support.kinds import EXACT


class Regularizer(Penalty):
    is_squares = is_smooth = True
    form: Form

    def __init__(self, form: Form, is_prior: bool = False) -> None:
        self.form, self.is_prior = form, is_prior

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        return steps

    def dual_factors(self, sums: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        return steps / (1 + steps)

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        return np.array([rows.dot(image, image), rows.distance(image, dual)]) / 2

    def hessian(
        self, values: np.ndarray, step: float, context: Context, matrix: np.ndarray
    ) -> np.ndarray:
        return step / (1 + step) * (matrix.T @ matrix)

    def along(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        return Squares().along(deviation, change, steps, context)

    def update(
        self, deviation: np.ndarray, change: np.ndarray, steps: np.ndarray, context: Context
    ) -> np.ndarray:
        return Squares().update(deviation, change, steps, context)

    def carrier(self, signals: Space, data: Measurements) -> Carrier:
        """To the kernels, its rows are exact measurements of zero."""
        operator = self.operator(signals)
        kinds = np.full((len(data.scales), operator.shape[0]), EXACT, np.uint8)
        zeros = Measurements(data.targets[:, :0], kinds, data.scales, data.exact, piecewise=False)
        return Carrier(self, Context(zeros, operator.range), operator)

    def rescaled(self, gains: np.ndarray) -> "Regularizer":
        return Regularizer(product(self.form, diagonal(gains)), self.is_prior)


def read_regularizer(regularizer: Any, size: int) -> Regularizer | None:
    if isinstance(regularizer, numbers.Number):
        weight = checks.number("regularizer", regularizer)
        return Regularizer(scaling(size, weight)) if weight else None
    from largeframes.operators.convert import as_operator
    from largeframes.operators.simplify import simplify

    form = simplify(as_operator("regularizer", regularizer))
    if form.shape[1] != size:
        raise ValueError(f"regularizer has shape {form.shape}, but the signal needs (any, {size})")
    return Regularizer(form)
