"""Reading the arrays and operators that `reconstruct` is given into a problem."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops

from largeframes import checks
from largeframes.model.measurements import as_rows, classify, erased_rows
from largeframes.model.options import Options
from largeframes.model.preconditioners import diagonal_preconditioner
from largeframes.model.problem import Problem
from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.limits import read_limits, real_parts
from largeframes.operators.maps import OperatorMap, frame_map, signal_map
from largeframes.operators.masks import split_masks


@dataclass(frozen=True)
class Request:
    """A problem, and how to turn its answer back into the caller's shapes."""

    problem: Problem
    x0: np.ndarray | None
    dims: tuple[int, ...]
    batched: bool
    applications: int  #: those already spent on the frame

    def shaped(self, signals: np.ndarray) -> np.ndarray:
        """Return real rows as signals of the caller's dtype and shape."""
        values = signals.view(self.problem.frame.domain)
        return values.T.reshape(*self.dims, -1) if self.batched else values.reshape(self.dims)


def read_request(
    frame: Any,
    coefficients: Any,
    options: Options,
    require_memory: Callable[..., None],
    *,
    erased: Any = None,
    saturation: Any = None,
    regularizer: Any = None,
    preconditioner: Any = None,
    x0: Any = None,
) -> Request:
    """Check everything, refuse what cannot fit in memory, and classify the coefficients."""
    whole = as_operator("frame", frame)
    frame, dropped = split_masks(whole)
    dims, dimsd = shape_of(whole.dims), shape_of(whole.dimsd)
    given = checks.numeric_array("coefficients", coefficients)
    regularizer = _read_regularizer(regularizer, whole.shape[1])
    dtype = checks.working_dtype(given.dtype, frame.dtype)
    batch = max(1, given.size // int(frame.shape[0]))
    copied = batch > 1 or given.dtype != dtype or not given.flags.c_contiguous
    require_memory(
        frame,
        dtype,
        batch=batch,
        plain=regularizer is None and preconditioner is None,
        extra=copied * given.size * dtype.itemsize,
    )
    values, batched = as_rows("coefficients", given, dimsd)
    if options.noise is not None and options.noise.size not in (1, len(values)):
        raise ValueError(f"noise has {options.noise.size} values for {len(values)} signals")
    limits = None if saturation is None else read_limits(saturation, values, dimsd)
    masks = [] if dropped is None else [dropped]
    if erased is not None:
        masks.append(erased_rows(erased, dimsd, len(values)))
    if np.ma.is_masked(coefficients):
        masks.append(as_rows("coefficients", np.ma.getmaskarray(coefficients), dimsd)[0])

    data = classify(values, dtype, masks, limits)
    analysis = frame_map(frame, dtype)
    start = None if x0 is None else _read_start(x0, dims, analysis.domain, len(values))
    penalty = (
        None
        if regularizer is None
        else signal_map("regularizer", regularizer, analysis, square=False)
    )
    problem = Problem(analysis, data, penalty)
    inverse, spent = _read_preconditioner(preconditioner, problem)
    problem = replace(problem, preconditioner=inverse)
    return Request(problem, start, dims, batched, analysis.probes + spent)


def is_absent(regularizer: Any) -> bool:
    """Return whether a ``regularizer`` argument adds nothing."""
    return regularizer is None or (isinstance(regularizer, numbers.Number) and not regularizer)


def _read_regularizer(regularizer: Any, d: int) -> pylops.LinearOperator | None:
    if regularizer is None:
        return None
    if isinstance(regularizer, numbers.Number):
        weight = checks.number("regularizer", regularizer)
        return weight * pylops.Identity(d) if weight else None
    return as_operator("regularizer", regularizer)


def _read_preconditioner(preconditioner: Any, problem: Problem) -> tuple[OperatorMap | None, int]:
    if preconditioner is None:
        return None, 0
    if not isinstance(preconditioner, str):
        operator, spent = as_operator("preconditioner", preconditioner), 0
    elif preconditioner == "diagonal":
        operator, spent = diagonal_preconditioner(problem)
    else:
        raise ValueError(
            f"preconditioner must be an operator or 'diagonal', got {preconditioner!r}"
        )
    return signal_map("preconditioner", operator, problem.frame, square=True), spent


def _read_start(x0: Any, dims: tuple[int, ...], dtype: np.dtype, batch: int) -> np.ndarray:
    start, _ = as_rows("x0", checks.numeric_array("x0", x0), dims)
    if len(start) not in (1, batch):
        raise ValueError(f"x0 holds {len(start)} signals, but coefficients holds {batch}")
    if not np.isfinite(start).all():
        raise ValueError("x0 holds NaN or infinity")
    if start.dtype.kind == "c" != dtype.kind:
        raise TypeError("x0 is complex, but the signal is real")
    return real_parts(np.ascontiguousarray(start, dtype))
