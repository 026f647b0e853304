"""Declipping, dropouts, and finding the levels of clipping."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from helpers import normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.kernels.social import Neighbourhood, SocialShrinkage
from largeframes.operators.forms.gabor import Gabor

RATE = 8000


def chord(seconds=2.0, seed=0):
    """Three notes with overtones and tremolo, over faint noise."""
    rng, time = np.random.default_rng(seed), np.arange(int(seconds * RATE) + 1) / RATE
    partials = [(note * k, 1 / k) for note in (196.0, 246.9, 293.7) for k in range(1, 6)]
    tones = sum(size * np.sin(2 * np.pi * (f * time + rng.random())) for f, size in partials)
    return tones * (1 + 0.3 * np.sin(5 * time)) / 8 + 1e-4 * normal(rng, len(time))


def gain(restored, damaged, true):
    return 20 * np.log10(np.linalg.norm(damaged - true) / np.linalg.norm(restored - true))


def restore(samples, **options):
    return lf.restore(samples, model="sound", rate=RATE, **options)


def test_the_kernel_is_social_shrinkage_on_the_gabor_frame():
    window, x = np.sin(np.pi * np.arange(128) / 128), normal(np.random.default_rng(0), 5001)
    frame = lf.GaborFrame(len(x), window, 64)
    c = frame @ x
    powers = np.abs(c) ** 2 / np.where(np.arange(65) % 64, 2, 1)[:, None]
    weights = np.outer([0.6, 1, 0.6], [0.2, 0.5, 0.9, 1, 0.9, 0.5, 0.2])
    energy = scipy.signal.convolve2d(powers, weights / weights.sum(), "same")
    plan = Gabor(len(x), window, 64, 128, real=True).plan(np.dtype("f4"))
    shrinkage = SocialShrinkage(plan, Neighbourhood((0.9, 0.5, 0.2), 0.6))
    source, first, second = np.zeros((3, plan.length), "f4")
    source[64 : 64 + len(x)] = x
    shrinkage.add(source, 0.7, first)  # after which each tile knows the next one's powers
    shrinkage.add(source, 0.7, second)
    assert_allclose(second[64 : 64 + len(x)], frame.H @ (c * energy / (energy + 0.49)), atol=1e-5)


@pytest.mark.parametrize("limits", [(-0.2, 0.2), (None, 0.15), (-0.4, 0.1)], ids=str)
def test_clipped_peaks_come_back_and_good_samples_stay(limits):
    true = chord()
    clipped = true.clip(*limits)
    result = restore(clipped, saturation=limits)
    assert gain(result.x, clipped, true) > 25
    assert_array_equal(result.x[clipped == true], true[clipped == true])
    assert (np.abs(result.x) >= np.abs(clipped)).all()
    assert (result.status, result.converged) == (lf.Status.COMPLETED, False)
    assert result.error_estimate == np.inf
    assert f"{np.count_nonzero(clipped != true):,} clipped" in result.message


def test_unsigned_samples_and_silence_need_no_care():
    true = 128 + 400 * chord(1)
    clipped = np.rint(true).clip(0, 255).astype("u1")
    assert gain(restore(clipped, saturation="auto", maxiter=150).x, clipped, true) > 15
    assert not restore(np.zeros(3000), erased=[7, 8], maxiter=5).x.any()


def test_dropouts_are_bridged_and_a_long_one_is_reported():
    true = chord()
    lost = (np.arange(len(true)) % 3000 < 160) & (np.arange(len(true)) > 1000)
    result = restore(np.where(lost, np.nan, true))
    assert gain(result.x, true * ~lost, true) > 20
    assert "too long" not in result.message
    assert "1000 ms is too long" in restore(true, erased=np.arange(4000, 12000), maxiter=20).message


def test_scale_channels_and_threads_change_nothing():
    true = np.column_stack([chord(0.5), chord(0.5, 1)])
    options = {"saturation": "auto", "maxiter": 30}
    alone = restore(true[:, 0].clip(-0.2, 0.3), **options).x
    together = np.column_stack([true[:, 0].clip(-0.2, 0.3), true[:, 1]])
    with lf.threads(1):
        found = restore(2.0**70 * together, **options).x / 2.0**70
    assert_array_equal(found, np.column_stack([alone, true[:, 1]]))
    assert_array_equal(restore(together.T, **options).x[0], alone)


@pytest.mark.parametrize("length", [2, 17, 1000])
@pytest.mark.parametrize("rate", [1, 192_000])
def test_any_length_and_rate_give_a_consistent_answer(length, rate):
    clipped = np.sin(np.arange(length)).clip(-0.5, 0.5).astype("f4")
    found = lf.restore(clipped, saturation=0.5, model="sound", rate=rate, maxiter=30).x
    assert found.dtype == "f4"
    assert (found * np.sign(clipped) >= np.abs(clipped)).all()


def test_a_long_recording_has_no_seams_and_takes_no_more_memory():
    peaks = []
    for seconds in (40, 120):
        true = chord(seconds)
        clipped = true.clip(-0.4, 0.4)
        tracemalloc.start()
        found = restore(clipped, saturation="auto", maxiter=60).x
        peaks.append(tracemalloc.get_traced_memory()[1] - found.nbytes)
        tracemalloc.stop()
        assert np.abs(found - true)[RATE:-RATE].max() < 0.03 * np.abs(clipped - true).max()
    assert peaks[1] < 1.2 * peaks[0]


def test_undamaged_stretches_take_no_work():
    short, long = chord(2), chord(100)
    results = [restore(each, erased=np.arange(8000, 8020), maxiter=40) for each in (short, long)]
    assert results[0].applications == results[1].applications
    clean = restore(long, saturation="auto")
    assert (clean.converged, clean.applications) == (True, 0)


@pytest.mark.parametrize(
    ("words", "samples", "options"),
    [
        ("one axis of time", np.ones((70, 70)), {}),
        ("real samples", np.ones(9, complex), {}),
        ("rate", np.ones(9), {"rate": 0}),
        ("rtol", np.ones(9), {"rtol": 1e-3}),
        ("no good values", np.ones(9), {"saturation": 1}),
    ],
)
def test_bad_arguments_are_named(words, samples, options):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.restore(samples, model="sound", **options)


def found_levels(samples):
    return lf.restore(samples, saturation="auto", rtol=0, maxiter=0).message.partition("Found ")[2]


@given(st.floats(0.05, 0.4), st.floats(0.01, 3), st.sampled_from(["f4", "f8", "i2"]))
def test_levels_are_found_after_a_change_of_gain(level, factor, dtype):
    true = chord(1)
    clipped = np.rint(10000 * true.clip(-level, None)) * factor
    samples = np.rint(clipped).astype(dtype) if dtype == "i2" else clipped.astype(dtype)
    assert found_levels(samples) == f"clipping below at {samples.min():.6g}."


def test_a_dithered_level_is_found():
    rng = np.random.default_rng(0)
    clipped = 20000 * chord(1).clip(-0.3, 0.25)
    dithered = np.rint(clipped + rng.triangular(-1, 0, 1, len(clipped))).astype("i2")
    assert found_levels(dithered) == "clipping below at -5999 and above at 4999."


@given(st.integers(20, 4000), st.sampled_from([None, 30, 127, 3000, 32767]), st.booleans())
def test_no_level_is_found_in_a_clean_sound(frequency, amplitude, is_pure):
    wave = (
        np.sin(2 * np.pi * frequency * np.arange(20000) / 44100) if is_pure else chord(1, frequency)
    )
    assert found_levels(wave if amplitude is None else np.rint(amplitude * wave)) == "no clipping."
