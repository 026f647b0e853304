"""Coefficients with their damage, as the targets and kinds that the kernels read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.limits import (
    Limits,
    broadcast_to_rows,
    mark_saturated,
    read_limits,
    real_parts,
)
from largeframes.operators.maps import Map, OperatorMap, Weighted
from largeframes.problem.call import Call
from largeframes.support import checks
from largeframes.support.checks import read_only
from largeframes.support.containers import masked_numbers
from largeframes.support.kinds import ERASED, EXACT


class Summary(NamedTuple):
    """What methods need to know of the arrays, which may be on workers."""

    columns: int
    is_weighted: bool
    width_norms: np.ndarray  #: for each signal, the 2-norm of its half steps


@dataclass(frozen=True)
class Measurements:
    """One signal per row; a complex coefficient takes two columns."""

    targets: np.ndarray  #: read-only, and often the caller's own memory
    kinds: np.ndarray
    scales: np.ndarray  #: powers of two that bring each row near 1, clear of under- and overflow
    exact: np.ndarray  #: how many values per row are neither erased nor saturated
    piecewise: bool  #: whether some value stands for an interval: it is saturated or quantised
    #: One per coefficient, in one row or in one for each signal. The targets include them.
    weights: np.ndarray | None = None
    #: Half the step of each quantised value, weighted and scaled; 0 for any other.
    half_steps: np.ndarray | None = None

    @cached_property
    def widths(self) -> np.ndarray:
        """`half_steps` as an array, which has no columns if there are none."""
        empty = np.empty((len(self.targets), 0), self.targets.dtype)
        return empty if self.half_steps is None else self.half_steps

    @cached_property
    def summary(self) -> Summary:
        widths = np.sqrt(np.einsum("ij,ij->i", self.widths, self.widths, dtype=float))
        return Summary(self.targets.shape[1], self.weights is not None, widths)

    def derived(self, function: Callable[..., "Measurements"], *args: Any) -> "Measurements":
        """Return ``function(data, *args)``, which must treat each column on its own."""
        return function(self, *args)

    def each_part(self, frame: OperatorMap, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(frame, data, *args)`` for each place where rows of both are held."""
        return [function(frame, self, *args)]

    def gathered(self) -> "Measurements":
        """Return the measurements with all their columns in this process."""
        return self

    def in_place_of(self, whole: "Measurements") -> "Measurements":
        """Return measurements of this process, with their columns where these ones' are."""
        return whole

    def of_signals(self, chosen: np.ndarray | slice) -> "Measurements":
        weights, halves = self.weights, self.half_steps
        return Measurements(
            read_only(self.targets[chosen]),
            self.kinds[chosen],
            self.scales[chosen],
            self.exact[chosen],
            self.piecewise,
            weights if weights is None or len(weights) == 1 else weights[chosen],
            None if halves is None else halves[chosen],
        )

    def without(self, erased: np.ndarray) -> "Measurements":
        """Return the measurements with more of their columns `erased`, scaled to the others."""
        kinds = self.kinds * ~erased
        peaks, exact = rows.survey(self.targets, kinds)
        scales, halves = scales_for(peaks, self.targets.dtype), self.half_steps
        if halves is not None:
            halves = (halves * ~erased * (scales / self.scales)[:, None]).astype(halves.dtype)
        return replace(self, kinds=kinds, scales=scales, exact=exact, half_steps=halves)

    def scaled_noise(self, noise: np.ndarray | None) -> np.ndarray:
        """Return each signal's declared noise, or 0, in the units of the scaled data."""
        return self.scales * (0 if noise is None else noise)

    def is_tiny(self, noise: np.ndarray | None) -> bool:
        """Return whether a misfit that is only a running total is too rough to meet `noise`."""
        if noise is None:
            return False
        # Scaled values are at most 1, so their count bounds the misfit that the total starts from.
        resolution = np.sqrt(np.finfo(self.targets.dtype).eps) * self.summary.columns
        return bool((noise * self.scales < np.sqrt(resolution)).any())

    def kept(self, signal: int, exact: bool) -> np.ndarray:
        """Return a signal's `exact` columns, or else its unerased ones."""
        return self.kinds[signal] == EXACT if exact else self.kinds[signal] != ERASED

    def of_zero(self, signal: int, exact: bool) -> "Measurements":
        """Return the measurements of zero at the columns that are `kept`, weighted as `signal`."""
        weights = None if self.weights is None else self.weights[signal % len(self.weights), None]
        return zero_measurements(self.kept(signal, exact), self.targets.dtype, weights)

    def envelope(self) -> "Measurements":
        """Return the measurements of zero at what any signal has, with the greatest weights."""
        weights = None if self.weights is None else self.weights.max(axis=0, keepdims=True)
        return zero_measurements(self.kinds.max(axis=0) != ERASED, self.targets.dtype, weights)

    def in_precision(self, real: type[np.floating]) -> "Measurements":
        weights = None if self.weights is None else self.weights.astype(real)
        halves = None if self.half_steps is None else self.half_steps.astype(real)
        with np.errstate(over="ignore"):  # erased values can be anything
            targets = read_only(self.targets.astype(real))
        return replace(self, targets=targets, weights=weights, half_steps=halves)

    def weighted(self, frame: Map) -> Map:
        """Return the map whose image the targets are compared with."""
        return frame if self.weights is None else Weighted(frame, self.weights)


