"""What NetCDF, HDF5 and Zarr share: named variables that follow the CF conventions.

One that does not fit in memory is read and mended part by part. Only then is dask imported.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largeframes.files.base import Dimension, Loaded, Output
from largeframes.files.formats import format_of
from largeframes.files.limits import require_few_chunks, require_room, require_stored_values
from largeframes.support import checks
from largeframes.support.conventions import CYCLE_ATTRIBUTES, cf_packing, text_of
from largeframes.support.packing import Packing

#: Attributes that name variables which only describe others.
_REFERENCES = (
    "coordinates",
    "bounds",
    "climatology",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
)

#: Attributes of index variables, which say that neighbours in storage are not neighbours at all.
_GATHERED = ("compress", "sample_dimension", "instance_dimension")

_PART_SIZE = 1 << 22


class Variable(NamedTuple):
    """A numeric array that is still on disk."""

    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...] | None  #: each is the path of its coordinates, if there are any
    load: Callable[[], np.ndarray]
    default_fill: Any = None  #: what unwritten values read as, if that marks them as missing
    chunks: tuple[int, ...] | None = None


def read_variable(
    file: Loaded, variables: Mapping[str, Variable], in_parts: Callable[[int], bool] | None = None
) -> None:
    """Read the variable that was asked for, or the only one that holds data."""
    file.variable = file.variable and file.variable.lstrip("/")
    variable = variables[file.choose(list(variables), _data_variables(variables))]
    packing = cf_packing(variable.dtype, variable.attributes, variable.default_fill)
    if in_parts and variable.shape and all(variable.shape) and in_parts(math.prod(variable.shape)):
        require_stored_values(file.path, variable.shape)
        _check_chunks(file, variable)
        file.unpack(np.zeros(1, variable.dtype), packing)  # for its notes
        file.values = _lazy_values(file, variable, packing)
        file.gaps, file.in_parts = None, True
        file.notes.append("in parts")
    else:
        file.details = _load(file, variable)
        file.unpack(file.details, packing)
    if variable.dimensions and len(set(variable.dimensions)) == len(variable.shape):
        pairs = zip(variable.dimensions, variable.shape, strict=True)
        file.dimensions = [_dimension(file, path, n, variables.get(path)) for path, n in pairs]
    file.unfit, file.attributes = _unfit(variable, variables), _texts(variable, *CYCLE_ATTRIBUTES)
    file.metadata.append("the attributes")
    file.metadata += ["the other variables and coordinates"] if len(variables) > 1 else []


def _load(file: Loaded, variable: Variable) -> np.ndarray:
    require_room(variable.shape, 2 * max(variable.dtype.itemsize, 8))
    _check_chunks(file, variable)
    return variable.load()


def _check_chunks(file: Loaded, variable: Variable) -> None:
    """A chunk is decoded whole, and may be far larger than its variable."""
    if variable.chunks:
        require_few_chunks(file.path, variable.shape, variable.chunks)
        require_room(variable.chunks, 2 * variable.dtype.itemsize)


def _base_name(path: str) -> str:
    return path.rpartition("/")[2]


def _data_variables(variables: Mapping[str, Variable]) -> list[str]:
    texts = (v.attributes.get(key, "") for v in variables.values() for key in _REFERENCES)
    described = {_base_name(word) for text in texts for word in text_of(text).split()}
    described |= {_base_name(name) for each in variables.values() for name in each.dimensions or ()}
    return [name for name, v in variables.items() if v.shape and _base_name(name) not in described]


def _dimension(file: Loaded, path: str, length: int, coordinates: Variable | None) -> Dimension:
    if coordinates is None or coordinates.shape != (length,):
        return Dimension(_base_name(path))
    packing = cf_packing(coordinates.dtype, coordinates.attributes)
    values = packing.values(_load(file, coordinates))
    return Dimension(_base_name(path), values, _texts(coordinates, "calendar", *CYCLE_ATTRIBUTES))


def _texts(variable: Variable, *keys: str) -> dict[str, Any]:
    found = {key: variable.attributes[key] for key in keys if key in variable.attributes}
    return {key: text_of(np.ravel(value)[0]) for key, value in found.items() if np.size(value)}


def _unfit(variable: Variable, variables: Mapping[str, Variable]) -> str:
    if {"flag_values", "flag_masks"} & set(variable.attributes):
        return "its values are flags, not quantities"
    own = {_base_name(name) for name in variable.dimensions or ()}
    for each in variables.values():
        sampled = text_of(each.attributes.get("sample_dimension", ""))
        spanned = {*map(_base_name, each.dimensions or ()), sampled}
        if set(_GATHERED) & set(each.attributes) and own & spanned:
            return "it is stored gathered or ragged, which hides its neighbours; expand it"
    return ""


def mend_variable(
    output: Output, array: Any, attributes: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Mend a copy of the source's `array`. Return the attributes that are outdated, and notes."""
    assert output.source is not None
    packing = output.source.packing
    assert packing is not None
    notes: dict[str, str] = {}  # the first of each kind
    ends: list[float] = []
    for region, stored, part in _mended_parts(output, output.source, packing, array):
        array[region], own = part.repack(stored, packing)
        notes = {note.split()[0]: note for note in own} | notes
        if (new := part.values[part.mended].real).size:
            ends += [new.min(), new.max()]
    old = np.asarray(attributes.get("actual_range", ()))
    if old.size == 2 and old.dtype.kind == "f" and any(not old[0] <= e <= old[1] for e in ends):
        wider = np.array([min(old[0], *ends), max(old[1], *ends)], old.dtype)
        return {"actual_range": wider}, [*notes.values(), "widened actual_range"]
    return {}, list(notes.values())


