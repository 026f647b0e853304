"""An in-place, mixed-radix FFT of many sequences at once, one per vector lane.

It computes ``V[k] = Σ_j v[j] exp(+2πi jk/m)`` by decimation in frequency and leaves ``V[k]``
at ``positions(m)[k]``. Nothing ever sorts the output: the adjoint runs the same stages
backwards, and whatever lies between the two is pointwise. That, and the freedom to fuse
other work into a tile while it is in cache, is why this exists beside ``scipy.fft``.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import routine
from largeframes.kernels.runtime.simd import REGISTERS, Cell, Index, Memory, codelet

#: The values of a butterfly of 8 take 16 registers, and it needs more to work in.
RADICES = (8, 4, 2, 5, 3) if REGISTERS > 16 else (4, 2, 5, 3)

#: Any other prime up to this one has a butterfly of loops, whose cost per value grows with it.
LARGEST_PRIME = 127

#: Sub-transforms of at most this many cells (32 KiB) are finished while in first-level cache.
_LEAF_CELLS = 256

# The columns of a stage table.
_RADIX = 0
_SPAN = 1
_TWIDDLES = 2
_TWIDDLE_STRIDE = 3
_ROOTS = 4
_LEAF = 5
STAGE_COLUMNS = 6


class Upcoming(NamedTuple):
    """Cells that will be needed next, to be fetched from memory while the butterflies compute.

    They lie in runs of ``2 * lanes`` cells, `run_stride` cells apart.
    """

    memory: np.ndarray
    run_stride: int
    cells: int


def factors(length: int) -> list[int] | None:
    """Return the radix of each stage, or None if a prime factor is above `LARGEST_PRIME`."""
    radices = []
    for radix in (*RADICES, *range(7, LARGEST_PRIME + 1, 2)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
        if length == 1:
            break
    if 8 in radices and 2 in radices:  # two stages of 4 do less work than one of 8 and one of 2
        radices.remove(8)
        radices[radices.index(2) : radices.index(2) + 1] = [4, 4]
    return radices if length == 1 else None


def positions(length: int) -> np.ndarray:
    """Return where the transform leaves each frequency: its index with the digits reversed."""
    places = np.zeros(1, np.int64)
    for radix in factors(length) or []:
        length //= radix
        places = (np.arange(radix)[:, None] * length + places).ravel()
    return places


def stage_tables(length: int, weights: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stages and twiddles of a transform whose ``V[k]`` is scaled by ``weights[k]``.

    `offset` is where these twiddles will start in the array that the kernels are given.
    """
    rows, twiddles, span = [], [], length
    for radix in factors(length) or []:
        is_last = span == radix
        if is_last:  # its twiddles would all be 1, so the weights take their place
            table = np.empty(length, complex)
            table[positions(length)] = weights
        else:
            table = np.exp(2j * np.pi / span * np.outer(range(span // radix), range(radix)))
        half = np.arange(1, 1 if radix in RADICES else radix // 2 + 1)
        roots = np.exp(2j * np.pi / radix * (np.outer(half, half) % radix))
        rows.append([radix, span, offset, radix if is_last else 0, offset + table.size])
        twiddles += [table.ravel(), roots.ravel()]
        offset += table.size + roots.size
        span //= radix
    leaf = next(row[_SPAN] for row in rows if row[_SPAN] <= _LEAF_CELLS)
    return np.array([[*row, leaf] for row in rows], np.int64), np.concatenate(twiddles)


def _dft(values: list[Cell]) -> list[Cell]:
    """Transform a handful of cells that are held in registers."""
    count = len(values)
    if count % 2:
        return _odd_dft(values)
    even, odd = _dft(values[::2]), _dft(values[1::2])
    for k in range(1, count // 2):
        twiddle = cmath.rect(1, math.tau * k / count)
        odd[k] = odd[k].times_i() if 4 * k == count else odd[k] * twiddle
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_dft(values: list[Cell]) -> list[Cell]:
    """Transform an odd number of cells; outputs ``k`` and ``-k`` share their products."""
    half = range(1, len(values) // 2 + 1)
    sums = {j: values[j] + values[-j] for j in half}
    differences = {j: (values[j] - values[-j]).times_i() for j in half}
    result = [sum(sums.values(), values[0])] * len(values)
    for k in half:
        angle = math.tau * k / len(values)
        cosines, sines = values[0], None
        for j in half:
            cosines = sums[j].scaled(math.cos(angle * j), plus=cosines)
            sines = differences[j].scaled(math.sin(angle * j), plus=sines)
        assert sines is not None
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def _butterfly(values: list[Cell], twiddles: list[Cell], backwards: int) -> list[Cell]:
    """Transform, and then twiddle all but the first value; or do the adjoint of that."""
    if backwards:
        turned = (v * w.conj() for v, w in zip(values[1:], twiddles, strict=True))
        first, *others = _dft([values[0], *turned])
        return [first, *reversed(others)]
    first, *others = _dft(values)
    return [first, *(v * w for v, w in zip(others, twiddles, strict=True))]


@codelet
def _stage(
    cells: Memory,
    strips: int,
    twiddles: Memory,
    radix: Index,
    stride: Index,
    blocks: Index,
    twiddle_stride: Index,
    adjoint: Index,
    upcoming: Memory,
    run_stride: Index,
    fetched: Index,
    wanted: Index,
) -> None:
    cell_size = 2 * strips * cells.strip(strips).lanes

    def fetch(cell: Index) -> None:
        run, offset = divmod(cell.at_most(wanted), cell_size)
        for line in range(0, cell_size, cells.lanes):
            upcoming.prefetch_number((run * run_stride + offset) * cell_size + line)

    def run_butterfly(size: int, backwards: int, block: Index, j: Index) -> None:
        for extra in range(size // 4):
            fetch(fetched + (block * stride + j) * (size // 4) + extra)
        places = [(block * size + k) * stride + j for k in range(size)]
        first = block * twiddle_stride + j * size
        weights = [twiddles.strip(strips)[first + k] for k in range(1, size)]
        for strip in cells.strips(strips):
            results = _butterfly([strip[place] for place in places], weights, backwards)
            for place, value in zip(places, results, strict=True):
                strip[place] = value

    for backwards in adjoint.cases((0, 1)):
        for size in radix.cases(RADICES):
            for block in blocks.range():
                for j in stride.range():
                    run_butterfly(size, backwards, block, j)


@codelet
def _prime_stage(
    cells: Memory,
    strips: int,
    twiddles: Memory,
    roots: Memory,
    radix: Index,
    stride: Index,
    blocks: Index,
    twiddle_stride: Index,
    adjoint: Index,
) -> None:
    """Like `_stage` with `_odd_dft`, for a radix that is known only at run time."""
    half, own = divmod(radix, 2)[0], cells.strips(strips)
    # The sums and differences of opposite values, and for each strip three running totals.
    pairs = cells.on_stack(LARGEST_PRIME).strips(strips)
    totals = [[cells.strip(strips).variable() for _ in range(3)] for _ in range(strips)]

    def run_butterfly(backwards: int, first: Index, weights: Memory) -> None:
        def load(strip: Memory, k: Index) -> Cell:
            value = strip[first + k * stride]
            return value * weights[k].conj() if backwards else value

        def store(strip: Memory, k: Index, value: Cell) -> None:
            strip[first + k * stride] = value if backwards else value * weights[k]

        for strip, (total, _, _) in zip(own, totals, strict=True):
            total[0] = strip[first]
        for m in half.range():
            for strip, kept, (total, _, _) in zip(own, pairs, totals, strict=True):
                a, b = load(strip, m + 1), load(strip, radix - m - 1)
                kept[m * 2], kept[m * 2 + 1] = a + b, (b - a if backwards else a - b).times_i()
                total[0] += a + b
        for k in half.range():
            for strip, (_, cosines, sines) in zip(own, totals, strict=True):
                cosines[0], sines[0] = strip[first], strip[first].zero()
            for m in half.range():
                root = roots.strip(strips)[k * half + m]
                for kept, (_, cosines, sines) in zip(pairs, totals, strict=True):
                    cosines[0] = kept[m * 2].scaled(root.real, plus=cosines[0])
                    sines[0] = kept[m * 2 + 1].scaled(root.imag, plus=sines[0])
            for strip, (_, cosines, sines) in zip(own, totals, strict=True):
                store(strip, k + 1, cosines[0] + sines[0])
                store(strip, radix - k - 1, cosines[0] - sines[0])
        for strip, (total, _, _) in zip(own, totals, strict=True):
            strip[first] = total[0]

    for backwards in adjoint.cases((0, 1)):
        for block in blocks.range():
            for j in stride.range():
                weights = twiddles.strip(strips).after(block * twiddle_stride + j * radix)
                run_butterfly(backwards, block * radix * stride + j, weights)


@codelet
def _weigh_first(
    cells: Memory, strips: int, weights: Memory, radix: Index, blocks: Index, adjoint: Index
) -> None:
    """Apply the last stage's weights to the first value of each butterfly, which `_stage` skips."""
    for backwards in adjoint.cases((0, 1)):
        for block in blocks.range():
            weight = weights.strip(strips)[block * radix]
            for strip in cells.strips(strips):
                strip[block * radix] *= weight.conj() if backwards else weight


@routine
def transform(
    cells: np.ndarray,
    cell_size: int,
    strips: tuple[int, ...],
    stages: np.ndarray,
    twiddles: np.ndarray,
    adjoint: bool,
    upcoming: Upcoming,
) -> None:
    """Apply the FFT, or its adjoint, to the leading cells of `cells`.

    The order is depth first: a stage runs on a block just before its first leaf is needed
    (for the adjoint, just after its last leaf is done), so small blocks stay in cache.
    """
    length, leaf = stages[0, _SPAN], stages[0, _LEAF]
    fetched = 0
    for leaf_start in range(0, length, leaf):
        for step in range(len(stages)):
            stage = stages[len(stages) - 1 - step if adjoint else step]
            radix, span = stage[_RADIX], stage[_SPAN]
            extent = max(span, leaf)
            start = leaf_start + leaf - extent if adjoint else leaf_start
            if start % extent:
                continue
            own = cells[start * cell_size :]
            weights = twiddles[stage[_TWIDDLES] + start // span * stage[_TWIDDLE_STRIDE] :]
            if span == radix and adjoint:
                _weigh_first(own, strips, weights, radix, extent // span, True)
            stride, blocks, skip = span // radix, extent // span, stage[_TWIDDLE_STRIDE]
            if radix > 5 and radix != 8:
                roots = twiddles[stage[_ROOTS] :]
                _prime_stage(own, strips, weights, roots, radix, stride, blocks, skip, adjoint)
            else:
                memory, run_stride, wanted = upcoming
                _stage(
                    own,
                    strips,
                    weights,
                    radix,
                    stride,
                    blocks,
                    skip,
                    adjoint,
                    memory,
                    run_stride,
                    fetched,
                    wanted,
                )
            if span == radix and not adjoint:
                _weigh_first(own, strips, weights, radix, extent // span, False)
            fetched += extent // radix * (radix // 4)
