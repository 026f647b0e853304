"""The route of a call that is solved in memory, by an iterative method."""

from dataclasses import replace

import numpy as np

from largeframes.operators.forms.split import Split
from largeframes.problem.call import Call
from largeframes.problem.dominance import capped_versions, caps_hold
from largeframes.problem.model.options import Options, read_options
from largeframes.problem.model.result import Reconstruction, Status
from largeframes.problem.objective.total import Objective
from largeframes.problem.request import (
    Operators,
    Request,
    preconditioned,
    read_operators,
    read_request,
    read_signals,
    with_arrays,
)
from largeframes.solvers.backends.choose import Outline
from largeframes.solvers.base import Method, WarmStart
from largeframes.solvers.driver import solve
from largeframes.solvers.monitor import monitored
from largeframes.solvers.planner.methods import requested_for
from largeframes.solvers.planner.plan import require_memory
from largeframes.solvers.tuning.counts import start_for_counts
from largeframes.solvers.tuning.search import search, with_findings
from largeframes.support import checks


def solve_iteratively(call: Call) -> Reconstruction:
    with monitored(call.time_limit, call.progress):
        return _solve(call)


def _solve(call: Call) -> Reconstruction:
    """Read the call, search for whatever it leaves open, and solve."""
    operators = read_operators(call)
    if call.client is not None and not isinstance(operators.frame, Split):
        raise ValueError("client needs out, a store that the workers write to, or a SplitFrame")
    call = with_arrays(operators, call)
    requested_method, options = _method_and_options(call, operators.objective)
    _require_memory(operators, call, requested_method)
    request = read_request(operators, call, options.noise)
    for problem in capped_versions(request.problem):
        result = _search_and_solve(replace(request, problem=problem), operators, call)
        if problem is request.problem or result.status is Status.STOPPED:
            break
        if caps_hold(problem, request.problem, read_signals("x", result.x, request)):
            break
    return result


def _search_and_solve(request: Request, operators: Operators, call: Call) -> Reconstruction:
    statement = operators.statement
    requested_method, options = _method_and_options(call, operators.objective)
    start, priors, found = WarmStart(request.x0), statement.candidates[0], None
    if operators.objective.loss.is_for_counts:
        signals = start_for_counts(request.problem)
        start = start if call.x0 is not None else WarmStart(signals)
    if not statement.is_open:
        request = preconditioned(request, operators)
    if call.outliers or statement.is_open:
        found = search(request.problem, statement)
        request, priors = replace(request, problem=found.problem), found.priors
        start = start if found.start.signals is None else found.start
        requested_method, options = _method_and_options(call, found.problem.objective)
    if statement.is_open:
        request = preconditioned(request, operators)
    if found and found.rtol and call.rtol is None:
        options = replace(options, rtol=found.rtol, is_rough=True, polishes=False)
    result = solve(request, call, options, requested_method, start)
    result = replace(result, prior=statement.as_argument(priors, result.weight))
    return with_findings(result, found, request, call.coefficients.shape) if found else result


def _method_and_options(call: Call, objective: Objective) -> tuple[type[Method] | None, Options]:
    requested_method = requested_for(call, objective)
    by_gradient = (
        not requested_method.handles_priors if requested_method else objective.is_least_squares
    )
    options = read_options(call, checks.precision(call.coefficients.dtype), by_gradient)
    has_estimate = by_gradient and objective.is_least_squares and call.quantization is None
    if options.accuracy and not has_estimate:
        raise ValueError(
            "accuracy needs an error estimate, which prior, loss, within and quantization lack; "
            "use rtol"
        )
    return requested_method, replace(options, stops_at_noise=objective.stops_at_noise)


def _require_memory(
    operators: Operators, call: Call, requested_method: type[Method] | None
) -> None:
    given, saturated = call.coefficients, call.has_intervals
    dtype = operators.working_dtype(given.dtype)
    batch = max(1, given.size // operators.frame.shape[0])
    is_contiguous = isinstance(given, np.ndarray) and given.flags.c_contiguous
    is_copied = batch > 1 or given.dtype != dtype or not is_contiguous
    keeps_residual = (
        saturated
        or call.noise is not None
        or bool(requested_method and requested_method.keeps_residual)
    )
    forms = operators.frame, operators.objective, operators.preconditioner
    outline = Outline(*forms, dtype, keeps_residual, saturated, call.weights is not None)
    require_memory(
        outline, requested_method, batch, given.size * dtype.itemsize if is_copied else 0
    )
