"""Finding a method by its name, and refusing one whose derivation does not cover the problem."""

from collections.abc import Iterable

from largeframes.engines.choose import is_fused, mixed_engine
from largeframes.engines.completion import CompletionEngine
from largeframes.methods.base import Method
from largeframes.methods.conjugate_gradients import ConjugateGradients
from largeframes.methods.fista import Fista
from largeframes.methods.fixed_steps import Chebyshev, Classical
from largeframes.methods.greedy import Greedy, GreedyEuclidean
from largeframes.methods.mixed import Completion, MixedPrecision
from largeframes.methods.primal_dual import PrimalDual
from largeframes.methods.projected_cg import ProjectedConjugateGradients
from largeframes.model.options import Options
from largeframes.model.problem import Problem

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
    preconditioned: bool = False,
    relaxed: bool = False,
    smooth: bool = True,
) -> type[Method]:
    """Return the method called `name`. `automatic_method` has the last word on "auto".

    Quantised data count as `saturated`.
    """
    named = [each for each in _METHODS if isinstance(name, str) and name == each.name]
    if isinstance(name, str) and name == "auto":
        named = [ConjugateGradients if smooth else Fista]
    if not named:
        raise ValueError(f"{argument} must be one of 'auto', {_names(_METHODS)}, got {name!r}")
    method = named[0]
    if not (smooth or method.handles_priors):
        raise ValueError(f"method={name!r} cannot handle this prior or within; use method='auto'")
    if preconditioned and not smooth:
        raise ValueError("preconditioner cannot be used with this prior or within")
    if saturated and not method.handles_saturation:
        able = _names(each for each in _METHODS if each.handles_saturation)
        raise ValueError(
            f"method={name!r} cannot handle saturation or quantization; use one of {able}"
        )
    if (regularized and not method.handles_regularizer) or (
        preconditioned and not method.takes_preconditioner
    ):
        able = _names(each for each in _METHODS if each.handles_regularizer)
        raise ValueError(
            f"method={name!r} takes no regularizer, prior or preconditioner, as they would void "
            f"its step; use one of {able}"
        )
    if relaxed and not method.takes_relaxation:
        able = _names(each for each in _METHODS if each.takes_relaxation)
        raise ValueError(f"relaxation applies only to method={able}, not to {name!r}")
    return method


def automatic_method(problem: Problem, options: Options) -> type[Method]:
    """Return what "auto" stands for, now that the data has been read."""
    penalties, is_complex = problem.penalties, problem.frame.domain.parts == 2
    if penalties.is_smooth:
        # Only a run to a tolerance ends on a fresh gradient, and a rough misfit cannot meet noise.
        if options.rtol == 0 or options.noise is not None or not (engine := mixed_engine(problem)):
            return ConjugateGradients
        return Completion if engine is CompletionEngine else MixedPrecision
    if penalties.is_only_a_box and not is_fused(problem):  # the fused passes hold FISTA's steps
        return ProjectedConjugateGradients
    return Fista if penalties.has_one_prox(is_complex) else PrimalDual


def _names(methods: Iterable[type[Method]]) -> str:
    return ", ".join(repr(method.name) for method in methods)
