"""The discrete Fourier transform, and the matrices that it makes diagonal."""

import math

import numpy as np

from largeframes.kernels.transforms.fourier_plan import (
    FourierPlan,
    Route,
    fourier_plan,
    index_dtype,
)
from largeframes.kernels.transforms.places import NOWHERE, Places
from largeframes.operators.forms.base import Form, Gram, SelfAdjoint, spread_evenly
from largeframes.operators.forms.pointwise import Selection, listed, scaling
from largeframes.support import checks


class Fourier(Form):
    """The unitary FFT along some `axes` of `grid`, whose lengths the butterflies can take."""

    transforms = ("FFT",)
    is_complex = has_fast_normal = True

    def __init__(self, grid: tuple[int, ...], axes: tuple[int, ...]) -> None:
        self.grid, self.axes = grid, tuple(sorted(axes))
        self.key, self.shape = (grid, self.axes), (math.prod(grid), math.prod(grid))
        self._plans: dict[np.dtype, FourierPlan] = {}

    def plan(self, real: np.dtype) -> FourierPlan:
        if real not in self._plans:
            self._plans[real] = fourier_plan(*self.key, real)
        return self._plans[real]

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = for_kernels(x, to_complex=False)
        plan = self.plan(checks.precision(x.dtype))
        places = plan.samples if x.dtype.kind == "c" else plan.real_samples
        result = np.empty(x.shape, checks.with_field(plan.real, True))
        for source, target in zip(x.view(plan.real), result.view(plan.real), strict=True):
            plan.forward(source, places, target)
        return result

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        c = for_kernels(c, to_complex=True)
        plan, result = self.plan(checks.precision(c.dtype)), np.empty_like(c)
        for source, target in zip(c.view(plan.real), result.view(plan.real), strict=True):
            plan.adjoint(source, target)
        return result

    def repeated(self, count: int) -> "Fourier":
        return Fourier((count, *self.grid), tuple(axis + 1 for axis in self.axes))

    def gram(self, weights: np.ndarray) -> Gram:
        return spread_evenly(weights, self.grid, self.axes)

    def normal(self, weights: np.ndarray) -> Form:
        symbol = np.broadcast_to(weights, self.shape[0]).reshape(self.grid)
        # Along an axis that is sampled fully, as a readout is, the two transforms cancel.
        axes = tuple(axis for axis in self.axes if (symbol != symbol.take([0], axis)).any())
        return Circulant(Fourier(self.grid, axes), [(symbol, scaling(self.shape[0]))])


class Circulant(SelfAdjoint):
    """A sum of ``G* F* diag(symbol) F G``, for real symbols and one-to-one selections ``G``."""

    transforms = ("FFT",)
    is_complex = True

    def __init__(self, fourier: Fourier, terms: list[tuple[np.ndarray, Selection]]) -> None:
        self._fourier, self._terms = fourier, terms
        self.shape = terms[0][1].shape[1], terms[0][1].shape[1]
        self._routes: dict[np.dtype, list[Route]] = {}

    def added(self, other: Form) -> Form | None:
        if not (isinstance(other, Circulant) and other._fourier.key == self._fourier.key):
            return None
        return Circulant(self._fourier, self._terms + other._terms)

    def sandwiched(self, inner: Form) -> Form:
        if not (isinstance(inner, Selection) and inner.is_one_to_one):
            return super().sandwiched(inner)
        return Circulant(self._fourier, [(symbol, own.after(inner)) for symbol, own in self._terms])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return written(self, x, adjoint=False)

    def write(self, source: np.ndarray, target: np.ndarray, adjoint: bool = False) -> bool:
        if self._terms[0][1].entries < self.shape[0]:
            target[...] = 0
        plan = self._fourier.plan(checks.precision(source.dtype))
        if source.dtype not in self._routes:
            self._routes[source.dtype] = self._plan_routes(plan, source.dtype.kind == "c")
        for row, out in zip(source.view(plan.real), target.view(plan.real), strict=True):
            plan.filter(row, out, self._routes[source.dtype])
        return True

    def _plan_routes(self, plan: FourierPlan, is_complex: bool) -> list[Route]:
        """Coils share their mask and their shifts, and then share those tables in the cache too."""
        routes: list[Route] = []
        first_symbol, first = self._terms[0]
        for symbol, inner in self._terms:
            shared_places = routes and inner.has_places_of(first)
            places = routes[0].inlet if shared_places else _places(plan, inner, is_complex)
            shared_symbol = routes and np.array_equal(symbol, first_symbol)
            factors = routes[0].symbol if shared_symbol else plan.spectrum_factors(symbol)
            gains = None if inner.is_unscaled else plan.sample_factors(inner.gains_by_row())
            routes.append(Route(places, factors, places, gains))
        return routes


def _places(plan: FourierPlan, inner: Selection, is_complex: bool) -> Places:
    if inner.is_diagonal:
        return plan.samples if is_complex else plan.real_samples
    entries: np.ndarray = np.full(inner.shape[0], NOWHERE, index_dtype(max(inner.shape)))
    rows = slice(None) if inner.rows is None else inner.rows
    entries[rows] = listed(inner.columns, inner.entries)
    if is_complex:
        return plan.sample_places(2 * entries, 2 * entries + 1)
    return plan.sample_places(entries, np.full_like(entries, NOWHERE))


def written(form: Form, values: np.ndarray, adjoint: bool) -> np.ndarray:
    """Return the image under a form that can always `write` in its own field."""
    source = for_kernels(values, form.is_complex)
    result = np.empty((len(source), form.shape[adjoint]), source.dtype)
    form.write(source, result, adjoint)
    return result


def for_kernels(values: np.ndarray, to_complex: bool) -> np.ndarray:
    """Return a writable array, as a kernel that serves both ways takes no other."""
    dtype = checks.with_field(checks.working_dtype(values.dtype), to_complex)
    return np.require(values, dtype, ["C", "A", "W"])
