"""Reading the arrays that `reconstruct` is given, to make a problem of them and its operators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largeframes import checks
from largeframes.model.change_of_basis import in_sparse_basis
from largeframes.model.measurements import as_rows, classify, erased_rows, read_amounts
from largeframes.model.operators import Operators
from largeframes.model.preconditioners import BUILDERS
from largeframes.model.problem import Problem
from largeframes.operators.limits import read_limits
from largeframes.operators.maps import (
    OperatorMap,
    Space,
    frame_map,
    preconditioner_map,
    regularizer_map,
)


@dataclass(frozen=True)
class Request:
    """A problem, and how to turn its answer back into the caller's shapes."""

    problem: Problem
    x0: np.ndarray | None
    dims: tuple[int, ...]
    batched: bool
    applications: int  #: those already spent on the frame
    preconditioned: bool  #: whether a preconditioner was given or asked for
    precision: np.dtype  #: of the result, which may be less than the solve's
    synthesis: OperatorMap | None = None  #: from what is solved for to the signal, if they differ

    def shaped(self, signals: np.ndarray) -> np.ndarray:
        """Return real rows as signals of the caller's dtype and shape."""
        space = self.problem.frame.domain
        if self.synthesis is not None:
            signals = _applied(self.synthesis, signals)
        values = space.values(signals)
        values = values.astype(checks.with_field(self.precision, space.parts == 2), copy=False)
        if space.held is not None and not values.imag.any():  # its other blocks were real too
            values = values.real.copy()
        return values.T.reshape(*self.dims, -1) if self.batched else values.reshape(self.dims)


def read_request(
    operators: Operators,
    coefficients: np.ndarray,
    *,
    erased: Any = None,
    saturation: Any = None,
    weights: Any = None,
    quantization: Any = None,
    noise: np.ndarray | None = None,
    x0: Any = None,
) -> Request:
    """Check the arrays, of which `coefficients` may be masked, and classify the coefficients."""
    dimsd = operators.dimsd
    values, batched = as_rows("coefficients", np.asarray(coefficients), dimsd)
    if noise is not None and noise.size not in (1, len(values)):
        raise ValueError(f"noise has {noise.size} values for {len(values)} signals")
    limits = None if saturation is None else read_limits(saturation, values, dimsd)
    masks = [] if operators.dropped is None else [operators.dropped[None]]
    if erased is not None:
        masks.append(erased_rows(erased, dimsd, len(values)))
    if np.ma.is_masked(coefficients):
        masks.append(as_rows("coefficients", np.ma.getmaskarray(coefficients), dimsd)[0])
    dtype, precision = operators.working_dtype(values.dtype), checks.precision(values.dtype)
    weights = read_amounts("weights", weights, values, dimsd, checks.precision(dtype))
    steps = read_amounts("quantization", quantization, values, dimsd, checks.precision(dtype))

    data = classify(values, dtype, masks, limits, weights, steps)
    frame = frame_map(operators.frame, dtype)
    start = None if x0 is None else _read_start(x0, operators.dims, frame.domain, len(values))
    regularizer = operators.regularizer
    penalty = regularizer_map(regularizer, frame.domain) if regularizer else None
    if frame.domain.held is not None and not operators.penalties.is_smooth:
        raise ValueError("prior and within need a signal that is wholly real or wholly complex")
    problem = Problem(frame, data, penalty, penalties=operators.penalties)
    inverse, spent, synthesis = operators.preconditioner, 0, None
    if changed := in_sparse_basis(problem):
        problem, analysis, synthesis = changed
        start = None if start is None else _applied(analysis, start)
    if operators.preconditioner_name:
        inverse, spent = BUILDERS[operators.preconditioner_name](problem)
    if inverse:
        problem = replace(problem, preconditioner=preconditioner_map(inverse, frame.domain))
    asked = bool(operators.preconditioner or operators.preconditioner_name)
    return Request(
        problem, start, operators.dims, batched, frame.probes + spent, asked, precision, synthesis
    )


def _applied(operator: OperatorMap, signals: np.ndarray) -> np.ndarray:
    result = np.empty_like(signals)
    operator.forward(signals, result)
    return result


def _read_start(x0: Any, dims: tuple[int, ...], space: Space, batch: int) -> np.ndarray:
    start, _ = as_rows("x0", checks.numeric_array("x0", x0), dims)
    if len(start) not in (1, batch):
        raise ValueError(f"x0 holds {len(start)} signals, but coefficients holds {batch}")
    if not np.isfinite(start).all():
        raise ValueError("x0 holds NaN or infinity")
    if start.dtype.kind == "c" != space.dtype.kind:
        raise TypeError("x0 is complex, but the signal is real")
    held = np.empty((len(start), space.dimensions), checks.precision(space.dtype))
    space.store(start, held)
    return held
