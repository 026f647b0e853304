"""`restore` with ``out``, in tiles that are made small here, against the same array in memory."""

import os
import threading
import time

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import skimage.data
import xarray as xr
from helpers import contents
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.jobs import tiling
from largeframes.restoration.tiled import finishing, first_pass


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST", 112**2)


def field(*shape, smoothness=4):
    values = scipy.ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal(shape), smoothness
    )
    return values / np.ptp(values)


def scattered(shape, share=0.4):
    return np.random.default_rng(1).random(shape) < share


def with_hole(values, *spans):
    values = values.copy()
    values[tuple(slice(*span) for span in spans)] = np.nan
    return values


def compare(out, samples, client=None, within=0.01, **arguments):
    """Assert that good values are kept, and that the rest are near those in memory."""
    expected = lf.restore(samples, **arguments)
    lazy = (
        samples.chunk(37)
        if hasattr(samples, "chunk")
        else da.from_array(samples, 37 ** (3 - min(samples.ndim, 2)))
    )
    found = lf.restore(lazy, out=out, client=client, **arguments)
    x, given = found.x.compute(), np.asarray(samples)
    assert (found.status, x.dtype) == (expected.status, expected.x.dtype)
    assert_array_equal(x[expected.x == given], given[expected.x == given])
    assert_allclose(x, expected.x, rtol=0, atol=within * np.ptp(given[np.isfinite(given)].real))
    return found, expected


LARGER = skimage.data.camera()[100:361, 150:451].astype(float)
PHOTO = LARGER[:151, :191]
HOLED = with_hole(PHOTO, (12, 140), (20, 175))


def coast():
    rows, columns = np.indices(PHOTO.shape)
    return (np.hypot(rows - 80, columns - 100) > 20) & ((rows > 80) | (abs(columns - 100) > 3))


CASES = {
    "scattered": (PHOTO, {"erased": scattered(PHOTO.shape, 0.6)}),
    "indices": (PHOTO.astype("u1"), {"erased": np.flatnonzero(scattered(PHOTO.shape))}),
    "sparse": (PHOTO, {"erased": scattered(PHOTO.shape, 0.995), "tension": 1}),
    "hole": (with_hole(LARGER, (30, 240), (40, 270)), {}),
    "hole, unclipped": (HOLED.astype("f4"), {"keep_range": False}),
    "hole, tension": (HOLED, {"tension": 0.3, "erased": scattered(PHOTO.shape)}),
    "hole at the edge": (with_hole(PHOTO, (0, 120), (70, 191)), {}),
    "coast": (HOLED, {"domain": coast()}),
    "spacing": (HOLED, {"spacing": [3, np.cumsum(1 + np.arange(191) % 3 / 2)]}),
    "complex": (HOLED + 1j * PHOTO[::-1], {}),
    "plateau": (field(200, 230, smoothness=40).clip(None, 0.1), {"saturation": (None, 0.1)}),
    "found levels": (field(200, 230).clip(-0.25, 0.2), {"saturation": "auto"}),
    "limits by row": (field(200, 230), {"saturation": np.linspace(0.2, 0.4, 200)[:, None]}),
    "series": (with_hole(field(40_000, smoothness=500), (9000, 12_500)), {"tension": 0.001}),
    "cube": (with_hole(field(5, 70, 64), (0, 5), (10, 55), (12, 50)), {}),
    "colours": (np.dstack([HOLED, 0.1 * PHOTO]), {"channel_axis": 2}),
    "band": (field(3, 130, 130), {"bandwidth": 0.6, "channel_axis": 0, "erased": [5, 9000]}),
}


@pytest.mark.parametrize("case", CASES)
def test_there_are_no_seams(tmp_path, case):
    samples, arguments = CASES[case]
    found, _ = compare(tmp_path, samples, **arguments)
    assert {path.name for path in tmp_path.iterdir()} == {".zattrs", ".zgroup", "records", "x"}
    assert ("cycles" in found.message) or not case.startswith("hole")
    assert ("cycles" not in found.message) or case != "indices"


