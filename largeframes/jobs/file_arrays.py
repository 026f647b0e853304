"""Arrays in open files. A handle cannot be sent to a worker, so they travel by their names."""

import mmap
import os
import threading
from typing import Any

import numpy as np

from largeframes.support.containers import is_instance, read_netcdf
from largeframes.support.visibility import FileArray

_one_at_a_time = threading.Lock()  # the NetCDF library is not safe for threads


def file_array(value: Any) -> FileArray | None:
    """Return a memory map or an HDF5 or NetCDF variable, if another process could open it."""
    if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap) and value.mode != "c":
        return _Mapped(value) if value.filename else None
    if is_instance(value, "h5py", "Dataset") and value.name and value.size:
        return _Hdf5(value) if value.file.driver not in ("core", "fileobj") else None
    if is_instance(value, "netCDF4", "Variable") and value.size:
        return _NetCdf(value) if os.path.isfile(value.group().filepath()) else None
    return None


class _Mapped(FileArray):
    def __init__(self, array: np.memmap) -> None:
        self.path, self.shape, self.dtype = str(array.filename), array.shape, array.dtype
        self._offset, self._is_fortran = array.offset, np.isfortran(array)

    def __getitem__(self, region: Any) -> np.ndarray:
        order: Any = "F" if self._is_fortran else "C"
        whole = np.memmap(self.path, self.dtype, "r", self._offset, self.shape, order)
        return np.array(whole[region])


class _Variable(FileArray):
    """Reads through the caller's own handle in this process, and opens the file in another."""

    def __init__(self, handle: Any, path: str) -> None:
        self._handle, self.path, self.shape = handle, os.path.abspath(path), handle.shape
        self.dtype = self[(slice(1),) * self.ndim].dtype  # which may have been unpacked

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None}


class _Hdf5(_Variable):
    def __init__(self, dataset: Any) -> None:
        if dataset.file.mode != "r":
            dataset.file.flush()
        self._name = dataset.name
        super().__init__(dataset, dataset.file.filename)

    def __getitem__(self, region: Any) -> np.ndarray:
        if self._handle is not None:
            return np.asarray(self._handle[region])
        import h5py

        with open(self.path, "rb") as stream, h5py.File(stream) as file:  # and so without a lock
            return np.asarray(file[self._name][region])


class _NetCdf(_Variable):
    def __init__(self, variable: Any) -> None:
        group = variable.group()
        self._name, self._is_scaled = f"{group.path}/{variable.name}".lstrip("/"), variable.scale
        super().__init__(variable, group.filepath())

    def __getitem__(self, region: Any) -> np.ndarray:
        import netCDF4

        with _one_at_a_time:
            if self._handle is not None:
                return read_netcdf(self._handle, region)
            with netCDF4.Dataset(self.path) as dataset:
                dataset[self._name].set_auto_scale(self._is_scaled)
                return read_netcdf(dataset[self._name], region)
