"""Soft thresholds and boxes, and the other pointwise steps of the proximal methods."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.rows import CHUNK, chunk, totals
from largeframes.kernels.runtime.jit import helper, kernel, reduction

#: How many numbers `Progress` has.
PROGRESS = 7


class Shrinkage(NamedTuple):
    """A proximal map. Each array has one entry per signal value, or repeats a constant."""

    weights: np.ndarray  #: of the threshold
    lower: np.ndarray
    upper: np.ndarray


class Progress(NamedTuple):
    """What a proximal step from ``y`` to ``x⁺`` tells, where ``x`` was the step before."""

    step: np.ndarray  #: ``‖x⁺ - y‖²``
    against: np.ndarray  #: ``<y - x⁺, x⁺ - x>``, positive if momentum has overshot
    moved: np.ndarray  #: ``‖x⁺ - x‖²``
    direction: np.ndarray  #: ``‖p‖²``
    size: np.ndarray  #: ``‖x⁺‖²``
    norm: np.ndarray  #: ``Σ weights · |x⁺|``
    support: np.ndarray  #: ``Σ weights²`` where ``x⁺`` is not zero


@helper
def offset_of(values: np.ndarray, start: int, size: int) -> int:
    """Return where a piece's values begin, which for a repeated constant is at 0."""
    return start if len(values) == size else 0


@helper
def _threshold_and_clip(value: float, threshold: float, lower: float, upper: float) -> float:
    return min(max(value - min(max(value, -threshold), threshold), lower), upper)


@helper
def _shrinkage_factor(real: float, imag: float, threshold: float) -> float:
    """Return the share of a complex value that a threshold on its modulus leaves."""
    modulus = np.sqrt(real * real + imag * imag)
    return 1 - threshold / modulus if modulus > threshold else 0.0


@reduction
def shrink(
    signal: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
    shrinkage: Shrinkage,
    start: int,
    size: int,
    factors: np.ndarray,
) -> None:
    """Write ``x⁺`` into `direction`, for a piece from `start` of a signal of `size` values.

    `factors` holds the step, the threshold, the scale of the box, the momentum, and whether
    neighbouring values are the parts of a complex one.
    """
    weights = shrinkage.weights[offset_of(shrinkage.weights, start, size) :]
    lower = shrinkage.lower[offset_of(shrinkage.lower, start, size) :]
    upper = shrinkage.upper[offset_of(shrinkage.upper, start, size) :]
    step, threshold, scale = factors[0], factors[0] * factors[1], factors[2]
    if not factors[4]:
        for i in range(len(signal)):
            value = signal[i] + step * gradient[i]
            low, high = scale * lower[i], scale * upper[i]
            direction[i] = _threshold_and_clip(value, threshold * weights[i], low, high)
        return
    for i in range(0, len(signal), 2):
        real, imag = signal[i] + step * gradient[i], signal[i + 1] + step * gradient[i + 1]
        share = _shrinkage_factor(real, imag, threshold * weights[i])
        direction[i], direction[i + 1] = share * real, share * imag


