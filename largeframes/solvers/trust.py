"""The error estimate, from scalars that the iteration computed anyway.

With ``A`` the lower frame bound, ``y`` is within ``min(‖g‖/A, ‖r‖/√A)`` of the best fit, and
noise of norm ``δ`` puts that within ``δ/√A`` of the signal. Where no ``A`` is given, the
smallest Ritz value stands in for it. That approaches ``A`` from above.
"""

import math

import numpy as np

from largeframes.solvers.driver import History, Run
from largeframes.solvers.lanczos import extreme_eigenvalue
from largeframes.solvers.problem import Problem

#: Once the gradient has fallen this far, the iteration has met every part of the spectrum
#: that holds a visible share of the signal.
_EXPLORED = 1e-4

#: Before that, the Ritz value counts only if the last half of the run lowered it by less.
_SETTLED = 2.0


def smallest_ritz(history: History, method: str, saturated: bool, eps: float) -> float:
    """Return an upper bound for the lowest eigenvalue from one signal's history, or infinity."""
    if len(history.steps) == 0:
        return math.inf
    if saturated:  # early steps saw the saturated vectors too, and so a different operator
        history = History(*(column[len(column) // 3 :] for column in history))
    if method == "cg":
        inverse, momenta = 1 / history.steps, history.momenta[1:]
        diagonal = inverse.copy()
        diagonal[1:] += momenta * inverse[:-1]
        return extreme_eigenvalue(diagonal, np.sqrt(momenta) * inverse[:-1])
    if method == "chebyshev":
        return _harmonic_quotient(history, eps)
    return _two_step_ritz(history, eps)


def _harmonic_quotient(history: History, eps: float) -> float:
    """Return the least ``‖S p‖² / <p, S p>``, where a step's change of gradient gives ``S p``."""
    change = history.descent - 2 * history.overlap + history.next_descent
    usable = (change > 1e3 * eps * history.descent) & (history.curvature > 0)
    image = change[usable] / history.steps[usable] ** 2
    return float((image / history.curvature[usable]).min(initial=math.inf))


def _two_step_ritz(history: History, eps: float) -> float:
    """Return the least Ritz value on the planes that successive gradients span."""
    quotients = history.curvature / history.descent
    norms = np.sqrt(history.descent) * np.sqrt(history.next_descent)
    cosine, coupling = history.overlap[:-1], (history.overlap - history.next_descent)[:-1]
    cosine, coupling = cosine / norms[:-1], coupling / (norms * history.steps)[:-1]
    # Orthonormalise the second gradient against the first, where they differ enough.
    apart = 1 - cosine**2 > math.sqrt(eps)
    first, second = quotients[:-1][apart], quotients[1:][apart]
    cosine, coupling = cosine[apart], coupling[apart]
    last = (second - 2 * cosine * coupling + cosine**2 * first) / (1 - cosine**2)
    beside = (coupling - cosine * first) / np.sqrt(1 - cosine**2)
    ritz = (first + last) / 2 - np.hypot((first - last) / 2, beside)
    return float(min(quotients.min(), ritz[ritz > 0].min(initial=math.inf)))


def observed_bound(run: Run, problem: Problem, method: str, signal: int) -> tuple[float, bool]:
    """Return the lower bound that a signal's iteration suggests, and whether to rely on it."""
    history = run.moves(signal)
    ritz = smallest_ritz(history, method, problem.data.saturated, problem.eps)
    count, residuals = len(history.steps), run.residuals[:, signal]
    reliable = residuals[-1] <= _EXPLORED * residuals[0]
    if not reliable and count >= 4:
        early = History(*(column[: (count + 1) // 2] for column in history))
        reliable = (
            smallest_ritz(early, method, problem.data.saturated, problem.eps) <= _SETTLED * ritz
        )
    return ritz / (problem.stretch[signal] or 1), bool(reliable) and 0 < ritz < math.inf


def error_estimate(
    run: Run, problem: Problem, signal: int, lower: float, upper: float, norm: float, noise: float
) -> float:
    """Return the distance of ``y``, whose norm is `norm`, from the signal, in scaled units."""
    root = math.sqrt(lower)
    misfit = math.sqrt(max(problem.objective[signal], 0))
    distance = math.sqrt(max(problem.descent[signal], 0) / (problem.stretch[signal] or 1)) / lower
    spread = math.sqrt(max(upper / lower, 1))
    if run.fresh or problem.tracks_residual:
        distance = min(distance, misfit / root)
        rounding = spread * (norm + misfit / root)
    else:
        rounding = spread**2 * norm
    drift = 1 if run.fresh else math.sqrt(len(run.residuals))
    return distance + noise / root + 8 * problem.eps * drift * rounding
