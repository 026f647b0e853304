"""Data that the model does not quite describe give a good answer, or a doubt."""

from dataclasses import replace

import imageio.v3 as imageio
import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import skimage
from helpers import normal, relative_error
from numpy.linalg import norm
from numpy.testing import assert_allclose

import largeframes as lf

pytestmark = pytest.mark.filterwarnings("ignore::largeframes.ModelWarning")

PICTURE = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 2)[30:151, 70:197]
PHANTOM = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (61, 61))


def gaussian_blur(width):
    bell = scipy.signal.windows.gaussian(15, width)
    return lf.ConvolutionFrame(
        np.outer(bell, bell) / bell.sum() ** 2, np.subtract(PICTURE.shape, 14)
    )


BLUR = gaussian_blur(1.6)


def noise(shape, seed=0):
    return normal(np.random.default_rng(seed), shape)


def doubts(result):
    return [note.code for note in result.notes if note.is_doubt]


def decibels_behind(frame, c, result, true=PICTURE, **options):
    """Compare with a few other weights, which know the truth."""
    window = getattr(frame, "window", ...)
    priors = (replace(result.prior, weight=f * result.weight) for f in (0.1, 0.35, 3, 10))
    others = [lf.reconstruct(frame, c, prior=each, rtol=3e-3, **options).x for each in priors]
    errors = [norm((x - true)[window]) for x in (result.x, *others)]
    return 20 * np.log10(errors[0] / min(errors))


def as_jpeg(picture):
    file = imageio.imwrite(
        "<bytes>", np.uint8(np.rint(255 * picture)), extension=".jpg", quality=80
    )
    return imageio.imread(file) / 255


SPOILT = {
    "jpeg": lambda: (BLUR, as_jpeg(BLUR @ PICTURE)),
    "smoothed": lambda: (
        BLUR,
        BLUR @ PICTURE + scipy.ndimage.gaussian_filter(0.03 * noise(BLUR.dimsd), 0.7),
    ),
    "resampled": lambda: (
        BLUR,
        BLUR @ PICTURE + scipy.ndimage.shift(0.01 * noise(BLUR.dimsd), 0.5, order=1),
    ),
    "too wide": lambda: (gaussian_blur(1.92), BLUR @ PICTURE + 0.002 * noise(BLUR.dimsd)),
    "no blur": lambda: (
        pylops.Identity(PICTURE.shape),
        PICTURE + scipy.ndimage.gaussian_filter(0.2 * noise(PICTURE.shape), 0.7),
    ),
}


@pytest.mark.parametrize("name", SPOILT)
@pytest.mark.parametrize(("dtype", "unit"), [("f8", 1), ("f4", 6e4)])
def test_the_weight_survives_errors_that_are_not_white(name, dtype, unit):
    frame, c = SPOILT[name]()
    result = lf.reconstruct(frame, c := (unit * c).astype(dtype), prior="auto")
    assert doubts(result) == ["ringing" if name == "too wide" else "score-without-minimum"]
    assert decibels_behind(frame, c, result, unit * PICTURE) < (2.5 if name == "too wide" else 1)


@pytest.mark.parametrize("level", [2e-4, 0.002, 0.05])
@pytest.mark.parametrize("frame", [BLUR, pylops.Identity(PICTURE.shape)])
def test_white_noise_raises_no_doubt(frame, level):
    c = frame @ PICTURE + level * noise(frame.dimsd)
    assert doubts(lf.reconstruct(frame, c, prior="auto")) == []


def cells(seed=0):
    rng, places = np.random.default_rng(seed), np.indices((81, 77)).T
    inside = np.any([norm(places - 77 * rng.random(2), axis=-1).T < 7 for _ in range(5)], axis=0)
    return inside * (1 + scipy.ndimage.gaussian_filter(normal(rng, inside.shape), 1.5))


@pytest.mark.parametrize(
    ("peak", "gain", "background"), [(200, 2, 100), (200, 1, 0.2), (0.7, 1, 0)]
)
def test_counts_come_out_better_than_they_went_in(peak, gain, background):
    true = peak * cells()
    c = gain * np.random.default_rng(0).poisson((true + background) / gain)
    loss = lf.Poisson(gain, background)
    result = lf.reconstruct(pylops.Identity(c.shape), c, loss=loss, prior="auto")
    assert norm(np.sqrt(result.x + background) - np.sqrt(true + background)) < 0.6 * norm(
        np.sqrt(c) - np.sqrt(true + background)
    )
    assert 0 < background < 1 or norm(result.x - true) < 0.7 * norm(c - background - true)
    assert doubts(result) == []


