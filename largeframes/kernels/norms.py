"""Sums of lengths ``Σ_i w_i ‖(K y)_i‖`` for a stencil ``K``, whose outputs are never stored.

At each *place* ``i`` the stencil gives a vector, with one *component* for each derivative. Places
are worked on in blocks that fit in the fastest cache, and a thread takes a *unit* of many blocks.

Conjugate gradients see a smoothed length of ``v = K y + shift``: either ``√(‖v‖² + ε²)``, or
Huber's function, which is the length's Moreau envelope. Along a line ``‖v‖²`` is a parabola, so
three numbers for each place serve a whole line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.shrinkage import offset_of

_BLOCK = 512
_MIN_UNIT = 8 * _BLOCK

#: The taps of a component, of which some may be zero.
TAPS = 4

#: A length does not curve along its own vector. A line search is left a little curvature there.
_RADIAL_SHARE = 0.999

# What `smooth_pass` does, with the meaning of its argument `other`.
LINE = 0  #: find the parabolas along the direction `other`
TRY = 1  #: sum minus the slope, the curvature and the value at a step
GRADIENT = 2  #: subtract the gradient from `other`; sum the value and Fenchel's gap
RENEW = 3  #: make each shift the next multiplier times the next ε

# What `dual_pass` does.
ASCEND = 0  #: take a dual step
ADJOINT = 1  #: add ``K* u`` to the signals
MEASURE = 2  #: sum the lengths, and ``<K y, u>``


class Stencil(NamedTuple):
    """Has a row for each component. All counts are of real numbers."""

    offsets: np.ndarray  #: of the taps
    factors: np.ndarray  #: of the taps, and then one for their sum
    needs: np.ndarray  #: the bits of `neighbours` without which the component is zero
    neighbours: np.ndarray  #: for each place, or a repeated constant
    places: int
    span: int  #: how far apart two places can be, and still share a value
    paired: bool  #: whether neighbouring numbers are the parts of a complex one


def identity(components: int, places: int, paired: bool, real: np.dtype) -> Stencil:
    """Return the stencil that reads each component from an array of its own."""
    offsets = np.repeat(places * np.arange(components)[:, None], TAPS, axis=1)
    factors = np.tile(np.array([1, 0, 0, 0, 1], real), (components, 1))
    needs, neighbours = np.zeros(components, np.uint8), np.zeros(min(places, _BLOCK), np.uint8)
    return Stencil(offsets, factors, needs, neighbours, places, 0, paired)


@helper
def _inside(offsets: np.ndarray, start: int, count: int, size: int) -> tuple[int, int]:
    """Return the part of a block whose taps all lie within an array of this `size`."""
    lowest = min(min(offsets[0], offsets[1]), min(offsets[2], offsets[3]))
    highest = max(max(offsets[0], offsets[1]), max(offsets[2], offsets[3]))
    begin = min(max(-start - lowest, 0), count)
    return begin, max(min(size - start - highest, count), begin)


@helper
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0


@helper
def _apply(
    stencil: Stencil, component: int, source: np.ndarray, start: int, block: np.ndarray
) -> None:
    """Write one component of ``K source``. Neighbours are subtracted first, which is exact."""
    offsets, factors = stencil.offsets[component], stencil.factors[component]
    begin, end = _inside(offsets, start, len(block), len(source))
    _clear(block[:begin])
    _clear(block[end:])
    at, out, needs = start + begin, block[begin:end], stencil.needs[component]
    has = stencil.neighbours[offset_of(stencil.neighbours, at, stencil.places) :]
    x0, x1 = source[at + offsets[0] :], source[at + offsets[1] :]
    x2, x3 = source[at + offsets[2] :], source[at + offsets[3] :]
    f0, f1, f2, f3, gain = factors[0], factors[1], factors[2], factors[3], factors[4]
    for i in range(len(out)):
        value = gain * ((f0 * x0[i] + f1 * x1[i]) + (f2 * x2[i] + f3 * x3[i]))
        out[i] = value if has[i] & needs == needs else gain - gain


@helper
def _add(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@helper
def _add_adjoint(
    stencil: Stencil, component: int, block: np.ndarray, start: int, total: np.ndarray
) -> None:
    """The `block` must be zero wherever its component is."""
    offsets, factors = stencil.offsets[component], stencil.factors[component]
    begin, end = _inside(offsets, start, len(block), len(total))
    for tap in range(TAPS if begin < end else 0):
        if factors[tap] != 0:
            at = start + offsets[tap]
            _add(total[at + begin : at + end], factors[tap] * factors[TAPS], block[begin:])


@helper
def _add_products(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += left[i] * right[i]


@helper
def _join_parts(stencil: Stencil, values: np.ndarray) -> None:
    """Give both parts of a complex number their sum."""
    for i in range(0, len(values) if stencil.paired else 0, 2):
        values[i] = values[i + 1] = values[i] + values[i + 1]


@helper
def _add_shift(block: np.ndarray, shifts: np.ndarray, start: int) -> None:
    if len(shifts):
        _add(block, block.dtype.type(1), shifts[start:])


@helper
def _line(
    stencil: Stencil,
    signal: np.ndarray,
    direction: np.ndarray,
    shifts: np.ndarray,
    start: int,
    products: np.ndarray,
    squares: np.ndarray,
    work: np.ndarray,
) -> None:
    vector, change = work[0][: len(products)], work[1][: len(products)]
    _clear(products)
    _clear(squares)
    for component in range(len(stencil.needs)):
        _apply(stencil, component, signal, start, vector)
        _add_shift(vector, shifts[component], start)
        _apply(stencil, component, direction, start, change)
        _add_products(products, vector, change)
        _add_products(squares, change, change)
    _join_parts(stencil, products)
    _join_parts(stencil, squares)


@reduction
def _try(
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """``‖v‖²`` is ``a + 2 b t + c t²`` at the step ``t``."""
    epsilon, added, step = factors[0], factors[1], factors[2]
    zero, radial_share = a.dtype.type(0), a.dtype.type(_RADIAL_SHARE)
    slope = curvature = value = zero
    for i in range(len(a)):
        rate = b[i] + step * c[i]
        square = max(a[i] + step * (b[i] + rate), zero)
        length = max(np.sqrt(square + added), epsilon)
        inverse = a.dtype.type(1) / length
        radial = rate * inverse
        bend = c[i] - (radial_share if length > epsilon else zero) * radial * radial
        slope += weights[i] * radial
        curvature += weights[i] * inverse * max(bend, zero)
        value += weights[i] * (length - epsilon)
    sums[0] -= slope
    sums[1] += curvature
    sums[2] += value


@helper
def _vectors(
    stencil: Stencil,
    signal: np.ndarray,
    shifts: np.ndarray,
    start: int,
    squares: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write ``v`` into `work` and ``‖v‖²`` into `squares`.

    With shifts, the last two rows of `work` get ``‖K y‖²`` and ``<K y, shift>``.
    """
    count = len(squares)
    unshifted, products = work[-2][:count], work[-1][:count]
    for row in (squares, unshifted, products):
        _clear(row)
    for component in range(len(stencil.needs)):
        vector, shift = work[component][:count], shifts[component]
        _apply(stencil, component, signal, start, vector)
        if len(shift):
            _add_products(unshifted, vector, vector)
            _add_products(products, vector, shift[start:])
            _add_shift(vector, shift, start)
        _add_products(squares, vector, vector)
    for row in (squares, unshifted, products):
        _join_parts(stencil, row)


