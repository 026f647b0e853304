"""Social shrinkage of a real signal's short-time spectrum, in one pass that never stores it.

Each coefficient is multiplied by ``E / (E + λ²)``, where ``E`` is a weighted mean of the power
around it in time and frequency (Siedenburg, Kowalski and Dörfler 2014). Only the powers are kept.
The last windows of a tile see those of the next tile as the previous pass left them.
"""

from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import kernel, reduction
from largeframes.kernels.runtime.simd import Cell, Index, Memory, aligned, codelet
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.lines import fft_along
from largeframes.kernels.transforms.short_time import (
    ShortTimePlan,
    Tables,
    cut_windows,
    unpair,
    weigh_pair,
)

#: How many windows on either side can be neighbours.
_TIME_NEIGHBOURS = 3

#: Samples below this count as silence, and its square is the least energy. Otherwise silence
#: would decay into subnormal numbers, which are many times slower.
_SILENCE = np.float32(1e-7)

# The places in the kernel's array of factors. The weights in time begin at the last.
_SQUARED_THRESHOLD = 0
_FLOOR = 1
_FREQUENCY_WEIGHT = 2
_TIME_WEIGHTS = 3


class Neighbourhood(NamedTuple):
    """The weights in a mean power, where the coefficient's own is 1."""

    in_time: tuple[float, float, float]  #: of the next windows on either side
    in_frequency: float  #: of the next frequency on either side


@codelet
def _measure(tile: Memory, slots: Memory, count: Index, powers: Memory, stride: Index) -> None:
    for k in count.range():
        for group, cell in enumerate(unpair(tile, slots[k * 2], slots[k * 2 + 1])):
            powers.set_vector(k * stride + group * tile.lanes, cell.squared_modulus())


@codelet
def _smooth(powers: Memory, stride: Index, count: Index, factors: Memory, means: Memory) -> None:
    """Average `powers`, which begin `_TIME_NEIGHBOURS` windows early, into `means[1:]`."""
    for k in count.range():
        mean = Cell(powers.builder, factors.spread(_FLOOR), factors.spread(_FLOOR))
        for shift in range(2 * _TIME_NEIGHBOURS + 1):
            parts = (powers.vector(k * stride + shift + part * powers.lanes) for part in (0, 1))
            weight = factors.spread(_TIME_WEIGHTS + abs(shift - _TIME_NEIGHBOURS))
            mean = Cell(powers.builder, *parts).scaled(weight, mean)
        means[k + 1] = mean


@codelet
def _shrink(tile: Memory, slots: Memory, count: Index, means: Memory, factors: Memory) -> None:
    for k in count.range():
        neighbours = means[k] + means[k + 2]
        energy = neighbours.scaled(factors.spread(_FREQUENCY_WEIGHT), plus=means[k + 1])
        gain = energy.share_beside(factors.spread(_SQUARED_THRESHOLD))
        weigh_pair(tile, slots[k * 2], slots[k * 2 + 1], gain)


@kernel
def _run_pass(
    tables: Tables,
    slots: np.ndarray,
    tiles: int,
    measures: bool,
    factors: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    powers: np.ndarray,
    means: np.ndarray,
    tile: np.ndarray,
) -> None:
    lines, nothing, lanes = tables.lines, fft.Upcoming(tile, 0, 0), tables.group // 2
    blocks, count, stride = len(tables.window) // lanes, len(slots), powers.shape[1]
    for window in range(0, tiles * tables.group, tables.group):
        start = window * tables.hop
        cut_windows(tile, source[start:], tables.window, blocks, tables.hop, tables.imaginary, 0)
        fft_along(lines, 0, tile, np.bool_(False), nothing)
        if measures:
            _measure(tile, slots, count, powers[0, lanes + window :], stride)
        _smooth(powers[0, lanes + window - _TIME_NEIGHBOURS :], stride, count, factors, means)
        _shrink(tile, slots, count, means, factors)
        fft_along(lines, 0, tile, np.bool_(True), nothing)
        cut_windows(tile, target[start:], tables.window, blocks, tables.hop, tables.imaginary, 1)


class SocialShrinkage:
    """Shrinks padded single-precision signals on the calling thread."""

    def __init__(self, plan: ShortTimePlan, near: Neighbourhood) -> None:
        self._plan, group, count = plan, plan.tables.group, len(plan.cells)
        width = (plan.tiles + 1) * group  # with half a group of silence at either end
        self._powers = aligned(count * width, np.float32).reshape(count, width)
        self._means = aligned((count + 2) * group, np.float32)
        self._tile = aligned(len(plan.tables.window) * group, np.float32)
        along = np.array([1, *near.in_time]) / (1 + 2 * sum(near.in_time))
        along /= 1 + 2 * near.in_frequency
        self._factors = np.array([0, _SILENCE**2, near.in_frequency, *along], np.float32)
        self.measures = True  #: whether each source sets the powers, or they stay as they are

    def add(self, source: np.ndarray, threshold: float, target: np.ndarray) -> None:
        """Add the synthesis of `source`'s shrunk coefficients to `target`."""
        plan = self._plan
        self._factors[_SQUARED_THRESHOLD] = threshold**2
        arrays = source, target, self._powers, self._means, self._tile
        _run_pass(plan.tables, plan.cells, plan.tiles, self.measures, self._factors, *arrays)

    def magnitude(self) -> float:
        """Return the sum of the moduli of the last source's coefficients."""
        return float(np.sqrt(self._powers).sum(dtype=float))


@reduction
def _extrapolate(
    latest: np.ndarray,
    previous: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    momentum: np.float32,
    out: np.ndarray,
) -> float:
    moved = np.float32(0)
    for i in range(len(latest)):
        value = latest[i] if abs(latest[i]) > _SILENCE else np.float32(0)
        move = value - previous[i]
        moved += move * move
        out[i] = min(max(value + momentum * move, lower[i]), upper[i])
        previous[i], latest[i] = value, 0
    return float(moved)


@kernel
def extrapolate(*arguments: Any) -> float:
    """Write ``clip(latest + momentum (latest - previous))``, and return ``‖latest - previous‖²``.

    The latest signal then becomes the previous one, and is itself cleared.
    """
    return _extrapolate(*arguments)
