"""Reading a variable's attributes, by the Climate and Forecast conventions."""

import base64
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from largeframes.support.packing import Packing

#: What NetCDF's unwritten values read as. Bytes have too few values to spare one.
_NETCDF_FILLS = {
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

#: The standard names of angles round the compass.
_DIRECTION = re.compile(
    r"_(from|to)_direction|^direction_of_|azimuth_angle|^platform_(course|orientation|yaw)"
)
_LONGITUDE = re.compile(r"lon|longitude|degrees?_?(east|E)")

#: The attributes that `cf_modulus` and `cf_goes_round` read.
CYCLE_ATTRIBUTES = ("standard_name", "units", "modulo")


def netcdf_fill(dtype: np.dtype) -> Any:
    """Return the number that marks a gap in a NetCDF variable without a ``_FillValue``."""
    return _NETCDF_FILLS.get(dtype.str[1:])


def hdf5_fill(dataset: Any) -> Any:
    """Likewise for HDF5. Zero is the library's own default, and marks nothing."""
    return dataset.fillvalue or None


def zarr_fill(array: Any) -> Any:
    """Likewise for Zarr, but xarray's version 2 means a gap even by zero."""
    return array.fill_value if "_ARRAY_DIMENSIONS" in array.attrs or array.fill_value else None


def cf_packing(dtype: np.dtype, attributes: Mapping[str, Any], default_fill: Any = None) -> Packing:
    """Return the packing of numbers that are stored as `dtype`."""
    fills = _numbers(attributes, "_FillValue", "missing_value")
    if "_FillValue" not in attributes and default_fill is not None:
        fills.append(np.asarray(default_fill)[()])
    # A mark in single precision may stand in data of double precision as it was typed.
    fills += [np.float64(str(each)) for each in fills if each.dtype == np.float32]
    limits = _numbers(attributes, "valid_range")
    if len(limits) != 2:
        limits = [_first(attributes, "valid_min", -np.inf), _first(attributes, "valid_max", np.inf)]
    if text_of(attributes.get("_Unsigned", "")).lower() == "true" and dtype.kind == "i":
        fills, limits = ([_unsigned(each, dtype) for each in own] for own in (fills, limits))
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = _first(attributes, "scale_factor", 1.0), _first(attributes, "add_offset", 0.0)
    scaling = Packing(dtype, float(scale), float(offset))
    low, high = sorted(_stored_limit(each, scaling) for each in limits)
    return Packing(dtype, scaling.scale, scaling.offset, tuple(fills), (low, high))


def _numbers(attributes: Mapping[str, Any], *names: str) -> list[Any]:
    given = (each for name in names if name in attributes for each in np.ravel(attributes[name]))
    numbers = map(_number, given)
    return [each for each in numbers if not np.isnan(each)]


def _number(entry: Any) -> Any:
    """Return an attribute's entry as a NumPy number, which is NaN if it spells none."""
    if isinstance(entry, np.number):
        return entry
    text = text_of(entry)
    try:
        if text.endswith("="):  # as xarray writes a float to Zarr 3
            return np.frombuffer(base64.b64decode(text), "<f8")[0]
        return np.float64(text)
    except (ValueError, IndexError):
        return np.float64(np.nan)


def _first(attributes: Mapping[str, Any], name: str, default: float) -> Any:
    return next(iter(_numbers(attributes, name)), np.float64(default))


def _unsigned(number: Any, signed: np.dtype) -> Any:
    """Return the unsigned number that has the bits of a negative one."""
    if number.dtype.kind == "i" and np.iinfo(signed).min <= number < 0:
        return np.uint64(int(number) + 2 ** (8 * signed.itemsize))
    return number


def _stored_limit(limit: Any, scaling: Packing) -> float:
    if np.isinf(limit):
        return float(limit)
    if scaling.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(limit.astype(scaling.dtype))
    # Many files give the limits of packed integers in floating point, for the unpacked values.
    return float(scaling.packed(limit) if limit.dtype.kind == "f" else limit)


def text_of(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def cf_modulus(attributes: Mapping[str, Any]) -> float | None:
    """Return the period of values that their attributes call directions."""
    if _numbers(attributes, "modulo"):
        return float(_first(attributes, "modulo", 0)) or None
    name, units = (text_of(attributes.get(key, "")).lower() for key in ("standard_name", "units"))
    if _DIRECTION.search(name) and re.match("deg|rad|°|$", units):
        return math.tau if units.startswith("rad") else 360.0
    return None


def cf_goes_round(name: str, coordinates: np.ndarray, attributes: Mapping[str, Any]) -> bool:
    """Return whether one more step from the last of these coordinates would lead to the first."""
    if coordinates.dtype.kind not in "iuf" or len(coordinates) < 3:
        return False
    names = name.lower(), *(text_of(attributes.get(key, "")) for key in ("standard_name", "units"))
    period = cf_modulus(attributes)
    if period is None and ("modulo" in attributes or any(map(_LONGITUDE.fullmatch, names))):
        period = 360.0
    span = abs(float(coordinates[-1]) - float(coordinates[0]))
    step = span / (len(coordinates) - 1)
    return period is not None and abs(span + step - period) < step / 4
