"""The same stored numbers are gaps in a file, and in every container that it is opened as."""

import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.files.access import load
from largeframes.files.base import ReadOptions
from largeframes.jobs.arrays import as_dask
from largeframes.support.containers import masked_numbers

#: The stored type, the attributes, a number, and whether that is a gap.
CASES = [
    ("i2", {"missing_value": 1e20}, 0, False),
    ("i2", {"missing_value": 0.5}, 0, False),
    ("i2", {"missing_value": np.int32(65536 + 7)}, 7, False),
    ("i2", {"missing_value": np.nan}, 0, False),
    ("i2", {"missing_value": "N/A"}, 0, False),
    ("u1", {"missing_value": np.int16(-1)}, 255, False),
    ("f4", {"missing_value": 1e-60}, 0, False),
    ("f4", {"missing_value": 1e300}, 0, False),
    ("i2", {"missing_value": -9999.0}, -9999, True),
    ("i2", {"missing_value": np.int16([-1, -2])}, -2, True),
    ("f4", {"missing_value": 1e20}, 1e20, True),
    ("f8", {"missing_value": np.float32(1e20)}, 1e20, True),
    ("f4", {"valid_range": np.float32([0, 50])}, 51, True),
    ("i2", {"valid_min": np.int16(1), "scale_factor": 0.1, "add_offset": 300.0}, 0, True),
    ("i2", {"valid_max": np.int16(50), "scale_factor": 10.0}, 50, False),
    ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, -5, True),
    ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, -6, False),
]


def gaps_seen(container):
    """By a solve in memory, and by one in chunks."""
    for numbers in (masked_numbers("samples", container), as_dask("samples", container).compute()):
        yield np.flatnonzero(np.ma.getmaskarray(numbers) | np.isnan(np.asarray(numbers))).tolist()


def gaps_in_file(name):
    gaps = load(str(name), ReadOptions()).gaps
    return [] if gaps is None else np.flatnonzero(gaps).tolist()


@pytest.mark.parametrize(("dtype", "attributes", "number", "is_gap"), CASES)
def test_files_and_containers_agree(tmp_path, dtype, attributes, number, is_gap):
    stored, expected = np.array([10, 20, number, 40], dtype), [2] * is_gap
    plain = {key: np.asarray(value).tolist() for key, value in attributes.items()}
    array = zarr.create_array(tmp_path / "x.zarr", data=stored, attributes=plain)
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as dataset:
        dataset.createDimension("t", 4)
        dataset.createVariable("v", dtype, ["t"])[:] = stored
        dataset["v"].setncatts(attributes)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", data=stored).attrs.update(attributes)
    undecoded = xr.DataArray(stored, attrs=attributes)
    with h5py.File(tmp_path / "x.h5") as file, netCDF4.Dataset(tmp_path / "x.nc") as dataset:
        containers = [file["v"], dataset["v"], undecoded, undecoded.chunk(3)]
        if "missing_value" not in attributes:  # which xarray's own decoding would deal with
            containers.append(xr.decode_cf(undecoded.to_dataset(name="v"))["v"])
        names = ["x.nc", "x.h5"]
        if dtype != "f8":  # JSON cannot say that a mark had single precision
            containers, names = [*containers, array], [*names, "x.zarr"]
        for container in containers:
            assert list(gaps_seen(container)) == [expected] * 2, type(container)
        assert (dataset["v"].mask, dataset["v"].scale) == (True, True)
    assert [gaps_in_file(tmp_path / name) for name in names] == [expected] * len(names)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_a_zarr_array_that_xarray_wrote(tmp_path, version, dtype):
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset({"v": ("t", [0, 1, np.nan, 3, 4])}).to_zarr(
            tmp_path, zarr_format=version, encoding={"v": {"_FillValue": -9999, "dtype": dtype}}
        )
    assert_allclose(lf.restore(zarr.open_array(tmp_path / "v")).x, np.arange(5), atol=1e-6)


def test_unwritten_values_are_gaps_among_samples_but_not_among_weights(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", (4,), "f4", fillvalue=-1)[:3] = 5
        assert list(gaps_seen(file["v"])) == [[3]] * 2
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format="NETCDF3_CLASSIC") as dataset:
        dataset.createDimension("t", 4)
        dataset.createVariable("v", "i2", ["t"])[:3] = 5
    with (
        xr.open_dataarray(tmp_path / "x.nc") as array,
        scipy.io.netcdf_file(tmp_path / "x.nc", mmap=False) as file,
    ):
        assert [*gaps_seen(array), *gaps_seen(file.variables["v"])] == [[3]] * 4
    assert_allclose(lf.reconstruct(np.eye(2), [1.0, 2.0], weights=zarr.ones(2)).x, [1, 2])


def test_a_packed_range_is_not_applied_once_its_scale_is_lost():
    packed = xr.DataArray(np.int16([1, 2]), attrs={"valid_max": np.int16(9), "add_offset": 300.0})
    converted = xr.decode_cf(packed.to_dataset(name="v"))["v"].drop_encoding()
    assert list(gaps_seen(converted)) == [[]] * 2


@pytest.mark.parametrize(
    ("nodata", "dtype", "marks"),
    [
        ("-3.40282e+38", "f4", [np.finfo("f4").min, -3.40282e38, -3.4e38]),
        ("3.402823e+38", "f4", [np.finfo("f4").max]),
        ("-9999.9", "f8", [np.float32(-9999.9)]),
    ],
)
def test_a_geotiff_has_the_gaps_that_gdal_sees(run, nodata, dtype, marks):
    ramp = np.add.outer(np.arange(9), np.arange(11)).astype(dtype)
    stored = ramp.copy()
    stored[4, 4 : 4 + len(marks)] = marks
    tifffile.imwrite("in.tif", stored, extratags=[(42113, "s", 0, nodata)], metadata=None)
    assert run("restore in.tif -o out.tif --json")["erased"] == len(marks)
    assert_allclose(tifffile.imread("out.tif"), ramp, atol=1e-3)


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "data" / "gdal").iterdir()))
def test_lerc_keeps_its_nans(run, path):
    """GDAL 3.10 wrote these from the arrays below."""
    ramp = 3.0 * np.arange(40)[:, None] + 2 * np.arange(50) + 10
    holed = ramp.copy()
    holed[3, 4:7] = holed[33, 40] = np.nan
    unlike = np.stack([holed, ramp, holed[::-1]])
    expected = {
        "lerc-separate-bands": unlike,
        "lerc-unlike-bands": np.moveaxis(unlike, 0, -1),
        "lerc-like-bands": np.dstack([holed] * 3),
    }.get(path.stem, holed)
    assert_array_equal(load(str(path), ReadOptions()).values, expected)
    assert run(f"restore {path} -o out.tif --json")["erased"] == np.isnan(expected).sum()
    assert np.isfinite(tifffile.imread("out.tif")).all()
