"""Taking the axes' names and coordinates from xarray and pandas objects, and giving them back."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from largeframes.containers import is_instance, masked_numbers

#: Returns the numbers of an argument with this name: as a NumPy array, or as a dask array.
Reader = Callable[[str, Any], Any]


class Samples:
    """A plain array, which has no labels."""

    def __init__(self, given: Any, read: Reader) -> None:
        self.given, self.values = given, read("samples", given)
        self.names: Sequence[Hashable] = [f"axis {axis}" for axis in range(self.values.ndim)]
        self.coordinates: list[Any] = [None] * self.values.ndim
        self.channel_axis: int | None = None

    def axes_outside(self, dims: Any) -> tuple[int, ...]:
        """Return the axes that `dims` does not name."""
        raise ValueError("dims names the dimensions of a DataArray; for arrays use channel_axis")

    def aligned(self, name: str, argument: Any) -> Any:
        """Return an argument that has labels of its own with its axes in the samples' order."""
        return argument

    def labelled(self, restored: np.ndarray) -> Any:
        return None


class _DataArray(Samples):
    def __init__(self, given: Any, read: Reader) -> None:
        super().__init__(given, read)
        self.names = given.dims
        self.coordinates = [
            given[dim].values if dim in given.coords else None for dim in given.dims
        ]

    def axes_outside(self, dims: Any) -> tuple[int, ...]:
        chosen = [dims] if isinstance(dims, str) or not np.iterable(dims) else list(dims)
        if not chosen or not set(chosen) <= set(self.names):
            raise ValueError(f"dims must be some of {list(self.names)}, got {dims!r}")
        return tuple(axis for axis, dim in enumerate(self.names) if dim not in chosen)

    def aligned(self, name: str, argument: Any) -> Any:
        if not is_instance(argument, "xarray", "DataArray") or set(argument.dims) - set(self.names):
            return argument
        try:
            shared = {dim: self.given[dim] for dim in argument.indexes if dim in self.given.indexes}
            return argument.sel(shared).variable.set_dims(dict(self.given.sizes)).data
        except (KeyError, ValueError):
            raise ValueError(f"{name} does not have the coordinates of samples") from None

    def labelled(self, restored: np.ndarray) -> Any:
        return self.given.copy(deep=False, data=restored)


class _Series(Samples):
    def __init__(self, given: Any, read: Reader) -> None:
        super().__init__(given, read)
        self.names, self.coordinates = [given.index.name or "index"], [given.index]

    def labelled(self, restored: np.ndarray) -> Any:
        return _like(self.given, np.asarray(restored))


class _DataFrame(Samples):
    """Columns that do not hold numbers pass through."""

    def __init__(self, given: Any, read: Reader) -> None:
        self._numeric = [place for place, dtype in enumerate(given.dtypes) if dtype.kind in "biufc"]
        if len(given.columns) and not self._numeric:
            raise TypeError("samples must hold numbers, but no column of the DataFrame does")
        numbers = given.iloc[:, self._numeric]
        super().__init__(numbers, read)
        named = not all(isinstance(label, int | float | np.number) for label in given.columns)
        self.given, self.channel_axis = given, 1 if named else None
        self.names = [given.index.name or "index", given.columns.name or "columns"]
        self.coordinates = [given.index, None if named else numbers.columns]

    def labelled(self, restored: np.ndarray) -> Any:
        result = self.given.copy()
        for place, values in zip(self._numeric, np.asarray(restored).T, strict=True):
            column = self.given.iloc[:, place]
            if column.hasnans or not np.array_equal(column.to_numpy(values.dtype), values):
                result.isetitem(place, _like(column, values).array)
        return result


def _like(series: Any, values: np.ndarray) -> Any:
    result = type(series)(values, series.index, name=series.name)
    result.attrs = dict(series.attrs)
    return result.astype(series.dtype) if series.dtype.kind in "fc" else result


def read_samples(given: Any, read: Reader = masked_numbers) -> Samples:
    for module, name, kind in (
        ("xarray", "DataArray", _DataArray),
        ("pandas", "Series", _Series),
        ("pandas", "DataFrame", _DataFrame),
    ):
        if is_instance(given, module, name):
            return kind(given, read)
    return Samples(given, read)
