"""Which iterative method runs on which backend, for how many bytes, and why.

`make_plan` gives the first plan, and `next_plan` the one that takes over if a method cannot finish.
"""

from dataclasses import dataclass, replace

from largeframes.kernels.tiled_dct import SMALLEST_MIXED
from largeframes.operators.forms.base import Form
from largeframes.problem.definition import Problem
from largeframes.problem.diagonal import EVEN, uneven_diagonal
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.objective.total import Objective
from largeframes.problem.preconditioners import with_metric
from largeframes.problem.variables import in_sparse_basis, with_even_columns
from largeframes.solvers.backends.choose import Choice, Outline, fused_system
from largeframes.solvers.base import Method
from largeframes.solvers.conjugate_gradients import ConjugateGradients
from largeframes.solvers.fista.method import Fista
from largeframes.solvers.mixed import Completion, MixedPrecision
from largeframes.solvers.newton.method import Newton, dense_rows
from largeframes.solvers.planner.methods import obstacle, refusal, unmet_need
from largeframes.solvers.primal_dual.method import PrimalDual
from largeframes.solvers.projected_cg import ProjectedConjugateGradients
from largeframes.support import memory

#: Unasked, variables are rescaled if the squared norms of their columns span this factor.
_UNEVEN = 30

#: The operations of a Newton step up to which that method goes first, and is the last resort.
_SMALL = 1e8
_AFFORDABLE = 5e9

_FOR_ANY_FRAME = (ConjugateGradients, Fista, ProjectedConjugateGradients, PrimalDual)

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

    @property
    def bytes(self) -> int:
        return len(self.problem.data.scales) * self.backend.size

    def __str__(self) -> str:
        return (
            f"{self.method.name} on {self.backend.path!r}, in {self.bytes:,} bytes: {self.reason}"
        )


def make_plan(problem: Problem, options: Options, requested_method: type[Method] | None) -> Plan:
    """Return the plan for any method that was requested, or else the best one, if it fits."""
    plan = _first_plan(problem, options, requested_method)
    _require(plan.bytes - problem.data.kinds.nbytes, problem.frame.form, len(problem.data.scales))
    return plan


def _first_plan(problem: Problem, options: Options, requested_method: type[Method] | None) -> Plan:
    spent = 0
    if requested_method is None and problem.objective.is_least_squares:
        return _least_squares_plan(problem, options)
    if requested_method is None or requested_method.handles_priors:
        problem = in_sparse_basis(replace(problem, preconditioner=None))
        if requested_method is None and _is_small(problem, options):
            return _plan(Newton, problem, options, "it is small, and has no other duality gap")
        if requested_method in (None, PrimalDual) and (
            plan := _preconditioned_plan(problem, options)
        ):
            return replace(plan, is_automatic=requested_method is None)
        if requested_method is not Newton:
            problem, spent = _with_known_diagonal(problem, options)
    if requested_method is None:
        plan = _first_order_plan(problem, options)
    elif cause := obstacle(requested_method, problem, options):
        raise refusal(requested_method, cause)
    else:
        plan = replace(
            _plan(requested_method, problem, options, "it was asked for"), is_automatic=False
        )
    return replace(plan, applications=spent)


def next_plan(plan: Plan, options: Options, ends: list[Outcome]) -> Plan | None:
    """Return what takes over from a plan whose signals came to these `ends`, if anything."""
    stuck = {outcomes.STALLED, outcomes.DRIFTING, outcomes.NOT_FITTING}
    if plan.patience:
        stuck.add(outcomes.NOT_YET_OPTIMAL)
    if stuck.isdisjoint(ends) or outcomes.STOPPED in ends or plan.method is Newton:
        return None
    problem, reason = plan.problem, f"{plan.method.name} could not finish"
    if not plan.method.handles_priors:
        is_mixed = plan.is_automatic and plan.method is not ConjugateGradients
        return _plan(ConjugateGradients, problem, options, reason) if is_mixed else None
    if plan.is_automatic and _newton_cost(problem, options) <= _AFFORDABLE:
        return _plan(Newton, problem, options, reason)
    if outcomes.DRIFTING in ends and not obstacle(PrimalDual, problem, options):
        return _plan(PrimalDual, problem, options, reason)
    if (
        outcomes.STALLED in ends
        and problem.data.targets.itemsize == 4
        and memory.fits(3 * plan.bytes)
    ):
        wider = _plan(plan.method, problem.in_double(), options, "single precision had run out")
        return replace(wider, is_automatic=plan.is_automatic)
    return None


