"""NetCDF, classic and version 4."""

import math
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import netCDF4
import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions, require_real
from largeframes.files.variables import Variable, as_dataset, mend_variable, read_variable
from largeframes.support.conventions import netcdf_fill

check = require_real

_one_at_a_time = threading.Lock()  # the library is not safe for threads

#: The bytes of each type, by its number in the header.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def read(file: Loaded, options: ReadOptions) -> None:
    with netCDF4.Dataset(file.path.resolve()) as dataset:
        if dataset.data_model.startswith("NETCDF3"):
            _refuse_truncated(file.path)
        read_variable(file, dict(_variables(dataset)), options.in_parts)
        if isinstance(dataset[str(file.variable)].datatype, netCDF4.EnumType):
            file.unfit = "its values are named categories, not quantities"


def read_part(path: Path, variable: str, region: Any) -> np.ndarray:
    with _one_at_a_time, netCDF4.Dataset(path) as dataset:
        return _stored(dataset[variable], region)


def _variables(group: Any) -> Iterator[tuple[str, Variable]]:
    for name, each in group.variables.items():
        simple = isinstance(each.datatype, np.dtype | netCDF4.EnumType)
        if simple and each.dtype.kind in "iuf":
            dimensions = tuple(_path(dim.group(), dim.name) for dim in each.get_dims())
            load, fill, chunks = partial(_stored, each), netcdf_fill(each.dtype), each.chunking()
            chunks = tuple(chunks) if isinstance(chunks, list) else None
            variable = Variable(each.shape, each.dtype, vars(each), dimensions, load, fill, chunks)
            yield _path(group, name), variable
    for child in group.groups.values():
        yield from _variables(child)


def _path(group: Any, name: str) -> str:
    return f"{group.path}/{name}".lstrip("/")


def _stored(variable: Any, region: Any = ...) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[region])


def rewrite(path: Path, output: Output) -> list[str]:
    source = output.source
    assert source is not None
    shutil.copyfile(source.path, path)
    name = str(source.variable)
    with _hidden_attributes(path, name), netCDF4.Dataset(path, "r+") as dataset:
        variable = dataset[name]
        variable.set_auto_maskandscale(False)
        updates, notes = mend_variable(output, variable, vars(variable))
        if updates:
            variable.setncatts(updates)
    return notes


@contextmanager
def _hidden_attributes(path: Path, name: str) -> Iterator[None]:
    """Rename for a while the attributes that make the library round values, or refuse to write.

    It reads them as it opens the file. The new names are as long, so that no data has to move.
    """
    with netCDF4.Dataset(path, "r+") as dataset:
        variable = dataset[name]
        keys = [key for key in variable.ncattrs() if _hinders_writing(variable, key)]
        for key in keys:
            variable.renameAttribute(key, key.upper())
    yield
    if keys:
        with netCDF4.Dataset(path, "r+") as dataset:
            for key in keys:
                dataset[name].renameAttribute(key.upper(), key)


def _hinders_writing(variable: Any, key: str) -> bool:
    if key == "_FillValue":
        fill = np.asarray(variable.getncattr(key))
        return fill.size != 1 or fill.dtype.str[1:] != variable.dtype.str[1:]
    return key == "least_significant_digit" or key.startswith("_Quantize")


def write(path: Path, output: Output) -> list[str]:
    as_dataset(output).to_netcdf(path, engine="netcdf4")
    return []


class _ClassicHeader:
    """Reads the fields of versions 1, 2 and 5, which differ in their widths."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, version = stream, stream.read(4)[3]
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _integer(self, width: int) -> int:
        if len(content := self._stream.read(width)) < width:
            raise ValueError("it is truncated")
        return int.from_bytes(content)

    def count(self) -> int:
        return self._integer(self._count_bytes)

    def entries(self) -> range:
        self._integer(4)  # what kind of list follows
        return range(self.count())

    def _skip(self, itemsize: int = 1) -> None:
        self._stream.seek(_padded(itemsize * self.count()), 1)

    def dimension(self) -> int:
        self._skip()
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self._skip()
            self._skip(_TYPE_SIZES[self._integer(4)])

    def variable(self, lengths: list[int]) -> tuple[bool, int, int]:
        """Return whether it has records, its bytes in all or in one record, and its start."""
        self._skip()
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        size = _TYPE_SIZES[self._integer(4)] * math.prod(filter(None, shape))
        self.count()  # the same size, but it can overflow
        return 0 in shape, size, self._integer(self._offset_bytes)


def _padded(size: int) -> int:
    return size + -size % 4


def _refuse_truncated(path: Path) -> None:
    """Check the length of a classic file, as the library reads zeros beyond its end."""
    with path.open("rb") as stream:
        header = _ClassicHeader(stream)
        records = header.count()
        lengths = [header.dimension() for _ in header.entries()]
        header.skip_attributes()
        variables = [header.variable(lengths) for _ in header.entries()]
    sizes = [size for has_records, size, _ in variables if has_records]
    record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    for has_records, size, start in variables:
        end = start + size + ((records - 1) * record if has_records else 0)
        if end > path.stat().st_size and (records or not has_records):
            raise ValueError(f"it is truncated: its header declares at least {end:,} bytes")
