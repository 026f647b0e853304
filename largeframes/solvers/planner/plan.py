"""Which iterative method runs on which backend, for how many bytes, and why.

`make_plan` gives the first plan, and `next_plan` the one that takes over if a method cannot finish.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from largeframes.kernels.tiled_dct import SMALLEST_MIXED
from largeframes.operators.forms.base import ONE, Form
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import PRIOR_RTOL, Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.objective.total import Objective
from largeframes.problem.preconditioners import EVEN, uneven_diagonal
from largeframes.problem.variables import in_sparse_basis, with_even_columns
from largeframes.solvers.backends.choose import Choice, Outline, fused_system
from largeframes.solvers.base import Method
from largeframes.solvers.conjugate_gradients import Completion, ConjugateGradients, MixedPrecision
from largeframes.solvers.fista import Fista
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.newton.method import Newton, dense_rows
from largeframes.solvers.nonlinear_cg import (
    Multipliers,
    NonlinearConjugateGradients,
    ProjectedConjugateGradients,
)
from largeframes.solvers.planner.methods import obstacle, refusal, unmet_need
from largeframes.solvers.primal_dual.method import PrimalDual
from largeframes.support import memory

#: Unasked, variables are rescaled if the squared norms of their columns span this factor.
_UNEVEN = 30

#: The operations of a Newton step up to which that method goes first, and is the last resort.
_SMALL = 1e8
_AFFORDABLE = 5e9

#: Newton's method takes about so many steps, and is left this many of `maxiter`.
_NEWTON_STEPS = 100
_NEWTON_RESERVE = 500

# In the time of that many of its operations, another method takes an iteration.
_ITERATION_OVERHEAD = 3e6
_PER_ENTRY = 15

_MIN_PATIENCE = 300

#: Frames with these transforms have a symbol, by which the method of multipliers wins.
_WITH_SYMBOLS = {"convolution", "stencil", "projection"}

#: From this many entries an iteration is more than Python's overhead.
_MIN_MULTIPLIERS = 1 << 13
_MIN_NARROWED = 1 << 14

#: The data, the frame and the weights must be within this factor of 1 for single precision.
_SINGLE_RANGE = 1e6

#: About what a solve with a prior takes for each unknown, as a multiple of that unknown's bytes.
WORKSPACE_FACTOR = 40

_FOR_ANY_FRAME = (ConjugateGradients, Fista, Multipliers, PrimalDual)

#: So few values are not worth planning twice for.
_SURELY_FITS = 1 << 16


@dataclass(frozen=True)
class Plan:
    method: type[Method]
    backend: Choice
    problem: Problem  #: in the variables and the precision that the method is to work in
    reason: str
    is_automatic: bool = True
    patience: int | None = None  #: the iterations after which Newton's method takes over
    applications: int = 0  #: those that planning spent on the frame
    original: Problem | None = None  #: the `problem` in double precision, if it was narrowed
    #: If the planner has added a preconditioner: the tolerance for the gradient in its metric.
    preconditioned_rtol: float | None = None

    @property
    def bytes(self) -> int:
        return len(self.problem.data.scales) * self.backend.size

    def __str__(self) -> str:
        return (
            f"{self.method.name} on {self.backend.path!r}, in {self.bytes:,} bytes: {self.reason}"
        )


def make_plan(problem: Problem, options: Options, requested: type[Method] | None) -> Plan:
    """Return the plan for any method that was requested, or else the best one, if it fits."""
    plan = _first_plan(problem, options, requested)
    _require(plan.bytes - problem.data.kinds.nbytes, problem.frame.form, len(problem.data.scales))
    return plan


def _first_plan(problem: Problem, options: Options, requested: type[Method] | None) -> Plan:
    if requested is None and problem.objective.is_least_squares:
        return _least_squares_plan(problem, options)
    if requested is None or requested.handles_priors:
        problem = in_sparse_basis(replace(problem, preconditioner=None))
    method, reason = (requested, "it was asked for") if requested else _best(problem, options)
    spent = 0
    if method.handles_priors and method is not Newton and not current_monitor().is_out_of_time:
        problem, spent = _with_known_diagonal(method, problem, options)
    if requested is None and obstacle(method, problem, options):  # the columns are uneven
        method, reason = _best(problem, options)
    if requested and (cause := obstacle(method, problem, options)):
        raise refusal(method, cause)
    if requested is None and _may_narrow(method, problem, options):
        plan = plan_for(
            method, problem.in_precision(np.float32), options, f"{reason}, in single precision"
        )
        return replace(plan, applications=spent, original=problem)
    plan = replace(plan_for(method, problem, options, reason), applications=spent)
    return replace(plan, is_automatic=False) if requested else _with_patience(plan, options)


def _best(problem: Problem, options: Options) -> tuple[type[Method], str]:
    """Return the method for an objective that is not least squares, and the reason."""

    def can_run(method: type[Method]) -> bool:
        return not obstacle(method, problem, options)

    if _is_small(problem, options):
        return Newton, "it is small, and has no other duality gap"
    if can_run(Fista) and not isinstance(fused_system(Outline.of(problem)), str):
        return Fista, "the fused passes hold its steps"
    if can_run(NonlinearConjugateGradients) and not problem.objective.relies_on_frame:
        return NonlinearConjugateGradients, "every term is smooth"
    if can_run(ProjectedConjugateGradients):
        return ProjectedConjugateGradients, "it is smooth within a box"
    if can_run(Fista):
        return Fista, "one proximal map covers all that is not smooth"
    wins = not (
        _WITH_SYMBOLS.isdisjoint(problem.frame.form.transforms)
        or problem.objective.loss.is_for_counts
    )
    wins &= problem.frame.shape[1] >= _MIN_MULTIPLIERS
    if can_run(Multipliers) and (wins or options.is_rough or not can_run(PrimalDual)):
        return Multipliers, "the norms' envelopes are smooth, and S is close to a convolution"
    return PrimalDual, "it takes any proximal map"


def _may_narrow(method: type[Method], problem: Problem, options: Options) -> bool:
    """Return whether single precision will probably meet the tolerance, at twice the speed."""
    data, objective, frame = problem.data, problem.objective, problem.frame.form
    forms = [frame, *(each.form for each in objective.penalties if each.form)]
    if not issubclass(method, NonlinearConjugateGradients) or objective.has_only_squares:
        return False
    if data.targets.itemsize == 4 or options.rtol < PRIOR_RTOL or frame.shape[1] < _MIN_NARROWED:
        return False
    if any(form.is_foreign for form in forms) or not (symbol := frame.stationary(ONE)):
        return False
    weight = 1 if data.weights is None else data.weights.max()
    sizes = np.array([*data.scales, np.abs(symbol.lags).max() ** 0.5, weight])
    return bool(((sizes < _SINGLE_RANGE) & (sizes * _SINGLE_RANGE > 1)).all())


def _with_patience(plan: Plan, options: Options) -> Plan:
    """Have Newton's method take over once the plan has cost as much as that would."""
    problem, cost = plan.problem, _newton_cost(plan.problem, options)
    if plan.method is Newton or cost > _AFFORDABLE or options.maxiter < 2 * _NEWTON_RESERVE:
        return plan
    iteration = _ITERATION_OVERHEAD + _PER_ENTRY * math.prod(problem.frame.shape)
    patience = max(_NEWTON_STEPS * cost / iteration, _MIN_PATIENCE)
    return replace(plan, patience=int(min(patience, options.maxiter - _NEWTON_RESERVE)))


