"""Finite differences of the first and the second order on a grid."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from largeframes.kernels.norms import TAPS, Stencil
from largeframes.operators.forms.base import Form, Stationary

_HAS_NEXT = 1
_HAS_PREVIOUS = 2


class Derivative(NamedTuple):
    """One difference along each of the `axes`, which may repeat."""

    axes: tuple[int, ...]
    gain: float = 1.0

    def window(self, dims: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the samples that have it. An even order is centred, and an odd one forward."""
        orders = [self.axes.count(axis) for axis in range(len(dims))]
        pairs = zip(orders, dims, strict=True)
        return slice(None), *(slice(k // 2, max(n - k, 0) + k // 2) for k, n in pairs)

    def taps(self, ndim: int) -> list[tuple[np.ndarray, int]]:
        """Return the offset and the sign of each tap, in pairs of neighbours."""
        units = np.eye(ndim, dtype=int)
        taps = [(-(np.bincount(self.axes, minlength=ndim) // 2), 1)]
        for axis in self.axes:
            taps = [(at + units[axis], sign) for at, sign in taps] + [(at, -s) for at, s in taps]
        return taps


class Differences(Form):
    """An array like the signal for each derivative, with 0 where that would pass an edge."""

    def __init__(self, dims: tuple[int, ...], derivatives: Sequence[Derivative], name: str) -> None:
        self.dims, self.derivatives, self.transforms = dims, derivatives, (name,)
        self.shape = len(derivatives) * math.prod(dims), math.prod(dims)

    @property
    def has_all_axes(self) -> bool:
        axes = {axis for each in self.derivatives for axis in each.axes}
        return all(axis in axes or length == 1 for axis, length in enumerate(self.dims))

    def stencil(self, parts: int, real: np.dtype) -> Stencil | None:
        """Return the kernels' table for a signal whose entries have so many `parts`.

        Each axis with differences takes two bits of a byte, so there is none for more than four.
        """
        dims, derivatives = self.dims, self.derivatives
        axes = sorted({axis for each in derivatives for axis in each.axes})
        if len(axes) > 4:
            return None
        neighbours = np.zeros((*dims, parts), np.uint8)
        for number, axis in enumerate(axes):
            np.moveaxis(neighbours, axis, 0)[:-1] |= _HAS_NEXT << 2 * number
            np.moveaxis(neighbours, axis, 0)[1:] |= _HAS_PREVIOUS << 2 * number
        offsets = np.zeros((len(derivatives), TAPS), int)
        factors = np.zeros((len(derivatives), TAPS + 1), real)
        needs = np.zeros(len(derivatives), np.uint8)
        strides = [parts * math.prod(dims[axis + 1 :]) for axis in range(len(dims))]
        for row, each in enumerate(derivatives):
            factors[row, TAPS] = each.gain
            for tap, (offset, sign) in enumerate(each.taps(len(dims))):
                offsets[row, tap], factors[row, tap] = offset @ strides, sign
            for axis in each.axes:
                is_centred = each.axes.count(axis) == 2
                needs[row] |= (_HAS_NEXT + _HAS_PREVIOUS * is_centred) << 2 * axes.index(axis)
        span = int(np.ptp(offsets))
        return Stencil(
            offsets, factors, needs, neighbours.ravel(), neighbours.size, span, parts == 2
        )

    def stationary(self, weights: np.ndarray) -> Stationary:
        orders = [np.bincount(each.axes, minlength=len(self.dims)) for each in self.derivatives]
        reach = np.max(orders, axis=0)
        lags = np.zeros(2 * reach + 1)
        for each in self.derivatives:
            for (one, sign), (other, other_sign) in product(each.taps(len(self.dims)), repeat=2):
                lags[tuple(reach + one - other)] += sign * other_sign * each.gain**2
        return Stationary(self.dims, weights.mean() * lags)

    def forward(self, x: np.ndarray) -> np.ndarray:
        result = np.zeros((len(x), len(self.derivatives), *self.dims), x.dtype)
        for number, derivative in enumerate(self.derivatives):
            values = x.reshape(len(x), *self.dims)
            for axis in derivative.axes:
                values = np.diff(values, axis=axis + 1)
            np.multiply(
                values, derivative.gain, out=result[:, number][derivative.window(self.dims)]
            )
        return result.reshape(len(x), -1)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        arrays = c.reshape(len(c), len(self.derivatives), *self.dims)
        total = np.zeros((len(c), *self.dims), c.dtype)
        for number, derivative in enumerate(self.derivatives):
            values = derivative.gain * arrays[:, number][derivative.window(self.dims)]
            if values.size:
                for axis in derivative.axes:
                    values = _difference_adjoint(values, axis + 1)
                total += values
        return total.reshape(len(c), -1)


def _difference_adjoint(values: np.ndarray, axis: int) -> np.ndarray:
    shape = list(values.shape)
    shape[axis] += 1
    result = np.empty(shape, values.dtype)
    target, source = np.moveaxis(result, axis, 0), np.moveaxis(values, axis, 0)
    np.subtract(source[:-1], source[1:], out=target[1:-1])
    target[0], target[-1] = -source[0], source[-1]
    return result
