"""Taking the axes' names and coordinates from xarray and pandas objects, and giving them back."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from largeframes.support import checks
from largeframes.support.containers import (
    aligned_by_name,
    is_instance,
    lists_indices,
    masked_numbers,
)
from largeframes.support.conventions import cf_goes_round, cf_modulus

#: Returns the numbers of an argument with this name: as a NumPy array, or as a dask array.
Reader = Callable[[str, Any], Any]


class NamedSeries(NamedTuple):
    """A table's column, for which neither pandas nor xarray has to be imported."""

    values: np.ndarray
    name: str  #: of the coordinates
    coordinates: np.ndarray | None


class Samples:
    """A plain array, which has no labels."""

    def __init__(self, given: Any, read: Reader) -> None:
        self.given, self.values = given, read("samples", given)
        self.names: Sequence[Hashable] = [f"axis {axis}" for axis in range(self.values.ndim)]
        self.coordinates: list[Any] = [None] * self.values.ndim
        self.channel_axis: int | None = None
        self.periodic: tuple[int, ...] = ()  #: the axes whose coordinates go once round
        self.modulus: float | None = None  #: of values that are called directions

    def axes_outside(self, dims: Any) -> tuple[int, ...]:
        """Return the axes that `dims` does not name."""
        raise ValueError("dims names the dimensions of a DataArray; for arrays use channel_axis")

    def aligned(self, name: str, argument: Any) -> Any:
        """Return an argument that has labels of its own with its axes in the samples' order."""
        return argument

    def labelled(self, restored: np.ndarray) -> Any:
        return None

    def read_periodic(self, periodic: Any, apart: tuple[int, ...]) -> tuple[int, ...]:
        """Return the axes that wrap round: those given, or else those whose coordinates do."""
        count = len(self.names)
        if periodic is None or isinstance(periodic, bool):
            chosen = self.periodic if periodic is None else range(count if periodic else 0)
            return tuple(axis for axis in chosen if axis not in apart)
        axes = []
        for each in _listed(periodic):
            if each in self.names:
                axes.append(list(self.names).index(each))
            elif isinstance(each, int | np.integer) and -count <= each < count:
                axes.append(int(each) % count)
            else:
                raise ValueError(f"periodic has {each!r}, which is none of {list(self.names)}")
            if axes[-1] in apart:
                raise ValueError(
                    f"periodic has {each!r}, along which slices are not filled together"
                )
        return tuple(sorted(set(axes)))

    def read_modulus(self, modulus: Any, is_clipped: bool) -> float | None:
        """Return the period of the values: that given, or else that of their attributes."""
        is_plain = self.values.dtype.kind != "c" and not is_clipped
        if modulus is None or modulus is False:
            return self.modulus if modulus is None and is_plain else None
        if not is_plain:
            raise ValueError("modulus cannot be used with saturation or with complex samples")
        return checks.number("modulus", modulus, positive=True)


class _DataArray(Samples):
    def __init__(self, given: Any, read: Reader) -> None:
        super().__init__(given, read)
        self.names = given.dims
        self.modulus = cf_modulus(given.attrs)
        for axis, dim in enumerate(given.dims):
            if dim in given.coords:
                self.coordinates[axis] = given[dim].values
                if cf_goes_round(str(dim), given[dim].values, given[dim].attrs):
                    self.periodic += (axis,)

    def axes_outside(self, dims: Any) -> tuple[int, ...]:
        chosen = _listed(dims)
        if not chosen or not set(chosen) <= set(self.names):
            raise ValueError(f"dims must be some of {list(self.names)}, got {dims!r}")
        return tuple(axis for axis, dim in enumerate(self.names) if dim not in chosen)

    def aligned(self, name: str, argument: Any) -> Any:
        if is_instance(argument, "pandas", "Series") and argument.index.name in self.names:
            argument = argument if lists_indices(name, argument) else argument.to_xarray()
        return aligned_by_name(self.given, name, argument)

    def labelled(self, restored: np.ndarray) -> Any:
        return self.given.copy(deep=False, data=restored)


class _Series(Samples):
    def __init__(self, given: Any, read: Reader) -> None:
        super().__init__(given, read)
        self.names, self.coordinates = [given.index.name or "index"], [given.index]

    def aligned(self, name: str, argument: Any) -> Any:
        if is_instance(argument, "pandas", "Series") and not lists_indices(name, argument):
            return _in_order_of(self.given.index, argument)
        return argument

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

    def aligned(self, name: str, argument: Any) -> Any:
        rows, columns = self.given.index, self.given.columns[self._numeric]
        if is_instance(argument, "pandas", "DataFrame"):
            has_all = columns.isin(argument.columns).all() and argument.columns.is_unique
            return _in_order_of(rows, argument[columns] if has_all else argument)
        if not is_instance(argument, "pandas", "Series") or lists_indices(name, argument):
            return argument
        is_by_row = rows.isin(argument.index).all()
        if columns.isin(argument.index).all() and not (is_by_row and name == "erased"):
            return np.broadcast_to(argument.loc[columns].to_numpy(), self.values.shape)
        if is_by_row:
            by_row = _in_order_of(rows, argument).to_numpy()[:, None]
            return np.broadcast_to(by_row, self.values.shape)
        return argument

    def labelled(self, restored: np.ndarray) -> Any:
        result = self.given.copy()
        for place, values in zip(self._numeric, np.asarray(restored).T, strict=True):
            column = self.given.iloc[:, place]
            if column.hasnans or not np.array_equal(column.to_numpy(values.dtype), values):
                result.isetitem(place, _like(column, values).array)
        return result


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _in_order_of(index: Any, argument: Any) -> Any:
    """Return a pandas object by these row labels. One with other labels goes by position."""
    has_all = argument.index.is_unique and index.isin(argument.index).all()
    return argument.loc[index] if has_all else argument


def _like(series: Any, values: np.ndarray) -> Any:
    result = type(series)(values, series.index, name=series.name)
    result.attrs = dict(series.attrs)
    return result.astype(series.dtype) if series.dtype.kind in "fc" else result


def read_samples(given: Any, read: Reader = masked_numbers) -> Samples:
    if isinstance(given, NamedSeries):
        samples = Samples(given.values, read)
        samples.names, samples.coordinates = [given.name], [given.coordinates]
        return samples
    if is_instance(given, "xarray", "DataArray"):
        return _DataArray(given, read)
    if is_instance(given, "pandas", "Series"):
        return _Series(given, read)
    if is_instance(given, "pandas", "DataFrame"):
        return _DataFrame(given, read)
    return Samples(given, read)
