"""Reading ``spacing``, or the samples' own coordinates, into the axes of a grid."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from largeframes.restoration.grid import Axis, Ruler
from largeframes.restoration.labels import Samples
from largeframes.support import checks
from largeframes.support.clocks import without_setbacks
from largeframes.support.containers import is_instance

#: Steps that differ by less than this share are rounded versions of one step.
_STEP_RTOL = 2e-3

#: No axis's samples may be further apart than this many times another's, nor two steps differ so.
_MAX_STEP_RATIO = 1e6

_SAMPLE_SIZE = 100_000


def read_axes(
    spacing: Any, samples: Samples, apart: tuple[int, ...]
) -> tuple[list[Ruler], list[str]]:
    """Return each axis, and notes on coordinates that could not be used.

    Coordinates that come with the samples say how uneven each axis is. They do not weigh one axis
    against another, as days and degrees do not compare. `spacing` does both.
    """
    shape, axes, notes = samples.values.shape, [], []
    for number, given in enumerate(_per_axis(spacing, samples, apart)):
        length, name = shape[number], samples.names[number]
        if number in apart:
            axes.append(Ruler(0.0))
            continue
        distance, places = 1.0, _positions(samples.coordinates[number])
        if given is not None and np.ndim(given):
            places, distance = _read_coordinates(given, length, name)
        elif given is not None:
            distance = checks.number("spacing", given, positive=True)
            places = None
        elif places is not None and not _is_monotonic(places):
            places, note = _in_order(places, samples.coordinates[number], name)
            notes.append(note)
        axes.append(_axis(places, length, distance**-2))
        if axes[-1].uneven and places is not None and is_series(shape, apart):
            notes += _absent_rows(places, name)
    weights = [axis.weight for axis, n in zip(axes, shape, strict=True) if axis.weight and n > 1]
    if weights and max(weights) > _MAX_STEP_RATIO**2 * min(weights):
        raise ValueError("spacing differs between axes by over a million times; use like units")
    return axes, notes


def is_series(shape: tuple[int, ...], apart: tuple[int, ...]) -> bool:
    """Return whether there is only one axis to fill along."""
    return sum(length > 1 for axis, length in enumerate(shape) if axis not in apart) <= 1


def _in_order(places: np.ndarray, coordinates: Any, name: Any) -> tuple[np.ndarray | None, str]:
    """Return what can be made of places that do not rise or fall throughout, and a note."""
    if np.asarray(coordinates[:1]).dtype.kind in "MO":
        places, setbacks = without_setbacks(places)
        if _is_monotonic(places):
            return places, f"Where {name} repeats or goes back ({setbacks} times), it counts on."
    return None, f"The coordinates of {name} repeat or are out of order, and were not used."


def _absent_rows(places: np.ndarray, name: Any) -> list[str]:
    steps = np.abs(np.diff(places))
    steps /= np.quantile(steps[:: 1 + len(steps) // _SAMPLE_SIZE], 0.5, method="lower")
    skipped = np.rint(steps[steps > 1.75]) - 1
    if not len(skipped) or np.count_nonzero(np.abs(steps - 1) < 0.15) < len(steps) / 2:
        return []
    return [
        f"Rows are absent from {name}: {skipped.sum():,.0f} in all, and {skipped.max():,.0f} at "
        "most together. They were allowed for, but not added."
    ]


def _per_axis(spacing: Any, samples: Samples, apart: tuple[int, ...]) -> list[Any]:
    shape = samples.values.shape
    if isinstance(spacing, Mapping):
        names = list(samples.names)
        if not set(spacing) <= set(names):
            raise ValueError(f"spacing must name some of {names}, got {list(spacing)}")
        return [spacing.get(name) for name in names]
    if spacing is None or isinstance(spacing, numbers.Number):
        return [spacing] * len(shape)
    filled = [axis for axis in range(len(shape)) if axis not in apart]
    if len(filled) == 1 and len(spacing) == shape[filled[0]] and not np.ndim(next(iter(spacing))):
        spacing = [spacing]  # the coordinates of the one axis
    if len(spacing) not in (len(filled), len(shape)):
        raise ValueError(f"spacing has {len(spacing)} entries for {len(filled)} axes")
    axes = filled if len(spacing) == len(filled) else range(len(shape))
    entries = dict(zip(axes, spacing, strict=True))
    return [entries.get(axis) for axis in range(len(shape))]


def _read_coordinates(given: Any, length: int, name: Any) -> tuple[np.ndarray, float]:
    """Return positions and their typical distance, which for dates is taken as 1."""
    places = _positions(given)
    if places is None or places.shape != (length,) or not _is_monotonic(places):
        raise ValueError(
            f"spacing for {name} must be a distance, or {length} coordinates that rise or fall "
            "throughout"
        )
    has_unit = np.asarray(given).dtype.kind in "iuf" and length > 1
    return places, float(np.median(np.abs(np.diff(places)))) if has_unit else 1.0


def _positions(coordinates: Any) -> np.ndarray | None:
    """Return numbers, dates or durations as distances from the first; other labels give None."""
    if coordinates is None:
        return None
    if is_instance(coordinates, "pandas", "PeriodIndex"):
        coordinates = coordinates.asi8
    elif getattr(coordinates, "tz", None) is not None:
        coordinates = coordinates.tz_convert(None)
    values = np.asarray(coordinates)
    if values.dtype.kind in "mM":
        return (values - values[:1]) / np.timedelta64(1, "s")
    if values.dtype.kind in "iu":  # subtract first, as nanoseconds since 1970 have 19 digits
        return (values.astype(np.int64) - values[:1].astype(np.int64)).astype(float)
    if values.dtype.kind == "f":
        return _without_rounding(values)
    try:
        return np.array([(value - values[0]).total_seconds() for value in values])
    except (TypeError, AttributeError):
        return None


def _without_rounding(values: np.ndarray) -> np.ndarray:
    """Return even positions for values that are so to within their precision."""
    if values.ndim != 1 or not np.isfinite(values).all():
        return values
    rounding, steps = 4 * np.spacing(np.abs(values[[0, -1]]).max()), np.diff(values)
    if len(steps) and np.ptp(steps) <= rounding:
        return np.linspace(float(values[0]), float(values[-1]), len(values))
    return values.astype(float, copy=False)


def _is_monotonic(places: np.ndarray) -> bool:
    if not np.isfinite(places).all():
        return False
    return bool((places[1:] > places[:-1]).all() or (places[1:] < places[:-1]).all())


def _axis(places: np.ndarray | None, length: int, weight: float) -> Ruler:
    if places is None or length == 1:
        return Ruler(weight)
    steps = np.abs(np.diff(places))
    if np.ptp(steps) < _STEP_RTOL * steps.min():
        return Ruler(weight)
    steps = np.clip(steps / np.median(steps), _MAX_STEP_RATIO**-0.5, _MAX_STEP_RATIO)
    return Ruler(weight, Axis.through(np.append(0, np.cumsum(steps))))
