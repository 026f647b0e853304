"""Total variation: forward differences, their adjoint, and the dual step between them.

A signal is cut into lines that run from its last axis with differences to its end. The dual
variable has one array like the signal for each such axis.
"""

import math
from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel, reduction

_PIECE = 512

ASCEND, ADJOINT, MEASURE = range(3)


class Strides(NamedTuple):
    width: int  #: of a line, in real numbers
    strides: np.ndarray  #: of the axes with differences
    lengths: np.ndarray
    paired: bool  #: whether neighbouring numbers are the parts of a complex one


def strides_of(dims: tuple[int, ...], axes: tuple[int, ...], parts: int) -> Strides:
    """Return the strides for sorted `axes` of a signal whose entries have so many `parts`."""
    strides = np.array([parts * math.prod(dims[axis + 1 :]) for axis in axes])
    lengths = np.array([dims[axis] for axis in axes])
    return Strides(int(strides[-1] * lengths[-1]), strides, lengths, parts == 2)


@helper
def _with_next(axes: Strides, axis: int, start: int, count: int) -> int:
    """Return how many of a piece's leading numbers have a next one along an axis."""
    stride, period = axes.strides[axis], axes.strides[axis] * axes.lengths[axis]
    return max(0, min(count, period - stride - start % period))


@helper
def _without_previous(axes: Strides, axis: int, start: int, count: int) -> int:
    """Return how many of a piece's leading numbers have no previous one along an axis."""
    stride = axes.strides[axis]
    return max(0, min(count, stride - start % (stride * axes.lengths[axis])))


@reduction
def _differences(
    axes: Strides, signal: np.ndarray, start: int, count: int, step: float, found: np.ndarray
) -> None:
    for axis in range(len(axes.strides)):
        here, there, out = signal[start:], signal[start + axes.strides[axis] :], found[axis]
        inner = _with_next(axes, axis, start, count)
        for i in range(inner):
            out[i] = step * (there[i] - here[i])
        rest = out[inner:count]
        for i in range(len(rest)):
            rest[i] = 0


@reduction
def _lengths(axes: Strides, found: np.ndarray, count: int) -> None:
    """Write, into the last row of `found`, the length of the vector at each place in the others."""
    out = found[-1][:count]
    for i in range(count):
        out[i] = 0
    for axis in range(len(axes.strides)):
        own = found[axis]
        for i in range(count):
            out[i] += own[i] * own[i]
    if axes.paired:
        for i in range(0, count, 2):
            out[i] = out[i + 1] = out[i] + out[i + 1]
    for i in range(count):
        out[i] = np.sqrt(out[i])


@reduction
def _ascend(
    axes: Strides,
    signal: np.ndarray,
    dual: np.ndarray,
    anchor: np.ndarray,
    start: int,
    count: int,
    factors: np.ndarray,
    found: np.ndarray,
) -> None:
    step, radius, of_new, of_old, of_anchor = (
        factors[0],
        factors[1],
        factors[2],
        factors[3],
        factors[4],
    )
    _differences(axes, signal, start, count, step, found)
    for axis in range(len(dual)):
        own, old = found[axis], dual[axis][start:]
        for i in range(count):
            own[i] += old[i]
    _lengths(axes, found, count)
    shares = found[-1]
    for i in range(count):
        shares[i] = of_new * radius / max(shares[i], radius)
    for axis in range(len(dual)):
        own, old, first = found[axis], dual[axis][start:], anchor[axis][start:]
        for i in range(count):
            old[i] = shares[i] * own[i] + of_old * old[i] + of_anchor * first[i]


@reduction
def _adjoint(axes: Strides, dual: np.ndarray, start: int, out: np.ndarray, adds: bool) -> None:
    """The dual is zero wherever there is no difference, so only the first samples need care."""
    for axis in range(len(dual)):
        here, skipped = dual[axis][start:], _without_previous(axes, axis, start, len(out))
        for i in range(len(out)):
            out[i] = out[i] - here[i] if adds or axis else -here[i]
        if skipped < len(out):
            rest, before = out[skipped:], dual[axis][start + skipped - axes.strides[axis] :]
            for i in range(len(rest)):
                rest[i] += before[i]


@reduction
def _measure(
    axes: Strides,
    signal: np.ndarray,
    dual: np.ndarray,
    start: int,
    count: int,
    found: np.ndarray,
    sums: np.ndarray,
) -> None:
    _differences(axes, signal, start, count, 1.0, found)
    _lengths(axes, found, count)
    lengths, total, product = found[-1], 0.0, 0.0
    for i in range(count):
        total += lengths[i]
    for axis in range(len(dual)):
        own, other = found[axis], dual[axis][start:]
        for i in range(count):
            product += np.float64(own[i]) * other[i]
    sums[0], sums[1] = total / 2 if axes.paired else total, product


@kernel
def _run(
    first: int,
    last: int,
    action: int,
    fields: tuple,
    signals: np.ndarray,
    duals: np.ndarray,
    anchors: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
    found: np.ndarray,
) -> None:
    axes = Strides(*fields)
    pieces = -(-axes.width // _PIECE)
    units = signals.shape[1] // axes.width * pieces
    for unit in range(first, last):
        row, line, begin = unit // units, unit % units // pieces, unit % pieces * _PIECE
        start, count = line * axes.width + begin, min(_PIECE, axes.width - begin)
        signal, dual = signals[row], duals[row]
        if action == ASCEND:
            _ascend(axes, signal, dual, anchors[row], start, count, factors[row], found)
        elif action == ADJOINT:
            _adjoint(axes, dual, start, signal[start : start + count], factors[row, 0] != 0)
        else:
            _measure(axes, signal, dual, start, count, found, sums[unit])


def run(
    action: int,
    axes: Strides,
    signals: np.ndarray,
    duals: np.ndarray,
    anchors: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """Do `action` with one row of each array per signal.

    `ASCEND` takes a dual step; its `factors` are the step, the radius and the mix of `blend`.
    `ADJOINT` writes the adjoint of the differences into `signals`, or adds it if the factor is 1.
    `MEASURE` returns the total variation and ``<∇y, dual>``.
    """
    units, threads = (
        signals.size // axes.width * -(-axes.width // _PIECE),
        pool.threads_for(duals.size),
    )
    shape = len(signals), len(axes.strides), -1
    sums = np.zeros((units * (action == MEASURE), 2))
    scratch = [np.empty((len(axes.strides) + 1, _PIECE)) for _ in range(threads)]
    arrays = signals, duals.reshape(shape), anchors.reshape(shape), factors, sums
    pool.run(_run, units, threads, action, tuple(axes), *arrays, scratch=scratch)
    return sums.reshape(len(signals), len(sums) // len(signals), 2).sum(axis=1).T
