"""The rounds of the augmented Lagrangian method for one signal, and their damped Newton steps."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from largeframes.problem.model import outcomes
from largeframes.problem.model.options import PRIOR_RTOL
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.objective.losses.base import to_residual
from largeframes.problem.objective.losses.squares import Squares
from largeframes.solvers.newton.system import Block, System
from largeframes.solvers.proximal import ROUND_OFF, SIGNAL_ROUND_OFF
from largeframes.support.checks import read_only

#: Damping is the share of the Hessian's diagonal that is added to it.
_MIN_DAMPING = 1e-14
_FIRST_DAMPING = 1e-8
_MAX_DAMPING = 1e-4

#: A gain of this share of the terms' size counts as none.
_NO_GAIN = 1e-17
#: Below this share, the gain must halve at each step.
_NEAR_ROUND_OFF = 1e-12

_MAX_STEPS = 60
_MAX_TRIALS = 60

#: With this step, the envelope of a smooth term is the term itself.
_UNBOUNDED = 1e18

#: The factor by which the steps grow in each round.
_STEP_GROWTH = 5.0
_MAX_ROUNDS = 36

#: Below this measure, the method ends after `_PATIENCE` rounds without a gain.
_NEARLY_OPTIMAL = 1e-5
_PATIENCE = 3

#: Exact data count as met at this share of their norm.
_EXACT = 3e-6


def newton_steps(blocks: list[Block], signal: np.ndarray) -> Iterator[float]:
    """Move `signal` in place. After each step, yield what may be left to gain: infinity, or
    at the end twice the last gain.
    """
    damping, previous = _FIRST_DAMPING, np.inf
    for _ in range(_MAX_STEPS):
        shifted = [block.shifted(signal) for block in blocks]
        gradient, hessian, size = np.zeros_like(signal), np.zeros((len(signal),) * 2), 0.0
        for block, values in zip(blocks, shifted, strict=True):
            dual = block.next_dual(values.copy())
            gradient += dual @ block.matrix
            hessian += block.hessian(values)
            size += np.abs(dual) @ np.abs(values)
        direction = -_damped_solve(hessian, gradient, damping)
        decrement = float(-gradient @ direction)
        step = _line_search(blocks, shifted, direction, decrement)
        signal += step * direction
        gain = decrement * max(step, 1)
        is_spent = gain <= _NO_GAIN * size or previous / 2 < gain <= _NEAR_ROUND_OFF * size
        if is_spent and damping == _MIN_DAMPING:
            yield gain
            return
        yield np.inf
        previous, damping = gain, damping / 1e3 if step > 0.3 else damping * 30
        damping = min(max(damping, _MIN_DAMPING), _MAX_DAMPING)


def _damped_solve(hessian: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    diagonal = hessian.diagonal()
    least = diagonal[diagonal > 0].min() if diagonal.any() else 1.0
    scales = np.maximum(diagonal, least) ** -0.5
    scaled = hessian * scales * scales[:, None]
    while True:
        factor, failed = dpotrf(scaled + damping * np.eye(len(scaled)))
        if not failed or damping > 1:
            return scales * dpotrs(factor, scales * gradient)[0]
        damping *= 30


def _line_search(
    blocks: list[Block], shifted: list[np.ndarray], direction: np.ndarray, decrement: float
) -> float:
    """Find where the slope, which only rises from ``-decrement``, is nearly 0."""
    changes = [block.matrix @ direction for block in blocks]

    def slope(step: float) -> float:
        parts = zip(blocks, shifted, changes, strict=True)
        return sum(block.next_dual(own + step * change) @ change for block, own, change in parts)

    (low, below), (high, above), step = (0.0, -decrement), (np.inf, np.inf), 1.0
    for trial in range(_MAX_TRIALS):
        found = slope(step)
        if abs(found) <= 0.1 * decrement or not decrement > 0:
            return step
        if found < 0:
            low, below = step, found
        else:
            high, above = step, found
        if high == np.inf:
            step *= 4
        elif high < 1.001 * low:
            break
        elif trial % 2:  # the secant alone would creep up to a kink
            step = np.sqrt(low * high) if low else high / 30
        else:
            step = low - below * (high - low) / (above - below)
    return high if high < 1.001 * low else low


class Iterate(NamedTuple):
    signal: np.ndarray
    misfit: float
    measure: float = 1.0
    objective: float = np.inf
    squared_dual: float = 0.0
    vanished: bool = False


def iterates(
    system: System, signal: np.ndarray, goal: float, resolution: float
) -> Generator[Iterate, None, Outcome | None]:
    """Yield the best iterate after each Newton step, and return any reason to have failed."""
    signal = min(signal, np.clip(0, system.lower, system.upper), key=system.merit)
    if system.is_constrained:
        if failure := (yield from _find_a_fit(system, signal, resolution)):
            return failure
        resolution = 0.0
    yield from _minimise(system, signal, goal, resolution)
    return None


def _find_a_fit(
    system: System, signal: np.ndarray, resolution: float
) -> Generator[Iterate, None, Outcome | None]:
    """Test a constraint by least squares within any box, as duals diverge if it cannot be met."""
    fit, *others = system.blocks
    kept = [replace(fit, term=Squares()), *(each for each in others if not each.term.is_prior)]
    relaxed = replace(system, blocks=[replace(each) for each in kept], is_constrained=False)
    noise = float(fit.context.noise[0])
    enough = max(noise**2 / 2, resolution / 1e6)
    for best in _minimise(relaxed, signal, 1e-7, enough):
        yield best._replace(measure=1.0, squared_dual=0.0)
    if best.misfit > max(noise**2, _EXACT**2 * system.misfit_at_zero):
        return outcomes.IMPOSSIBLE if best.measure < 1e-3 else outcomes.STALLED
    if best.misfit > noise**2:  # take the round-off out of exact data
        data, residual = fit.context.data, (fit.matrix @ best.signal)[None]
        to_residual(residual, data)
        targets = read_only(data.targets - residual / data.scales)
        fit.context = fit.context._replace(data=replace(data, targets=targets))
    return None


def _minimise(
    system: System, signal: np.ndarray, goal: float, resolution: float
) -> Iterator[Iterate]:
    blocks, signal = system.blocks, signal.copy()
    _set_first_steps(system)
    best, idle = Iterate(signal.copy(), float(system.loss_sums(signal).misfit)), 0
    for _ in range(_MAX_ROUNDS):
        for unsolved in newton_steps(blocks, signal):
            if unsolved == np.inf:
                yield best
        duals = [block.next_dual(block.shifted(signal)) for block in blocks]
        point = _onto_kinks(system, signal, duals)
        for block, dual in zip(blocks, duals, strict=True):
            block.dual = dual
            block.step *= 1 if block.term.is_smooth or unsolved == np.inf else _STEP_GROWTH
        found = _judged(system, point, unsolved, resolution)
        idle = idle + 1 if best.measure < min(_NEARLY_OPTIMAL, found.measure / 0.7) else 0
        if (found.measure, found.objective) <= (best.measure, best.objective):
            best = found
        yield best
        if best.measure <= goal or best.vanished or idle == _PATIENCE:
            return


def _set_first_steps(system: System) -> None:
    """Each envelope is at first smooth over the whole size of the signal."""
    blocks = system.blocks
    norms = np.array([np.square(block.matrix).sum(axis=0).mean() or 1 for block in blocks])
    size = np.sqrt(system.misfit_at_zero / norms[0]) or 1
    curvatures = np.zeros(len(blocks))
    for number, block in enumerate(blocks):
        if (slope := block.term.expected_dual_norm(block.context)) is not None:
            curvatures[number] = slope[0] * np.sqrt(norms[number]) / size
    is_smooth = np.array([block.term.is_smooth for block in blocks])
    of_loss = norms[0] * blocks[0].term.typical_curvature(blocks[0].context.data)[0]
    usual = curvatures.sum() or norms[is_smooth].sum() or of_loss
    steps = np.where(is_smooth, _UNBOUNDED, np.where(curvatures > 0, curvatures, usual) / norms)
    for block, step in zip(blocks, steps, strict=True):
        block.step = step


def _onto_kinks(system: System, signal: np.ndarray, duals: list[np.ndarray]) -> np.ndarray:
    """Return the signal with the exact zeros and limits that the pointwise terms' maps give."""
    point = signal.copy()
    for block, dual in zip(system.blocks, duals, strict=True):
        if block.term.pointwise is None:
            continue
        if block.term.pointwise.has_limits:
            point = np.where(dual > 0, system.upper, np.where(dual < 0, system.lower, point))
        else:
            shifted = block.shifted(signal)
            point[np.abs(shifted - dual / block.step) <= 1e-15 * np.abs(shifted)] = 0
    return np.clip(point, system.lower, system.upper)


def _judged(system: System, point: np.ndarray, unsolved: float, resolution: float) -> Iterate:
    """Return the iterate with its duality gap, which includes what Newton's method left."""
    value, gap = np.sum([block.fenchel(point) for block in system.blocks], axis=0)[:, 0]
    fit, measure = system.loss_sums(point), (gap + unsolved) / value if value > 0 else 1.0
    for block in system.blocks[1:]:
        size = np.linalg.norm(np.abs(block.matrix) @ np.abs(point))
        if block.term.is_squares:
            resolution += (ROUND_OFF[8] * size) ** 2
        elif (slope := block.term.expected_dual_norm(block.context)) is not None:
            resolution += SIGNAL_ROUND_OFF * slope[0] * size
    if vanished := bool(value <= resolution):
        measure = min(measure, PRIOR_RTOL * value / (resolution or 1))
    if system.is_constrained:
        noise = system.blocks[0].context.noise[0]
        scale = noise or 1e-3 * np.sqrt(system.misfit_at_zero) or 1
        measure += max(np.sqrt(fit.misfit) - noise, 0) / scale
    vanished &= measure <= PRIOR_RTOL
    return Iterate(
        point, float(fit.misfit), min(measure, 1), value, float(fit.squared_dual), vanished
    )
