"""One signal's problem as dense matrices in double precision, with columns of like size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import LossSums
from largeframes.problem.objective.term import Context, Fenchel, Pointwise, Term
from largeframes.problem.variables import evening_gains
from largeframes.support.kinds import ERASED


@dataclass
class Block:
    """A term with its matrix, its dual variable and the step of that."""

    term: Term
    context: Context
    matrix: np.ndarray
    dual: np.ndarray
    step: float = 1.0

    @classmethod
    def of(cls, term: Term, context: Context, matrix: np.ndarray) -> "Block":
        return cls(term, context, np.ascontiguousarray(matrix), np.zeros(len(matrix)))

    def shifted(self, signal: np.ndarray) -> np.ndarray:
        """Return ``K y + u / step``."""
        return self.matrix @ signal + self.dual / self.step

    def next_dual(self, shifted: np.ndarray) -> np.ndarray:
        """Return the gradient of the term's Moreau envelope. This spoils `shifted`."""
        steps = np.array([self.step])
        sums = self.term.subtract_prox(shifted[None], steps, self.context)
        return self.term.dual_factors(sums, steps, self.context) * shifted

    def hessian(self, shifted: np.ndarray) -> np.ndarray:
        return self.term.hessian(shifted[None], self.step, self.context, self.matrix)

    def sums(self, signal: np.ndarray) -> np.ndarray:
        return self.term.sums((self.matrix @ signal)[None], self.dual[None], self.context)

    def fenchel(self, signal: np.ndarray) -> Fenchel:
        return self.term.fenchel(self.sums(signal), self.context)


@dataclass
class System:
    blocks: list[Block]  #: the loss comes first
    gains: np.ndarray  #: from the variables to the signal
    lower: np.ndarray
    upper: np.ndarray
    is_constrained: bool

    def loss_sums(self, signal: np.ndarray) -> LossSums:
        return LossSums(*self.blocks[0].sums(signal)[:, 0])

    def merit(self, signal: np.ndarray) -> float:
        """Return the objective, or under a constraint the misfit."""
        if self.is_constrained:
            return float(self.loss_sums(signal).misfit)
        return sum(block.fenchel(signal).value[0] for block in self.blocks)

    @cached_property
    def misfit_at_zero(self) -> float:
        return float(self.loss_sums(np.zeros_like(self.gains)).misfit)


def dense_systems(problem: Problem) -> Iterator[System]:
    """Yield each signal's system. The rows of a `SplitFrame` come to this process."""
    space, objective = problem.frame.domain, problem.objective
    matrices, whole = problem.each_part(_matrix), problem.data.gathered()
    frame, operators = np.vstack(matrices), [each.operator(space) for each in objective.penalties]
    others = [operator.matrix() for operator in operators]
    if not all(np.isfinite(each).all() for each in (frame, *others)):
        raise ValueError("the frame or a prior's transform holds or returns NaN or infinity")
    for signal, noise in enumerate(problem.data.scaled_noise(problem.noise)):
        data = whole.of_signals(slice(signal, signal + 1))
        fit = frame * (data.kinds != ERASED).T
        if data.weights is not None:
            fit *= data.weights.repeat(problem.frame.range.parts, axis=1).T
        squares = [m for m, t in zip(others, objective.penalties, strict=True) if t.is_squares]
        entry_gains = _gains(np.vstack([fit, *squares]), space.parts)
        gains, box = entry_gains.repeat(space.parts), Pointwise()
        blocks = [
            Block.of(objective.loss, Context(data, problem.frame.range, noise[None]), fit * gains)
        ]
        for term, operator, matrix in zip(objective.penalties, operators, others, strict=True):
            if term.pointwise is None:
                matrix = matrix * gains
            else:
                term = term.rescaled(entry_gains)
                box = box.plus(term.pointwise or box)
            blocks.append(Block.of(term, Context(data, operator.range), matrix))
        limits = (np.broadcast_to(side, space.size).repeat(space.parts) for side in box[1:])
        lower, upper = (side * data.scales for side in limits)
        yield System(blocks, gains, lower, upper, objective.loss.is_constraint)


def _matrix(frame: OperatorMap, _: Measurements) -> np.ndarray:
    return frame.matrix()


def _gains(matrix: np.ndarray, parts: int) -> np.ndarray:
    norms = np.square(matrix).sum(axis=0).reshape(-1, parts).mean(axis=1)
    measured = norms > np.finfo(float).eps ** 2 * norms.max()
    typical = np.median(norms[measured]) if measured.any() else 1.0
    return evening_gains(np.where(measured, norms / typical, 1))
