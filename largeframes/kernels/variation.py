"""Norms of derivatives: finite differences, their adjoint, and the dual step between them.

A signal is cut into lines that run from its last axis with differences to its end. The dual
variable has one array like the signal for each *component*, which is one derivative.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel, reduction

_PIECE = 512

ASCEND, ADJOINT, MEASURE = range(3)


class Stencils(NamedTuple):
    """Each component is a sum of terms ``x[i + a] - x[i + b]``. All counts are of real numbers."""

    width: int  #: of a line
    paired: bool  #: whether neighbouring numbers are the parts of a complex one
    gains: np.ndarray  #: of each component
    shifts: np.ndarray  #: ``a`` and ``b``, for each component and term
    #: For each component and its axes: the period, and where in it the component starts and ends.
    windows: np.ndarray


@helper
def _window(windows: np.ndarray, start: int, count: int) -> tuple[int, int]:
    """Return the part of a piece in which a component passes no edge."""
    begin, end = 0, count
    for axis in range(len(windows)):
        position = start % windows[axis, 0]
        begin, end = max(begin, windows[axis, 1] - position), min(end, windows[axis, 2] - position)
    return (begin, end) if begin < end else (0, 0)


@reduction
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0


@reduction
def _add_difference(
    out: np.ndarray, gain: float, plus: np.ndarray, minus: np.ndarray, adds: bool
) -> None:
    if adds:
        for i in range(len(out)):
            out[i] += gain * (plus[i] - minus[i])
    else:
        for i in range(len(out)):
            out[i] = gain * (plus[i] - minus[i])


@reduction
def _differences(
    table: Stencils, signal: np.ndarray, start: int, count: int, step: float, found: np.ndarray
) -> None:
    for component in range(len(table.gains)):
        begin, end = _window(table.windows[component], start, count)
        out, shifts = found[component], table.shifts[component]
        _clear(out[:begin])
        _clear(out[end:count])
        for term in range(len(shifts)):
            plus, minus = start + begin + shifts[term, 0], start + begin + shifts[term, 1]
            gain = step * table.gains[component]
            _add_difference(out[begin:end], gain, signal[plus:], signal[minus:], term > 0)


@reduction
def _lengths(table: Stencils, found: np.ndarray, count: int) -> None:
    """Write, into the last row of `found`, the length of the vector at each place in the others."""
    out = found[-1][:count]
    for i in range(count):
        out[i] = 0
    for component in range(len(table.gains)):
        own = found[component]
        for i in range(count):
            out[i] += own[i] * own[i]
    if table.paired:
        for i in range(0, count, 2):
            out[i] = out[i + 1] = out[i] + out[i + 1]
    for i in range(count):
        out[i] = np.sqrt(out[i])


@reduction
def _ascend(
    table: Stencils,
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
    _differences(table, signal, start, count, step, found)
    for component in range(len(dual)):
        own, old = found[component], dual[component][start:]
        for i in range(count):
            own[i] += old[i]
    _lengths(table, found, count)
    shares = found[-1]
    for i in range(count):
        shares[i] = of_new * radius / max(shares[i], radius)
    for component in range(len(dual)):
        own, old, first = found[component], dual[component][start:], anchor[component][start:]
        for i in range(count):
            old[i] = shares[i] * own[i] + of_old * old[i] + of_anchor * first[i]


@reduction
def _add_shifted(out: np.ndarray, gain: float, source: np.ndarray, start: int) -> None:
    """Add a multiple of `source`, from `start`, as far as that has values."""
    begin = max(-start, 0)
    target, rest = out[begin:], source[start + begin :]
    for i in range(min(len(target), len(rest))):
        target[i] += gain * rest[i]


@reduction
def _adjoint(table: Stencils, dual: np.ndarray, start: int, out: np.ndarray, adds: bool) -> None:
    """The dual is zero wherever there is no difference, so only the array's ends need care."""
    if not adds:
        _clear(out)
    for component in range(len(dual)):
        own, gain, shifts = dual[component], table.gains[component], table.shifts[component]
        for term in range(len(shifts)):
            plus, minus = start - shifts[term, 0], start - shifts[term, 1]
            if min(plus, minus) >= 0 and max(plus, minus) + len(out) <= len(own):
                _add_difference(out, gain, own[plus:], own[minus:], True)
            else:
                _add_shifted(out, gain, own, plus)
                _add_shifted(out, -gain, own, minus)


@reduction
def _measure(
    table: Stencils,
    signal: np.ndarray,
    dual: np.ndarray,
    start: int,
    count: int,
    found: np.ndarray,
    sums: np.ndarray,
) -> None:
    _differences(table, signal, start, count, 1.0, found)
    _lengths(table, found, count)
    lengths, total, product = found[-1], 0.0, 0.0
    for i in range(count):
        total += lengths[i]
    for component in range(len(dual)):
        own, other = found[component], dual[component][start:]
        for i in range(count):
            product += np.float64(own[i]) * other[i]
    sums[0], sums[1] = total / 2 if table.paired else total, product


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
    table = Stencils(*fields)
    pieces = -(-table.width // _PIECE)
    units = signals.shape[1] // table.width * pieces
    for unit in range(first, last):
        row, line, begin = unit // units, unit % units // pieces, unit % pieces * _PIECE
        start, count = line * table.width + begin, min(_PIECE, table.width - begin)
        signal, dual = signals[row], duals[row]
        if action == ASCEND:
            _ascend(table, signal, dual, anchors[row], start, count, factors[row], found)
        elif action == ADJOINT:
            _adjoint(table, dual, start, signal[start : start + count], factors[row, 0] != 0)
        else:
            _measure(table, signal, dual, start, count, found, sums[unit])


def run(
    action: int,
    table: Stencils,
    signals: np.ndarray,
    duals: np.ndarray,
    anchors: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """Do `action` with one row of each array per signal.

    `ASCEND` takes a dual step; its `factors` are the step, the radius and the mix of `blend`.
    `ADJOINT` writes the adjoint of the differences into `signals`, or adds it if the factor is 1.
    `MEASURE` returns the sum of the lengths, and ``<D y, dual>``.
    """
    units, threads = (
        signals.size // table.width * -(-table.width // _PIECE),
        pool.threads_for(duals.size),
    )
    shape = len(signals), len(table.gains), -1
    sums = np.zeros((units * (action == MEASURE), 2))
    scratch = [np.empty((len(table.gains) + 1, _PIECE)) for _ in range(threads)]
    arrays = signals, duals.reshape(shape), anchors.reshape(shape), factors, sums
    pool.run(_run, units, threads, action, tuple(table), *arrays, scratch=scratch)
    return sums.reshape(len(signals), len(sums) // len(signals), 2).sum(axis=1).T