def test_very_few_photons_get_a_good_weight():
    true, loss = 0.2 * PICTURE, lf.Poisson()
    c = np.random.default_rng(0).poisson(BLUR @ true)
    result = lf.reconstruct(BLUR, c, loss=loss, prior="auto")
    assert decibels_behind(BLUR, c, result, true, loss=loss) < 2


@pytest.mark.parametrize(
    ("levels", "noises"), [((1, 1, 1), (0.002, 0.02, 0.2)), ((1, 0.03, 1), (0.01,) * 3)]
)
def test_unlike_signals_get_their_own_weights(levels, noises, tmp_path):
    c = (BLUR @ PICTURE)[..., None] * levels + noise((*BLUR.dimsd, 3)) * noises
    alone = [lf.reconstruct(BLUR, c[..., each], prior="auto") for each in range(3)]
    shapes = set()
    together = lf.reconstruct(BLUR, c, prior="auto", callback=lambda _, x: shapes.add(x.shape))
    assert shapes == {together.x.shape}
    for result in (
        together,
        *(lf.reconstruct(BLUR, c, prior="auto", out=tmp_path) for _ in range(2)),
    ):
        assert np.abs(np.log(result.weight / [each.weight for each in alone])).max() < np.log(2)
        assert_allclose(result.noise, np.multiply(noises, BLUR.shape[0] ** 0.5), rtol=0.1)
        for number, each in enumerate(alone):
            found = np.asarray(result.x)[..., number]
            assert relative_error(found[BLUR.window], each.x[BLUR.window]) < 0.04


def gather():
    times = np.arange(120) * 0.004 - np.hypot(0.2, np.arange(50)[:, None] / 700)
    return (1 - 2 * (70 * times) ** 2) * np.exp(-((70 * times) ** 2))


@pytest.mark.parametrize("level", [0, 0.005])
@pytest.mark.parametrize("is_turned", [False, True])
def test_the_axes_are_weighed(level, is_turned):
    true, lost = gather(), np.random.default_rng(0).random(50) < 0.4
    c, kept = true + level * noise(true.shape), np.flatnonzero(~lost)
    lines = np.transpose([np.interp(np.arange(50), kept, column[kept]) for column in c.T])
    turn, erased = np.transpose if is_turned else np.asarray, np.tile(lost[:, None], 120)
    result = lf.reconstruct(
        pylops.Identity(turn(c).shape), turn(c), erased=turn(erased), prior="auto"
    )
    assert norm(turn(result.x) - true) < norm(lines - true)
    assert np.argmin(result.prior.spacing) == is_turned


def test_a_stack_keeps_the_weights_of_its_axes(tmp_path):
    c = gather()[..., None] + 0.05 * noise((50, 120, 3))
    for _ in range(2):
        stored = lf.reconstruct(pylops.Identity((50, 120)), c, prior="auto", out=tmp_path)
        assert stored.prior.spacing[0] < stored.prior.spacing[1]


@pytest.mark.parametrize("kind", [lf.TotalVariation, lf.HessianNorm])
def test_spacing_divides_the_differences(kind):
    frame, c, order = pylops.Identity((9, 7)), noise((9, 7)), 1 + (kind is lf.HessianNorm)
    for own, plain in (
        (kind(0.3, spacing=2), kind(0.3 / 2**order)),
        (kind(0.3, 1, spacing=(9, 0.5)), kind(0.3 * 2**order, 1)),
    ):
        assert_allclose(
            *(lf.reconstruct(frame, c, prior=each).x for each in (own, plain)), atol=1e-5
        )
    for bad in ((1, 2, 3), 0, (1, -1), np.nan):
        with pytest.raises(ValueError, match="spacing"):
            lf.reconstruct(frame, c, prior=kind(0.3, spacing=bad))


def test_a_real_operator_that_is_declared_complex_is_tuned_as_a_real_one():
    fft = pylops.signalprocessing.FFT2D(PICTURE.shape, real=True)
    frame = fft.H @ pylops.Diagonal(np.fft.rfft2(BLUR.kernel, PICTURE.shape), dtype=complex) @ fft
    c = (frame @ PICTURE).real + 0.01 * noise(PICTURE.shape)
    result = lf.reconstruct(frame, c, prior="auto")
    assert relative_error(result.x, PICTURE) < 0.12
    assert result.noise == pytest.approx(0.01 * c.size**0.5, rel=0.05)


