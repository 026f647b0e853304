"""What NetCDF, HDF5 and Zarr share: named variables that follow the CF conventions."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from largeframes.files.base import Dimension, Loaded, Output, require_room
from largeframes.files.packing import Packing, cf_packing, text_of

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


class Variable(NamedTuple):
    """A numeric array that is still on disk."""

    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...] | None  #: each is the path of its coordinates, if there are any
    load: Callable[[], np.ndarray]
    default_fill: Any = None  #: what unwritten values read as, if that marks them as missing


def read_variable(file: Loaded, variables: Mapping[str, Variable]) -> None:
    """Read the variable that was asked for, or the only one that holds data."""
    file.variable = file.variable and file.variable.lstrip("/")
    variable = variables[file.choose(list(variables), _data_variables(variables))]
    require_room(variable.shape, 2 * max(variable.dtype.itemsize, 8))
    stored, attributes = variable.load(), variable.attributes
    packing = cf_packing(variable.dtype, attributes, variable.default_fill)
    packing.unpack(stored, file)
    file.details = packing, stored
    if variable.dimensions and len(set(variable.dimensions)) == len(variable.shape):
        pairs = zip(variable.dimensions, variable.shape, strict=True)
        file.dimensions = [_dimension(path, length, variables.get(path)) for path, length in pairs]
    file.unfit = _unfit(variable, variables)
    file.metadata += ["the attributes", "the other variables and coordinates"][
        : 1 + (len(variables) > 1)
    ]


def _base_name(path: str) -> str:
    return path.rpartition("/")[2]


def _data_variables(variables: Mapping[str, Variable]) -> list[str]:
    described = {
        _base_name(word)
        for each in variables.values()
        for key in _REFERENCES
        for word in text_of(each.attributes.get(key, "")).split()
    }
    described |= {_base_name(name) for each in variables.values() for name in each.dimensions or ()}
    return [
        name for name, each in variables.items() if each.shape and _base_name(name) not in described
    ]


def _dimension(path: str, length: int, coordinates: Variable | None) -> Dimension:
    if coordinates is None or coordinates.shape != (length,):
        return Dimension(_base_name(path))
    packing = cf_packing(coordinates.dtype, coordinates.attributes)
    values = coordinates.load()
    if (packing.scale, packing.offset) != (1, 0):
        values = values * packing.scale + packing.offset
    kept = {
        key: text_of(coordinates.attributes[key])
        for key in ("units", "calendar")
        if key in coordinates.attributes
    }
    return Dimension(_base_name(path), values.astype(values.dtype.newbyteorder("=")), kept)


def _unfit(variable: Variable, variables: Mapping[str, Variable]) -> str:
    if {"flag_values", "flag_masks"} & set(variable.attributes):
        return "its values are flags, not quantities"
    own = {_base_name(name) for name in variable.dimensions or ()}
    for each in variables.values():
        spanned = {
            *map(_base_name, each.dimensions or ()),
            text_of(each.attributes.get("sample_dimension", "")),
        }
        if set(_GATHERED) & set(each.attributes) and own & spanned:
            return "it is stored gathered or ragged, which hides its neighbours; expand it"
    return ""


def mended_variable(
    output: Output, attributes: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    """Return the numbers to store, the attributes that they have outdated, and notes."""
    source, mended = output.restoration()
    packing: Packing = source.details[0]
    stored, notes = packing.repack(source.details[1], output)
    updates = {}
    if np.size(attributes.get("actual_range", ())) == 2 and mended.any():
        old, new = np.asarray(attributes["actual_range"]), output.values[mended].real
        if old.dtype.kind == "f" and (new.min() < old[0] or new.max() > old[1]):
            updates["actual_range"] = np.array(
                [min(old[0], new.min()), max(old[1], new.max())], old.dtype
            )
            notes.append("widened actual_range")
    return stored, updates, notes


def as_dataset(output: Output) -> Any:
    """Return the values as an xarray Dataset, with any dimensions that their source had."""
    import xarray

    source = output.source
    dimensions = (source and source.dimensions) or []
    coordinates = {
        d.name: (d.name, d.coordinates, d.attributes)
        for d in dimensions
        if d.coordinates is not None
    }
    array = xarray.DataArray(output.values, coordinates, [d.name for d in dimensions] or None)
    return array.to_dataset(name=_base_name((source and source.variable) or "x"))
