"""The iterative methods by name, and what keeps one from taking a problem."""

from collections.abc import Iterable, Sequence

from largeframes.problem.call import Call
from largeframes.problem.definition import Problem
from largeframes.problem.model.options import Options
from largeframes.problem.objective.term import Ability
from largeframes.problem.objective.total import Objective
from largeframes.solvers import direct
from largeframes.solvers.base import Method
from largeframes.solvers.conjugate_gradients import Completion, ConjugateGradients, MixedPrecision
from largeframes.solvers.fista import Fista
from largeframes.solvers.frame_algorithms import Chebyshev, Classical, Greedy, GreedyEuclidean
from largeframes.solvers.newton.method import Newton
from largeframes.solvers.nonlinear_cg import (
    Multipliers,
    NonlinearConjugateGradients,
    ProjectedConjugateGradients,
)
from largeframes.solvers.primal_dual.method import PrimalDual

#: The paper's methods and their relatives, which take any frame.
FRAME_METHODS = (ConjugateGradients, Greedy, Classical, Chebyshev, GreedyEuclidean)
METHODS: tuple[type[Method], ...] = (
    *FRAME_METHODS,
    MixedPrecision,
    Completion,
    Fista,
    ProjectedConjugateGradients,
    Multipliers,
    PrimalDual,
    Newton,
)

_IN_WORDS = {
    Ability.SQUARES: "be a sum of squares",
    Ability.GRADIENT: "have a gradient",
    Ability.ENVELOPE: "be a norm",
    Ability.INTERIOR: "be for counts",
    Ability.PROX: "have a proximal map",
    Ability.HESSIAN: "have a proximal map with a known derivative",
    Ability.POINTWISE: "be a threshold or limits on the signal",
    Ability.LIMITS: "be limits on the signal",
    Ability.OPAQUE: "be given by its prox method",
}


def unmet_need(method: type[Method], objective: Objective) -> str:
    """Return why the method would have to ignore one of the terms, if it would."""
    if not objective.loss.abilities & method.needs_of_loss:
        return f"the loss would have to {_in_words(method.needs_of_loss)}"
    if all(each.abilities & method.needs_of_penalties for each in objective.penalties):
        return ""
    if not method.needs_of_penalties:
        return "it takes no regularizer, prior or within"
    return f"each prior or within would have to {_in_words(method.needs_of_penalties)}"


def obstacle(method: type[Method], problem: Problem, options: Options) -> str:
    """Return why the method cannot solve the problem, if it cannot."""
    return unmet_need(method, problem.objective) or method.obstacle(problem, options)


def refusal(method: type[Method], cause: str) -> ValueError:
    return ValueError(f"method={method.name!r} cannot be used, as {cause}; use method='auto'")


def named_method(
    name: object, among: Sequence[type[Method]] = METHODS, argument: str = "method"
) -> type[Method] | None:
    """Return the method called `name`, or None for "auto"."""
    by_name = {"auto": None} | {each.name: each for each in among}
    if not (isinstance(name, str) and name in by_name):
        others = _names(among) + (f", {direct.NAME!r}" if among is METHODS else "")
        raise ValueError(f"{argument} must be one of 'auto', {others}, got {name!r}")
    return by_name[name]


def requested_for(call: Call, objective: Objective) -> type[Method] | None:
    """Return the method that a call names, or None for "auto", if it suits the call."""
    method = named_method(call.method)
    if method is ConjugateGradients and not objective.relies_on_frame:
        method = NonlinearConjugateGradients  # the same steps, to a tolerance of the objective
    check_method(method, call, objective)
    return method


def check_method(method: type[Method] | None, call: Call, objective: Objective) -> None:
    """Refuse a method, or None for "auto", that does not go with the call's other arguments."""
    inverse = call.preconditioner
    is_proximal = method.handles_priors if method else not objective.is_least_squares
    is_automatic = isinstance(inverse, str) and inverse == "auto"
    if is_proximal and inverse is not None and not is_automatic:
        raise ValueError("with this prior, loss, within or method, preconditioner must be 'auto'")
    if call.relaxation is not None and not (method and method.takes_relaxation):
        able = _names(each for each in METHODS if each.takes_relaxation)
        raise ValueError(f"relaxation applies only to method={able}, not to {call.method!r}")
    if method is None:
        return
    if cause := unmet_need(method, objective):
        raise refusal(method, cause)
    if (call.has_intervals or not objective.loss.is_squares) and not method.handles_saturation:
        able = _names(each for each in FRAME_METHODS if each.handles_saturation)
        raise ValueError(
            f"method={method.name!r} cannot handle saturation, quantization or a loss; use one of "
            f"{able}"
        )
    if inverse is not None and not (is_proximal or method.takes_preconditioner):
        raise refusal(method, "a preconditioner would void its step")


def _in_words(abilities: Ability) -> str:
    return ", or ".join(_IN_WORDS[each] for each in abilities)


def _names(methods: Iterable[type[Method]]) -> str:
    return ", ".join(repr(method.name) for method in methods)
