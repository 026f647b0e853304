"""Carrying out a plan, and any that take over from it, and assessing the answer."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes.problem.call import Call, Callback
from largeframes.problem.definition import Problem
from largeframes.problem.dominance import changeable_shares
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import DEFAULT_MAXITER, Options
from largeframes.problem.model.result import Note, Reconstruction, Status, with_notes
from largeframes.problem.request import Request
from largeframes.solvers.base import Method, WarmStart
from largeframes.solvers.diagnostics.assessment import Assessor, check_rounding, keep_better_start
from largeframes.solvers.diagnostics.frame_check import Finding, examine
from largeframes.solvers.diagnostics.model_check import ModelCheck
from largeframes.solvers.diagnostics.spectrum import SpectrumOnDemand
from largeframes.solvers.line import LineMethod
from largeframes.solvers.loop import Run, iterate
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.planner.least_squares import Watch
from largeframes.solvers.planner.plan import Plan, make_plan, next_plan

_log = logging.getLogger("largeframes")

#: A tolerance may be too loose by this factor before a solve is taken up again.
_SLACK = 10

#: Round-off hides a smaller share of an objective.
_TIGHTEST_RTOL = 1e-14


def solve(
    request: Request,
    call: Call,
    options: Options,
    requested_method: type[Method] | None,
    start: WarmStart,
    is_searched: bool,
) -> Reconstruction:
    """Solve by the method that was requested, or by the best ones, and check the model."""
    # The frame check comes first, so that its workspace is gone before the solve's is made.
    findings = examine(request.problem, call.verify, max(options.maxiter, DEFAULT_MAXITER))
    if options.is_default and any(each.objection for each in findings):
        options = replace(options, undetermined=np.array([bool(f.objection) for f in findings]))
    observer = call.callback and partial(_call_back, call.callback, request)
    if not options.rtol:
        current_monitor().expect(options.maxiter)
    plan = make_plan(request.problem, options, requested_method)
    end = _carry_out(plan, options, start, findings, observer)
    if plan.method.handles_priors and options.rtol:
        end = _past_constants(end, request.problem, options, requested_method, observer)
    spent = request.applications + sum(finding.applications for finding in findings)
    result, signals, misfits = _result(request, end.assessor, end.run, spent + end.applications)
    check, own = ModelCheck(request.problem, is_searched), end.notes
    del end  # and with it the workspace
    if own := own + check.notes(signals, misfits):
        result = with_notes(result, *own)
    spent = result.applications + check.applications
    return replace(result, applications=spent) if check.applications else result


def solve_roughly(problem: Problem, options: Options, start: WarmStart) -> tuple[WarmStart, int]:
    """Return where a solve got to, with no assessment, and the applications that it spent."""
    start = start if start.known is not None else start._replace(known={})
    end = _carry_out(make_plan(problem, options, None), options, start, [])
    method = end.assessor.method
    signals = end.assessor.problem.to_signals(method.signals(last=True))
    signals = signals.astype(problem.data.targets.dtype, copy=False)
    return method.hand_over()._replace(signals=signals, known=start.known), end.applications


class _End(NamedTuple):
    assessor: Assessor  #: of the method that ran last
    run: Run
    applications: int
    notes: tuple[Note, ...] = ()


_Observer = Callable[[Plan, Method, int, int], object]


def _carry_out(
    plan: Plan,
    options: Options,
    start: WarmStart,
    findings: list[Finding],
    observer: _Observer | None = None,
    run: Run | None = None,
) -> _End:
    is_watched = options.rtol > 0 and not (plan.method.handles_priors or options.is_rough)
    applications, watch = 0, Watch(plan, options) if is_watched else None
    while True:
        _log.debug("%s", plan)
        done = len(run.steps) if run else 0
        spectrum = SpectrumOnDemand(plan.problem, options.bounds, start.known)
        method = _begin(plan, options, done, spectrum, start.signals)
        method.resume(start)
        assessor = Assessor(plan.problem, method, findings)
        observe = observer and partial(observer, plan, method, done)
        shortfalls, following = assessor.shortfalls if options.accuracy else None, None
        if watch and isinstance(method, LineMethod):
            run, following = watch.iterate(method, observe, shortfalls, run)
        else:
            run = iterate(method, observe, shortfalls, run)
        applications += plan.applications + method.backend.applications + spectrum.applications
        following = following or next_plan(plan, options, run.outcomes)
        if not (following and len(run.steps) < options.maxiter):
            applications += watch.applications if watch else 0
            return _End(assessor, run, applications, watch.notes if watch else ())
        if following.method.handles_priors:  # conjugate gradients need all their own history
            start = WarmStart(_signals(plan.problem, method), known=start.known)
        plan = following
        del method, assessor, observe, shortfalls  # and with them their workspace


def _past_constants(
    end: _End,
    problem: Problem,
    options: Options,
    requested_method: type[Method] | None,
    observer: _Observer | None,
) -> _End:
    """The tolerance is a share of the objective. Go on if a few huge values have inflated that."""
    if problem.objective.is_opaque or problem.objective.loss.is_constraint:
        return end
    rtol = options.rtol
    while any(each.status is Status.CONVERGED for each in end.run.outcomes):
        start = WarmStart(_signals(end.assessor.problem, end.assessor.method))
        assert start.signals is not None
        needed = _SLACK * options.rtol * changeable_shares(problem, start.signals)
        end = end._replace(applications=end.applications + 1)
        is_loose = (needed < rtol / 2) & [e.status is Status.CONVERGED for e in end.run.outcomes]
        if not is_loose.any():
            break
        if rtol <= _TIGHTEST_RTOL or len(end.run.steps) >= options.maxiter:
            failure = outcomes.DOMINATED if rtol <= _TIGHTEST_RTOL else outcomes.NOT_YET_OPTIMAL
            ends = [failure if a else b for a, b in zip(is_loose, end.run.outcomes, strict=True)]
            return end._replace(run=end.run._replace(outcomes=ends))
        rtol = max(needed[is_loose].min() / _SLACK, _TIGHTEST_RTOL)
        tighter = replace(options, rtol=rtol, precision=8, polishes=False)
        plan = make_plan(problem.in_double(), tighter, requested_method)
        more = _carry_out(plan, tighter, start, end.assessor.findings, observer, end.run)
        end = more._replace(applications=end.applications + more.applications)
    return end


def _signals(problem: Problem, method: Method) -> np.ndarray:
    return problem.to_signals(method.signals())


def _begin(
    plan: Plan, options: Options, done: int, spectrum: SpectrumOnDemand, start: np.ndarray | None
) -> Method:
    backend = plan.backend.build(plan.problem)
    backend.start(None if start is None else plan.problem.to_variables(start))
    if backend.hides_adjoint():
        plan.problem.check_adjoint()
        backend.applications += 2
    if plan.method.handles_priors:
        maxiter = plan.patience or options.maxiter - done
        options = replace(options, maxiter=maxiter, may_give_up=plan.is_automatic)
    elif done:
        options = replace(options, maxiter=options.maxiter - done)
    if rtol := plan.preconditioned_rtol:
        options = replace(options, rtol=rtol, preconditioned=True, measures_descent=True)
    return plan.method.begin(backend, plan.problem, options, spectrum)


def _result(
    request: Request, assessor: Assessor, run: Run, applications: int
) -> tuple[Reconstruction, np.ndarray, np.ndarray]:
    """Return the result, its signals as real rows, and by what share each misses its data."""
    method, problem, chosen = (
        assessor.method,
        request.problem,
        slice(None) if request.batched else 0,
    )
    if method.handles_priors:
        signals = assessor.problem.to_signals(method.signals(last=True))
        keep_better_start(problem, signals, request.x0, run.outcomes)
        ends = check_rounding(problem, signals, method.options, run.outcomes)
        assessment = assessor.assess(run._replace(outcomes=ends))
    else:
        assessment, signals = assessor.assess(run), method.signals(last=True)

    def per_signal(values: np.ndarray) -> float | np.ndarray:
        return values if request.batched else float(values[0])

    found = method.weight
    result = Reconstruction(
        x=request.shaped(signals),
        status=assessment.overall.status,
        message=assessment.overall.message,
        iterations=len(run.steps),
        applications=applications,
        residuals=run.residuals[:, chosen],
        step_sizes=run.steps[:, chosen],
        error_estimate=per_signal(assessment.errors),
        statuses=assessment.statuses,
        path=method.backend.path,
        weight=problem.objective.weight if found is None else per_signal(found),
        method=method.name,
        notes=assessment.notes,
    )
    return result, signals, assessment.misfits


def _call_back(
    callback: Callback, request: Request, plan: Plan, method: Method, done: int, iteration: int
) -> object:
    return callback(done + iteration, request.shaped(_signals(plan.problem, method)))
