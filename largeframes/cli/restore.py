"""``largeframes restore``."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largeframes.cli import pictures
from largeframes.cli.columns import Column, Restore, restore_columns
from largeframes.cli.inputs import Inputs
from largeframes.cli.solve import Answer, count_kinds, solve_and_save, unfinished
from largeframes.files.access import check_apart, check_output
from largeframes.files.base import Loaded, Output
from largeframes.files.formats import TEXT, format_of
from largeframes.jobs.tiling import BYTES_PER_SAMPLE
from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.api import restore
from largeframes.restoration.damage import read_damage
from largeframes.restoration.fields import with_stranded
from largeframes.restoration.labels import NamedSeries
from largeframes.restoration.models.base import UNDAMAGED
from largeframes.restoration.models.sound import channel_axis_of
from largeframes.support import checks, memory
from largeframes.support.containers import with_missing
from largeframes.support.kinds import AT_LEAST, AT_MOST, EXACT


class _Arrays(NamedTuple):
    """The arrays to restore, which all have one shape."""

    samples: np.ndarray
    erased: np.ndarray | None
    domain: np.ndarray | None

    def part(self, index: tuple) -> "_Arrays":
        samples, erased, domain = (None if each is None else each[index] for each in self)
        assert samples is not None
        return _Arrays(samples, erased, domain)


def run(arguments: Namespace) -> int:
    figure = arguments.plot and pictures.new_figure(arguments.plot, arguments.force)
    if figure and arguments.plot.resolve() == arguments.output.resolve():
        raise ValueError("--plot and --output must be different files")
    if figure:
        check_apart(arguments.plot, arguments.output)
    return solve_and_save(arguments, partial(_restore, figure))


def _is_for_parts(arguments: Namespace, size: int) -> bool:
    return bool(arguments.scheduler) or size * BYTES_PER_SAMPLE > memory.available_bytes()


def _check_parts(arguments: Namespace, source: Loaded) -> None:
    if arguments.scheduler and not source.in_parts:
        raise ValueError(f"--scheduler is for Zarr and NetCDF inputs, which {source.path} is not")
    if source.in_parts and arguments.plot:
        raise ValueError(f"--plot cannot draw {source.path}, which is restored in parts")
    if source.in_parts and format_of(arguments.output).name not in ("NetCDF", "Zarr"):
        raise ValueError(f"{source.path} is restored in parts, so write Zarr or NetCDF")


def _restore(figure: Any, arguments: Namespace, inputs: Inputs, options: dict[str, Any]) -> Answer:
    samples = inputs.samples(arguments.samples, partial(_is_for_parts, arguments))
    source = inputs.files[0]
    _check_parts(arguments, source)
    model, axis = _model_and_axis(arguments, source, samples.shape)
    rate, dtype = arguments.rate or source.rate, checks.working_dtype(samples.dtype)
    empty = np.broadcast_to(np.zeros((), dtype), samples.shape)
    check_output(arguments.output, Output(empty, source, rate=rate))
    whole, active = _read_arrays(arguments, inputs, samples, axis), _active(source, samples.shape)
    arrays = whole.part(active)
    options |= _options(arguments, inputs) | {"model": model}
    options["rate"] = rate if model == "sound" else None
    if source.in_parts:
        return _restore_in_parts(arguments, source, arrays, options | {"channel_axis": axis})
    kinds = _kinds(arrays, options["saturation"], axis)
    columns: list[Column] = []
    words = source.words if format_of(arguments.output) is TEXT else None  # which stay in text
    counted = kinds if words is None else np.where(words[active][..., None], np.uint8(EXACT), kinds)
    if _has_columns(arguments, source, axis):
        each = _restore_series(arrays, kinds, source, options)
        result, columns = restore_columns(source, counted, each, _model_name(options))
    else:
        result = _restore_array(arrays, source, options | {"channel_axis": axis})
    values, mended = _in_place(result.x, counted, source, samples, active)
    if words is not None:
        values[words] = np.nan
    # What an array of integers lost lay within their range, unless it was lost by clipping.
    may_clip = arguments.clip or not ((kinds == AT_LEAST) | (kinds == AT_MOST)).any()
    output = Output(values, source, mended, may_clip, rate)
    if figure:
        pictures.draw_before_and_after(figure, samples, whole.erased, output)
    return Answer(result, count_kinds(counted), output, figure, columns)


def _options(arguments: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the arguments of `restore` that are the same for every part of the file."""
    names = "tension", "dims", "bandwidth", "keep_range", "verify", "modulus", "periodic"
    options = {name: getattr(arguments, name) for name in names}
    if arguments.periodic == ["none"]:
        options["periodic"] = False
    if arguments.spacing:
        options["spacing"] = [inputs.number_or_array(each) for each in arguments.spacing]
    return options | {"saturation": _saturation(arguments.saturation, inputs.files[0])}


def _restore_array(arrays: _Arrays, source: Loaded, options: dict[str, Any]) -> Reconstruction:
    samples = _labelled(arrays.samples, source, options["dims"])
    return restore(samples, erased=arrays.erased, domain=arrays.domain, **options)


def _restore_in_parts(
    arguments: Namespace, source: Loaded, arrays: _Arrays, options: dict[str, Any]
) -> Answer:
    from largeframes.restoration.tiled.api import damage_counts

    options |= {"out": unfinished(arguments), "client": arguments.scheduler}
    result = _restore_array(arrays, source, options | {"missing": _marks(arguments) or None})
    counts = {"values": int(result.x.size)} | damage_counts(unfinished(arguments))
    may_clip = arguments.clip or not counts["saturated"]
    return Answer(result, counts, Output(result.x, source, None, may_clip), has_store=True)


