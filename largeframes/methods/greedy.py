"""Johnson's greedy frame algorithms, from *A Greedy Version of the Frame Algorithm*."""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.methods.base import Signals
from largeframes.methods.line import LineMethod
from largeframes.model import outcomes


class Greedy(LineMethod):
    """Theorems 3.1 and 4.1: the step ``‖g‖² / ‖T g‖²``, best in the S-norm."""

    name = "greedy"

    def steps(self, signals: Signals) -> np.ndarray:
        engine = self.engine
        steps = ratio(engine.descent, engine.curvature)
        if engine.data.piecewise:
            # The step ignores coefficients that become active on the way, so it can overshoot.
            rises = engine.try_step(steps)[2] > engine.objective
            if rises.any():
                return np.where(rises, engine.line_search(rises), steps)
        return steps


class GreedyEuclidean(LineMethod):
    """Proposition 3.2: the step ``‖r‖² / ‖g‖²``, best in the 2-norm for exact data."""

    name = "greedy-euclidean"
    handles_saturation = handles_regularizer = takes_preconditioner = False
    keeps_residual = True
    advice = "On noisy coefficients this method cannot converge; use 'greedy'."

    def steps(self, signals: Signals) -> np.ndarray:
        return ratio(self.engine.misfit, self.engine.descent)

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        signals.close(objective, outcomes.OSCILLATES)  # its gradient sets records by chance
