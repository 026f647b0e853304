"""What is to be solved."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from largeframes.forms.base import Reach, count
from largeframes.forms.cosine import Cosine
from largeframes.model.measurements import Measurements
from largeframes.model.penalties import Penalties
from largeframes.operators.maps import OperatorMap


@dataclass(frozen=True)
class Problem:
    """Minimise ``‖r‖²/2 + ‖R y‖²/2`` and any penalties; ``r`` is the distance from the data."""

    frame: OperatorMap
    data: Measurements
    regularizer: OperatorMap | None = None
    preconditioner: OperatorMap | None = None
    penalties: Penalties = field(default_factory=Penalties)

    def each_part(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(frame, data, *args)`` for each place where rows of both are held."""
        return self.data.each_part(self.frame, function, *args)

    def check_adjoint(self) -> None:
        self.each_part(lambda frame, _: frame.check_adjoint())

    def homogeneous(self, signal: int, exact: bool) -> "Problem":
        """Return the problem of a zero signal at another's `exact`, or else unerased, columns."""
        data = self.data.derived(Measurements.of_zero, signal, exact)
        return replace(self, data=data, penalties=Penalties())

    def frame_keys(self, exact: bool) -> list[tuple[bytes, ...]]:
        """Return keys that are the same for signals whose `homogeneous` problems are."""
        return list(zip(*self.each_part(_frame_keys, exact), strict=True))

    def most_determined(self, signal: int) -> int:
        """Return an upper bound for the real dimensions that a signal's exact values determine."""
        frame, exact = self.frame, int(self.data.exact[signal])
        if isinstance(frame.form, Cosine):  # the paper's problem should not pay for the rest
            return exact
        inputs, ranks = zip(*self.each_part(_reach, signal), strict=True)
        read = None if any(each is None for each in inputs) else reduce(np.logical_or, inputs)
        unread = frame.domain.size - count(read, frame.domain.size)
        if frame.domain.held is None:
            unread *= frame.domain.parts
        return min(exact, sum(ranks) * frame.range.parts, frame.domain.dimensions - unread)


def _frame_keys(_: OperatorMap, data: Measurements, exact: bool) -> list[bytes]:
    keys = []
    for signal in range(len(data.kinds)):
        key = hashlib.sha256(np.packbits(data.kept(signal, exact)).data)
        if data.weights is not None and len(data.weights) > 1:
            key.update(data.weights[signal].data)
        keys.append(key.digest())
    return keys


def _reach(frame: OperatorMap, data: Measurements, signal: int) -> Reach:
    kept = data.kept(signal, exact=True)
    return frame.form.reach(kept.view(np.uint16) != 0 if frame.range.parts == 2 else kept)