def zero_measurements(
    kept: np.ndarray, dtype: np.dtype, weights: np.ndarray | None = None
) -> Measurements:
    """Return the measurements of one zero signal, at the columns `kept`."""
    targets, kinds = read_only(np.zeros((1, len(kept)), dtype)), kept[None] * np.uint8(EXACT)
    exact = np.array([np.count_nonzero(kept)])
    return Measurements(targets, kinds, np.ones(1), exact, piecewise=False, weights=weights)


def has_signals(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Return whether an array of the `given` shape has an axis of signals after `shape`."""
    single = (shape, (math.prod(shape),))
    if 0 in given:
        raise ValueError(f"{name} is empty: its shape is {given}")
    if given not in single and given[:-1] not in single:
        raise ValueError(
            f"{name} has shape {given}, but the frame needs {shape}, flat or not, and "
            "optionally a last axis of signals"
        )
    return given not in single


def as_rows(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `array` with one flat signal per row."""
    if has_signals(name, array.shape, shape):
        return array.reshape(-1, array.shape[-1]).T
    return array.reshape(1, -1)


def read_measurements(
    coefficients: np.ndarray,
    dimsd: tuple[int, ...],
    dtype: np.dtype,
    dropped: list[np.ndarray],
    call: Call,
) -> Measurements:
    """Check and classify `coefficients`, which may be masked. `dropped` has the frame's masks."""
    values = as_rows("coefficients", np.asarray(coefficients), dimsd)
    limits = None if call.saturation is None else read_limits(call.saturation, values, dimsd)
    masks = [mask[None] for mask in dropped]
    if call.erased is not None:
        masks.append(erased_rows(call.erased, dimsd, len(values)))
    if np.ma.is_masked(coefficients):
        masks.append(as_rows("coefficients", np.ma.getmaskarray(coefficients), dimsd))
    real = checks.precision(dtype)
    weights = read_amounts("weights", call.weights, values, dimsd, real)
    steps = read_amounts("quantization", call.quantization, values, dimsd, real)
    return classify(values, dtype, masks, limits, weights, steps)


def erased_rows(erased: Any, dimsd: tuple[int, ...], batch: int) -> np.ndarray:
    """Return an ``erased`` argument as a mask with one row, or one row per signal."""
    erased = checks.index_array("erased", erased)
    if erased.dtype != bool:
        return checks.flat_mask("erased", erased, dimsd)[None]
    mask = as_rows("erased", erased, dimsd)
    if len(mask) not in (1, batch):
        raise ValueError(f"erased has masks for {len(mask)} signals, but there are {batch}")
    return mask


def read_amounts(
    name: str, amounts: Any, values: np.ndarray, dimsd: tuple[int, ...], real: np.dtype
) -> np.ndarray | None:
    """Return ``weights`` or ``quantization`` with one row, or one per signal. Masked ones are 0."""
    if amounts is None:
        return None
    given = np.ma.filled(masked_numbers(name, amounts), 0)
    if given.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if not (given.size and given.min() >= 0 and given.max() <= np.finfo(real).max):
        raise ValueError(f"{name} must be finite in {real}, and not negative")
    shaped = np.atleast_2d(broadcast_to_rows(name, given, len(values), dimsd))
    return checks.plain_array(np.broadcast_to(shaped, (len(shaped), values.shape[1])), real)


def unerased_kinds(masks: list[np.ndarray], shape: tuple[int, int], parts: int) -> np.ndarray:
    """Return `ERASED` or `EXACT` for each real column. A mask with a third axis has the parts."""
    whole = [mask for mask in masks if mask.ndim == 2]
    kinds = np.empty(shape, np.uint8)
    if whole:
        np.logical_not(reduce(np.logical_or, whole), out=kinds.view(bool))
        kinds *= EXACT
    else:
        kinds.fill(EXACT)
    if parts == 2:  # both bytes at once, which is many times faster than numpy.repeat
        kinds = (kinds * np.uint16(0x0101)).view(np.uint8)
    for mask in masks:
        if mask.ndim == 3:
            kinds *= ~mask.reshape(len(mask), -1)
    return kinds


def classify(
    values: np.ndarray,
    dtype: np.dtype,
    masks: list[np.ndarray],
    limits: Limits | None,
    weights: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> Measurements:
    """Classify `values`, one signal per row, given masks of erasures and saturation limits."""
    targets = read_only(real_parts(checks.plain_array(values, dtype)))
    if weights is not None:
        masks = [*masks, weights == 0]
    kinds = unerased_kinds(masks, values.shape, targets.shape[1] // values.shape[1])
    peaks, unerased = rows.survey(targets, kinds)
    if not np.maximum.reduce(peaks) < np.inf:
        raise _non_finite_error(values, kinds)
    if limits is not None:
        targets = read_only(mark_saturated(targets, kinds, limits))
    if weights is not None:
        targets = read_only(_weighted(targets, weights))
    exact = unerased
    if limits is not None or weights is not None:
        peaks, exact = rows.survey(targets, kinds)
        if not np.maximum.reduce(peaks) < np.inf:
            raise ValueError(f"weights times coefficients overflows {targets.dtype}")
    scales = scales_for(peaks, dtype)
    saturated = bool(np.count_nonzero(exact < unerased))
    if steps is None or not steps.any():
        return Measurements(targets, kinds, scales, exact, saturated, weights)
    halves = (steps if weights is None else steps * weights) * (scales[:, None] / 2)
    halves = halves.repeat(kinds.shape[1] // values.shape[1], axis=1) * (kinds == EXACT)
    return Measurements(targets, kinds, scales, exact, True, weights, halves.astype(targets.dtype))


def scales_for(peaks: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the powers of two that bring values up to these `peaks` near 1."""
    reach = np.finfo(dtype).maxexp - 2
    return np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(peaks)[1], -reach), reach))


def _weighted(targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    entries = targets.reshape(len(targets), weights.shape[1], -1)
    with np.errstate(over="ignore", invalid="ignore"):  # erased values can be anything
        return (entries * weights[..., None]).reshape(targets.shape)


def _non_finite_error(values: np.ndarray, kinds: np.ndarray) -> ValueError:
    bad = ~np.isfinite(values) & (kinds.reshape(*values.shape, -1) != ERASED).any(axis=2)
    signal, index = np.unravel_index(bad.argmax(), bad.shape)
    where = f"flat index {index}" + (f" of signal {signal}" if len(values) > 1 else "")
    return ValueError(
        f"coefficients has {np.count_nonzero(bad)} non-finite (NaN or infinite) values that are "
        f"not erased, the first at {where}; if they are lost, pass "
        "erased=~np.isfinite(coefficients)"
    )
