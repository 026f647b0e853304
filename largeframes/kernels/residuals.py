"""The pointwise arithmetic of an iteration, on one contiguous piece of values.

Each coefficient has a `deviation`, its target minus the current ``T y``, and a *kind* that says
which signs of the deviation count. The residual is the deviation where it counts, else 0. A
quantised value also has a *width*, by which the deviation may be off; `widths` is None if none is.
All sums are in double precision.
"""

import numpy as np

from largeframes.kernels.runtime.jit import helper, reduction
from largeframes.support.kinds import AT_LEAST, AT_MOST, ERASED, EXACT

#: An empty array would not do. LLVM tests whether it overlaps the others as if it had their length,
#: and so its address would decide between vector and scalar code, whose sums round differently.
Widths = np.ndarray | None


@helper
def widths_at(widths: Widths, index: int | slice) -> Widths:
    return None if widths is None else widths[index]


@helper
def _is_active(deviation: float, kind: int) -> bool:
    return (
        (kind == EXACT)
        | ((kind == AT_LEAST) & (deviation > 0))
        | ((kind == AT_MOST) & (deviation < 0))
    )


@helper
def _beyond(deviation: float, kind: int, width: float) -> tuple[float, bool]:
    """Return the part of a deviation that lies beyond a width, and whether it counts."""
    residual = deviation - min(max(deviation, -width), width)
    return residual, _is_active(deviation, kind) & ((residual != 0) | (width == 0))


@helper
def residual_of(deviation: float, kind: int, widths: Widths, index: int) -> tuple[float, bool]:
    """Return the deviation from an interval, and whether it counts."""
    if widths is None:
        return deviation, _is_active(deviation, kind)
    return _beyond(deviation, kind, widths[index])


@reduction
def _times(factor: float, value: float) -> float:
    """A factor of 0 must not pick up a NaN. Skipping the store instead would need a slow mask."""
    return factor * (value if factor != 0 else 0.0)


@reduction
def try_step(
    deviation: np.ndarray,
    change: np.ndarray,
    kinds: np.ndarray,
    widths: Widths,
    step: float,
    sums: np.ndarray,
) -> None:
    """Sum the slope, curvature and squared residual at `step` along `change`, which is ``T p``."""
    slope = curvature = misfit = 0.0
    for i in range(len(kinds)):
        rate: float = np.float64(change[i])
        residual = deviation[i] - step * rate
        active = _is_active(residual, kinds[i])
        if widths is not None:
            residual, active = _beyond(residual, kinds[i], widths[i])
        rate = rate if active else 0.0
        residual = residual if active else 0.0
        slope += rate * residual
        curvature += rate * rate
        misfit += residual * residual
    sums[0], sums[1], sums[2] = slope, curvature, misfit


@reduction
def update(
    deviation: np.ndarray, change: np.ndarray, kinds: np.ndarray, widths: Widths, step: float
) -> float:
    """Move `deviation` by `step`, overwrite `change` with the residual, and sum its squares."""
    misfit = 0.0
    for i in range(len(kinds)):
        deviation[i] -= _times(step, change[i])
        value: float = np.float64(deviation[i])
        active = _is_active(value, kinds[i])
        if widths is not None:
            value, active = _beyond(value, kinds[i], widths[i])
        residual = value if active else 0.0
        change[i] = residual
        misfit += residual * residual
    return misfit


@reduction
def to_residual(
    image: np.ndarray, targets: np.ndarray, scale: float, kinds: np.ndarray, widths: Widths
) -> float:
    """Overwrite `image`, which is ``T y``, with the residual, and sum its squares."""
    misfit = 0.0
    for i in range(len(kinds)):
        value = targets[i] * scale - image[i]
        active = _is_active(value, kinds[i])
        if widths is not None:
            value, active = _beyond(value, kinds[i], widths[i])
        image[i] = value = value if active else 0.0
        misfit += value * value
    return misfit


@reduction
def mask(values: np.ndarray, kinds: np.ndarray) -> float:
    """Zero the erased values and sum the squares of the others."""
    total = 0.0
    for i in range(len(kinds)):
        values[i] = values[i] if kinds[i] != ERASED else np.float32(0)  # which widens neither dtype
        total += np.float64(values[i]) ** 2
    return total


@reduction
def multiply(values: np.ndarray, factors: np.ndarray) -> None:
    """Multiply in place."""
    for i in range(len(factors)):
        values[i] *= factors[i]


@reduction
def update_direction(direction: np.ndarray, gradient: np.ndarray, momentum: float) -> float:
    """Set ``p = g + momentum * p`` and return ``<p, g>``."""
    slope = 0.0
    for i in range(len(direction)):
        direction[i] = gradient[i] + _times(momentum, direction[i])
        slope += np.float64(direction[i]) * gradient[i]
    return slope


@reduction
def move(signal: np.ndarray, direction: np.ndarray, step: float) -> None:
    """Add ``step * p`` to ``y``."""
    if step != 0:
        for i in range(len(signal)):
            signal[i] += step * direction[i]


@reduction
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product."""
    total = 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * second[i]
    return total


@reduction
def distance(first: np.ndarray, second: np.ndarray) -> float:
    """Return the squared distance."""
    total = 0.0
    for i in range(len(first)):
        total += (np.float64(first[i]) - second[i]) ** 2
    return total
