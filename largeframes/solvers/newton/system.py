"""One signal's problem as dense matrices in double precision, with columns of like size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from largeframes.checks import read_only
from largeframes.kinds import ERASED
from largeframes.model.measurements import Measurements
from largeframes.objective.losses.base import LossSums
from largeframes.objective.term import Context, Fenchel, Pointwise, Term
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.variables import evening_gains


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
    matrices, parts = zip(*problem.each_part(_matrix_and_data), strict=True)
    frame, operators = np.vstack(matrices), [each.operator(space) for each in objective.penalties]
    others = [operator.matrix() for operator in operators]
    if not all(np.isfinite(each).all() for each in (frame, *others)):
        raise ValueError("the frame or a prior's transform holds or returns NaN or infinity")
    for signal, noise in enumerate(problem.data.scaled_noise(problem.noise)):
        data, weights = _of_signal(parts, signal, problem.frame.range.parts)
        fit = frame * weights[:, None]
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


def _matrix_and_data(frame: OperatorMap, data: Measurements) -> tuple[np.ndarray, Measurements]:
    return frame.matrix(), data


def _of_signal(
    parts: tuple[Measurements, ...], signal: int, per_entry: int
) -> tuple[Measurements, np.ndarray]:
    """Return one signal's data, and the weight of each of its rows, which is 0 if it is erased."""
    own, first, weights, halves = slice(signal, signal + 1), parts[0], [], []
    for part in parts:
        given = (
            1
            if part.weights is None
            else part.weights[signal % len(part.weights)].repeat(per_entry)
        )
        weights.append(given * (part.kinds[signal] != ERASED))
        halves.append(
            np.zeros(part.kinds[own].shape) if part.half_steps is None else part.half_steps[own]
        )
    data = replace(
        first,
        targets=read_only(np.hstack([part.targets[own] for part in parts])),
        kinds=np.hstack([part.kinds[own] for part in parts]),
        scales=first.scales[own],
        piecewise=any(part.piecewise for part in parts),
        weights=None,
        half_steps=np.hstack(halves) if any(each.any() for each in halves) else None,
    )
    return data, np.hstack(weights)


def _gains(matrix: np.ndarray, parts: int) -> np.ndarray:
    norms = np.square(matrix).sum(axis=0).reshape(-1, parts).mean(axis=1)
    measured = norms > np.finfo(float).eps ** 2 * norms.max()
    typical = np.median(norms[measured]) if measured.any() else 1.0
    return evening_gains(np.where(measured, norms / typical, 1))