def test_a_volume_is_cut_along_every_axis(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST", 44**3)
    compare(tmp_path, with_hole(field(46, 48, 47), (12, 38), (10, 36), (0, 30)))


def test_edges_stay_sharp_across_tiles(tmp_path):
    steps = np.add.outer(np.arange(150) // 45, np.arange(170) // 100).astype(float)
    samples = with_hole(with_hole(steps, (30, 60), (60, 90)), (100, 125), (70, 130))
    compare(tmp_path, samples, model="edges", rtol=1e-6)  # the default leaves 1.5% open in memory


def test_sound_is_the_same_as_in_memory(client, tmp_path):
    t = np.arange(40_000) / 8000
    tones = np.array([np.sin(2 * np.pi * f * t) + 0.4 * np.sin(7.7 * f * t) for f in (220, 317)])
    clipped = (tones * (0.3 + np.sin(t) ** 8)).clip(-1, 1).astype("f4").T
    clipped[10_700:11_050, 0] = np.nan
    arguments = {"model": "sound", "rate": 8000, "saturation": "auto", "maxiter": 20}
    found, _ = compare(tmp_path, clipped, client, 1e-6, **arguments)
    assert f"{np.count_nonzero(abs(clipped) == 1):,} clipped and 350 missing" in found.message
    assert "above at 1." in found.message


def test_auto_chooses_once_for_the_whole_array(client, tmp_path):
    stripes = field(230, 250, smoothness=(8, 0.7))
    lost = scattered(stripes.shape, 0.3)
    found, expected = compare(tmp_path, stripes, client, erased=lost, model="auto")
    assert found.message.count("Cross-validation") == 1
    assert found.message.split("chose")[1][:40] == expected.message.split("chose")[1][:40]
    assert 0.7 < found.fill_error / expected.fill_error < 1.4


def test_labels_come_back_and_slices_stand_apart(tmp_path):
    cube = xr.DataArray(
        field(21, 40, 50), {"t": np.arange(21) ** 1.5}, ("t", "y", "x"), "sst", {"units": "K"}
    )
    cube = cube.where(~scattered(cube.shape))
    sea = xr.DataArray(np.arange(50) > 4, dims="x")
    for dims in (["y", "x"], ["t"]):
        found, expected = compare(
            tmp_path / dims[0], cube, None, 1e-4, dims=dims, domain=sea, model="smooth"
        )
        assert found.labelled.chunks
        xr.testing.assert_allclose(found.labelled, expected.labelled, atol=1e-4)
        assert found.labelled.attrs == {"units": "K"}
    series = pd.Series([0, np.nan, 2.0])
    assert_allclose(lf.restore(series, out=tmp_path / "series").labelled, [0, 1, 2], atol=1e-6)


def test_what_no_good_sample_reaches_is_reported(tmp_path):
    domain = np.ones(HOLED.shape, bool)
    domain[20:130, 50:160] = False
    domain[25:125, 55:155] = True
    with pytest.warns(lf.ConvergenceWarning, match="10,000 damaged samples were left"):
        compare(tmp_path / "lake", HOLED, domain=domain)
    with pytest.raises(ValueError, match="no good values"):
        lf.restore(np.full((150, 150), np.nan), out=tmp_path / "nothing")


def test_holes_that_have_not_converged_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(finishing, "_MOST_CYCLES", 2)
    with pytest.warns(lf.ConvergenceWarning, match="had not converged"):
        assert lf.restore(HOLED, out=tmp_path).status is lf.Status.MAX_ITERATIONS


def test_a_worker_may_be_killed(client, tmp_path):
    def kill():
        while not list(tmp_path.glob("records/done-*")):
            time.sleep(0.01)
        os.kill(victim, 9)

    victim = next(iter(client.run(os.getpid).values()))
    threading.Thread(target=kill, daemon=True).start()
    compare(tmp_path, HOLED, client)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.parametrize(
    ("module", "name"), [(first_pass, "survey"), (finishing, "fill_plane"), (finishing, "survey")]
)
def test_an_interrupted_run_resumes_and_refuses_other_samples(tmp_path, monkeypatch, module, name):
    def interrupted(*args):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(*args)

    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        lf.restore(HOLED, out=tmp_path)
    before = contents(tmp_path)
    for samples, arguments in ((with_hole(HOLED, (3, 4), (5, 6)), {}), (HOLED, {"tension": 1})):
        with pytest.raises(ValueError, match=r"other samples|another tension"):
            lf.restore(samples, out=tmp_path, **arguments)
    assert contents(tmp_path) == before
    compare(tmp_path, HOLED)
    records = {path: content for path, content in before.items() if path.suffix == ".npz"}
    assert records.items() <= contents(tmp_path).items()


def packed_dataset():
    sst = xr.DataArray(280 + 9 * field(6, 70, 80), {"t": [0, 1, 2, 5, 6, 9]}, ("t", "y", "x"))
    data = xr.Dataset({"sst": sst.where(~scattered(sst.shape)), "depth": ("x", np.arange(80.0))})
    data.sst.encoding = {
        "dtype": "i2",
        "scale_factor": 1e-3,
        "add_offset": 280.0,
        "_FillValue": -32768,
    }
    return data.assign_attrs(title="sea")


@pytest.mark.parametrize(
    ("source", "target"), [("nc", "nc"), ("zarr", "zarr"), ("nc", "zarr"), ("zarr", "nc")]
)
def test_the_command_gives_back_a_file_that_it_restored_in_parts(
    run, client, tmp_path, source, target
):
    data = packed_dataset()
    data.to_netcdf("in.nc") if source == "nc" else data.to_zarr("in.zarr", zarr_format=2)
    whole = run(f"restore in.{source}:sst -o whole.{target} --json")
    parts = run(
        f"restore in.{source}:sst -o parts.{target} --json --scheduler {client.scheduler.address}"
    )
    assert "in parts" in parts["read"][0]["notes"]
    assert [parts[key] for key in ("values", "erased", "notes")] == [
        whole[key] for key in ("values", "erased", "notes")
    ]
    with (
        xr.open_dataset(f"parts.{target}") as found,
        xr.open_dataset(f"whole.{target}") as expected,
    ):
        xr.testing.assert_allclose(found, expected, rtol=0, atol=0.02)
        xr.testing.assert_identical(*(each.where(data.sst.notnull()) for each in (found, expected)))
    assert len(list(tmp_path.iterdir())) == 3


def test_the_command_works_in_parts_when_memory_is_short(run, monkeypatch):
    packed_dataset().to_netcdf("in.nc")
    np.save("in.npy", HOLED)
    assert "Zarr and NetCDF" in run(
        "restore in.npy -o out.npy --scheduler tcp://127.0.0.1:1", expect=2
    )
    monkeypatch.setattr("largeframes.support.memory.available_bytes", lambda: 3_000_000)
    assert "write Zarr or NetCDF" in run("restore in.nc:sst -o out.npy", expect=2)
    assert "in parts" in run("restore in.nc:sst -o out.nc")
    with netCDF4.Dataset("out.nc") as found:
        assert not np.ma.is_masked(found["sst"][...])
