"""Finite differences of any order on a grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largeframes.forms.base import Form


class Derivative(NamedTuple):
    """One difference along each of the `axes`, which may repeat."""

    axes: tuple[int, ...]
    gain: float = 1.0

    def window(self, dims: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the samples that have it. An even order is centred, and an odd one forward."""
        orders = [self.axes.count(axis) for axis in range(len(dims))]
        pairs = zip(orders, dims, strict=True)
        return slice(None), *(slice(k // 2, max(n - k, 0) + k // 2) for k, n in pairs)


class Differences(Form):
    """An array like the signal for each derivative, with 0 where that would pass an edge."""

    def __init__(self, dims: tuple[int, ...], derivatives: Sequence[Derivative], name: str) -> None:
        self._dims, self._derivatives, self.transforms = dims, derivatives, (name,)
        self.shape = len(derivatives) * math.prod(dims), math.prod(dims)

    def forward(self, x: np.ndarray) -> np.ndarray:
        result = np.zeros((len(x), len(self._derivatives), *self._dims), x.dtype)
        for number, derivative in enumerate(self._derivatives):
            values = x.reshape(len(x), *self._dims)
            for axis in derivative.axes:
                values = np.diff(values, axis=axis + 1)
            np.multiply(
                values, derivative.gain, out=result[:, number][derivative.window(self._dims)]
            )
        return result.reshape(len(x), -1)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        arrays = c.reshape(len(c), len(self._derivatives), *self._dims)
        total = np.zeros((len(c), *self._dims), c.dtype)
        for number, derivative in enumerate(self._derivatives):
            values = derivative.gain * arrays[:, number][derivative.window(self._dims)]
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
