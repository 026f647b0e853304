"""Finite differences of any order on a grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largeframes.kernels.variation import Stencils
from largeframes.operators.forms.base import Form


class Derivative(NamedTuple):
    """One difference along each of the `axes`, which may repeat."""

    axes: tuple[int, ...]
    gain: float = 1.0

    def window(self, dims: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the samples that have it. An even order is centred, and an odd one forward."""
        orders = [self.axes.count(axis) for axis in range(len(dims))]
        pairs = zip(orders, dims, strict=True)
        return slice(None), *(slice(k // 2, max(n - k, 0) + k // 2) for k, n in pairs)

    def shifts(self, strides: list[int]) -> np.ndarray:
        """Return it as a sum of terms ``x[i + a] - x[i + b]``, with ``a`` and ``b`` in rows."""
        terms = np.array([[strides[self.axes[0]], 0]])
        for axis in self.axes[1:]:
            terms = np.vstack([terms + strides[axis], terms[:, ::-1]])
        return terms - sum(self.axes.count(axis) // 2 * each for axis, each in enumerate(strides))


class Differences(Form):
    """An array like the signal for each derivative, with 0 where that would pass an edge."""

    def __init__(self, dims: tuple[int, ...], derivatives: Sequence[Derivative], name: str) -> None:
        self.dims, self.derivatives, self.transforms = dims, derivatives, (name,)
        self.shape = len(derivatives) * math.prod(dims), math.prod(dims)

    @property
    def squared_norm(self) -> float:
        """An upper bound, which large grids come close to."""
        return sum(each.gain**2 * 4 ** len(each.axes) for each in self.derivatives)

    def stencils(self, parts: int, real: np.dtype) -> Stencils:
        """Return the kernels' table, for a signal whose entries have so many `parts`."""
        dims, derivatives = self.dims, self.derivatives
        strides = [parts * math.prod(dims[axis + 1 :]) for axis in range(len(dims))]
        order = max(len(each.axes) for each in derivatives)
        shifts = np.zeros((len(derivatives), 2 ** (order - 1), 2), int)
        windows = np.zeros((len(derivatives), order, 3), int)
        for number, each in enumerate(derivatives):
            terms, sides = each.shifts(strides), each.window(dims)[1:]
            shifts[number, : len(terms)] = terms
            for place, axis in enumerate(np.resize(each.axes, order)):
                limits = dims[axis], sides[axis].start, sides[axis].stop
                windows[number, place] = np.multiply(limits, strides[axis])
        last = max(max(each.axes) for each in derivatives)
        return Stencils(
            strides[last] * dims[last],
            parts == 2,
            np.array([each.gain for each in derivatives], real),
            shifts,
            windows,
        )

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
