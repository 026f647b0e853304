"""The data's part of each backend for a `SplitFrame`.

Every worker runs the usual carrier, or dual, on its own rows. All that those report is a sum over
rows, so the client only adds up the answers.
"""

from functools import partial
from typing import Any

import numpy as np

from largeframes.operators.forms.split import ask
from largeframes.problem.definition import Problem
from largeframes.problem.model.split_data import Part, SplitMeasurements
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.states import Carrier, Dual, LossCarrier
from largeframes.problem.objective.term import Context
from largeframes.support.workers.residents import Call, Residents


class _Place:
    """Where the iteration stands, from which a lost worker's vectors are computed again."""

    signals: np.ndarray | None = None
    directions: np.ndarray | None = None

    def recipe(self, build: Any, parts: Residents, loss: Loss, _slot: int) -> Call:
        return build, parts, loss, self.signals, self.directions


def _shares(problem: Problem, place: _Place, build: Any) -> Residents:
    data = problem.data
    assert isinstance(data, SplitMeasurements)
    recipe = partial(place.recipe, build, data.parts(problem.frame), problem.objective.loss)
    return Residents(data.shares.slots, recipe)


def _total(shares: Residents, *call: Any) -> Any:
    answers = shares.each(*call)
    return sum(answers[1:], answers[0])


def _into_new(owner: Any, name: str, like: tuple, *args: Any) -> tuple[Any, np.ndarray]:
    """Call a method whose last argument is an array for it to write, and return that too."""
    written = np.empty(*like)
    return getattr(owner, name)(*args, written), written


def _sum_into(target: np.ndarray, shares: Residents, name: str, *args: Any) -> list[Any]:
    like = target.shape, target.dtype
    answers, written = zip(*shares.each(_into_new, name, like, *args), strict=True)
    target[:] = sum(written[1:], written[0])
    return list(answers)


def _carrier_at(
    part: Part, loss: Loss, signals: np.ndarray | None, directions: np.ndarray | None
) -> Carrier:
    carrier = LossCarrier(loss, Context(part.data, part.frame.range), part.frame)
    carrier.reset(signals)
    if directions is not None:
        carrier.set_direction(directions)
    return carrier


def _along_new_direction(carrier: Carrier, directions: np.ndarray) -> np.ndarray:
    carrier.set_direction(directions)
    return carrier.try_step(np.zeros(len(directions)))


class SplitCarrier(Carrier):
    """An iteration takes two rounds, and one more of scalars for each trial of a line search."""

    def __init__(self, problem: Problem) -> None:
        self.term, self._place = problem.objective.loss, _Place()
        self._shares = _shares(problem, self._place, _carrier_at)
        #: What a step of 0 gives, which comes with each direction.
        self._at_zero: np.ndarray | None = None

    def reset(self, signals: np.ndarray | None) -> None:
        if signals is not None:
            self._shares.each(ask, "reset", signals)
            self._place.signals = signals.copy()
        self._place.directions = self._at_zero = None

    def set_direction(self, directions: np.ndarray) -> None:
        self._at_zero = _total(self._shares, _along_new_direction, directions)
        self._place.directions = directions.copy()

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        if self._at_zero is not None and not steps.any():
            return self._at_zero
        return _total(self._shares, ask, "try_step", steps)

    def advance(self, steps: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        values, place = _sum_into(gradient, self._shares, "advance", steps), self._place
        if place.directions is not None:
            moves = np.where(steps[:, None] != 0, steps[:, None] * place.directions, 0)
            moved = moves if place.signals is None else place.signals + moves
            place.signals = moved.astype(gradient.dtype, copy=False)
        place.directions = self._at_zero = None
        return np.sum(values, axis=0)

    def normal(self, vectors: np.ndarray, image: np.ndarray) -> None:
        _sum_into(image, self._shares, "normal", vectors)


def _dual_at(part: Part, loss: Loss, signals: np.ndarray | None, _: None) -> Dual:
    """A lost dual starts again from zero, which the method may do at any time."""
    own = Dual(loss, Context(part.data, part.frame.range), part.data.weighted(part.frame))
    if signals is not None:
        own.sums(signals)
    return own


class SplitDual(Dual):
    """An iteration takes three rounds."""

    def __init__(self, problem: Problem) -> None:
        self.term, self.context = problem.objective.loss, problem.loss_context
        self._place = _Place()
        self._shares = _shares(problem, self._place, _dual_at)

    def _at(self, name: str, signals: np.ndarray, *args: Any) -> np.ndarray:
        total = _total(self._shares, ask, name, signals, *args)
        self._place.signals = signals.copy()
        return total

    def propose(self, signals: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._at("propose", signals, steps)

    def sums(self, signals: np.ndarray) -> np.ndarray:
        return self._at("sums", signals)

    def accept(self, mix: np.ndarray) -> None:
        self._shares.each(ask, "accept", mix)

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        assert spare is None, "the loss's dual comes first"
        _sum_into(total, self._shares, "adjoint")

    def residual_gradient(self, total: np.ndarray) -> None:
        _sum_into(total, self._shares, "residual_gradient")

    def restart(self) -> np.ndarray:
        return _total(self._shares, ask, "restart")
