"""Getting the numbers out of other libraries' arrays without losing which of them are missing."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes.support import checks
from largeframes.support.conventions import cf_packing, hdf5_fill, netcdf_fill, zarr_fill
from largeframes.support.packing import Packing
from largeframes.support.visibility import computed

#: Only in these arguments does an unwritten value mean a gap: ``zarr.ones`` makes good weights.
_MEASURED_ARGUMENTS = ("coefficients", "samples")

_SCALING_ATTRIBUTES = ("scale_factor", "add_offset")
_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Test for a class of a library without importing it: if it is not loaded, nothing is one."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n) for n in names))


@dataclass(frozen=True)
class GapRule:
    """Masks the gaps among a container's numbers."""

    packing: Packing
    is_unpacked: bool = False  #: whether its library has applied the scale and the offset

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        plain = np.asarray(numbers)
        if plain.dtype.kind == "i" and self.packing.dtype.kind == "u":
            plain = self.packing.typed(plain)
        gaps = self.packing.gaps(self.packing.packed(plain) if self.is_unpacked else plain)
        mask = np.ma.getmask(numbers) | (False if gaps is None else gaps)
        return np.ma.MaskedArray(plain, mask) if np.any(mask) else plain


def masked_numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of numbers, which is masked if its container marks any gaps."""
    if type(value) is np.ndarray:
        return checks.numeric_array(name, value)
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError(f"{name} is a Dataset; pick one of its variables, {list(value.data_vars)}")
    plain = _unwrapped(value)
    numbers, mask = checks.numeric_array(name, plain), getattr(plain, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        numbers = np.ma.MaskedArray(numbers, np.broadcast_to(mask.astype(bool), numbers.shape))
    rule = gap_rule(name, value, numbers.dtype)
    return numbers if rule is None else rule(numbers)


def lazily_masked(name: str, container: Any, lazy: Any) -> Any:
    """Return a container's dask array, with its chunks masked where the container marks gaps."""
    rule = gap_rule(name, container, lazy.dtype)
    return lazy if rule is None else _lazily(rule, lazy)


def with_missing(values: Any, missing: Any) -> Any:
    """Return a NumPy or dask array in which one or several numbers are masked too."""
    marks = checks.numeric_array("missing", list(missing) if isinstance(missing, set) else missing)
    rule = GapRule(cf_packing(values.dtype, {"missing_value": marks}))
    return rule(values) if isinstance(values, np.ndarray) else _lazily(rule, values)


def _lazily(rule: GapRule, lazy: Any) -> Any:
    meta = rule(np.empty((0,) * lazy.ndim, lazy.dtype))
    return lazy.map_blocks(rule, dtype=meta.dtype, meta=meta)


def lists_indices(name: str, argument: Any) -> bool:
    """Return whether an argument with labels holds indices, to which its labels do not apply."""
    return name == "erased" and argument.dtype.kind != "b"


def aligned_by_name(data: Any, name: str, argument: Any) -> Any:
    """Return a DataArray's numbers in the shape and the order of the DataArray `data`.

    Any other `argument`, or one with dimensions of its own, comes back as it is.
    """
    if not is_instance(argument, "xarray", "DataArray") or set(argument.dims) - set(data.dims):
        return argument
    if lists_indices(name, argument) and argument.ndim == 1:
        return argument
    try:
        shared = {dim: data[dim] for dim in argument.indexes if dim in data.indexes}
        return argument.sel(shared).variable.set_dims(dict(data.sizes)).data
    except (KeyError, ValueError):
        raise ValueError(f"{name} does not have the coordinates of the data") from None


def each_side(function: Callable[[Any], Any], limits: Any) -> Any:
    """Apply a function to a lower and an upper limit, or to a single argument."""
    if not (isinstance(limits, tuple | list) and len(limits) == 2):
        return function(limits)
    return list(map(function, limits)) if isinstance(limits, list) else tuple(map(function, limits))


def _unwrapped(value: Any) -> Any:
    """Return something whose ``mask`` and the container's `gap_rule` are all that marks gaps."""
    is_extension = is_instance(value, "pandas.api.extensions", "ExtensionArray")
    if is_extension or is_instance(value, "pandas", "Series", "DataFrame", "Index"):
        return _from_pandas(value)
    if is_instance(value, "xarray", "DataArray", "Variable"):
        value = value.data
    if is_instance(value, "dask.array", "Array"):
        return computed(value)
    if is_instance(value, "netCDF4", "Variable") or _is_scipy_netcdf(value):
        return read_netcdf(value, ...)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.ma.stack(value)
    return value