@reduction
def _measure_smoothed(
    squares: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum the term itself, and leave minus the weight over each length in the last row."""
    epsilon, added, unshifted, last = factors[0], factors[1], work[-2], work[-1]
    value = gap = squares.dtype.type(0)
    if added > 0:
        for i in range(len(squares)):
            length = np.sqrt(squares[i] + added)
            value += weights[i] * squares[i] / (length + epsilon)
            last[i] = -weights[i] / length
    else:
        for i in range(len(squares)):
            share = weights[i] / max(np.sqrt(squares[i]), epsilon)
            own = weights[i] * np.sqrt(unshifted[i])
            value += own
            gap += own - share * (unshifted[i] + last[i])
            last[i] = -share
    sums[0] += value
    sums[1] += gap


@helper
def _multiply(out: np.ndarray, factor: float, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = factor * left[i] * right[i]


@helper
def _shares_within(squares: np.ndarray, radius: float, factor: float, out: np.ndarray) -> None:
    for i in range(len(squares)):
        out[i] = factor / max(np.sqrt(squares[i]), radius)


@helper
def _unit(number: int, colour: int, colours: int, sums: np.ndarray) -> tuple[int, int]:
    """Return the signal, and the unit in it, of the `number` among those of one `colour`."""
    per_signal = sums.shape[1] // colours
    return number // per_signal, number % per_signal * colours + colour


@kernel
def _smooth_pass(
    first: int,
    last: int,
    layout: tuple[int, int, int],
    sums: np.ndarray,
    fields: tuple,
    action: int,
    signals: np.ndarray,
    others: np.ndarray,
    shifts: np.ndarray,
    parabolas: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
) -> None:
    stencil, (colour, colours, size) = Stencil(*fields), layout
    for number in range(first, last):
        row, unit = _unit(number, colour, colours, sums)
        signal, own, out = signals[row], factors[row], sums[row, unit]
        for start in range(unit * size, min((unit + 1) * size, stencil.places), _BLOCK):
            block = slice(start, start + _BLOCK)
            a, b, c = parabolas[row, 0][block], parabolas[row, 1][block], parabolas[row, 2][block]
            weight = weights[offset_of(weights, start, stencil.places) :]
            if action == LINE:
                _line(stencil, signal, others[row], shifts[row], start, b, c, work)
                continue
            if action == TRY:
                _try(a, b, c, weight, own, out)
                continue
            _vectors(stencil, signal, shifts[row], start, a, work)
            if action == RENEW:
                _shares_within(a, own[0], own.dtype.type(1), work[-1])
                for component in range(len(stencil.needs)):
                    _multiply(shifts[row, component][block], own[2], work[component], work[-1])
                continue
            _measure_smoothed(a, weight, own, work, out)
            for component in range(len(stencil.needs)):
                _multiply(work[-2][: len(a)], own[3], work[component], work[-1])
                _add_adjoint(stencil, component, work[-2][: len(a)], start, others[row])


@helper
def _ascend(
    stencil: Stencil,
    signal: np.ndarray,
    duals: np.ndarray,
    anchors: np.ndarray,
    start: int,
    squares: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
) -> None:
    step, radius, count = factors[0], factors[1], len(squares)
    of_new, of_old, of_anchor, shares = factors[2], factors[3], factors[4], work[-1]
    _clear(squares)
    for component in range(len(duals)):
        new, old = work[component][:count], duals[component][start:]
        _apply(stencil, component, signal, start, new)
        for i in range(count):
            new[i] = step * new[i] + old[i]
            squares[i] += new[i] * new[i]
    _join_parts(stencil, squares)
    _shares_within(squares, radius, of_new * radius, shares)
    for component in range(len(duals)):
        new, old, anchor = work[component], duals[component][start:], anchors[component][start:]
        for i in range(count):
            old[i] = shares[i] * new[i] + of_old * old[i] + of_anchor * anchor[i]


@reduction
def _measure(
    stencil: Stencil,
    signal: np.ndarray,
    duals: np.ndarray,
    start: int,
    squares: np.ndarray,
    vector: np.ndarray,
    sums: np.ndarray,
) -> None:
    total = product = 0.0
    _clear(squares)
    for component in range(len(duals)):
        dual = duals[component][start:]
        _apply(stencil, component, signal, start, vector)
        for i in range(len(vector)):
            squares[i] += vector[i] * vector[i]
            product += np.float64(vector[i]) * dual[i]
    _join_parts(stencil, squares)
    for i in range(len(squares)):
        total += np.sqrt(squares[i])
    sums[0] += total / 2 if stencil.paired else total
    sums[1] += product


@kernel
def _dual_pass(
    first: int,
    last: int,
    layout: tuple[int, int, int],
    sums: np.ndarray,
    fields: tuple,
    action: int,
    signals: np.ndarray,
    duals: np.ndarray,
    anchors: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
) -> None:
    stencil, (colour, colours, size) = Stencil(*fields), layout
    for number in range(first, last):
        row, unit = _unit(number, colour, colours, sums)
        signal, dual = signals[row], duals[row]
        for start in range(unit * size, min((unit + 1) * size, stencil.places), _BLOCK):
            count = min(_BLOCK, stencil.places - start)
            squares = work[-2][:count]
            if action == ASCEND:
                _ascend(stencil, signal, dual, anchors[row], start, squares, factors[row], work)
            elif action == MEASURE:
                _measure(stencil, signal, dual, start, squares, work[0][:count], sums[row, unit])
            else:
                for component in range(len(dual)):
                    block = dual[component][start : start + count]
                    _add_adjoint(stencil, component, block, start, signal)


def _run(
    loop: Callable[..., None], stencil: Stencil, scatters: bool, action: int, *arrays: Any
) -> np.ndarray:
    """Return three sums for each signal.

    Neighbouring units scatter into the same values. So the even ones go first, and then the odd.
    """
    batch, components, real = len(arrays[0]), len(stencil.needs), stencil.factors.dtype
    size = max(_MIN_UNIT, -(-stencil.span // _BLOCK) * _BLOCK)
    colours = 2 if scatters and stencil.span and stencil.places > size else 1
    count = -(-stencil.places // (size * colours))
    sums = np.zeros((batch, count * colours, 3))
    threads = pool.threads_for(batch * stencil.places * components // colours)
    scratch = [np.empty((components + 2, _BLOCK + 16), real) for _ in range(threads)]
    for colour in range(colours):
        arguments = (colour, colours, size), sums, tuple(stencil), action, *arrays
        pool.run(loop, batch * count, threads, *arguments, scratch=scratch)
    return np.add.reduce(sums, axis=1).T


def smooth_pass(action: int, stencil: Stencil, *arrays: np.ndarray) -> np.ndarray:
    """Take the signals, `other`, the shifts, the parabolas, the weights and the factors.

    A signal's factors are ε; ε², or 0 for Huber's function; the step or the next ε; and a factor
    of the weights. The sums leave that out, and count each part of a complex number.
    """
    return _run(_smooth_pass, stencil, action == GRADIENT, action, *arrays)


def dual_pass(action: int, stencil: Stencil, *arrays: np.ndarray) -> np.ndarray:
    """Take the signals, the duals, their anchors and the factors.

    A signal's factors are the step, the radius, and the mix of `shrinkage.blend`.
    """
    return _run(_dual_pass, stencil, action == ADJOINT, action, *arrays)
