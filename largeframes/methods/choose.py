"""Finding a method by its name, and refusing one whose derivation does not cover the problem."""

from collections.abc import Iterable

from largeframes.methods.base import Method
from largeframes.methods.conjugate_gradients import ConjugateGradients
from largeframes.methods.fixed_steps import Chebyshev, Classical
from largeframes.methods.greedy import Greedy, GreedyEuclidean

_METHODS: tuple[type[Method], ...] = (
    ConjugateGradients,
    Greedy,
    Classical,
    Chebyshev,
    GreedyEuclidean,
)


def choose_method(
    name: object,
    *,
    argument: str = "method",
    saturated: bool = False,
    regularized: bool = False,
    relaxed: bool = False,
) -> type[Method]:
    """Return the method called `name`; `regularized` stands for a preconditioner too."""
    name = ConjugateGradients.name if isinstance(name, str) and name == "auto" else name
    named = [each for each in _METHODS if isinstance(name, str) and name == each.name]
    if not named:
        raise ValueError(f"{argument} must be one of 'auto', {_names(_METHODS)}, got {name!r}")
    method = named[0]
    if saturated and not method.handles_saturation:
        able = _names(each for each in _METHODS if each.handles_saturation)
        raise ValueError(f"method={name!r} cannot handle saturation; use one of {able}")
    if regularized and not method.handles_regularizer:
        able = _names(each for each in _METHODS if each.handles_regularizer)
        raise ValueError(
            f"method={name!r} takes no regularizer or preconditioner, as they would void its "
            f"step; use one of {able}"
        )
    if relaxed and not method.takes_relaxation:
        able = _names(each for each in _METHODS if each.takes_relaxation)
        raise ValueError(f"relaxation applies only to method={able}, not to {name!r}")
    return method


def _names(methods: Iterable[type[Method]]) -> str:
    return ", ".join(repr(method.name) for method in methods)
