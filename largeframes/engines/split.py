"""The data's part of each engine for a `SplitFrame`.

Every worker runs the usual term, or dual, on its own rows. All that those report is a sum over
rows, so the client only adds up the answers.
"""

from functools import partial
from typing import Any

import numpy as np

from largeframes.engines.duals import DataRows
from largeframes.engines.terms import Term
from largeframes.forms.split import ask
from largeframes.model.split_data import Part, SplitMeasurements
from largeframes.operators.maps import OperatorMap
from largeframes.workers.seats import Call, Residents


class _Place:
    """Where the iteration stands, from which a lost worker's vectors are computed again."""

    signals: np.ndarray | None = None
    directions: np.ndarray | None = None

    def recipe(self, build: Any, parts: Residents, _seat: int) -> Call:
        return build, parts, self.signals, self.directions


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


def _term_at(part: Part, signals: np.ndarray | None, directions: np.ndarray | None) -> Term:
    frame, data = part
    term = Term(frame, data.kinds.shape, data.targets.dtype, data)
    term.reset(signals)
    if directions is not None:
        term.aim(directions)
    return term


def _aimed(term: Term, name: str, directions: np.ndarray, *args: Any) -> np.ndarray:
    getattr(term, name)(directions, *args)
    return term.try_step(np.zeros(len(directions)))


class SplitTerm(Term):
    """An iteration takes two rounds, and one more of scalars for each trial of a line search."""

    def __init__(self, frame: OperatorMap, data: SplitMeasurements) -> None:
        self._place = _Place()
        recipe = partial(self._place.recipe, _term_at, data.parts(frame))
        self._shares = Residents(data.shares.seats, recipe)
        self._at_zero: np.ndarray | None = None  # what a step of 0 gives, which aiming brings back

    def reset(self, signals: np.ndarray | None) -> None:
        if signals is not None:
            self._shares.each(ask, "reset", signals)
            self._place.signals = signals.copy()
        self._place.directions = self._at_zero = None

    def aim(self, directions: np.ndarray) -> None:
        self._aim("aim", directions)

    def bend(
        self, directions: np.ndarray, steps: np.ndarray, correction: np.ndarray | None
    ) -> None:
        self._aim("bend", directions, steps, correction)

    def _aim(self, name: str, directions: np.ndarray, *args: Any) -> None:
        self._at_zero = _total(self._shares, _aimed, name, directions, *args)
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


def _rows_at(part: Part, signals: np.ndarray | None, _: None) -> DataRows:
    """A lost dual starts again from zero, which the method may do at any time."""
    own = DataRows(part.data, part.frame)
    if signals is not None:
        own.misfit(signals)
    return own


class SplitRows(DataRows):
    """An iteration takes three rounds."""

    def __init__(self, data: SplitMeasurements, frame: OperatorMap) -> None:
        self._place = _Place()
        recipe = partial(self._place.recipe, _rows_at, data.parts(frame))
        self._shares = Residents(data.shares.seats, recipe)

    def _at(self, name: str, signals: np.ndarray, *args: Any) -> np.ndarray:
        total = _total(self._shares, ask, name, signals, *args)
        self._place.signals = signals.copy()
        return total

    def misfit(self, signals: np.ndarray) -> np.ndarray:
        return self._at("misfit", signals)

    def overshoot(self, signals: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._at("overshoot", signals, steps)

    def sums(self, signals: np.ndarray) -> np.ndarray:
        return self._at("sums", signals)

    def settle(self, factors: np.ndarray, mix: np.ndarray) -> None:
        self._shares.each(ask, "settle", factors, mix)

    def pull(self, total: np.ndarray) -> None:
        _sum_into(total, self._shares, "pull")

    def gradient(self, target: np.ndarray) -> None:
        _sum_into(target, self._shares, "gradient")

    def restart(self) -> np.ndarray:
        return _total(self._shares, ask, "restart")

    def squared_norm(self) -> np.ndarray:
        return _total(self._shares, ask, "squared_norm")
