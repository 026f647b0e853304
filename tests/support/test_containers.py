"""Arrays of other libraries keep their gaps, coordinates and labels."""

import dask.array
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from helpers import normal
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

SQUARES = np.arange(7.0) ** 2
STORED = np.where(SQUARES == 9, -9999, SQUARES)
MASKED = np.ma.masked_equal(STORED, -9999)
HOURS = np.array([0, 1, 2, 3, 4, 20, 21, 22])
DOUBLED = np.where(HOURS == 4, np.nan, 2.0 * HOURS)


def netcdf_variable(folder):
    dataset = netCDF4.Dataset(folder / "x.nc", "w", diskless=True)
    dataset.createDimension("t", 7)
    dataset.createVariable("v", "f8", ["t"], fill_value=-9999)[:] = MASKED
    return dataset["v"]


def hdf5_dataset(folder):
    dataset = h5py.File(folder / "x.h5", "w").create_dataset("v", data=STORED)
    dataset.attrs["_FillValue"] = -9999
    return dataset


CONTAINERS = {
    "netCDF4": netcdf_variable,
    "h5py": hdf5_dataset,
    "undecoded xarray": lambda _: xr.DataArray(STORED, attrs={"missing_value": -9999}),
    "dask": lambda _: dask.array.ma.masked_equal(dask.array.from_array(STORED, 3), -9999),
    "astropy": lambda _: Masked(STORED, MASKED.mask),
    "CCDData": lambda _: CCDData(STORED, mask=MASKED.mask, unit="adu"),
    "Float64": lambda _: pd.Series([0, 1, 4, pd.NA, 16, 25, 36], dtype="Float64"),
    "Int32": lambda _: pd.array([0, 1, 4, pd.NA, 16, 25, 36], dtype="Int32"),
    "Arrow": lambda _: pd.Series([0, 1, 4, None, 16, 25, 36], dtype="double[pyarrow]"),
    "a list": lambda _: list(MASKED),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_what_a_container_masks_is_a_gap(name, tmp_path):
    container = CONTAINERS[name](tmp_path)
    assert_allclose(lf.restore(container).x, SQUARES, atol=1e-6)
    frame = np.vander(np.arange(7.0), 3)
    assert_allclose(lf.reconstruct(frame, container, rtol=1e-12).x, [1, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        -HOURS / 7,
        pd.to_timedelta(HOURS, "h"),
        pd.Timestamp("2024-03-30 20:00", tz="Europe/Paris") + pd.to_timedelta(HOURS, "h"),
        pd.period_range("2024-01-01", periods=23, freq="h")[HOURS],
        1_700_000_000 * 10**9 + HOURS,
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_uneven_index_gives_the_spacing(index):
    series = pd.Series(DOUBLED, index, name="twice")
    restored = lf.restore(series).labelled
    pd.testing.assert_series_equal(restored, pd.Series(2.0 * HOURS, index, name="twice"))


def test_a_data_array_comes_back_with_its_labels():
    times = xr.date_range("2024-01-01", periods=23, freq="h", calendar="noleap")[HOURS]
    array = xr.DataArray(DOUBLED, {"time": times, "height": 2}, "time", "twice", {"units": "K"})
    result = lf.restore(array)
    assert type(result.x) is np.ndarray
    assert_allclose(result.x, 2 * HOURS)
    xr.testing.assert_identical(result.labelled, array.copy(data=result.x))
    assert np.isnan(array[4])
    assert lf.restore(DOUBLED).labelled is None


def test_even_coordinates_in_any_units_change_nothing():
    values = normal(np.random.default_rng(0), (6, 30))
    values[2:4, 5:9] = np.nan
    coordinates = {"time": 86400 * np.arange(6), "lon": np.linspace(170, 171, 30, dtype="f4")}
    assert_array_equal(lf.restore(xr.DataArray(values, coordinates)).x, lf.restore(values).x)


def test_coordinates_out_of_order_are_reported():
    assert "not used" in lf.restore(pd.Series([1, np.nan, 3], [5, 2, 9])).message


@pytest.mark.parametrize("model", ["smooth", "edges"])
def test_slices_outside_dims_stand_apart(model):
    rng = np.random.default_rng(0)
    values = normal(rng, (24, 3, 25)) * np.array([[1e-6], [1], [1e6]])
    values[rng.random(values.shape) < 0.2] = values[3:21, 1, 3:21] = np.nan
    array, sea = xr.DataArray(values, dims=["y", "band", "x"]), rng.random((24, 25)) < 2
    sea[0] = False
    found = lf.restore(
        array, dims=["x", "y"], domain=xr.DataArray(sea.T, dims=["x", "y"]), model=model
    ).x
    for band, scale in enumerate([1e-6, 1, 1e6]):
        alone = lf.restore(values[:, band], domain=sea, model=model).x
        assert_allclose(found[:, band], alone, atol=1e-3 * scale)


def test_named_columns_are_separate_series_and_the_rest_passes_through():
    columns = {"site": "A", "count": 2**60 + HOURS, "warm": DOUBLED, "empty": np.nan}
    table = pd.DataFrame(columns | {"high": pd.array(1e5 - DOUBLED, "Float64")}, HOURS)
    with pytest.warns(lf.ConvergenceWarning, match="8 damaged samples were left"):
        restored = lf.restore(table).labelled
    expected = table.assign(warm=2.0 * HOURS, high=pd.array(1e5 - 2 * HOURS, "Float64"))
    pd.testing.assert_frame_equal(restored, expected)


def test_unnamed_columns_are_an_image():
    values = normal(np.random.default_rng(0), (5, 6))
    values[2, 3] = np.nan
    assert_array_equal(lf.restore(pd.DataFrame(values)).labelled, lf.restore(values).x)


@pytest.mark.parametrize("size", [5, 300])
def test_a_mask_of_bytes_is_not_taken_for_indices(size):
    mask = np.uint8(255) * (np.arange(size) == 2)
    with pytest.raises(ValueError, match="mask of 0s and 255s"):
        lf.restore(np.ones(size), erased=mask)
    with pytest.raises(ValueError, match="mask of 0s and 255s"):
        lf.reconstruct(np.ones((size, 1)), np.ones(size), erased=mask)
