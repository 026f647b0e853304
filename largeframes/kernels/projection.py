"""Line integrals by Joseph's method (1982), and their exact adjoint.

A ray that is nearer to vertical crosses each row of the image once, where the row is interpolated
linearly. The other rays do the same in the transposed image. Positions are fixed-point numbers that
count through the whole padded image, so a step is one addition.

Several images, such as the slices of a stack, lie side by side in the *lanes* of each pixel. Two
neighbouring pixels are then one vector, and all lanes share the work of finding it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import kernel
from largeframes.kernels.runtime.simd import Index, Memory, codelet

#: The zeros on either side of a row. A ray takes two steps at a time, and may overshoot by one.
MARGIN = 4

FRACTION_BITS = 32

_BAND_ROWS = 64  #: through which rays are followed at a time, so that the pixels stay in cache
_GROUP_RAYS = 2048  #: that are followed together


class Rays(NamedTuple):
    """Those rays that cross the rows of one image. Each field has one entry per ray."""

    numbers: np.ndarray  #: among all the coefficients
    origins: np.ndarray  #: the position in row 0
    steps: np.ndarray  #: from one row to the next
    firsts: np.ndarray  #: the first row that it meets, and the one after its last: both even
    lasts: np.ndarray
    lengths: np.ndarray  #: of its path through one row


class _Lanes:
    """Emits arithmetic on the `count` lanes of a pixel, and on those of two neighbours."""

    def __init__(self, memory: Memory, count: int) -> None:
        self.builder, self.count = memory.builder, count
        self._number = ir.DoubleType() if memory.dtype == types.float64 else ir.FloatType()

    def at(self, memory: Memory, pixel: Index, pixels: int) -> Any:
        address = self.builder.gep(memory.pointer, [(pixel * self.count).value])
        vector = ir.VectorType(self._number, pixels * self.count)
        return self.builder.bitcast(address, vector.as_pointer())

    def shuffled(self, first: Any, second: Any, order: Any) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
        return self.builder.shuffle_vector(first, second, mask)

    def spread(self, number: Any, pixels: int) -> Any:
        empty = ir.Constant(ir.VectorType(number.type, 1), ir.Undefined)
        one = self.builder.insert_element(empty, number, ir.IntType(32)(0))
        return self.shuffled(one, one, [0] * pixels * self.count)

    def constant(self, value: float, pixels: int) -> Any:
        return self.spread(self._number(value), pixels)

    def crossings(
        self, image: Memory, position: Index, step: Index, pairs: Index
    ) -> Iterator[tuple[int, Any, Any]]:
        """Emit the loop along a ray. Yield each row's parity, its two pixels' address, and how far
        the ray is past the middle between them, unscaled.

        That fraction has a counter of its own, which wraps round in a vector register.
        """
        builder, word = self.builder, ir.IntType(FRACTION_BITS)
        first = position + (1 << FRACTION_BITS - 1)
        start, stride = (self.spread(builder.trunc(each.value, word), 2) for each in (first, step))
        counter = cgutils.alloca_once_value(builder, start)
        for pair in pairs.range():
            for row in range(2):
                pixel = divmod(position + (pair * 2 + row) * step, 1 << FRACTION_BITS)[0]
                fraction = builder.load(counter)
                builder.store(builder.add(fraction, stride), counter)
                numbers = ir.VectorType(self._number, 2 * self.count)
                yield row, self.at(image, pixel, 2), builder.sitofp(fraction, numbers)

    def plus_product(self, total: Any, first: Any, second: Any) -> Any:
        flags = ("contract",)
        return self.builder.fadd(total, self.builder.fmul(first, second, flags=flags), flags=flags)


@codelet
def _gather(
    image: Memory, lanes: int, position: Index, step: Index, pairs: Index, out: Memory, ray: Index
) -> None:
    own, builder = _Lanes(image, lanes), image.builder
    # Even and odd rows have their own sums, so that neither waits for the other.
    sums = [cgutils.alloca_once_value(builder, own.constant(0.0, 2)) for _ in range(4)]
    for row, address, share in own.crossings(image, position, step, pairs):
        plain, weighted, pixels = *sums[2 * row : 2 * row + 2], builder.load(address, align=4)
        builder.store(builder.fadd(builder.load(plain), pixels), plain)
        builder.store(own.plus_product(builder.load(weighted), share, pixels), weighted)
    totals = [builder.load(each) for each in sums]
    plain, weighted = builder.fadd(totals[0], totals[2]), builder.fadd(totals[1], totals[3])
    left, right = range(lanes), range(lanes, 2 * lanes)
    rise = builder.fsub(*(own.shuffled(weighted, weighted, side) for side in (right, left)))
    both = builder.fadd(*(own.shuffled(plain, plain, side) for side in (left, right)))
    total = own.plus_product(builder.load(own.at(out, ray, 1), align=4), both, own.constant(0.5, 1))
    total = own.plus_product(total, rise, own.constant(2.0**-FRACTION_BITS, 1))
    builder.store(total, own.at(out, ray, 1), align=4)


@codelet
def _scatter(
    image: Memory,
    lanes: int,
    position: Index,
    step: Index,
    pairs: Index,
    values: Memory,
    ray: Index,
) -> None:
    own, builder = _Lanes(image, lanes), image.builder
    value, both = builder.load(own.at(values, ray, 1), align=4), range(2 * lanes)
    scaled = builder.fmul(value, own.constant(2.0**-FRACTION_BITS, 1))
    base = builder.fmul(own.shuffled(value, value, both), own.constant(0.5, 2))
    slope = own.shuffled(builder.fneg(scaled), scaled, both)
    for _, address, share in own.crossings(image, position, step, pairs):
        added = own.plus_product(base, share, slope)
        builder.store(builder.fadd(builder.load(address, align=4), added), address, align=4)


@kernel
def _trace(
    first: int,
    last: int,
    adjoint: bool,
    lanes: tuple,
    fields: tuple,
    bands: int,
    image: np.ndarray,
    values: np.ndarray,
) -> None:
    """A unit of work is a group of rays; for the adjoint it is a band, which one thread owns."""
    rays = Rays(*fields)
    for group in range(-(-len(rays.steps) // _GROUP_RAYS)) if adjoint else range(first, last):
        for band in range(first, last) if adjoint else range(bands):
            for ray in range(group * _GROUP_RAYS, min((group + 1) * _GROUP_RAYS, len(rays.steps))):
                top = max(rays.firsts[ray], band * _BAND_ROWS)
                pairs = (min(rays.lasts[ray], (band + 1) * _BAND_ROWS) - top) >> 1
                if pairs > 0:
                    step = rays.steps[ray]
                    position = rays.origins[ray] + top * step
                    if adjoint:
                        _scatter(image, lanes, position, step, pairs, values, ray)
                    else:
                        _gather(image, lanes, position, step, pairs, values, ray)


def trace(rays: Rays, image: np.ndarray, values: np.ndarray, adjoint: bool) -> None:
    """Add the sums along the rays to `values`, or the adjoint of that to the padded `image`.

    Both have a last axis of lanes. The rays' `lengths` are left to the caller.
    """
    bands, lanes = -(-len(image) // _BAND_ROWS), (0,) * image.shape[-1]
    units = bands if adjoint else -(-len(values) // _GROUP_RAYS)
    threads = pool.threads_for(len(values) * len(image) // 2)
    arrays = image.ravel(), values.ravel()
    pool.run(_trace, units, threads, adjoint, lanes, tuple(rays), bands, *arrays)
