"""Reconstructing a scan from a file: its line integrals, its axis, and the picture's size."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largeframes.analysis.axis import end_levels, find_center, is_cut_off
from largeframes.cli.frames import Piece, Setup, has_arrays_of_the_signal
from largeframes.cli.inputs import Inputs
from largeframes.files.formats import format_of
from largeframes.operators.radon import RadonFrame
from largeframes.problem.model.result import Note
from largeframes.solvers.planner.plan import WORKSPACE_FACTOR
from largeframes.support import checks, memory

#: The axis is sought in so many slices.
_SAMPLED_SLICES = 5
#: It is doubted if the data put it more bins than this from where it was said to be.
_MAX_AXIS_ERROR = 1.5

#: An object that the detector cuts off is given a picture that is wider by this factor.
_WIDENING = 1.5

#: Views are not line integrals if both of their ends have this share of their peak.
_AIR = 0.85

#: Angles without a unit are radians if they span less than this.
_FULL_TURN = 6.5

#: The mean of a series of fields trusts neither this lowest nor this highest share of them.
_TRIMMED = 0.15

#: A count of this multiple of the flat field is a stray hit,
_ZINGER = 2
#: unless more than this share of the counts are so high.
_MAX_ZINGERS = 0.005

_RAW_COUNTS = Note(
    "not-line-integrals",
    "the views are brightest at both ends, as counts or transmissions are. Give --flat, which may "
    "be 1, to have their logarithm taken.",
    is_doubt=True,
)


class _Scan(NamedTuple):
    views: np.ndarray
    angles: np.ndarray
    weights: np.ndarray | None = None


def is_data_exchange(name: str) -> bool:
    path = Path(name)
    if not (path.is_file() and format_of(path).name == "HDF5"):
        return False
    return "data" in format_of(path).code().exchange_units(path)


def read_scan(arguments: Namespace, inputs: Inputs) -> Setup:
    is_exchange = is_data_exchange(arguments.coefficients)
    scan, source = _read_views(arguments, inputs, is_exchange), inputs.files[0]
    slices = scan.views.reshape(len(scan.views), -1, scan.views.shape[-1])
    places = np.linspace(0, slices.shape[1], _SAMPLED_SLICES + 2)[1:-1].astype(int)
    sample = slices[:, np.unique(places)]
    asked = (
        "auto"
        if arguments.center is None and is_exchange and not arguments.fan
        else arguments.center
    )
    center, notes = _center(asked, sample, scan.angles, arguments, source.notes)
    is_raw = scan.weights is None and min(end_levels(sample)) > _AIR and np.nanmin(sample) >= 0
    shape = arguments.shape or (_side(arguments, center, scan.views.shape[-1]),) * 2
    margin = 0 if is_raw else _margin(arguments, sample, scan.angles, center, shape[0])
    if margin:
        source.notes.append("the object is wider than the detector, so a wider picture was solved")
    plane = tuple(side + 2 * margin for side in shape)
    make = partial(_frame, arguments, scan, center, plane)
    pieces = [
        Piece(make(own), partial(_take, own), partial(_put, own, margin))
        for own in _slabs(scan.views, math.prod(plane))
    ]
    notes += (_RAW_COUNTS,) if is_raw else ()
    return Setup(
        scan.views, pieces, (*scan.views.shape[1:-1], *shape), weights=scan.weights, notes=notes
    )


def _read_views(arguments: Namespace, inputs: Inputs, is_exchange: bool) -> _Scan:
    name, units = arguments.coefficients, {}
    if is_exchange:
        units = format_of(Path(name)).code().exchange_units(Path(name))
    held = {key: f"{name}:exchange/{key}" for key in units}
    views = inputs.dense(held.get("data", name))
    in_degrees = arguments.degrees if arguments.angles else "rad" not in units.get("theta", "")
    if file := arguments.angles or held.get("theta"):
        angles = inputs.dense(file)
        if not (arguments.angles or units["theta"]) and np.ptp(angles) < _FULL_TURN:
            in_degrees = False
            inputs.files[0].notes.append("its angles have no unit, and are taken for radians")
    else:
        angles = np.linspace(0, 180, len(views))
        inputs.files[0].notes.append(
            "it has no angles, so they are taken to run from 0 to 180 degrees"
        )
    bins = arguments.detectors or views.shape[-1]
    if views.ndim not in (2, 3) or (len(views), views.shape[-1]) != (angles.size, bins):
        raise ValueError(
            f"the sinogram has shape {views.shape}, but needs (views, bins) or (views, slices, "
            f"bins), with {angles.size} views"
            + (f" and {bins} bins" if arguments.detectors else "")
        )
    angles = np.deg2rad(angles % 360 if np.ptp(angles) > 360 else angles) if in_degrees else angles
    flat, dark = arguments.flat or held.get("data_white"), arguments.dark or held.get("data_dark")
    if flat is None:
        if arguments.dark:
            raise ValueError("--dark needs --flat")
        return _Scan(np.where(np.isinf(views), np.nan, views), angles)
    if arguments.loss and arguments.loss[0] == "Poisson":
        raise ValueError(
            "with a flat field the counts become line integrals; leave out --loss poisson"
        )
    inputs.files[0].notes.append("took the logarithm, and weighted each ray by its counts")
    fields = (_field(each or "0", inputs, views.shape) for each in (flat, dark))
    integrals, weights = _line_integrals(views, *fields)
    if 0 < (is_zinger := integrals < -math.log(_ZINGER)).mean() < _MAX_ZINGERS:
        integrals[is_zinger] = np.nan
        inputs.files[0].notes.append(f"erased counts far above the flat field: {is_zinger.sum():,}")
    return _Scan(integrals, angles, weights)


def _field(name: str, inputs: Inputs, shape: tuple[int, ...]) -> np.ndarray:
    """Return a flat or dark field, as the mean of any series, with its extremes pulled in."""
    field = np.asarray(inputs.number_or_array(name), float)
    is_series = field.ndim > 1 and field.shape != shape[1:] and field.shape[-1] == shape[-1]
    if is_series and field.size % math.prod(shape[1:]) == 0:
        series = field.reshape(-1, *shape[1:])
        limits = np.quantile(series, [_TRIMMED, 1 - _TRIMMED], axis=0, method="nearest")
        field = np.nanmean(np.where(np.isnan(limits[0]), series, series.clip(*limits)), axis=0)
    if field.shape not in ((), shape[1:], shape[-1:]):
        raise ValueError(f"{name} has shape {field.shape}, but a view has {shape[1:]}")
    return field


def _line_integrals(
    counts: np.ndarray, flat: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return them with their weights. The variance of a count's logarithm is one over the count."""
    real = np.float32 if counts.itemsize <= 2 else checks.working_dtype(counts.dtype)
    seen, sent = np.subtract(counts, dark, dtype=real), (flat - dark).astype(real)
    if not (is_lit := (seen > 0) & (sent > 0) & np.isfinite(seen)).any():
        raise ValueError("no count lies above the dark field, or the flat field does not")
    with np.errstate(divide="ignore", invalid="ignore"):
        integrals = np.where(is_lit, np.log(sent / seen), np.nan)
        plausible = np.minimum(seen, sent)  # or a wild count would weigh the most
        return integrals, np.where(is_lit, np.sqrt(plausible / np.median(sent[sent > 0])), 0)


