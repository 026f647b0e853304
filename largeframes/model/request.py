"""Reading the arrays that `reconstruct` is given, to make a problem of them and its operators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largeframes import checks
from largeframes.containers import masked_numbers
from largeframes.forms.split import Split
from largeframes.model.change_of_basis import in_sparse_basis
from largeframes.model.measurements import (
    Amounts,
    Measurements,
    as_rows,
    has_signals,
    read_measurements,
)
from largeframes.model.operators import Operators
from largeframes.model.preconditioners import BUILDERS
from largeframes.model.problem import Problem
from largeframes.model.split_data import lazy_numbers, read_split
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


def read_coefficients(operators: Operators, coefficients: Any) -> Any:
    """Return an array that may be masked. For a `SplitFrame`, a dask array stays one."""
    read = lazy_numbers if isinstance(operators.frame, Split) else masked_numbers
    return read("coefficients", coefficients)


def read_data(operators: Operators, coefficients: Any, given: Amounts) -> Measurements:
    """Classify the coefficients, here or beside the blocks of a `SplitFrame`."""
    dtype, dropped = operators.working_dtype(coefficients.dtype), operators.dropped
    if isinstance(operators.frame, Split):
        return read_split(operators.frame, coefficients, dtype, dropped, given)
    masks = [] if dropped is None else [dropped]
    return read_measurements(coefficients, operators.dimsd, dtype, masks, given)


def read_request(
    operators: Operators, coefficients: Any, given: Amounts, noise: np.ndarray | None, x0: Any
) -> Request:
    """Check the arrays, of which `coefficients` may be masked, and classify the coefficients."""
    batched = has_signals("coefficients", coefficients.shape, operators.dimsd)
    batch = coefficients.shape[-1] if batched else 1
    if noise is not None and noise.size not in (1, batch):
        raise ValueError(f"noise has {noise.size} values for {batch} signals")
    dtype = operators.working_dtype(coefficients.dtype)
    precision, data = (
        checks.precision(coefficients.dtype),
        read_data(operators, coefficients, given),
    )
    frame = frame_map(operators.frame, dtype)
    start = None if x0 is None else _read_start(x0, operators.dims, frame.domain, batch)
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
    start = as_rows("x0", checks.numeric_array("x0", x0), dims)
    if len(start) not in (1, batch):
        raise ValueError(f"x0 holds {len(start)} signals, but coefficients holds {batch}")
    if not np.isfinite(start).all():
        raise ValueError("x0 holds NaN or infinity")
    if start.dtype.kind == "c" != space.dtype.kind:
        raise TypeError("x0 is complex, but the signal is real")
    held = np.empty((len(start), space.dimensions), checks.precision(space.dtype))
    space.store(start, held)
    return held
