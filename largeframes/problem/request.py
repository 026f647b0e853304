"""Reading a call: first its operators, for which nothing large is allocated, then its arrays."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import split_mask
from largeframes.operators.forms.split import Split
from largeframes.operators.maps import (
    frame_map,
    preconditioner_map,
)
from largeframes.operators.simplify import simplify
from largeframes.problem.call import PER_COEFFICIENT, Call
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import (
    Measurements,
    as_rows,
    has_signals,
    read_measurements,
)
from largeframes.problem.model.split_data import lazy_numbers, read_split
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.statement import Statement
from largeframes.problem.objective.total import Objective
from largeframes.problem.preconditioners import BUILDERS, refuse_if_indefinite
from largeframes.support import checks
from largeframes.support.containers import aligned_by_name, each_side, is_instance, masked_numbers


@dataclass(frozen=True)
class Operators:
    frame: Form  #: without its mask
    dropped: np.ndarray | None  #: what that mask drops
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    dtype: np.dtype  #: the frame's
    statement: Statement
    objective: Objective  #: in which any weight that is left open stands as 1
    preconditioner: Form | None = None
    preconditioner_name: str | None = None  #: of one that is to be built once the data is known

    @property
    def is_foreign(self) -> bool:
        """Whether a solve calls any code that is not ours."""
        forms = [self.frame, self.preconditioner, *(each.form for each in self.objective.penalties)]
        return self.objective.is_opaque or any(form and form.is_foreign for form in forms)

    def working_dtype(self, given: np.dtype) -> np.dtype:
        """Return the dtype in which coefficients of the `given` one are worked on."""
        dtype = checks.working_dtype(given, self.dtype)
        # The weight that meets a constraint can be too small for single precision.
        return np.result_type(dtype, float) if self.objective.loss.is_constraint else dtype


def read_operators(call: Call, name: str = "frame") -> Operators:
    """Check and simplify the operators; `name` is that of the frame's argument."""
    whole = as_operator(name, call.frame)
    dropped, form = split_mask(simplify(whole))
    dtype = checks.with_field(checks.working_dtype(whole.dtype), form.is_complex)
    dimsd = _coefficient_shape(whole, getattr(call.coefficients, "shape", ()))
    if isinstance(call.loss, Loss):
        call = replace(call, loss=call.loss.for_shape(None if isinstance(form, Split) else dimsd))
    statement, preconditioner = Statement(shape_of(whole.dims), call), call.preconditioner
    named = _read_name(preconditioner) if isinstance(preconditioner, str) else None
    return Operators(
        form,
        dropped,
        shape_of(whole.dims),
        dimsd,
        dtype,
        statement,
        statement.objective(statement.candidates[0]),
        None if named else _read_preconditioner(preconditioner, form.shape[1]),
        named,
    )


def _coefficient_shape(frame: Any, given: tuple[int, ...]) -> tuple[int, ...]:
    """PyLops flattens a `VStack`'s output, which may also be `given` with an axis of its blocks."""
    own = shape_of(frame.dimsd)
    if is_instance(frame, "pylops", "VStack"):
        shapes = {shape_of(each.dimsd) for each in frame.ops}
        stacked = len(frame.ops), *shapes.pop()
        if not shapes and given[: len(stacked)] == stacked and given[: len(own)] != own:
            return stacked
    return own


def _read_preconditioner(preconditioner: Any, d: int) -> Form | None:
    if preconditioner is None:
        return None
    if isinstance(preconditioner, numbers.Number):
        raise TypeError(
            f"preconditioner must be an operator or a name, got {preconditioner!r}; a multiple of "
            "the identity would change nothing"
        )
    form = simplify(as_operator("preconditioner", preconditioner))
    if form.shape != (d, d):
        raise ValueError(f"preconditioner has shape {form.shape}, but the signal needs {(d, d)}")
    refuse_if_indefinite(form)
    return form


def _read_name(preconditioner: str) -> str:
    if preconditioner not in BUILDERS:
        names = " or ".join(map(repr, BUILDERS))
        raise ValueError(f"preconditioner must be an operator or {names}, got {preconditioner!r}")
    return preconditioner