@reduction
def extrapolate(
    signal: np.ndarray,
    point: np.ndarray,
    direction: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Move ``x⁺`` from `direction` to `point`, point ``p`` beyond it, and add to the `Progress`."""
    step = against = moved = length = size = norm = support = 0.0
    momentum, paired = factors[3], factors[4] != 0
    for i in range(len(signal)):
        new = np.float64(direction[i])
        change, move = new - signal[i], new - point[i]
        point[i], direction[i] = new, change + momentum * move
        step += change * change
        against -= change * move
        moved += move * move
        length += (change + momentum * move) ** 2
        size += new * new
        norm += weights[i] * abs(new)
        support += np.float64(weights[i]) ** 2 if new != 0 else 0.0
    if paired:
        norm, support = 0.0, support / 2
        for i in range(0, len(signal), 2):
            norm += weights[i] * np.sqrt(np.float64(point[i]) ** 2 + np.float64(point[i + 1]) ** 2)
    for place, total in enumerate((step, against, moved, length, size, norm, support)):
        sums[place] += total


@reduction
def prox_step(
    signal: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    shrinkage: Shrinkage,
    start: int,
    size: int,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Do `shrink` and `extrapolate`. A step of 0 keeps the point, and gives no direction.

    With a negative step, ``x⁺`` already stands in `direction`.
    """
    if factors[0] == 0:
        for i in range(len(direction)):
            direction[i] = 0
        return
    if factors[0] > 0:
        shrink(signal, gradient, direction, shrinkage, start, size, factors)
    weights = shrinkage.weights[offset_of(shrinkage.weights, start, size) :]
    extrapolate(signal, point, direction, weights, factors, sums)


@kernel
def _prox_step_rows(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    fields: tuple,
    factors: np.ndarray,
) -> None:
    shrinkage, size = Shrinkage(*fields), signal.shape[1]
    for unit in range(first, last):
        row, own, out = chunk(unit, sums)
        pieces = signal[row][own], gradient[row][own], direction[row][own], point[row][own]
        prox_step(*pieces, shrinkage, own.start, size, factors[row], out)


def prox_step_rows(
    signal: np.ndarray,
    gradient: np.ndarray,
    direction: np.ndarray,
    point: np.ndarray,
    shrinkage: Shrinkage,
    factors: np.ndarray,
) -> Progress:
    """Run `prox_step` on each row, with its own row of `factors`."""
    arrays = signal, gradient, direction, point, tuple(shrinkage), factors
    return Progress(*totals(_prox_step_rows, *arrays, width=PROGRESS))


@kernel
def _reflect(
    first: int,
    last: int,
    sums: np.ndarray,
    signal: np.ndarray,
    gradient: np.ndarray,
    anchor: np.ndarray,
    point: np.ndarray,
    fields: tuple,
    steps: np.ndarray,
    mix: np.ndarray,
    paired: bool,
) -> None:
    size = signal.shape[1]
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        y, out, start, new = signal[row][own], gradient[row][own], anchor[row][own], point[row][own]
        weights, lower, upper, sizes = fields[0][row], fields[1][row], fields[2][row], steps[row]
        cut = weights[offset_of(weights, own.start, size) :]
        low = lower[offset_of(lower, own.start, size) :]
        high = upper[offset_of(upper, own.start, size) :]
        step = sizes[offset_of(sizes, own.start, size) :]
        of_new, of_old, of_anchor = mix[row, 0], mix[row, 1], mix[row, 2]
        if step[0] == 0:
            continue
        if paired:
            for i in range(0, len(y), 2):
                real, imag = y[i] - step[i] * out[i], y[i + 1] - step[i] * out[i + 1]
                share = _shrinkage_factor(real, imag, step[i] * cut[i])
                new[i], new[i + 1] = share * real, share * imag
        else:
            for i in range(len(y)):
                moved = y[i] - step[i] * out[i]
                new[i] = _threshold_and_clip(moved, step[i] * cut[i], low[i], high[i])
        for i in range(len(y)):
            value = new[i]
            out[i] = 2 * value - y[i]
            y[i] = of_new * value + of_old * y[i] + of_anchor * start[i]


def reflect(
    signal: np.ndarray,
    gradient: np.ndarray,
    anchor: np.ndarray,
    point: np.ndarray,
    shrinkage: Shrinkage,
    steps: np.ndarray,
    mix: np.ndarray,
    paired: bool,
) -> None:
    """Take the primal half of a primal-dual step. `shrinkage` and `steps` have a row per signal.

    It sets ``point = prox(signal - step * gradient)`` and ``gradient = 2 point - signal``, and
    makes `signal` the `mix` of the point, itself and the anchor. A step of 0 changes nothing. With
    `paired`, the threshold is on the moduli of complex values, and there is no box.
    """
    totals(_reflect, signal, gradient, anchor, point, tuple(shrinkage), steps, mix, paired)


@kernel
def _blend(
    first: int,
    last: int,
    sums: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    anchor: np.ndarray,
    mix: np.ndarray,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        out, found, start = old[row][own], new[row][own], anchor[row][own]
        of_new, of_old, of_anchor = mix[row, 0], mix[row, 1], mix[row, 2]
        for i in range(len(out)):
            out[i] = of_new * found[i] + of_old * out[i] + of_anchor * start[i]


def blend(old: np.ndarray, new: np.ndarray, anchor: np.ndarray, mix: np.ndarray) -> None:
    """Make each row of `old` its `mix` of `new`, itself and `anchor`."""
    totals(_blend, old, new, anchor, mix)


@kernel
def _confine(
    first: int,
    last: int,
    sums: np.ndarray,
    values: np.ndarray,
    radii: np.ndarray,
    scales: np.ndarray,
    paired: bool,
) -> None:
    for unit in range(first, last):
        row, own, _ = chunk(unit, sums)
        piece, scale = values[row][own], scales[row]
        limits = radii[offset_of(radii, own.start, values.shape[1]) :]
        if not paired:
            for i in range(len(piece)):
                piece[i] = min(max(piece[i], -scale * limits[i]), scale * limits[i])
            continue
        for i in range(0, len(piece), 2):
            modulus = np.sqrt(np.float64(piece[i]) ** 2 + np.float64(piece[i + 1]) ** 2)
            share = scale * limits[i] / modulus if modulus > scale * limits[i] else 1.0
            piece[i] *= share
            piece[i + 1] *= share


def confine(values: np.ndarray, radii: np.ndarray, scales: np.ndarray, paired: bool) -> None:
    """Bring each value, or each `paired` one's modulus, within its radius times its row's scale."""
    totals(_confine, values, radii, scales, paired)


def repeated(values: np.ndarray, parts: int, size: int, dtype: np.dtype) -> np.ndarray:
    """Return one number, or one per entry, as these kernels take it for `size` real values."""
    if values.ndim:
        return values.repeat(parts).astype(dtype)
    return np.full(min(size, CHUNK), values, dtype)


def for_broadcast(values: np.ndarray, size: int) -> np.ndarray:
    """Return rows that may repeat a constant as ones that broadcast to `size` values."""
    return values if values.shape[-1] == size else values[..., :1]
