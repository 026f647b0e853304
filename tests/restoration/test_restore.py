import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import skimage
from helpers import normal, relative_error
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf


def laplacian(shape):
    """The dense Laplacian, from its eigenvalues in the DCT domain."""
    values = sum(np.ix_(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in shape)))
    units, axes = np.eye(np.prod(shape)).reshape(-1, *shape), range(1, len(shape) + 1)
    return scipy.fft.idctn(values * scipy.fft.dctn(units, axes=axes), axes=axes).reshape(
        len(units), -1
    )


def smoothest(samples, gaps):
    L, filled = laplacian(samples.shape), samples.copy()
    filled[gaps] = np.linalg.lstsq(L[:, gaps.ravel()], -L[:, ~gaps.ravel()] @ samples[~gaps])[0]
    return filled


@given(st.lists(st.integers(1, 7), min_size=1, max_size=4), st.integers(0, 999), st.floats(0, 0.8))
def test_gaps_minimise_the_laplacian(shape, seed, share):
    rng = np.random.default_rng(seed)
    samples, gaps = normal(rng, shape), rng.random(shape) < share
    gaps.flat[0] = False
    result = lf.restore(np.where(gaps, np.nan, samples), rtol=1e-12, keep_range=False)
    assert result.converged
    assert_array_equal(result.x[~gaps], samples[~gaps])
    assert_allclose(result.x, smoothest(samples, gaps), atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "hole"),
    [((301,), np.s_[40:200]), ((37, 41), np.s_[:30, 5:33]), ((3, 150), np.s_[:, 20:120])],
)
def test_wide_holes_are_solved_accurately(shape, hole):
    samples, gaps = normal(np.random.default_rng(0), shape), np.zeros(shape, bool)
    gaps[hole] = True
    result, expected = lf.restore(samples, erased=gaps, keep_range=False), smoothest(samples, gaps)
    assert relative_error(result.x, expected) < 1e-5
    assert np.linalg.norm(result.x - expected) < 3 * result.error_estimate


def test_iterations_barely_grow_with_the_hole():
    def iterations(width):
        gaps = np.zeros((512, 512), bool)
        gaps[50 : 50 + width, 70 : 70 + width] = True
        return lf.restore(skimage.data.camera(), erased=gaps).iterations

    assert iterations(400) < 2.5 * iterations(50)  # unpreconditioned, 64 times


@pytest.mark.parametrize("damage", ["scattered", "hole"])
def test_quality_matches_biharmonic_inpainting(damage):
    image = skimage.data.camera()[100:260, 180:340] / 255
    gaps = np.random.default_rng(0).random(image.shape) < (0.5 if damage == "scattered" else 0)
    gaps[50:110, 40:100] |= damage == "hole"
    ours, theirs = (
        lf.restore(image, erased=gaps).x,
        skimage.restoration.inpaint_biharmonic(image, gaps),
    )
    assert 20 * np.log10(relative_error(ours, image) / relative_error(theirs, image)) < 0.2


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_clipped_peaks_are_lifted(dtype):
    wave = np.sin(np.arange(2000) / 40).astype(dtype)
    clipped = np.clip(wave, -0.8, 0.9)
    clipped[::37] = np.nan
    restored = lf.restore(clipped, saturation=(-0.8, 0.9)).x
    assert restored.dtype == dtype
    assert np.abs(restored - wave)[40:-40].max() < 0.02


def test_rough_data_comes_back_beyond_its_limit_and_near_the_constrained_optimum():
    samples = np.minimum(normal(np.random.default_rng(0), (12, 12)), 0.5)
    clipped, L = samples == 0.5, laplacian((12, 12))
    restored = lf.restore(samples, saturation=(None, 0.5)).x
    assert (restored[clipped] >= 0.5).all()
    assert_array_equal(restored[~clipped], samples[~clipped])
    best = scipy.optimize.lsq_linear(
        L[:, clipped.ravel()], -L[:, ~clipped.ravel()] @ samples[~clipped], (0.5, np.inf)
    )
    assert np.sum((L @ restored.ravel()) ** 2) / 2 < 1.001 * best.cost


@pytest.mark.parametrize("shape", [(400,), (64, 80)])
def test_the_band_limited_model_is_exact_for_an_oversampled_signal(shape):
    rng, spectrum = np.random.default_rng(0), np.zeros(shape)
    band = tuple(slice(n // 4) for n in shape)
    spectrum[band] = normal(rng, spectrum[band].shape)
    samples = scipy.fft.idctn(spectrum, norm="ortho")
    limit = np.quantile(np.abs(samples), 0.9)
    damaged = np.where(rng.random(shape) < 0.15, np.nan, np.clip(samples, -limit, limit))
    result = lf.restore(damaged, saturation=limit, bandwidth=0.25)
    assert relative_error(result.x, samples) < 1e-9
    assert np.linalg.norm(result.x - samples) < 3 * result.error_estimate < 1e-6
    wrong = lf.restore(damaged, saturation=limit, bandwidth=0.1)
    assert "miss the band-limited model" in wrong.message
    assert wrong.error_estimate == np.inf


def test_a_gap_too_long_for_the_bandwidth_is_reported():
    with pytest.warns(lf.ConvergenceWarning, match="Not a frame") as caught:
        result = lf.restore(np.ones(512), erased=np.arange(200, 260), bandwidth=0.5)
    assert (result.status, len(caught), caught[0].filename) == (lf.Status.NOT_A_FRAME, 1, __file__)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_are_restored_separately(axis):
    rng = np.random.default_rng(0)
    planes, shared = normal(rng, (3, 9, 8)), rng.random((9, 8)) < 0.3
    planes[1, 4, 4] = np.inf
    expected = np.stack(
        [lf.restore(plane, erased=shared, saturation=1.5).x for plane in planes], axis
    )
    for erased in (shared, np.flatnonzero(shared), np.stack([shared] * 3, axis)):
        result = lf.restore(
            np.stack(planes, axis), erased=erased, saturation=1.5, channel_axis=axis
        )
        assert_array_equal(result.x, expected)


def test_integers_masks_complex_values_and_undamaged_data():
    masked = np.ma.masked_equal(np.uint8([0, 1, 4, 255, 16, 25, 36]), 255)
    assert_allclose(lf.restore(masked).x, np.arange(7) ** 2)
    assert masked.data[3] == 255
    assert_allclose(lf.restore(masked * (1 - 2j)).x, np.arange(7) ** 2 * (1 - 2j))
    clean = np.arange(5.0)
    result = lf.restore(clean)
    assert (result.converged, result.iterations) == (True, 0)
    assert not np.shares_memory(result.x, clean)
    assert_array_equal(result.x, clean)
    assert_array_equal(lf.restore([2.0, np.nan, 2.0]).x, [2, 2, 2])


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        *[("samples", bad) for bad in ([], 3.0, [np.nan, np.nan], "text")],
        ("erased", np.zeros(3, bool)),
        ("saturation", -1),
        *[("bandwidth", bad) for bad in (0, 2, [0.5, 0.5])],
        ("channel_axis", 3),
        ("noise", 0.1),
        ("rtol", -1),
    ],
)
def test_bad_arguments_are_named(argument, value):
    samples = np.ones((4, 4) if argument == "channel_axis" else 4)
    with pytest.raises((ValueError, TypeError), match=argument):
        lf.restore(**{"samples": samples, argument: value})
