"""Values that stand for gaps, things that wrap round, and arguments with labels."""

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.jobs import tiling

NAN = np.nan


def field(shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return 10 * scipy.ndimage.gaussian_filter(noise, 4, mode="wrap")


@pytest.mark.parametrize("mark", [-9999, -99.9, 999.9, -7999, 1e30, 32767, -99])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_mark_is_named_and_spoils_no_fill_or_is_filled_if_given(mark, dtype, tmp_path):
    samples = np.array([4, mark, NAN, 5.5, 6], dtype)
    result = lf.restore(samples)
    assert_array_equal(result.x, np.array([4, mark, 5, 5.5, 6], dtype))
    assert f"{samples[1]!s} (once)" in result.message
    for options in ({"missing": mark}, {"missing": [7, mark], "out": tmp_path}):
        assert_allclose(lf.restore(samples, **options).x, [4, 4.5, 5, 5.5, 6])


def test_marks_in_a_field_a_count_and_a_pressure_are_named():
    rng, truth = np.random.default_rng(0), field((41, 53))
    marked = truth.copy()
    marked[20, 20], marked[20, 21] = -999, NAN
    assert abs(lf.restore(marked).x[20, 21] - truth[20, 21]) < 0.01
    assert "taken for data" in lf.restore(marked, model="smooth").message
    days, pressure = np.append([-1] * 40, rng.integers(5, 31, 200)), rng.normal(1013, 5, 5000)
    pressure[[7, 900]] = 0
    assert "-1 (40 times)" in lf.restore(days).message
    assert "0.0 (2 times)" in lf.restore(pressure).message


@pytest.mark.parametrize(
    "samples",
    [
        [0, 0, 31.5, 0, 12.2, 0],
        [0, 255] * 9,
        [1, 10, 100, 1000],
        np.arange(-1, 100),
        [95, 97, 98, 99],
    ],
)
def test_ordinary_extremes_are_not_suspected(samples):
    assert lf.restore(samples).message == "Nothing was damaged."


@pytest.mark.parametrize(
    ("values", "attributes", "options", "expected"),
    [
        ([350, 353, 356, NAN, 2, 5], {"standard_name": "wind_from_direction"}, {}, 359),
        ([170, 174, 178, NAN, -174, -170], {}, {"modulus": 360}, -178),
        ([21, 22, 23.5, NAN, 1.5, 0], {}, {"modulus": 24}, 0.5),
        (
            [6, 6, 6.2, NAN, 0.3, 1],
            {"standard_name": "solar_azimuth_angle", "units": "rad"},
            {},
            0.1084,
        ),
        ([9, 353, 356, NAN, 2, 5], {"standard_name": "wind_to_direction"}, {"modulus": False}, 179),
    ],
)
def test_angles_go_the_short_way_round(values, attributes, options, expected):
    x = lf.restore(xr.DataArray(values, attrs=attributes), **options).x
    assert_allclose(x, np.where(np.isnan(values), expected, values), atol=0.01)


@pytest.mark.parametrize("how", ["longitude", "name", "number"])
def test_a_gap_on_the_seam_is_filled_like_any_other(how, tmp_path):
    samples = field((31, 72))
    samples[10:16, np.arange(-3, 4)] = NAN
    expected = np.roll(lf.restore(np.roll(samples, 36, 1)).x, -36, 1)
    coordinates = {"lon": np.arange(-180, 180, 5)} if how == "longitude" else None
    given = xr.DataArray(samples, coordinates, ("lat", "lon"))
    periodic = {"longitude": None, "name": "lon", "number": [-1]}[how]
    assert_allclose(lf.restore(given, periodic=periodic).x, expected, atol=1e-4)
    assert_allclose(lf.restore(given, periodic=periodic, out=tmp_path).x, expected, atol=1e-4)
    assert np.abs(lf.restore(given, periodic=False).x - expected).max() > 0.01


def test_a_periodic_series_joins_its_ends():
    assert_allclose(lf.restore([NAN, 4, 9, 1, 7, 2], periodic=0, tension=1).x[0], 3, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"periodic": "lon"}, "none of"),
        ({"periodic": 1, "channel_axis": 1}, "not filled together"),
        ({"periodic": 0, "bandwidth": 0.5}, "cannot be used"),
        ({"modulus": 360, "saturation": 5}, "cannot be used"),
        ({"modulus": -1}, "modulus"),
        ({"missing": "MM"}, "missing"),
        ({"keep_range": True, "model": "edges"}, "keep_range cannot"),
        ({"keep_range": True, "bandwidth": 0.5}, "keep_range cannot"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lf.restore(np.ones((5, 6)), **options)


def test_tiles_that_cut_a_slice_refuse_to_wrap(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST", 4096)
    with pytest.raises(ValueError, match="whole slices"):
        lf.restore(np.ones((99, 99)), periodic=1, out=tmp_path)


@pytest.mark.parametrize("container", ["xarray", "pandas", "store"])
def test_limits_and_masks_are_matched_by_their_labels(container, tmp_path):
    names, limits = list("abcdefgh"), np.linspace(0.5, 0.9, 8)
    values = np.minimum(np.sin(np.arange(8) / 2.3)[:, None], limits)
    lost = np.eye(8, k=2, dtype=bool)
    expected = lf.restore(values, erased=lost, saturation=(None, limits), channel_axis=1).x
    if container == "pandas":
        samples, erased = (pd.DataFrame(each, columns=names) for each in (values, lost))
        options = {"saturation": (None, pd.Series(limits, names)[::-1])}
        x = lf.restore(samples, erased=erased.iloc[::-1, ::-1], **options).x
    else:
        samples, erased = (
            xr.DataArray(each, {"site": names}, ("t", "site")) for each in (values, lost)
        )
        options = {"saturation": (None, xr.DataArray(limits, {"site": names})[::-1]), "dims": "t"}
        out = tmp_path if container == "store" else None
        x = np.asarray(lf.restore(samples.T, erased=erased, out=out, **options).x).T
    assert_allclose(x, expected, atol=1e-4)


@pytest.mark.parametrize("in_store", [False, True])
def test_reconstruct_matches_a_transposed_mask_by_name(in_store, tmp_path):
    rng = np.random.default_rng(0)
    frame, x, lost = rng.standard_normal((12, 3)), rng.standard_normal((3, 12)), np.eye(12, k=1) > 0
    c, erased = (xr.DataArray(each, dims=("n", "shot")) for each in (frame @ x + 99 * lost, lost))
    result = lf.reconstruct(frame, c, erased=erased.T, out=tmp_path if in_store else None)
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("dip", [0.03, 0.1, 0.3])
def test_auto_is_not_behind_lines_across_the_traces_of_a_gather(dip):
    rng, (times, traces) = np.random.default_rng(0), np.mgrid[:200, :61]
    phases = ((times - start - dip * traces) / 3 for start in rng.uniform(10, 180, 12))
    truth = sum((1 - 2 * u**2) * np.exp(-(u**2)) for u in phases) + rng.normal(0, 0.02, times.shape)
    kept = np.flatnonzero(rng.random(61) < 0.5)
    lines = np.array([np.interp(np.arange(61), kept, row[kept]) for row in truth])
    x = lf.restore(truth, erased=~np.isin(traces, kept), model="auto").x
    assert np.linalg.norm(x - truth) < 1.01 * np.linalg.norm(lines - truth)


@pytest.mark.parametrize(
    "depths",
    [
        np.r_[0:40:10, 50:175:25, 200:350:50, 400:1600:100, 1750, 2000:6000:500],
        np.geomspace(1, 5000, 33),
        np.sort(np.random.default_rng(0).random(33)),
    ],
)
def test_uneven_depths_take_about_as_many_iterations_as_even_ones(depths):
    samples = xr.DataArray(
        np.where(field((33, 120), 1) > 0.1, NAN, field((33, 120))), dims=("z", "x")
    )
    assert (
        lf.restore(samples.assign_coords(z=depths)).iterations < 2 * lf.restore(samples).iterations
    )
