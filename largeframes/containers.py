"""Getting the numbers out of other libraries' arrays without losing which of them are missing."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from largeframes import checks

#: Attributes that name the values which stand for gaps, in the CF conventions.
_FILL_VALUES = ("_FillValue", "missing_value")


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Test for a class of a library without importing it: if it is not loaded, nothing is one."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n) for n in names))


def masked_numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of numbers, which is masked if its container marks any gaps."""
    if type(value) is np.ndarray:
        return checks.numeric_array(name, value)
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError(f"{name} is a Dataset; pick one of its variables, {list(value.data_vars)}")
    fills, value = fill_values(value), _unwrapped(value)
    numbers, mask = checks.numeric_array(name, value), getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        numbers = np.ma.MaskedArray(numbers, np.broadcast_to(mask.astype(bool), numbers.shape))
    return with_fills_masked(numbers, fills)


def with_fills_masked(numbers: np.ndarray, fills: list[Any]) -> np.ndarray:
    """Return `numbers`, masked also where they have one of the values that stand for gaps."""
    for fill in fills:
        if (hit := np.isin(np.asarray(numbers), fill.astype(numbers.dtype))).any():
            numbers = np.ma.MaskedArray(np.asarray(numbers), hit | np.ma.getmask(numbers))
    return numbers


def _unwrapped(value: Any) -> Any:
    """Return something whose ``mask``, if it has one, is all that marks its gaps."""
    if is_instance(value, "pandas", "Series", "DataFrame", "Index") or is_instance(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(value)
    if is_instance(value, "xarray", "DataArray", "Variable"):
        value = value.data
    if is_instance(value, "dask.array", "Array"):
        return value.compute()
    if is_instance(value, "netCDF4", "Variable") or is_instance(
        value, "scipy.io", "netcdf_variable"
    ):
        return value[...]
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


def fill_values(value: Any) -> list[Any]:
    """Return the fill values of a variable that was read without decoding them."""
    attributes = getattr(value, "attrs", None)
    if is_instance(value, "scipy.io", "netcdf_variable") and not value.maskandscale:
        attributes = {key: getattr(value, key) for key in _FILL_VALUES if hasattr(value, key)}
    if not isinstance(attributes, Mapping):
        return []
    fills = [np.asarray(attributes[key]) for key in _FILL_VALUES if key in attributes]
    return [fill for fill in fills if fill.dtype.kind in "iuf" and np.isfinite(fill).all()]