def test_a_start_decides_what_the_frame_and_the_prior_leave_open():
    frame, start = np.diff(np.eye(90), axis=0), np.full(90, 50.0)
    c = frame @ np.repeat([0.0, 2, 1], 30) + 0.05 * noise(89)
    result = lf.reconstruct(frame, c, prior=lf.TotalVariation("auto"), x0=start)
    assert_allclose(result.x, lf.reconstruct(frame, c, prior=result.prior, x0=start).x)


@pytest.mark.parametrize(
    "options",
    [{"prior": "auto"}, {"prior": lf.TotalVariation(3.0), "rtol": 1e-3}, {"regularizer": 3.0}],
)
@pytest.mark.parametrize("turns", [0.5, 1])
def test_a_wrong_axis_is_named(options, turns):
    angles = np.linspace(0, 2 * np.pi * turns, 60, endpoint=False)
    frame = lf.RadonFrame(PHANTOM.shape, angles)
    c = frame @ PHANTOM + 0.1 * noise(frame.dimsd)
    assert doubts(lf.reconstruct(frame, c, **options)) == []
    result = lf.reconstruct(
        lf.RadonFrame(PHANTOM.shape, angles, center=frame.center + 3), c, **options
    )
    assert "smooth-residual" in doubts(result)
    assert "axis of rotation" in result.message


def test_spokes_in_radians_are_named():
    angles, radii = np.linspace(0, np.pi, 40, endpoint=False), np.linspace(-0.5, 0.5, 90)
    points = np.stack([np.outer(f(angles), radii).ravel() for f in (np.cos, np.sin)], axis=1)
    c = lf.FourierFrame(points, PHANTOM.shape) @ PHANTOM.astype(complex) + noise(len(points))
    result = lf.reconstruct(lf.FourierFrame(2 * np.pi * points, PHANTOM.shape), c, prior="auto")
    assert doubts(result)
    assert "divided by 2 pi" in result.message


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("count", [200, 20_001])
def test_every_route_checks_its_model(method, count):
    times = np.linspace(0, 1, count)
    frame, c = np.vander(times, 2), 3 * times + 0.01 * noise(count)
    spoilt = {"smooth-residual": c + times**2, "unexplained-data": noise(count)}
    spoilt["wild-values"] = c + count**0.5 / 10 * (np.arange(count) == 9)
    assert lf.reconstruct(frame, c, method=method).notes == ()
    for code, values in spoilt.items():
        assert doubts(lf.reconstruct(frame, values, method=method)) == [code]
    assert doubts(lf.reconstruct(frame, c, method=method, noise=0.01)) == ["misfit-above-noise"]


def test_a_heavy_prior_is_no_fault_of_the_frame():
    result = lf.reconstruct(BLUR, BLUR @ PICTURE, prior=lf.TotalVariation(1.0), rtol=1e-3)
    assert [(note.code, note.is_doubt) for note in result.notes] == [("large-misfit", False)]
    assert "pass noise" not in result.message


def test_signals_with_weights_of_their_own_get_their_own_prior():
    c = (BLUR @ PICTURE + 0.02 * noise(BLUR.dimsd))[..., None] * [1, 100]
    result = lf.reconstruct(BLUR, c, weights=np.ones_like(c) / [1, 100], prior="auto")
    assert relative_error(result.x[..., 1] / 100, result.x[..., 0]) < 0.01


@pytest.mark.parametrize("width", [0.8, 1.0])
def test_noise_that_is_nearly_as_smooth_as_the_blur_is_not_amplified(width):
    errors = scipy.ndimage.gaussian_filter(noise(BLUR.dimsd), width)
    c = BLUR @ PICTURE + 0.05 * errors / errors.std()
    result, true = lf.reconstruct(BLUR, c, prior="auto"), PICTURE[BLUR.window]
    assert norm(result.x[BLUR.window] - true) < 1.1 * norm(c - true)


def test_exact_data_raise_no_doubt():
    assert not doubts(lf.reconstruct(BLUR, BLUR @ PICTURE, prior="auto", rtol=0, maxiter=5))


def test_a_constant_that_is_fitted_exactly_raises_no_doubt():
    assert not doubts(lf.reconstruct(BLUR, np.full(BLUR.dimsd, 3.0), prior="auto"))