def _has_columns(arguments: Namespace, source: Loaded, axis: int | None) -> bool:
    """Return whether the file is a table whose columns are series, and no flag says otherwise."""
    has_two_axes = arguments.dims or len(arguments.spacing or ()) > 1
    is_along_rows = axis == source.channel_axis or axis == -1 == -(source.channel_axis or 0)
    return bool(source.groups) and is_along_rows and not has_two_axes and arguments.model != "sound"


def _restore_series(arrays: _Arrays, kinds: np.ndarray, source: Loaded, options: dict) -> Restore:
    """Return the function that restores one series of a table."""
    name = source.dimensions[0].name if source.dimensions else "row"

    def one_series(index: tuple, coordinates: np.ndarray | None) -> Reconstruction:
        values, erased, domain = arrays.part(index)
        if (kinds[index] != EXACT).all():  # there is no good value
            values = np.where(False if erased is None else erased, np.nan, values)
            result = replace(UNDAMAGED, x=values.astype(np.result_type(values, float)))
            return with_stranded(result, len(values), 0)
        samples: Any = NamedSeries(values, name, coordinates)
        return restore(samples, erased=erased, domain=domain, **options)

    return one_series


def _model_name(options: dict[str, Any]) -> str | None:
    """Return the model of every column, unless each says its own."""
    if options["bandwidth"] is not None:
        return "band-limited"
    has_only_range = options["keep_range"] is not None and options["model"] is None
    return "smooth" if options["tension"] is not None or has_only_range else options["model"]


def _marks(arguments: Namespace) -> list[float]:
    return [each for each in arguments.missing or () if not isinstance(each, str)]


def _model_and_axis(
    arguments: Namespace, source: Loaded, shape: tuple[int, ...]
) -> tuple[Any, int | None]:
    is_recording = source.rate is not None and arguments.bandwidth is None
    model = arguments.model or ("sound" if is_recording else None)
    axis = source.channel_axis if arguments.channel_axis is None else arguments.channel_axis
    return model, channel_axis_of(shape) if model == "sound" and axis is None else axis


def _in_place(
    restored: np.ndarray, kinds: np.ndarray, source: Loaded, samples: np.ndarray, active: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of all channels, given the `active` ones, and which were mended."""
    values, mended = restored, np.zeros(samples.shape, bool)
    mended[active] = (kinds != EXACT).any(axis=-1) & np.isfinite(restored)
    if source.passive:
        values = samples.astype(restored.dtype)
        values[active] = restored
    if source.gaps is not None:
        gaps = np.zeros_like(mended)
        gaps[active] = source.gaps[active] & ~mended[active]
        values[gaps] = np.nan
    return values, mended


def _active(source: Loaded, shape: tuple[int, ...]) -> tuple:
    """Return the index of the channels that are to be restored."""
    if source.channel_axis is None or not source.passive:
        return (...,)
    channels = [n for n in range(shape[source.channel_axis]) if n not in source.passive]
    return (*[slice(None)] * source.channel_axis, channels)


def _read_arrays(
    arguments: Namespace, inputs: Inputs, samples: np.ndarray, axis: int | None
) -> _Arrays:
    source = inputs.files[0]
    erased, domain = source.gaps, source.domain
    if _marks(arguments) and not source.in_parts:
        marked = np.ma.getmaskarray(with_missing(samples, _marks(arguments)))
        erased = marked if erased is None else erased | marked
    if arguments.erased:
        marked = inputs.mask(arguments.erased, samples.shape, axis)
        erased = marked if erased is None else erased | marked
        domain = None if domain is None else domain | marked
    if arguments.bandwidth is not None:  # whose model spans the whole array
        domain = None
    if arguments.domain:
        given = inputs.region(arguments.domain, samples.shape, axis)
        domain = given if domain is None else domain & given
    return _Arrays(samples, erased, domain)


def _saturation(given: Any, source: Loaded) -> Any:
    """Return the limits for a file's values. A recording's integers stop just short of 1."""
    if source.full_scale is None or given in (None, "auto"):
        return given
    lower, upper = given if isinstance(given, tuple) else (-given, given)
    if max(-(lower or 0), upper or 0) > 1:
        raise ValueError(
            "--saturation is beyond a recording's range of -1 to 1; scale it, or give auto"
        )
    if lower != -1 and upper != 1:
        return given
    top = source.full_scale
    return -top if lower == -1 else lower, top if upper == 1 else upper


def _labelled(samples: np.ndarray, source: Loaded, dims: list[str] | None) -> Any:
    if source.dimensions is None:
        if dims:
            raise ValueError(
                f"--dims needs named dimensions, which {source.path} lacks; use --channel-axis"
            )
        return samples
    import xarray

    axes = [each for each in source.dimensions if each.coordinates is not None]
    known = {each.name: xarray.Variable(*each) for each in axes}
    coordinates = xarray.Coordinates(known, indexes={})
    names = [each.name for each in source.dimensions]
    return xarray.DataArray(samples, coordinates, names, attrs=source.attributes)


def _kinds(arrays: _Arrays, saturation: Any, axis: int | None) -> np.ndarray:
    channels = None if axis is None else axis % arrays.samples.ndim
    outside = None if arrays.domain is None else ~arrays.domain
    damage = read_damage(arrays.samples, arrays.erased, saturation, channels)
    if saturation == "auto":
        damage = damage.with_found_limits(channels, outside)
    kinds = damage.classify()[1]
    if outside is not None:
        kinds[outside] = EXACT
    return kinds