def next_plan(plan: Plan, options: Options, ends: list[Outcome]) -> Plan | None:
    """Return what takes over from a plan whose signals came to these `ends`, if anything."""
    stuck = {outcomes.STALLED, outcomes.DRIFTING, outcomes.NOT_FITTING}
    if plan.patience:
        stuck.add(outcomes.NOT_YET_OPTIMAL)
    is_ended = outcomes.STOPPED in ends or outcomes.OUT_OF_TIME in ends
    if stuck.isdisjoint(ends) or is_ended or plan.method is Newton:
        return None
    problem, reason = plan.original or plan.problem, f"{plan.method.name} could not finish"
    if not plan.method.handles_priors:
        is_mixed = plan.is_automatic and plan.method is not ConjugateGradients
        return plan_for(ConjugateGradients, problem, options, reason) if is_mixed else None
    cost = _newton_cost(problem, options) if plan.is_automatic else math.inf
    if outcomes.DRIFTING in ends and cost > _SMALL and not obstacle(PrimalDual, problem, options):
        following = plan_for(PrimalDual, problem, options, reason)
        return _with_patience(following, options) if plan.is_automatic else following
    if cost <= _AFFORDABLE:
        return plan_for(Newton, problem, options, reason)
    is_single = plan.problem.data.targets.itemsize == 4
    if outcomes.STALLED in ends and is_single and memory.fits(3 * plan.bytes):
        wider = plan_for(plan.method, problem.in_double(), options, "single precision had run out")
        return replace(wider, is_automatic=plan.is_automatic)
    return None


