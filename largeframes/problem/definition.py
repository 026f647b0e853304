"""What is to be solved."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from largeframes.operators.forms.base import Form, Reach, count
from largeframes.operators.forms.cosine import Cosine
from largeframes.operators.maps import OperatorMap
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Context, Pointwise
from largeframes.problem.objective.total import Objective
from largeframes.support import checks


@dataclass(frozen=True)
class Problem:
    """Minimise the `objective`, whose loss compares the `frame`'s coefficients with the `data`."""

    frame: OperatorMap
    data: Measurements
    objective: Objective = field(default_factory=Objective)
    preconditioner: OperatorMap | None = None
    noise: np.ndarray | None = None
    #: If the variables are not the caller's signal: the maps from that to them, and back.
    analysis: Form | None = None
    synthesis: Form | None = None
    #: The diagonal of ``S`` over its median, if it is uneven and the variables were not rescaled.
    uneven_diagonal: np.ndarray | None = None
    grid: tuple[int, ...] = ()  #: the shape of one signal's coefficients, if it is known

    @cached_property
    def regularizer(self) -> OperatorMap | None:
        term = self.objective.regularizer
        return term.operator(self.frame.domain) if term else None

    @property
    def is_complex(self) -> bool:
        return self.frame.domain.parts == 2

    @property
    def is_tight(self) -> bool:
        """Whether ``S`` is a multiple of the identity, but for any erasures."""
        gram = self.frame.form.diagonal_gram
        return gram is not None and not (gram.ndim or self.data.summary.is_weighted)

    def of_signals(self, chosen: np.ndarray | slice) -> "Problem":
        data = self.data.in_place_of(self.data.gathered().of_signals(chosen))
        is_shared = self.noise is None or self.noise.size == 1
        noise = self.noise if is_shared else np.asarray(self.noise)[chosen]
        return replace(self, data=data, noise=noise)

    def split(self) -> tuple[Pointwise, list[Penalty]]:
        """Return the terms that a primal step meets exactly, and the others."""
        return self.objective.split(self.is_complex)

    @property
    def loss_context(self) -> Context:
        return Context(self.data, self.frame.range, self.data.scaled_noise(self.noise))

    def to_variables(self, signals: np.ndarray) -> np.ndarray:
        return self._mapped(self.analysis, signals)

    def to_signals(self, variables: np.ndarray) -> np.ndarray:
        return self._mapped(self.synthesis, variables)

    def _mapped(self, form: Form | None, rows: np.ndarray) -> np.ndarray:
        if form is None:
            return rows
        space, rows = self.frame.domain, rows.astype(self.data.targets.dtype, copy=False)
        result = np.empty_like(rows)
        OperatorMap("transform", form, space, space).forward(rows, result)
        return result

    def in_precision(self, real: type[np.floating]) -> "Problem":
        if self.data.targets.dtype == real:
            return self
        domain, image = (
            space._replace(dtype=checks.with_field(np.dtype(real), space.parts == 2))
            for space in (self.frame.domain, self.frame.range)
        )
        frame = replace(self.frame, domain=domain, range=image)
        inverse = self.preconditioner and replace(self.preconditioner, domain=domain, range=domain)
        data = self.data.derived(Measurements.in_precision, real)
        return replace(self, frame=frame, data=data, preconditioner=inverse)

    def in_double(self) -> "Problem":
        return self.in_precision(np.float64)

    def each_part(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(frame, data, *args)`` for each place where rows of both are held."""
        return self.data.each_part(self.frame, function, *args)

    def check_adjoint(self) -> None:
        self.each_part(lambda frame, _: frame.check_adjoint())

    def homogeneous(self, signal: int, exact: bool) -> "Problem":
        """Return the problem of a zero signal at another's `exact`, or else unerased, columns."""
        data = self.data.derived(Measurements.of_zero, signal, exact)
        term = self.objective.regularizer
        return replace(self, data=data, objective=Objective(penalties=(term,) if term else ()))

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
