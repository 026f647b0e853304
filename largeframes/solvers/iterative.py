"""What `reconstruct` does with its arguments: read them, plan, iterate, and assess the answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from largeframes.operators.forms.split import Split
from largeframes.problem.model.measurements import Amounts
from largeframes.problem.model.options import Options, read_options
from largeframes.problem.model.result import Reconstruction
from largeframes.problem.objective.total import Objective
from largeframes.problem.operators import Operators, read_operators
from largeframes.problem.request import (
    aligned_amounts,
    preconditioned,
    read_coefficients,
    read_request,
)
from largeframes.solvers.backends.choose import Outline
from largeframes.solvers.base import Method
from largeframes.solvers.driver import solve
from largeframes.solvers.names import named_method
from largeframes.solvers.plan import require_memory
from largeframes.solvers.tuning.counts import start_for_counts
from largeframes.solvers.tuning.search import reported, search
from largeframes.solvers.warm_start import WarmStart
from largeframes.support import checks


def solve_iteratively(
    arguments: dict[str, Any], for_chunks: Callable[..., Reconstruction]
) -> Reconstruction:
    """Solve with all the `arguments` of `reconstruct`, which is `for_chunks` of a stack."""
    callback, outliers = arguments["callback"], arguments["outliers"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    if not isinstance(outliers, bool | np.bool_):
        raise TypeError("outliers must be True or False; give known ones as erased")
    terms = "frame", "regularizer", "preconditioner", "prior", "within", "loss"
    operators = read_operators(*(arguments[name] for name in terms))
    arguments |= aligned_amounts(arguments, operators.frame.shape[0])
    if arguments["out"] is not None:
        from largeframes.jobs.stacks import solve_stack

        return solve_stack(for_chunks, operators, arguments)
    if arguments["client"] is not None and not isinstance(operators.frame, Split):
        raise ValueError("client needs out, a store that the workers write to, or a SplitFrame")
    return _solve_in_memory(operators, arguments)


def _solve_in_memory(operators: Operators, arguments: dict[str, Any]) -> Reconstruction:
    outliers, verify, progress = (
        bool(arguments[name]) for name in ("outliers", "verify", "progress")
    )
    x0, callback = arguments["x0"], arguments["callback"]
    given, statement = read_coefficients(operators, arguments["coefficients"]), operators.statement
    amounts = Amounts(*(arguments[name] for name in Amounts._fields))
    steering = partial(_read_steering, arguments, checks.precision(given.dtype))
    asked, options = steering(operators.objective)
    _require_memory(operators, given, amounts, asked, options.noise is not None)
    request = read_request(operators, given, amounts, options.noise, x0)
    start, priors, found = WarmStart(request.x0), statement.candidates[0], None
    if operators.objective.loss.is_for_counts:
        signals = start_for_counts(request.problem)
        start = start if x0 is not None else WarmStart(signals)
    if not statement.is_open:
        request = preconditioned(request, operators)
    if outliers or statement.is_open:
        found = search(request.problem, statement, outliers, progress)
        request, priors = replace(request, problem=found.problem), found.priors
        start = start if found.start.signals is None else found.start
        asked, options = steering(found.problem.objective)
    if statement.is_open:
        request = preconditioned(request, operators)
    if options.preconditioned:  # which changes the norm that the search has found
        start = start._replace(frame_norm=None)
    result = solve(request, options, asked, verify, callback, progress, start)
    result = replace(result, prior=statement.as_argument(priors, result.weight))
    return reported(result, found, request, given.shape) if found else result


def _read_steering(
    arguments: dict[str, Any], real: np.dtype, objective: Objective
) -> tuple[type[Method] | None, Options]:
    """Return the method that was asked for, and the options, for data of the precision `real`."""
    inverse, is_quantised = arguments["preconditioner"], arguments["quantization"] is not None
    asked = named_method(
        arguments["method"],
        objective,
        saturated=is_quantised or arguments["saturation"] is not None,
        preconditioner=inverse if isinstance(inverse, str) else inverse is not None,
        relaxed=arguments["relaxation"] is not None,
    )
    by_gradient = not asked.handles_priors if asked else objective.is_least_squares
    names = "rtol", "maxiter", "noise", "bounds", "relaxation", "accuracy"
    options = read_options(real, **{name: arguments[name] for name in names}, smooth=by_gradient)
    if options.accuracy and (is_quantised or not (by_gradient and objective.loss.is_squares)):
        raise ValueError(
            "accuracy needs an error estimate, which prior, loss, within and quantization lack; "
            "use rtol"
        )
    stops = objective.stops_at_noise
    return asked, replace(options, preconditioned=inverse is not None, stops_at_noise=stops)


def _require_memory(
    operators: Operators, given: Any, amounts: Amounts, asked: type[Method] | None, is_noisy: bool
) -> None:
    dtype = operators.working_dtype(given.dtype)
    batch = max(1, given.size // operators.frame.shape[0])
    is_contiguous = isinstance(given, np.ndarray) and given.flags.c_contiguous
    is_copied = batch > 1 or given.dtype != dtype or not is_contiguous
    saturated = amounts.saturation is not None or amounts.quantization is not None
    keeps_residual = saturated or is_noisy or bool(asked and asked.keeps_residual)
    forms = operators.frame, operators.objective, operators.preconditioner
    outline = Outline(*forms, dtype, keeps_residual, saturated, amounts.weights is not None)
    require_memory(outline, asked, batch, given.size * dtype.itemsize if is_copied else 0)