def _mended_parts(
    output: Output, source: Loaded, packing: Packing, array: Any
) -> Iterator[tuple[Any, np.ndarray, Output]]:
    """Yield each region in which a value was mended, its stored numbers, and its `Output`."""
    if not source.in_parts:
        yield ..., source.details, output
        return
    for region in regions(source.values):
        stored, values = np.asarray(array[region]), computed(output.values, region)
        mended = np.isfinite(values) & (values != _with_nan(packing, stored))
        if mended.any():
            yield region, stored, output._replace(values=values, mended=mended)


def as_dataset(output: Output) -> Any:
    """Return the values as an xarray Dataset, with any dimensions that their source had."""
    import xarray

    source = output.source
    dimensions = (source and source.dimensions) or []
    known = [each for each in dimensions if each.coordinates is not None]
    coordinates = {each.name: (each.name, each.coordinates, each.attributes) for each in known}
    array = xarray.DataArray(output.values, coordinates, [d.name for d in dimensions] or None)
    return array.to_dataset(name=dataset_variable(output))


def dataset_variable(output: Output) -> str:
    """Return the name of the values in `as_dataset`. That of a dimension would hide them."""
    source = output.source
    name = _base_name((source and source.variable) or "x")
    while name in [each.name for each in (source and source.dimensions) or []]:
        name += "_values"
    return name


@dataclass(frozen=True, eq=False)
class _Unpacked:
    """A variable's values, with NaN for its gaps. Each read opens the file, so it can travel."""

    path: Path
    variable: str
    packing: Packing
    shape: tuple[int, ...]
    ndim: int
    dtype: np.dtype

    def __getitem__(self, region: Any) -> np.ndarray:
        read = format_of(self.path).code().read_part
        return _with_nan(self.packing, read(self.path, self.variable, region))


def _with_nan(packing: Packing, stored: np.ndarray) -> np.ndarray:
    values, gaps = packing.values(stored), packing.gaps(packing.typed(stored))
    values = values.astype(checks.working_dtype(values.dtype), copy=False)
    return values if gaps is None else np.where(gaps, np.nan, values)


def _lazy_values(file: Loaded, variable: Variable, packing: Packing) -> Any:
    """Return a dask array whose chunks are groups of the file's own."""
    import dask.array

    from largeframes.jobs.arrays import grouped

    shape, dtype = variable.shape, _with_nan(packing, np.zeros(1, packing.dtype)).dtype
    source = _Unpacked(file.path.resolve(), str(file.variable), packing, shape, len(shape), dtype)
    sides = grouped(variable.chunks or [1] * len(shape), shape, _PART_SIZE)
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.from_array(source, tuple(sides), name=False, meta=meta)


def regions(lazy: Any) -> list[tuple[slice, ...]]:
    from dask.array.core import slices_from_chunks

    return slices_from_chunks(lazy.chunks)


def computed(lazy: Any, region: Any) -> np.ndarray:
    return lazy[region].compute(scheduler="synchronous")
