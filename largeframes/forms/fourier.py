"""The discrete Fourier transform, and the matrices that it makes diagonal."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from largeframes import checks
from largeframes.forms.base import Form, Gram, SelfAdjoint, spread_evenly
from largeframes.forms.pointwise import Selection, listed, scaling
from largeframes.kernels.runtime.pool import threads_for
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.fourier_plan import (
    NOWHERE,
    FourierPlan,
    Route,
    fourier_plan,
    index_dtype,
)


class Fourier(Form):
    """The unitary FFT along some `axes` of `grid`."""

    transforms = ("FFT",)
    is_complex = True

    def __init__(self, grid: tuple[int, ...], axes: tuple[int, ...]) -> None:
        self.grid, self.axes = grid, tuple(sorted(axes))
        self.shape = math.prod(grid), math.prod(grid)
        if any(fft.factors(grid[axis]) is None for axis in axes):
            self.obstacle = f"the FFT's shape {grid} has a prime factor above 5"
        self.has_fast_normal = not self.obstacle
        self._plans: dict[np.dtype, FourierPlan] = {}

    def plan(self, real: np.dtype) -> FourierPlan:
        if real not in self._plans:
            self._plans[real] = fourier_plan(self.grid, self.axes, real)
        return self._plans[real]

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.obstacle:
            return self._by_scipy(scipy.fft.fftn, x)
        sources, targets, result = buffers(x, self.shape[0], True)
        plan = self.plan(sources.dtype)
        places = plan.samples if x.dtype.kind == "c" else plan.real_samples
        for source, target in zip(sources, targets, strict=True):
            plan.forward(source, places, target)
        return result

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        if self.obstacle:
            return self._by_scipy(scipy.fft.ifftn, c)
        sources, targets, result = buffers(as_complex(c), self.shape[0], True)
        for source, target in zip(sources, targets, strict=True):
            self.plan(sources.dtype).adjoint(source, target)
        return result

    def _by_scipy(self, function: Callable, rows: np.ndarray) -> np.ndarray:
        axes, workers = [axis + 1 for axis in self.axes], threads_for(rows.size)
        grids = rows.reshape(-1, *self.grid)
        return function(grids, axes=axes, norm="ortho", workers=workers).reshape(rows.shape)

    def gram(self, weights: np.ndarray) -> Gram:
        return spread_evenly(weights, self.grid, self.axes)

    def normal(self, weights: np.ndarray) -> Form:
        if self.obstacle:
            return super().normal(weights)
        return Circulant(self, np.broadcast_to(weights, self.shape[0]), scaling(self.shape[0]))


class Circulant(SelfAdjoint):
    """``G* F* diag(symbol) F G`` for a real symbol, in three passes. ``G`` is one to one."""

    transforms = ("FFT",)
    is_complex = True

    def __init__(self, fourier: Fourier, symbol: np.ndarray, inner: Selection) -> None:
        self._fourier, self._symbol, self._inner = fourier, symbol, inner
        self.shape = inner.shape[1], inner.shape[1]
        self._routes: dict[np.dtype, Route] = {}

    def sandwiched(self, inner: Form) -> Form:
        merged = self._inner.merged(inner) if isinstance(inner, Selection) else None
        if merged and isinstance(both := merged[0], Selection) and both.is_one_to_one:
            return Circulant(self._fourier, self._symbol, both)
        return super().sandwiched(inner)

    def forward(self, x: np.ndarray) -> np.ndarray:
        sources, targets, result = buffers(as_complex(x), self.shape[0], True)
        if self._inner.entries < self.shape[0]:
            result[...] = 0
        plan = self._fourier.plan(sources.dtype)
        if plan.real not in self._routes:
            self._routes[plan.real] = self._route(plan)
        for source, target in zip(sources, targets, strict=True):
            plan.filter(source, target, self._routes[plan.real])
        return result

    def _route(self, plan: FourierPlan) -> Route:
        inner, size = self._inner, self._fourier.shape[0]
        rows = slice(None) if inner.rows is None else inner.rows
        places, gains, symbol = plan.samples, None, self._symbol
        if not inner.is_diagonal:
            real: np.ndarray = np.full(size, 2 * NOWHERE, index_dtype(max(inner.shape)))
            real[rows] = 2 * listed(inner.columns, inner.entries)
            places = plan.sample_places(real, real + 1)
        if inner.gains.ndim:
            spread = np.zeros(size, inner.gains.dtype)
            spread[rows] = inner.gains
            gains = plan.sample_factors(spread)
        elif not inner.is_unscaled:
            symbol = symbol * abs(inner.gains) ** 2
        return Route(places, plan.spectrum_factors(symbol), places, gains)


def as_complex(values: np.ndarray) -> np.ndarray:
    """Return `values` as complex numbers of their precision."""
    return values.astype(checks.with_field(checks.precision(values.dtype), True), copy=False)


def buffers(values: np.ndarray, size: int, to_complex: bool) -> tuple[np.ndarray, ...]:
    """Return `values` as real rows that a kernel takes, real rows for a result, and that result."""
    dtype = checks.working_dtype(values.dtype)
    real = checks.precision(dtype)
    result = np.empty((len(values), size), checks.with_field(dtype, to_complex))
    # One kernel serves both ways, so it takes only arrays that it could write to.
    return np.require(values, dtype, ["C", "A", "W"]).view(real), result.view(real), result