def _from_pandas(value: Any) -> np.ndarray:
    if value.ndim == 2:
        columns = [_from_pandas(column) for _, column in value.items()]
        return np.ma.column_stack(columns) if columns else np.empty(value.shape)
    dtype = getattr(value.dtype, "numpy_dtype", None)  # of a nullable type
    if dtype is None or dtype.kind not in "biufc":
        return np.asarray(value)
    return np.ma.MaskedArray(value.to_numpy(dtype, na_value=0), np.asarray(value.isna()))


def _is_scipy_netcdf(value: Any) -> bool:
    return is_instance(value, "scipy.io", "netcdf_variable")


def read_netcdf(variable: Any, region: Any) -> np.ndarray:
    """Return values as their library unpacks them, but masked by our rule in place of its own."""
    is_scipy = _is_scipy_netcdf(variable)
    attributes = variable._attributes if is_scipy else vars(variable)
    with _decoding(variable, scale=False):
        stored = checks.numeric_array("a NetCDF variable", variable[region])
    packing = cf_packing(stored.dtype, attributes, netcdf_fill(stored.dtype))
    numbers = GapRule(packing)(stored)
    if not (packing.is_scaled and (variable.maskandscale if is_scipy else variable.scale)):
        return numbers
    with _decoding(variable, scale=True):
        return np.ma.MaskedArray(np.asarray(variable[region]), np.ma.getmask(numbers))


@contextmanager
def _decoding(variable: Any, scale: bool) -> Iterator[None]:
    """Turn a NetCDF library's masking off and its scaling on or off, and afterwards back."""
    if _is_scipy_netcdf(variable):
        before, vars(variable)["maskandscale"] = variable.maskandscale, scale
        try:
            yield
        finally:
            vars(variable)["maskandscale"] = before
        return
    masked, scaled = variable.mask, variable.scale
    variable.set_auto_mask(False)
    variable.set_auto_scale(scale)
    try:
        yield
    finally:
        variable.set_auto_mask(masked)
        variable.set_auto_scale(scaled)


def gap_rule(name: str, value: Any, dtype: np.dtype) -> GapRule | None:
    """Return the rule for a container whose numbers have `dtype`, if its attributes give one."""
    attributes = getattr(value, "attrs", None)
    if not isinstance(attributes, Mapping) or dtype.kind not in "iufc":
        return None
    default = _default_fill(value, dtype) if name in _MEASURED_ARGUMENTS else None
    if is_instance(value, "xarray", "DataArray", "Variable"):
        rule = _xarray_rule(value, dtype, default)
    else:
        rule = GapRule(cf_packing(dtype, attributes, default))
    return rule if rule.packing.marks_gaps or "_Unsigned" in attributes else None


def _default_fill(value: Any, dtype: np.dtype) -> Any:
    if is_instance(value, "h5py", "Dataset"):
        return hdf5_fill(value)
    if is_instance(value, "zarr", "Array"):
        return zarr_fill(value)
    encoding = getattr(value, "encoding", {})
    if str(encoding.get("source")).lower().endswith((".nc", ".nc4", ".cdf")):
        return None if "_FillValue" in encoding else netcdf_fill(np.dtype(encoding.get("dtype")))
    return netcdf_fill(dtype) if dtype.kind == "f" else None


def _xarray_rule(array: Any, dtype: np.dtype, default_fill: Any) -> GapRule:
    """xarray unpacks the values, but leaves the valid range in the stored units."""
    attributes, encoding = dict(array.attrs), array.encoding
    decoded = {key: encoding[key] for key in (*_SCALING_ATTRIBUTES, "_Unsigned") if key in encoding}
    if decoded:
        stored = np.dtype(encoding.get("dtype", dtype))
        return GapRule(cf_packing(stored, attributes | decoded, default_fill), is_unpacked=True)
    if dtype.kind == "f" and "dtype" not in encoding:
        # Arithmetic drops the encoding, and with it the units of a packed variable's range.
        for key in _RANGE_ATTRIBUTES:
            limits = np.asarray(attributes.get(key, 0.0))
            if limits.dtype.kind in "iu" and limits.itemsize < 8:
                del attributes[key]
    return GapRule(cf_packing(dtype, attributes, default_fill))