@dataclass(frozen=True)
class Request:
    """A problem, and how to turn its answer back into the caller's shapes."""

    problem: Problem
    x0: np.ndarray | None
    dims: tuple[int, ...]
    batched: bool
    applications: int  #: those already spent on the frame
    precision: np.dtype  #: of the result, which may be less than the solve's

    def of_signals(self, chosen: np.ndarray) -> "Request":
        x0 = self.x0 if self.x0 is None or len(self.x0) == 1 else self.x0[chosen]
        return replace(self, problem=self.problem.of_signals(chosen), x0=x0, applications=0)

    def shaped(self, signals: np.ndarray) -> np.ndarray:
        """Return real rows as signals of the caller's dtype and shape."""
        space = self.problem.frame.domain
        space = space._replace(dtype=checks.with_field(self.precision, space.parts == 2))
        values = space.values(signals.astype(self.precision, copy=False))
        if space.held is not None and not values.imag.any():  # its other blocks were real too
            values = values.real.copy()
        return values.T.reshape(*self.dims, -1) if self.batched else values.reshape(self.dims)


def with_arrays(operators: Operators, call: Call) -> Call:
    """Make the coefficients an array that may be masked, or for a `SplitFrame` lazy."""
    read = lazy_numbers if isinstance(operators.frame, Split) else masked_numbers
    return replace(
        aligned_by_names(operators, call), coefficients=read("coefficients", call.coefficients)
    )


def read_data(operators: Operators, call: Call) -> Measurements:
    """Classify the coefficients, here or beside the blocks of a `SplitFrame`."""
    coefficients = call.coefficients
    dtype, dropped = operators.working_dtype(coefficients.dtype), operators.dropped
    if isinstance(operators.frame, Split):
        return read_split(operators.frame, coefficients, dtype, dropped, call)
    masks = [] if dropped is None else [dropped]
    return read_measurements(coefficients, operators.dimsd, dtype, masks, call)


def read_request(operators: Operators, call: Call, noise: np.ndarray | None) -> Request:
    """Check the arrays of a call from `with_arrays`, and classify its coefficients."""
    coefficients, x0 = call.coefficients, call.x0
    batched = has_signals("coefficients", coefficients.shape, operators.dimsd)
    batch = coefficients.shape[-1] if batched else 1
    if noise is not None and noise.size not in (1, batch):
        raise ValueError(f"noise has {noise.size} values for {batch} signals")
    dtype = operators.working_dtype(coefficients.dtype)
    data, objective = read_data(operators, call), operators.objective
    frame = frame_map(operators.frame, dtype)
    if frame.domain.held is not None and not objective.is_least_squares:
        raise ValueError("prior, within and loss need a signal that is wholly real or complex")
    problem = Problem(frame, data, objective, noise=noise, grid=operators.dimsd)
    precision = checks.precision(coefficients.dtype)
    request = Request(problem, None, operators.dims, batched, frame.probes, precision)
    return request if x0 is None else replace(request, x0=read_signals("x0", x0, request))


def preconditioned(request: Request, operators: Operators) -> Request:
    """Add the preconditioner that was given, or build the one that was named."""
    problem, inverse, spent = request.problem, operators.preconditioner, 0
    if operators.preconditioner_name and problem.objective.relies_on_frame:
        inverse, spent = BUILDERS[operators.preconditioner_name](problem)
    if inverse:
        problem = replace(problem, preconditioner=preconditioner_map(inverse, problem.frame.domain))
    return replace(request, problem=problem, applications=request.applications + spent)


def read_signals(name: str, signals: Any, request: Request) -> np.ndarray:
    """Return signals of the caller's shape as real rows."""
    space, batch = request.problem.frame.domain, len(request.problem.data.scales)
    start = as_rows(name, checks.numeric_array(name, signals), request.dims)
    if len(start) not in (1, batch):
        raise ValueError(f"{name} holds {len(start)} signals, but coefficients holds {batch}")
    if not np.isfinite(start).all():
        raise ValueError(f"{name} holds NaN or infinity")
    if start.dtype.kind == "c" != space.dtype.kind:
        raise TypeError(f"{name} is complex, but the signal is real")
    held = np.empty((len(start), space.dimensions), checks.precision(space.dtype))
    space.store(start, held)
    return held


def aligned_by_names(operators: Operators, call: Call) -> Call:
    """If the coefficients are a DataArray, match the arguments that go with them by name."""
    data, count = call.coefficients, operators.frame.shape[0]
    if not is_instance(data, "xarray", "DataArray"):
        return call

    def aligned(name: str, argument: Any) -> Any:
        dims = getattr(argument, "dims", ())
        is_shared = data.size > count and data.dims[-1] not in dims  # by all signals of a batch
        if not dims:
            return argument
        return aligned_by_name(data[..., 0] if is_shared else data, name, argument)

    changes = {n: each_side(partial(aligned, n), getattr(call, n)) for n in PER_COEFFICIENT}
    return replace(call, **changes)