def _plan(method: type[Method], problem: Problem, options: Options, reason: str) -> Plan:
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
                return _plan(method, problem, options, "the frame is a large DCT")
    return _plan(ConjugateGradients, problem, options, "the objective is a sum of squares")


def _first_order_plan(problem: Problem, options: Options) -> Plan:
    is_fused = not isinstance(fused_system(Outline.of(problem)), str)
    # The fused passes hold FISTA's steps.
    if not (is_fused or obstacle(ProjectedConjugateGradients, problem, options)):
        plan = _plan(ProjectedConjugateGradients, problem, options, "it is smooth within a box")
    elif cause := obstacle(Fista, problem, options):
        plan = _plan(PrimalDual, problem, options, f"FISTA cannot run, as {cause}")
    else:
        plan = _plan(Fista, problem, options, "one proximal map covers all that is not smooth")
    cost = _newton_cost(problem, options)
    if cost > _AFFORDABLE or options.maxiter < 1000:
        return plan
    # Newton's method takes over once it would have cost about as much.
    return replace(plan, patience=int(min(max(cost / 3e5, 300), options.maxiter - 500)))


def _preconditioned_plan(problem: Problem, options: Options) -> Plan | None:
    objective = problem.objective
    has_duals = any(each.pointwise is None and not each.is_smooth for each in objective.penalties)
    if not (options.preconditioned and has_duals) or objective.loss.is_constraint:
        return None
    changed = with_metric(problem)
    return _plan(PrimalDual, changed, options, "S is close to a convolution") if changed else None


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


def _with_known_diagonal(problem: Problem, options: Options) -> tuple[Problem, int]:
    """Rescale the variables if every term allows it, and else note their columns' sizes."""
    objective = problem.objective
    joins_the_loss = objective.loss.is_smooth  # else a regularizer has a dual and a step of its own
    is_separable = all(
        each.pointwise or (each.is_squares and joins_the_loss) for each in objective.penalties
    )
    measured = problem if is_separable else replace(problem, objective=Objective(objective.loss))
    spread = EVEN if options.preconditioned else _UNEVEN
    diagonal, spent = uneven_diagonal(measured, spread)
    if diagonal is not None and is_separable:
        return with_even_columns(problem, diagonal), spent
    return replace(problem, uneven_diagonal=diagonal), spent


def require_memory(
    outline: Outline, requested_method: type[Method] | None = None, batch: int = 1, extra: int = 0
) -> None:
    """Before the data is read, refuse a solve that no method could fit beside `extra` bytes."""
    if batch * max(outline.frame.shape) <= _SURELY_FITS:
        return
    able = (
        [requested_method]
        if requested_method
        else [m for m in _FOR_ANY_FRAME if not unmet_need(m, outline.objective)]
    )
    least = min((method.choose_backend(outline).size for method in able), default=0)
    _require(batch * least + (extra if outline.local_shape[0] else 0), outline.frame, batch)


def _require(size: int, frame: Form, batch: int) -> None:
    signals = f"{batch} {'signals' if batch > 1 else 'signal'}"
    memory.require(
        size,
        f"a frame of shape {frame.shape} with {signals} of coefficients",
        "Use single precision, fewer signals at once, or a larger machine.",
    )