def _center(
    asked: float | str | None,
    sample: np.ndarray,
    angles: np.ndarray,
    arguments: Namespace,
    report: list[str],
) -> tuple[float, tuple[Note, ...]]:
    """Return the axis to use. One that the data contradict comes with a doubt."""
    if asked == "auto":
        if arguments.fan:
            raise ValueError("--center auto needs a parallel beam; with --fan, give the bin")
        found = float(np.nanmedian(find_center(sample, angles)))
        report.append(f"the axis is at bin {found:.2f}")
        return found, ()
    center = (sample.shape[-1] - 1) / 2 if asked is None else float(asked)
    if arguments.fan or _largest_gap(angles, np.pi) > 0.1:
        return center, ()
    try:
        found = float(np.nanmedian(find_center(sample, angles)))
    except ValueError:  # nothing speaks against it
        return center, ()
    text = f"the data put the axis at bin {found:.1f}, and not at {center:g}. Give --center auto."
    is_wrong = abs(found - center) > _MAX_AXIS_ERROR
    return center, (Note("other-axis", text, is_doubt=True),) if is_wrong else ()


def _largest_gap(angles: np.ndarray, period: float) -> float:
    circle = np.sort(angles % period)
    return float(np.diff(circle, append=circle[0] + period).max())


def _bin_width(arguments: Namespace) -> float:
    if len(arguments.spacing or [1]) > 1:
        raise ValueError("for a scan, --spacing is one number: the distance between bins")
    return (arguments.spacing or [1.0])[0]


def _side(arguments: Namespace, center: float, bins: int) -> int:
    """Return that of the picture which holds all that the rays meet."""
    source, detector = arguments.fan or (1, 0)
    width = 2 * max(center, bins - 1 - center) + 1
    return max(round(width * _bin_width(arguments) * source / (source + detector or 1)), 1)


def _margin(
    arguments: Namespace, sample: np.ndarray, angles: np.ndarray, center: float, side: int
) -> int:
    """Return how far to go beyond the picture for an object that the detector cuts off."""
    if arguments.shape or has_arrays_of_the_signal(arguments) or not arguments.prior:
        return 0
    has_room = not arguments.fan or _WIDENING * side / math.sqrt(2) + 2 < arguments.fan[0]
    # In a full turn, what passes the near end of the detector is seen from the other side.
    ends = (
        [int(center < (sample.shape[-1] - 1) / 2)]
        if _largest_gap(angles, 2 * np.pi) < 1
        else [0, 1]
    )
    return round((_WIDENING - 1) * side / 2) if has_room and is_cut_off(sample, ends) else 0


def _slabs(views: np.ndarray, pixels: int) -> list[slice | None]:
    """Return the groups of slices that fit in memory, or None for a single sinogram."""
    if views.ndim == 2:
        return [None]
    count = step = views.shape[1]
    while step > 1 and not memory.fits(2 * step * pixels * views.itemsize * WORKSPACE_FACTOR):
        step = -(-step // 2)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _frame(
    arguments: Namespace, scan: _Scan, center: float, plane: tuple[int, ...], slab: slice | None
) -> RadonFrame:
    shape = plane if slab is None else (slab.stop - slab.start, *plane)
    geometry = {"spacing": _bin_width(arguments), "center": center, "fan": arguments.fan}
    return RadonFrame(shape, scan.angles, detectors=scan.views.shape[-1], **geometry)


def _take(slab: slice | None, array: np.ndarray) -> np.ndarray:
    return array if slab is None else array[:, slab]


def _put(slab: slice | None, margin: int, output: np.ndarray, signals: np.ndarray) -> None:
    inner = slice(margin, -margin or None)
    output[slab or ...] = signals[..., inner, inner]
