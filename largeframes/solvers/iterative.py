"""The route of a call that is solved in memory, by an iterative method."""

from dataclasses import replace
from functools import partial

import numpy as np

from largeframes.operators.convolution import ConvolutionFrame, lengthened, shortened
from largeframes.operators.forms.split import Split
from largeframes.operators.wavelets import WaveletFrame
from largeframes.problem.call import Call
from largeframes.problem.dominance import capped_versions, caps_hold
from largeframes.problem.model.options import Options, RoughTolerance, read_options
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
from largeframes.solvers.tuning.groups import joined
from largeframes.solvers.tuning.search import Findings, search, with_findings, with_outliers
from largeframes.support import checks


def solve_iteratively(call: Call) -> Reconstruction:
    with monitored(call.time_limit, call.progress):
        short = _shortened(call)
        return _solve(call) if short is None else _solve_shortened(call, short)


def _shortened(call: Call) -> ConvolutionFrame | None:
    """A call that leaves its weight open has no one objective, so its signal may be cut short."""
    if type(call.frame) is not ConvolutionFrame or not (call.x0 is call.preconditioner is None):
        return None
    if not read_operators(call).statement.may_drop_margins:
        return None
    return None if (short := shortened(call.frame)) is call.frame else short


def _solve_shortened(call: Call, short: ConvolutionFrame) -> Reconstruction:
    whole, callback = partial(lengthened, short=short, frame=call.frame), call.callback
    watcher = callback and (lambda iteration, x: callback(iteration, whole(x)))
    result = _solve(replace(call, frame=short, callback=watcher))
    prior, x = result.prior, whole(result.x)
    if getattr(prior, "transform", None) is not None:  # which "auto" made for the shorter signal
        prior = replace(prior, transform=WaveletFrame(call.frame.dims))
    return replace(result, x=x, prior=prior)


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
    start = WarmStart(request.x0)
    if operators.objective.loss.is_for_counts:
        signals = start_for_counts(request.problem)
        start = start if call.x0 is not None else WarmStart(signals)
    if not statement.is_open:
        request = preconditioned(request, operators)
    if not (call.outliers or statement.is_open):
        requested_method, options = _method_and_options(call, operators.objective)
        is_searched = isinstance(call.rtol, RoughTolerance)
        result = solve(request, call, options, requested_method, start, is_searched)
        return replace(result, prior=statement.as_argument(statement.candidates[0], result.weight))
    found = search(request.problem, statement)
    request = replace(request, problem=found.problem)
    if found.groups:
        result = _solve_in_groups(request, operators, call, found)
    else:
        result = _solve_as_found(request, operators, call, found, start)
    shape = (*call.coefficients.shape[:-1], -1) if request.batched else call.coefficients.shape
    return with_outliers(result, found, shape)


def _solve_as_found(
    request: Request, operators: Operators, call: Call, found: Findings, start: WarmStart
) -> Reconstruction:
    """A given ``x0`` is kept, as it decides whatever the frame and the prior leave open."""
    if found.rtol and call.rtol is None and call.x0 is None:
        call = replace(call, rtol=found.rtol)
    requested_method, options = _method_and_options(call, found.problem.objective)
    if operators.statement.is_open:
        request = preconditioned(request, operators)
    if call.x0 is None and found.start.signals is not None:
        start = found.start
    result = solve(request, call, options, requested_method, start, is_searched=True)
    result = replace(result, prior=operators.statement.as_argument(found.priors, result.weight))
    return with_findings(result, found, request)


def _solve_in_groups(
    request: Request, operators: Operators, call: Call, found: Findings
) -> Reconstruction:
    """Seek the weight of the prior that was found for each group of like signals."""
    prior = replace(found.priors[0], weight="auto")
    left = {"prior": prior, "outliers": call.outliers and found.outliers is None}
    statement = replace(operators.statement, call=replace(operators.statement.call, **left))
    shape = len(request.problem.data.scales), request.problem.frame.shape[1]
    results: list[Reconstruction] = []
    whole = request.shaped(np.zeros(shape)) if call.callback else np.empty(0)

    def call_back(group: np.ndarray, iteration: int, x: np.ndarray) -> object:
        assert call.callback is not None
        whole[..., group] = x
        return call.callback(iteration + sum(each.iterations for each in results), whole.copy())

    for group in found.groups:
        part = request.of_signals(group)
        callback = call.callback and partial(call_back, group)
        own = replace(call, **left, noise=part.problem.noise, callback=callback)
        results.append(_search_and_solve(part, replace(operators, statement=statement), own))
    result = joined(results, found.groups)
    spent = result.applications + found.applications + request.applications
    return replace(result, prior=operators.statement.as_argument((prior,)), applications=spent)


def _method_and_options(call: Call, objective: Objective) -> tuple[type[Method] | None, Options]:
    is_rough = isinstance(call.rtol, RoughTolerance)
    if is_rough and objective.is_least_squares:
        call, is_rough = replace(call, rtol=None), False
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
    return requested_method, replace(
        options, stops_at_noise=objective.stops_at_noise, is_rough=is_rough
    )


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
