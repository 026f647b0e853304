"""A union whose members live on workers."""

from operator import attrgetter
from typing import Any

import numpy as np

from largeframes.operators.forms.base import Field, Fields, Form
from largeframes.operators.forms.compose import agreed_field, consecutive, product
from largeframes.operators.forms.pointwise import scaling
from largeframes.support.workers.residents import Residents

#: What the client knows of one slot's share of the rows.
_TRAITS = attrgetter("shape", "is_complex", "is_complex_linear", "tolerance")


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
        shapes, are_complex, are_linear, tolerances = zip(*shares.each(_TRAITS), strict=True)
        self.shares, self.rows = shares, consecutive([height for height, _ in shapes])
        self.shape = self.rows[-1].stop, shapes[0][1]
        self.is_complex, self.is_complex_linear = any(are_complex), all(are_linear)
        self.tolerance = max(tolerances)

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
