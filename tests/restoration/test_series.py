"""Gaps in measured series get values that the series could have had."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.jobs import tiling
from largeframes.restoration.series import autoregression, prediction
from largeframes.restoration.series.pieces import Series
from largeframes.support.kinds import AT_LEAST, ERASED, EXACT

NAN = np.nan
TAPS = np.array([1, -1.5, 0.9, -0.2])


def gaps(length, seed=0, longest=60):
    rng, lost = np.random.default_rng(seed), np.zeros(length, bool)
    while lost.mean() < 0.1:
        start = rng.integers(1, length - longest - 1)
        lost[start : start + rng.integers(1, longest + 1)] = True
    return lost


def rms(values):
    return np.sqrt(np.mean(values**2))


def over_line(truth, lost, x, places=None):
    places = np.arange(len(truth)) if places is None else places
    return rms((x - truth)[lost]) / rms(
        (np.interp(places, places[~lost], truth[~lost]) - truth)[lost]
    )


def hourly(length=3001, seed=1):
    noise, hours = np.random.default_rng(seed).standard_normal(length), np.arange(length)
    return (
        5 * np.sin(2 * np.pi * hours / 24)
        + 0.01 * hours
        + scipy.signal.lfilter([0.3], [1, -0.9], noise)
    )


def covariance(length):
    response = scipy.signal.lfilter([1], TAPS, np.eye(1, 2000)[0])
    return scipy.linalg.toeplitz(np.correlate(response, response, "full")[1999:][:length])


@given(st.lists(st.integers(4, 30), min_size=1, max_size=4), st.integers(0, 99))
def test_the_fill_is_the_conditional_mean_of_each_piece(lengths, seed):
    rng, size = np.random.default_rng(seed), sum(lengths)
    values, lost = rng.standard_normal(size), rng.random(size) < 0.4
    whole = scipy.linalg.block_diag(*map(covariance, lengths))
    expected = whole[lost][:, ~lost] @ np.linalg.solve(whole[~lost][:, ~lost], values[~lost])
    series = Series(values, lost, np.arange(size), np.cumsum([0, *lengths]))
    prediction.Precision(series, TAPS).minimise(values, np.flatnonzero(lost))
    assert_allclose(values[lost], expected, atol=1e-8)


def test_burgs_method_finds_a_known_filter_also_in_pieces():
    noise = np.random.default_rng(0).standard_normal((300, 400))
    values = scipy.signal.lfilter([1], TAPS, noise)[:, -60:].ravel()
    series = Series(values, np.full(18000, EXACT), np.arange(18000), np.arange(0, 18001, 60))
    taps = prediction.prediction_filter(series)
    assert_allclose(taps, np.pad(TAPS, (0, len(taps) - 4)), atol=0.04)


def test_clipped_samples_solve_the_bounded_problem():
    values = scipy.signal.lfilter([1], TAPS, np.random.default_rng(0).standard_normal(200))
    kinds = np.where(values > 1, AT_LEAST, EXACT).astype(np.uint8)
    kinds[50:60], values = ERASED, values.clip(max=1)
    root, free = np.linalg.cholesky(np.linalg.inv(covariance(200))).T, kinds != EXACT
    limits = np.where(kinds[free] == ERASED, -np.inf, 1), np.inf
    expected = scipy.optimize.lsq_linear(
        root[:, free], -root[:, ~free] @ values[~free], limits, "bvls"
    )
    found = autoregression._solved(Series(values, kinds, np.arange(200), np.array([0, 200])), TAPS)
    assert_allclose(found[free], expected.x, atol=1e-7)


@pytest.mark.parametrize("model", [None, "auto", "autoregressive"])
def test_a_daily_cycle_on_a_trend_is_carried_across_gaps(model):
    truth, lost = hourly(), gaps(3001)
    result = lf.restore(truth, erased=lost, model=model)
    assert result.converged
    assert_array_equal(result.x[~lost], truth[~lost])
    assert over_line(truth, lost, result.x) < 0.25
    if model != "autoregressive":
        assert 0.5 < result.fill_error / rms((result.x - truth)[lost]) < 2


@pytest.mark.parametrize("seed", range(3))
def test_a_random_walk_is_filled_no_worse_than_by_lines(seed):
    truth, lost = np.random.default_rng(seed).standard_normal(2500).cumsum(), gaps(2500, seed)
    assert over_line(truth, lost, lf.restore(truth, erased=lost).x) < 1.1


def test_a_whole_day_among_five_gets_its_night_and_its_noon():
    steps, rng = np.arange(5 * 288), np.random.default_rng(0)
    sun = np.maximum(-np.cos(2 * np.pi * steps / 288), 0) * rng.uniform(700, 900, len(steps))
    x = lf.restore(sun, erased=(steps > 550) & (steps < 900)).x
    assert x.min() == 0
    assert x[560:620].max() < 60
    assert x[710:730].min() > 600


def test_absent_rows_keep_the_cycle_in_phase_and_are_counted():
    kept = ~gaps(3001, 5, longest=11)
    truth, times = hourly()[kept], pd.date_range("2024", periods=3001, freq="h")[kept]
    lost = gaps(len(truth))
    result = lf.restore(pd.Series(np.where(lost, NAN, truth), times))
    assert over_line(truth, lost, result.x, np.flatnonzero(kept)) < 0.25
    assert f"{np.count_nonzero(~kept)} in all" in result.message


def test_long_series_are_filled_alike_in_sections_and_stretches(monkeypatch):
    truth, lost = hourly(20_011), gaps(20_011, longest=9)
    whole = lf.restore(truth, erased=lost, model="autoregressive").x
    monkeypatch.setattr(prediction, "_SECTION", 301)
    monkeypatch.setattr(autoregression, "_STRETCH", 4999)
    assert_allclose(lf.restore(truth, erased=lost, model="autoregressive").x, whole, atol=0.05)


def test_the_model_steps_aside_where_it_cannot_work():
    truth = hourly(9000)
    result = lf.restore(truth, erased=np.arange(3000, 6000), model="autoregressive")
    assert_allclose(np.diff(result.x[2999:6001], 2), 0, atol=1e-9)
    assert "3,000 samples got straight lines" in result.message
    places, lost = np.random.default_rng(0).exponential(size=500).cumsum(), gaps(500)
    x = lf.restore(truth[:500], erased=lost, spacing=places, model="autoregressive").x
    assert_allclose(over_line(truth[:500], lost, x, places), 1)
    with pytest.raises(ValueError, match="is for series"):
        lf.restore(np.ones((5, 5)), model="autoregressive")


@pytest.mark.parametrize("length", [7, 30, 501])
@pytest.mark.parametrize(
    "shape", [np.square, np.cos, lambda t: np.exp(-(t**2)), lambda t: t**3 - t]
)
def test_clean_smooth_signals_come_out_as_well_as_by_the_smooth_model(shape, length):
    truth = shape(np.linspace(-1, 1, length) * min(length / 30, 3))
    lost = np.abs(np.arange(length) - length // 2) <= length // 25
    default, smooth = (lf.restore(truth, erased=lost, model=each).x for each in (None, "smooth"))
    assert rms(default - truth) <= 1.01 * rms(smooth - truth) + 1e-7


def test_clipped_peaks_are_those_of_the_smooth_model():
    options = {"samples": np.sin(np.arange(500) / 20).clip(-0.9, 0.9), "saturation": 0.9}
    assert_array_equal(lf.restore(**options).x, lf.restore(**options, model="smooth").x)


def test_an_argument_of_smoothness_asks_for_it():
    rain = [0, 0, 31.5, 0, NAN, NAN, NAN, 0, 12.2, 0]
    assert_array_equal(lf.restore(rain).x[4:7], 0)
    for options in ({"model": "smooth"}, {"tension": 0}, {"keep_range": False}):
        assert lf.restore(rain, **options).x.min() < -10


@given(st.integers(2, 150), st.integers(0, 999), st.sampled_from([None, "autoregressive"]))
def test_what_is_never_negative_stays_so(length, seed, model):
    rng = np.random.default_rng(seed)
    rain, lost = np.maximum(rng.standard_normal(length), 0) ** 3, rng.random(length) < rng.random()
    lost[rng.integers(length)] = False
    x = lf.restore(rain, erased=lost, model=model).x
    assert x.min() >= 0
    assert model or x.max() <= rain[~lost].max()


@pytest.mark.parametrize("count", [3, 150])
def test_slices_and_pieces_of_a_domain_stand_apart(count):
    rng = np.random.default_rng(0)
    levels = 100 * rng.standard_normal((1, count)) + 1e4 * (np.arange(91) > 45)[:, None]
    truth = xr.DataArray(levels + rng.random((91, count)), dims=("time", "site"))
    lost, domain = rng.random(truth.shape) < 0.2, (np.arange(91) != 45)[:, None]
    x = lf.restore(truth, erased=lost, dims="time", domain=domain).x
    assert np.abs(x - truth.values).max() < 1


def test_a_series_in_tiles_is_filled_as_well_as_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST", 4096)
    truth, lost = hourly(12_001), gaps(12_001)
    result = lf.restore(truth, erased=lost, out=tmp_path / "a")
    assert over_line(truth, lost, np.asarray(result.x)) < 0.25
    assert result.fill_error < 1.5
    wide = np.asarray(lf.restore(truth, erased=np.arange(2000, 9000), out=tmp_path / "b").x)
    assert_allclose(wide[1999:9001], np.linspace(truth[1999], truth[9000], 7002), atol=1)


def test_a_store_that_was_begun_smoothly_is_finished_by_the_default_call(tmp_path):
    samples = np.where(gaps(500), NAN, hourly(500))
    first = np.asarray(lf.restore(samples, model="smooth", out=tmp_path).x)
    assert_array_equal(lf.restore(samples, out=tmp_path).x, first)


@pytest.mark.parametrize("step", ["10min", "1h", "1min"])
def test_the_hour_that_repeats_in_autumn_is_counted_on(step):
    times = pd.date_range("2024-10-26 20:00", "2024-10-27 23:00", freq=step, tz="Europe/Berlin")
    rows = np.delete(np.arange(len(times)), [15, 16, 17])
    series = pd.Series(np.where(rows == 14, NAN, rows), times[rows].tz_localize(None))
    assert_allclose(lf.restore(series).x, rows, atol=1e-4)
