"""The arguments of `reconstruct` that steer the iteration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes.problem.call import Call
from largeframes.problem.model.result import FrameBounds, enclosure
from largeframes.support import checks

DEFAULT_MAXITER = 10_000

#: The default tolerance with a prior, which leaves a margin to the 1e-4 that is promised.
PRIOR_RTOL = 5e-5

#: Once the gradient has fallen this far, the iteration has met every part of the spectrum
#: that holds a visible share of the signal.
EXPLORED = 1e-4


class RoughTolerance(float):
    """An ``rtol`` for a prior that a search has chosen, which needs no more than a rough solve."""


@dataclass(frozen=True)
class Options:
    rtol: float
    maxiter: int
    noise: np.ndarray | None = None
    bounds: tuple[float, float] | None = None
    relaxation: float | None = None
    accuracy: float | None = None  #: with this, `rtol` is only the first goal, and may be tightened
    precision: int = 8  #: the bytes per real number in which the data came
    polishes: bool = False  #: whether a method may go past a default `rtol` while that is cheap
    is_default: bool = False  #: whether the caller has left it open when to stop
    preconditioned: bool = False  #: whether a preconditioner was given or asked for
    has_default_rtol: bool = False  #: whether it is the default one for the gradient
    measures_descent: bool = False  #: whether `rtol` applies to ``<g, z>``, and not to ``‖g‖²``
    stops_at_noise: bool = True
    #: Whether `rtol` stands for a change that is small beside the noise, and needs no proof.
    is_rough: bool = False
    may_give_up: bool = False  #: whether another method will take over from one that only creeps
    undetermined: np.ndarray | None = None  #: the signals that the data are too few for, if any


def read_options(call: Call, real: np.dtype, by_gradient: bool = True) -> Options:
    """Check the arguments and fill in the defaults for the precision `real`.

    The tolerance applies to the gradient, or else to the objective.
    """
    rtol, maxiter, noise, bounds = call.rtol, call.maxiter, call.noise, call.bounds
    relaxation, accuracy = call.relaxation, call.accuracy
    if relaxation is not None:
        relaxation = checks.number("relaxation", relaxation, positive=True)
    polishes = rtol is None and not by_gradient
    is_default = rtol is None and maxiter is None and accuracy is None
    if accuracy is not None:
        if rtol is not None:
            raise ValueError("accuracy takes the place of rtol; give only one of them")
        accuracy = checks.number("accuracy", accuracy, positive=True)
        # Without bounds, an error estimate has to wait until the spectrum has been explored.
        rtol = min(accuracy, 0.5 * (EXPLORED if bounds is None else 1))
    default = PRIOR_RTOL if not by_gradient else 1e-5 if real == np.float32 else 1e-8
    return Options(
        default if rtol is None else checks.number("rtol", rtol),
        DEFAULT_MAXITER if maxiter is None else checks.integer("maxiter", maxiter),
        None if noise is None else _read_noise(noise),
        None if bounds is None else _read_bounds(bounds),
        relaxation,
        accuracy,
        real.itemsize,
        polishes,
        is_default,
        preconditioned=call.preconditioner is not None,
        has_default_rtol=rtol is None and by_gradient,
    )


def _read_noise(given: Any) -> np.ndarray:
    noise = checks.numeric_array("noise", given)
    if noise.dtype.kind in "bc" or noise.ndim > 1 or not (np.isfinite(noise) & (noise >= 0)).all():
        raise ValueError("noise must be a finite 2-norm that is not negative, or one per signal")
    return noise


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
