"""NetCDF, classic and version 4."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions, require_real
from largeframes.files.netcdf_classic import refuse_truncated
from largeframes.files.variables import Variable, as_dataset, mend_variable, read_variable
from largeframes.support.conventions import netcdf_fill

check = require_real

_one_at_a_time = threading.Lock()  # the library is not safe for threads


def read(file: Loaded, options: ReadOptions) -> None:
    with netCDF4.Dataset(file.path.resolve()) as dataset:
        if dataset.data_model.startswith("NETCDF3"):
            refuse_truncated(file.path)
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
            yield (
                _path(group, name),
                Variable(each.shape, each.dtype, vars(each), dimensions, load, fill, chunks),
            )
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
