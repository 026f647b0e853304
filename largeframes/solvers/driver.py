"""Carrying out a plan, and any that take over from it, and assessing the answer."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes.problem.call import Call, Callback
from largeframes.problem.definition import Problem
from largeframes.problem.model.options import DEFAULT_MAXITER, Options
from largeframes.problem.model.result import Reconstruction
from largeframes.problem.request import Request
from largeframes.solvers.base import Method, WarmStart
from largeframes.solvers.diagnostics.assessment import Assessor, check_rounding, keep_better_start
from largeframes.solvers.diagnostics.frame_check import Finding, examine
from largeframes.solvers.diagnostics.spectrum import SpectrumOnDemand
from largeframes.solvers.loop import Run, iterate
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.planner.plan import Plan, make_plan, next_plan

_log = logging.getLogger("largeframes")


def solve(
    request: Request,
    call: Call,
    options: Options,
    requested_method: type[Method] | None,
    start: WarmStart,
) -> Reconstruction:
    """Solve by the method that was requested, or by the best ones."""
    # The frame check comes first, so that its workspace is gone before the solve's is made.
    findings = examine(request.problem, call.verify, max(options.maxiter, DEFAULT_MAXITER))
    if options.is_default and any(each.objection for each in findings):
        options = replace(options, undetermined=np.array([bool(f.objection) for f in findings]))
    observer = call.callback and partial(_call_back, call.callback, request)
    if not options.rtol:
        current_monitor().expect(options.maxiter)
    plan = make_plan(request.problem, options, requested_method)
    end = _carry_out(plan, options, start, findings, observer)
    spent = request.applications + sum(finding.applications for finding in findings)
    return _result(request, end.assessor, end.run, spent + end.applications)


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


def _carry_out(
    plan: Plan,
    options: Options,
    start: WarmStart,
    findings: list[Finding],
    observer: Callable[[Plan, Method, int, int], object] | None = None,
) -> _End:
    run, applications = None, 0
    while True:
        _log.debug("%s", plan)
        done = len(run.steps) if run else 0
        spectrum = SpectrumOnDemand(plan.problem, options.bounds, start.known)
        method = _begin(plan, options, done, spectrum, start.signals)
        method.resume(start)
        assessor = Assessor(plan.problem, method, findings)
        observe = observer and partial(observer, plan, method, done)
        run = iterate(method, observe, assessor.shortfalls if options.accuracy else None, run)
        applications += plan.applications + method.backend.applications + spectrum.applications
        has_time = len(run.steps) < options.maxiter
        if not (has_time and (following := next_plan(plan, options, run.outcomes))):
            return _End(assessor, run, applications)
        if following.method.handles_priors:  # conjugate gradients need all their own history
            start = WarmStart(_signals(plan.problem, method), known=start.known)
        plan = following
        del method, assessor, observe  # and with them their workspace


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
    return plan.method.begin(backend, plan.problem, options, spectrum)


def _result(request: Request, assessor: Assessor, run: Run, applications: int) -> Reconstruction:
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
    return Reconstruction(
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


def _call_back(
    callback: Callback, request: Request, plan: Plan, method: Method, done: int, iteration: int
) -> object:
    return callback(done + iteration, request.shaped(_signals(plan.problem, method)))
