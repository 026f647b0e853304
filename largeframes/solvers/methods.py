"""The five methods. Each iteration is ``p = z + momentum * p``, then ``y += step * p``."""

from abc import ABC, abstractmethod

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.solvers.problem import Problem


class Method(ABC):
    """A rule for the momentum and the step, with one value per signal."""

    #: Whether the steps are fixed in advance, and so can be too long.
    fixed_steps = False

    #: For how many iterations its error may swing without setting a new low.
    period = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.restart()

    def restart(self) -> None:  # noqa: B027  (most methods have no memory)
        """Forget the previous direction."""

    def momenta(self) -> np.ndarray:
        """Return the weight of the previous direction in the next."""
        return self.problem.zeros

    @abstractmethod
    def steps(self) -> np.ndarray:
        """Return the step along the direction at which the problem is aimed."""


class Classical(Method):
    """The frame algorithm of Duffin and Schaeffer (1952): a constant step."""

    fixed_steps = True

    def __init__(self, problem: Problem, relaxation: float) -> None:
        super().__init__(problem)
        self._steps = np.full(problem.batch, relaxation)

    def steps(self) -> np.ndarray:
        return self._steps


class Greedy(Method):
    """Johnson's Theorems 3.1 and 4.1: the step ``‖g‖² / ‖T g‖²``, best in the S-norm."""

    def steps(self) -> np.ndarray:
        problem = self.problem
        steps = ratio(problem.descent, problem.curvature)
        if problem.data.saturated:
            # The step ignores coefficients that become active on the way, so it can overshoot.
            rises = problem.measure(steps)[2] > problem.objective
            if rises.any():
                return np.where(rises, problem.line_search(rises), steps)
        return steps


class GreedyEuclidean(Method):
    """Johnson's Proposition 3.2: the step ``‖r‖² / ‖g‖²``, best in the 2-norm for exact data."""

    def steps(self) -> np.ndarray:
        return ratio(self.problem.misfit, self.problem.descent)


class Chebyshev(Method):
    """Chebyshev acceleration (Gröchenig 1993), as a two-term recurrence."""

    fixed_steps = True

    def __init__(self, problem: Problem, lower: float, upper: float) -> None:
        super().__init__(problem)
        self._centre, self._radius = (upper + lower) / 2, (upper - lower) / 2
        self.period = 4 * (upper / lower) ** 0.5

    def restart(self) -> None:
        self._count, self._step = 0, 0.0

    def momenta(self) -> np.ndarray:
        carried = self._radius**2 * self._step / (2 if self._count == 1 else 4)
        momentum, self._step = carried * self._step, 1 / (self._centre - carried)
        self._count += 1
        return np.full(self.problem.batch, momentum)

    def steps(self) -> np.ndarray:
        return np.full(self.problem.batch, self._step)


class ConjugateGradients(Method):
    """Conjugate gradients (Gröchenig 1993); with saturation, Polak-Ribière+ with exact steps."""

    def restart(self) -> None:
        self._previous = self.problem.zeros

    def momenta(self) -> np.ndarray:
        problem, previous = self.problem, self._previous
        self._previous = problem.descent
        if problem.data.saturated:
            return ratio(np.maximum(problem.descent - problem.overlap, 0), previous)
        return ratio(problem.descent, previous)

    def steps(self) -> np.ndarray:
        return self.problem.line_search()
