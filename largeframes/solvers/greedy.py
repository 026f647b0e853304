"""Johnson's greedy frame algorithms, from *A Greedy Version of the Frame Algorithm*."""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.model import outcomes
from largeframes.problem.objective.term import Ability
from largeframes.solvers.base import Signals
from largeframes.solvers.line import LineMethod


class Greedy(LineMethod):
    """Theorems 3.1 and 4.1: the step ``‖g‖² / ‖T g‖²``, best in the S-norm."""

    name = "greedy"

    def steps(self, signals: Signals) -> np.ndarray:
        backend = self.backend
        steps = ratio(backend.descent, backend.curvature)
        if backend.piecewise:
            # The step ignores coefficients that become active on the way, so it can overshoot.
            rises = backend.try_step(steps)[2] > backend.objective
            if rises.any():
                return np.where(rises, backend.line_search(rises), steps)
        return steps


class GreedyEuclidean(LineMethod):
    """Proposition 3.2: the step ``‖r‖² / ‖g‖²``, best in the 2-norm for exact data."""

    name = "greedy-euclidean"
    needs_of_penalties = Ability(0)
    handles_saturation = takes_preconditioner = False
    keeps_residual = True
    advice = "On noisy coefficients this method cannot converge; use 'greedy'."

    def steps(self, signals: Signals) -> np.ndarray:
        return ratio(self.backend.misfit, self.backend.descent)

    def close_stalled(self, signals: Signals, objective: np.ndarray, both: np.ndarray) -> None:
        signals.close(objective, outcomes.OSCILLATES)  # its gradient sets records by chance
