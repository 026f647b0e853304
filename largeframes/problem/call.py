"""The arguments of one call of `reconstruct`, as they were given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from largeframes.support import checks

if TYPE_CHECKING:
    from largeframes.operators.convert import OperatorLike
    from largeframes.problem.model.result import FrameBounds
    from largeframes.problem.objective.losses.base import Loss
    from largeframes.problem.objective.penalty import Prior
    from largeframes.problem.objective.priors.foreign import Proximable

    PriorLike: TypeAlias = Prior | Proximable | Sequence[Prior | Proximable] | Literal["auto"]

Callback = Callable[[int, np.ndarray], object]

#: The arguments that can have a value for each coefficient.
PER_COEFFICIENT = ("erased", "saturation", "weights", "quantization")


@dataclass(frozen=True, eq=False)
class Call:
    """Has a field for each parameter of `reconstruct`, with the same default.

    The choice of the direct method and the identity of a store depend only on what is `given`. So
    a new field changes neither for the calls that leave it at its default.
    """

    frame: Any = None
    coefficients: Any = None
    erased: checks.Selector | None = None
    saturation: checks.Saturation | None = None
    weights: ArrayLike | None = None
    quantization: ArrayLike | None = None
    noise: ArrayLike | None = None
    outliers: bool = False
    loss: Loss | None = None
    prior: PriorLike | None = None
    within: tuple[ArrayLike | None, ArrayLike | None] | None = None
    method: str = "auto"
    bounds: tuple[float, float] | FrameBounds | None = None
    relaxation: float | None = None
    regularizer: OperatorLike | float | None = None
    preconditioner: OperatorLike | Literal["auto", "diagonal"] | None = None
    x0: ArrayLike | None = None
    rtol: float | None = None
    accuracy: float | None = None
    maxiter: int | None = None
    time_limit: float | None = None
    verify: bool = False
    callback: Callback | None = None
    progress: bool = False
    out: str | PathLike | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")
        if not isinstance(self.outliers, bool | np.bool_):
            raise TypeError("outliers must be True or False; give known ones as erased")
        if self.time_limit is not None:
            checks.number("time_limit", self.time_limit, positive=True)

    def given(self) -> dict[str, Any]:
        """Return the arguments that are not at their defaults."""
        defaults = self.__dataclass_fields__
        return {
            name: value
            for name, value in vars(self).items()
            if value is not defaults[name].default  # which settles most, in a fraction of the time
            and not checks.is_default(value, defaults[name].default)
        }

    @property
    def has_intervals(self) -> bool:
        """Whether a coefficient may stand for an interval."""
        return self.saturation is not None or self.quantization is not None
