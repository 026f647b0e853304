"""A union whose members live on workers."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from largeframes.operators.forms.base import Field, Fields, Form
from largeframes.operators.forms.compose import agreed_field, product
from largeframes.operators.forms.pointwise import scaling
from largeframes.support.workers.residents import Residents


class Traits(NamedTuple):
    """What the client knows of one slot's share of the rows."""

    shape: tuple[int, int]
    is_complex: bool
    is_complex_linear: bool
    tolerance: float


def _traits(form: Form) -> Traits:
    return Traits(form.shape, form.is_complex, form.is_complex_linear, form.tolerance)


def ask(target: Any, name: str, *args: Any) -> Any:
    """Call a method by its name. An array is copied, as it may be a buffer that is used again."""
    answer = getattr(target, name)(*args)
    return answer.copy() if isinstance(answer, np.ndarray) else answer


class Split(Form):
    """Each of the `shares` is the form of some consecutive rows.

    `forward` and `adjoint` move whole vectors of coefficients, so a backend uses neither.
    """

    is_foreign = True
    obstacle = "the frame is a SplitFrame inside another operator, so its coefficients travel"

    def __init__(self, shares: Residents) -> None:
        self.shares, traits = shares, shares.each(_traits)
        ends = accumulate((each.shape[0] for each in traits), initial=0)
        self.rows = [slice(*pair) for pair in pairwise(ends)]
        self.shape = self.rows[-1].stop, traits[0].shape[1]
        self.is_complex = any(each.is_complex for each in traits)
        self.is_complex_linear = all(each.is_complex_linear for each in traits)
        self.tolerance = max(each.tolerance for each in traits)

    @property
    def path(self) -> str:
        slots = self.shares.slots
        where = "this process" if slots.client is None else f"{len(set(slots.addresses))} workers"
        return f"split: on {where}".replace(" 1 workers", " 1 worker")

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self.shares.each(ask, "forward", x))

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        parts = self.shares.each_with(ask, [("adjoint", c[:, own]) for own in self.rows])
        return sum(parts[1:], parts[0])

    def merged(self, inner: Form) -> list[Form] | None:
        """Let the workers apply a factor on the signal's side, which keeps the union outermost."""
        if any(isinstance(factor, Split) for factor in inner.factors):
            return None
        return [Split(self.shares.derive(product, inner))]

    def scaled(self, factor: float) -> Form:
        return Split(self.shares.derive(product, scaling(self.shape[1], factor)))

    def input_field(self, wanted: Fields) -> Fields:
        own = [wanted if isinstance(wanted, Field) else wanted[rows] for rows in self.rows]
        return agreed_field(self.shares.each_with(ask, [("input_field", each) for each in own]))
