"""The coefficients of a `SplitFrame`, which are read and kept beside their blocks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import split_mask
from largeframes.operators.forms.split import Split
from largeframes.operators.limits import is_pair
from largeframes.operators.maps import OperatorMap, Space
from largeframes.problem.call import PER_COEFFICIENT, Call
from largeframes.problem.model.measurements import (
    Measurements,
    Summary,
    has_signals,
    read_measurements,
    scales_for,
)
from largeframes.support import checks
from largeframes.support.checks import read_only
from largeframes.support.containers import is_instance, lazily_masked, masked_numbers
from largeframes.support.kinds import EXACT
from largeframes.support.workers.residents import Lazy, Residents


class Part(NamedTuple):
    """Some rows of a frame, and their data."""

    frame: OperatorMap
    data: Measurements


def _part(data: Measurements, form: Form, domain: Space, dtype: np.dtype) -> Part:
    form = split_mask(form)[1]
    return Part(OperatorMap("frame", form, domain, Space(form.shape[0], dtype)), data)


class SplitMeasurements(Measurements):
    """Has the scalars of the whole. Its arrays have no columns, as those are in the `shares`."""

    shares: Residents

    @classmethod
    def of(cls, shares: Residents) -> "SplitMeasurements":
        parts = shares.each(_outline)
        first, summaries = parts[0][0], [summary for _, summary in parts]
        exact = np.sum([own.exact for own, _ in parts], axis=0)
        piecewise = any(own.piecewise for own, _ in parts)
        whole = cls(first.targets, first.kinds, first.scales, exact, piecewise)
        columns, weighted, widths = zip(*summaries, strict=True)
        summary = Summary(sum(columns), any(weighted), np.linalg.norm(widths, axis=0))
        vars(whole).update(shares=shares, summary=summary)
        return whole

    def derived(self, function: Callable[..., Measurements], *args: Any) -> Measurements:
        return self.of(self.shares.derive(function, *args))

    def gathered(self) -> Measurements:
        parts = self.shares.each(Measurements.gathered)
        targets, kinds = np.hstack([p.targets for p in parts]), np.hstack([p.kinds for p in parts])
        weights = halves = None
        if self.summary.is_weighted:
            weights = np.hstack([part.weights for part in parts])
        if any(part.half_steps is not None for part in parts):
            halves = np.hstack([p.widths if p.widths.size else 0 * p.kinds for p in parts])
        scalars = self.scales, self.exact, self.piecewise
        return Measurements(read_only(targets), kinds, *scalars, weights, halves)

    def in_place_of(self, whole: Measurements) -> Measurements:
        ends = np.cumsum([0, *self.shares.each(_width)])
        return self.of(Residents(self.shares.slots, partial(_columns_recipe, whole, ends)))

    def parts(self, frame: OperatorMap) -> Residents:
        """Return each share with its rows of `frame`."""
        assert isinstance(frame.form, Split)
        return self.shares.derive(_part, frame.form.shares, frame.domain, frame.range.dtype)

    def each_part(self, frame: OperatorMap, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self.parts(frame).each(_call_with_part, function, *args)


def _call_with_part(part: Part, function: Callable[..., Any], *args: Any) -> Any:
    return function(*part, *args)


def _width(data: Measurements) -> int:
    return data.summary.columns


def _columns_recipe(whole: Measurements, ends: np.ndarray, slot: int) -> tuple:
    def cut(values: np.ndarray | None) -> Any:
        if values is None:
            return None
        first, last = ends[slot : slot + 2] * values.shape[1] // ends[-1]
        return values[:, first:last].copy()

    targets, kinds, weights, halves = map(
        cut, (whole.targets, whole.kinds, whole.weights, whole.half_steps)
    )
    exact = np.count_nonzero(kinds == EXACT, axis=1)
    return (
        Measurements,
        read_only(targets),
        kinds,
        whole.scales,
        exact,
        whole.piecewise,
        weights,
        halves,
    )


def _outline(data: Measurements) -> tuple[Measurements, Summary]:
    targets, kinds = data.targets[:, :0].copy(), data.kinds[:, :0].copy()
    return Measurements(targets, kinds, data.scales, data.exact, data.piecewise), data.summary


def lazy_numbers(name: str, value: Any) -> Any:
    """Return a dask array, also from within a DataArray, as it is, and else a NumPy array."""
    inner = value.data if is_instance(value, "xarray", "DataArray") else value
    is_lazy = is_instance(inner, "dask.array", "Array")
    return lazily_masked(name, value, inner) if is_lazy else masked_numbers(name, value)


def read_split(
    frame: Split, coefficients: Any, dtype: np.dtype, dropped: np.ndarray | None, call: Call
) -> SplitMeasurements:
    """Have each worker read its own rows of the arguments."""
    n = frame.shape[0]
    batched = has_signals("coefficients", coefficients.shape, (n,))
    shape = n, coefficients.shape[1] if batched else 1
    arguments = coefficients, dropped, _by_rows(call, shape)
    own = Residents(frame.shares.slots, partial(_recipe, frame, dtype, arguments))
    scales = scales_for(np.max(own.each(_peaks), axis=0), dtype)
    return SplitMeasurements.of(own.derive(_rescaled, scales))


def _by_rows(call: Call, shape: tuple[int, int]) -> tuple:
    """Return those `PER_COEFFICIENT` as 0-d arrays, or with an axis of all rows or of one."""
    erased: Any = call.erased
    limits: Any = call.saturation
    if erased is not None and not is_instance(erased, "dask.array", "Array"):
        erased = checks.index_array("erased", erased)
    if erased is not None and erased.dtype != bool:
        erased = checks.flat_mask("erased", erased, shape[:1])
    elif erased is not None:
        has_signals("erased", erased.shape, shape[:1])
    if is_pair(limits, shape[0]):
        limits = tuple(_with_rows("saturation", each, shape) for each in limits)
    else:
        limits = _with_rows("saturation", limits, shape)
    weights = _with_rows("weights", call.weights, shape)
    return erased, limits, weights, _with_rows("quantization", call.quantization, shape)


def _with_rows(name: str, value: Any, shape: tuple[int, int]) -> Any:
    if value is None:
        return None
    array = lazy_numbers(name, value)
    if array.shape in ((), shape[:1], shape, (shape[0], 1)):
        return array
    if array.shape in ((1,), shape[1:], (1, shape[1]), (1, 1)):
        return array.reshape(1, -1)
    raise ValueError(
        f"{name} has an array of shape {array.shape}, which does not broadcast to the "
        f"coefficients' shape {shape[:1]}"
    )


def _recipe(frame: Split, dtype: np.dtype, arguments: tuple, slot: int) -> tuple:
    own = frame.rows[slot]

    def cut(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(cut, value))
        return value[own] if np.ndim(value) and len(value) == frame.shape[0] else value

    return _read, frame.shares, own, dtype, Lazy(cut(arguments))


def _read(form: Form, own: slice, dtype: np.dtype, arguments: Lazy, *held: Any) -> Measurements:
    coefficients, outer, given = arguments.compute(*held)
    dropped = [mask for mask in (outer, split_mask(form)[0]) if mask is not None]
    try:
        values = masked_numbers("coefficients", coefficients)
        call = Call(**dict(zip(PER_COEFFICIENT, given, strict=True)))
        return read_measurements(values, form.shape[:1], dtype, dropped, call)
    except ValueError as error:
        raise ValueError(
            f"among the coefficients from {own.start} up to {own.stop}: {error}"
        ) from None


def _peaks(data: Measurements) -> np.ndarray:
    return rows.survey(data.targets, data.kinds)[0]


def _rescaled(data: Measurements, scales: np.ndarray) -> Measurements:
    if data.half_steps is None:
        return replace(data, scales=scales)
    halves = data.half_steps * (scales / data.scales)[:, None]
    return replace(data, scales=scales, half_steps=halves.astype(data.targets.dtype))
