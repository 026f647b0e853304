"""The arguments of `reconstruct` that steer the iteration: checking them, and making the method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes import checks
from largeframes.kernels.spans import ERASED
from largeframes.solvers import methods
from largeframes.solvers.lanczos import FrameBounds, enclosure, lanczos_bounds
from largeframes.solvers.paths import build_problem
from largeframes.solvers.problem import Problem, Statement

METHODS = ("classical", "greedy", "greedy-euclidean", "chebyshev", "cg")
LINEAR_ONLY = ("greedy-euclidean", "chebyshev")
DEFAULT_MAXITER = 10_000

# Bounds for a step size need not be sharp: an error of 2% costs about 2% more iterations.
_ESTIMATE_RTOL = 0.02
_ESTIMATE_MAXITER = 2000


@dataclass(frozen=True)
class Options:
    method: str
    rtol: float
    maxiter: int
    noise: np.ndarray | None = None
    bounds: tuple[float, float] | None = None
    relaxation: float | None = None

    @property
    def needs_misfit(self) -> bool:
        return self.noise is not None or self.method == "greedy-euclidean"


def read_method(method: Any, name: str = "method") -> str:
    """Return `method` if it names one."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, METHODS))}, got {method!r}")
    return method


def read_options(
    method: Any, rtol: Any, maxiter: Any, noise: Any, bounds: Any, relaxation: Any, real: np.dtype
) -> Options:
    """Check the arguments and fill in the defaults for the precision `real`."""
    method = read_method(method)
    if relaxation is not None:
        relaxation = checks.number("relaxation", relaxation, positive=True)
        if method != "classical":
            raise ValueError(f"relaxation applies only to method='classical', not to {method!r}")
    if noise is not None:
        noise = checks.numeric_array("noise", noise)
        if (
            noise.dtype.kind in "bc"
            or noise.ndim > 1
            or not (np.isfinite(noise) & (noise >= 0)).all()
        ):
            raise ValueError(
                "noise must be a finite 2-norm that is not negative, or one per signal"
            )
    return Options(
        method,
        (1e-5 if real == np.float32 else 1e-8) if rtol is None else checks.number("rtol", rtol),
        DEFAULT_MAXITER if maxiter is None else checks.integer("maxiter", maxiter),
        noise,
        None if bounds is None else _read_bounds(bounds),
        relaxation,
    )


def _read_bounds(bounds: Any) -> tuple[float, float]:
    if isinstance(bounds, FrameBounds) and not bounds.converged:
        raise ValueError("bounds have not converged; give frame_bounds a larger maxiter or rtol")
    try:
        lower, upper = enclosure(bounds) if isinstance(bounds, FrameBounds) else bounds
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (A, B) or a FrameBounds, got {bounds!r}") from None
    lower, upper = checks.number("bounds", lower), checks.number("bounds", upper)
    if not 0 < lower <= upper:
        raise ValueError(f"bounds must satisfy 0 < A <= B, as a frame's do; got ({lower}, {upper})")
    return lower, upper


def check_applicable(method: str, saturated: bool, regularized: bool, preconditioned: bool) -> None:
    """Refuse a method whose derivation does not cover the problem."""
    if saturated and method in LINEAR_ONLY:
        raise ValueError(
            f"method={method!r} cannot handle saturation; use 'cg', 'greedy' or 'classical'"
        )
    if method == "greedy-euclidean" and (regularized or preconditioned):
        raise ValueError(
            "method='greedy-euclidean' takes no regularizer or preconditioner, as its step would "
            "no longer minimise the Euclidean error; use 'greedy' or 'cg'"
        )


def estimate_spectrum(statement: Statement) -> tuple[float, float, int]:
    """Return bounds that hold for every signal's unerased vectors, and the applications spent."""
    lower, upper, applications = np.inf, 0.0, 0
    masks = {row.tobytes(): row for row in statement.data.kinds != ERASED}
    for kept in masks.values():
        problem = build_problem(statement.homogeneous(kept), needs_misfit=False)
        found = lanczos_bounds(problem, _ESTIMATE_RTOL, _ESTIMATE_MAXITER, np.random.default_rng(0))
        low, high = enclosure(found)
        lower, upper = min(lower, low or np.inf), max(upper, high)
        applications += problem.applications
    upper = upper or 1.0  # nothing was measured, so any step will do
    # Without a frame, any positive lower bound converges on the part that was measured.
    return lower if lower < np.inf else upper / 100, upper, applications


def make_method(
    options: Options, problem: Problem, spectrum: Callable[[], tuple[float, float]]
) -> methods.Method:
    """Return the method, calling `spectrum` for the bounds only if it needs them."""
    match options.method:
        case "classical":
            return methods.Classical(problem, options.relaxation or 2 / sum(spectrum()))
        case "chebyshev":
            return methods.Chebyshev(problem, *spectrum())
        case "greedy":
            return methods.Greedy(problem)
        case "greedy-euclidean":
            return methods.GreedyEuclidean(problem)
    return methods.ConjugateGradients(problem)
