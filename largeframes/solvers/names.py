"""Finding a method by its name, and refusing one whose derivation does not cover the problem."""

from collections.abc import Iterable, Sequence

from largeframes.problem.objective.total import Objective
from largeframes.solvers import direct
from largeframes.solvers.base import Method
from largeframes.solvers.plan import FRAME_METHODS, METHODS


def named_method(
    name: object,
    objective: Objective,
    *,
    among: Sequence[type[Method]] = METHODS,
    argument: str = "method",
    saturated: bool = False,
    preconditioner: str | bool = False,
    relaxed: bool = False,
) -> type[Method] | None:
    """Return the method called `name`, or None for "auto".

    Quantised data count as `saturated`. `preconditioner` is its name, or whether there is one.
    """
    named = [each for each in among if isinstance(name, str) and name == each.name]
    if not (named or (isinstance(name, str) and name == "auto")):
        others = _names(among) + (f", {direct.NAME!r}" if among is METHODS else "")
        raise ValueError(f"{argument} must be one of 'auto', {others}, got {name!r}")
    method = named[0] if named else None
    is_proximal = method.handles_priors if method else not objective.is_least_squares
    if is_proximal and preconditioner not in (False, "auto"):
        raise ValueError("with this prior, loss, within or method, preconditioner must be 'auto'")
    if relaxed and not (method and method.takes_relaxation):
        able = _names(each for each in METHODS if each.takes_relaxation)
        raise ValueError(f"relaxation applies only to method={able}, not to {name!r}")
    if method is None or is_proximal:
        return method
    if not objective.is_smooth:
        raise ValueError(f"method={name!r} cannot handle this prior, loss or within; use 'auto'")
    if (saturated or not objective.loss.is_squares) and not method.handles_saturation:
        able = _names(each for each in FRAME_METHODS if each.handles_saturation)
        raise ValueError(
            f"method={name!r} cannot handle saturation, quantization or a loss; use one of {able}"
        )
    if (objective.regularizer and not method.handles_regularizer) or (
        preconditioner and not method.takes_preconditioner
    ):
        able = _names(each for each in FRAME_METHODS if each.handles_regularizer)
        raise ValueError(
            f"method={name!r} takes no regularizer, prior or preconditioner, as they would void "
            f"its step; use one of {able}"
        )
    return method


def _names(methods: Iterable[type[Method]]) -> str:
    return ", ".join(repr(method.name) for method in methods)