def plan_for(method: type[Method], problem: Problem, options: Options, reason: str) -> Plan:
    if cause := unmet_need(method, problem.objective):
        raise ValueError(f"no method can take these terms together: for {method.name!r}, {cause}")
    if method is Newton:
        problem = problem.in_double()
    exact = method.keeps_residual or problem.objective.loss.is_constraint
    outline = Outline.of(problem, exact or problem.data.is_tiny(options.noise))
    return Plan(method, method.choose_backend(outline), problem, reason)


def _least_squares_plan(problem: Problem, options: Options) -> Plan:
    if problem.frame.shape[0] >= SMALLEST_MIXED:
        for method in (Completion, MixedPrecision):
            if not obstacle(method, problem, options):
                return plan_for(method, problem, options, "the frame is a large DCT")
    return plan_for(ConjugateGradients, problem, options, "the objective is a sum of squares")


def _is_small(problem: Problem, options: Options) -> bool:
    objective = problem.objective
    if _newton_cost(problem, options) > _SMALL:
        return False
    if options.stops_at_noise and options.noise is not None:  # which is a matter of iterations
        return False
    is_lasso = objective.split(problem.is_complex)[0].weights.all() and objective.loss.is_smooth
    return not is_lasso or bool(obstacle(Fista, problem, options))


def _newton_cost(problem: Problem, options: Options) -> float:
    """Return about how many operations a step takes, with Python's overhead counted as some."""
    if not options.rtol or obstacle(Newton, problem, options):
        return float("inf")
    d = problem.frame.shape[1]
    rows = dense_rows(Outline.of(problem)) * problem.frame.range.parts
    return len(problem.data.scales) * ((d**2 + 3000) * (rows + d) + 5e6)


def _with_known_diagonal(
    method: type[Method], problem: Problem, options: Options
) -> tuple[Problem, int]:
    """Rescale the variables if every term allows it, and else note their columns' sizes."""
    objective = problem.objective
    joins_the_loss = objective.loss.is_smooth  # else a regularizer has a dual and a step of its own
    is_separable = all(
        each.pointwise or (each.is_squares and joins_the_loss) for each in objective.penalties
    )
    is_scaled = objective.loss.is_for_counts or not is_separable
    if is_scaled and issubclass(method, NonlinearConjugateGradients):  # by its preconditioner
        return problem, 0
    measured = problem if is_separable else replace(problem, objective=Objective(objective.loss))
    spread = EVEN if options.preconditioned else _UNEVEN
    diagonal, spent = uneven_diagonal(measured, spread)
    if diagonal is not None and is_separable:
        return with_even_columns(problem, diagonal), spent
    return replace(problem, uneven_diagonal=diagonal), spent


def require_memory(
    outline: Outline, requested: type[Method] | None = None, batch: int = 1, extra: int = 0
) -> None:
    """Before the data is read, refuse a solve that no method could fit beside `extra` bytes."""
    if batch * max(outline.frame.shape) <= _SURELY_FITS:
        return
    able: list[type[Method]] = [
        each for each in _FOR_ANY_FRAME if not unmet_need(each, outline.objective)
    ]
    able = [requested] if requested else able
    least = min((method.choose_backend(outline).size for method in able), default=0)
    _require(batch * least + (extra if outline.local_shape[0] else 0), outline.frame, batch)


def _require(size: int, frame: Form, batch: int) -> None:
    signals = f"{batch} {'signals' if batch > 1 else 'signal'}"
    memory.require(
        size,
        f"a frame of shape {frame.shape} with {signals} of coefficients",
        "Use single precision, fewer signals at once, or a larger machine.",
    )
