"""Minimising the sum of the terms' Moreau envelopes, by damped Newton steps."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from largeframes.solvers.newton.system import Block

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
