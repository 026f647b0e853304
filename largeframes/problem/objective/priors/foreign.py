"""Someone else's prior, of which only a proximal map is known."""

from typing import Protocol, runtime_checkable

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context


@runtime_checkable
class Proximable(Protocol):
    """A function known by its proximal map, as PyProximal's operators are."""

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray: ...


class ForeignPrior(Penalty):
    """The map may be inexact, change from call to call, or belong to no function at all."""

    is_opaque = True

    def __init__(self, prior: Proximable) -> None:
        self._prior, self._steps = prior, np.ones(1)

    def subtract_prox(self, values: np.ndarray, steps: np.ndarray, context: Context) -> np.ndarray:
        self._steps = steps
        values -= self.prox(values, 1 / steps, context)
        return steps

    def sums(self, image: np.ndarray, dual: np.ndarray, context: Context) -> np.ndarray:
        """Its value is not to be had, as an indicator's is true or false. This is of its size."""
        steps = np.broadcast_to(self._steps, len(image))
        matched = self.prox(image + dual / steps[:, None].astype(dual.dtype), 1 / steps, context)
        gap = np.sqrt(rows.distance(image, matched) * rows.dot(dual, dual))
        return np.array([np.abs(rows.dot(image, dual)), gap])

    def prox(self, signals: np.ndarray, taus: np.ndarray, context: Context) -> np.ndarray:
        """The prior sees each signal in the caller's units."""
        result, space = signals.copy(), context.space
        for row in taus.nonzero()[0]:
            scale = float(context.data.scales[row])
            values = space.values(signals[row : row + 1])[0] / scale
            found = np.asarray(self._prior.prox(values, float(taus[row])))
            if found.size != values.size:
                raise ValueError(
                    f"prior returned {found.size} values for a signal of {values.size}"
                )
            space.store(found.reshape(1, -1) * scale, result[row : row + 1])
        return result
