"""``weight="auto"`` and ``prior="auto"``, against weights that an oracle picks."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import skimage
from helpers import normal, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

PICTURE = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 4)[20:81, 30:97]
BELL = scipy.signal.windows.gaussian(9, 1.3)
BLUR = lf.ConvolutionFrame(np.outer(BELL, BELL) / BELL.sum() ** 2, (53, 59))
SAME = pylops.Identity(PICTURE.shape)


def noisy(values, sigma=0.03, seed=0):
    return values + sigma * normal(np.random.default_rng(seed), values.shape, values.dtype)


def decibels_behind(frame, c, true, kind, window=..., **options):
    """Return the automatic result, and its loss against the best of five weights around it."""
    result = lf.reconstruct(frame, c, prior=kind("auto"), **options)
    others = (
        lf.reconstruct(
            frame,
            c,
            prior=kind(factor * result.weight),
            rtol=1e-3 if kind is not lf.Tikhonov else None,
            **options,
        )
        for factor in (0.1, 0.4, 2.5, 10)
    )
    own, *errors = (np.linalg.norm((each.x - true)[window]) for each in (result, *others))
    return result, 20 * np.log10(own / min(own, *errors))


@pytest.mark.parametrize("kind", [lf.TotalVariation, lf.HessianNorm])
@pytest.mark.parametrize("frame", [BLUR, SAME], ids=["blur", "denoising"])
def test_the_weight_is_near_the_best_and_the_noise_is_found(frame, kind):
    c = noisy(frame @ PICTURE)
    result, behind = decibels_behind(frame, c, PICTURE, kind, getattr(frame, "window", ...))
    assert result.converged
    assert behind < 0.5
    assert result.noise == pytest.approx(0.03 * np.sqrt(c.size), rel=0.2)
    assert f"Chose {kind.__name__}({result.weight:.3g}) by generalised cross" in result.message


DAMAGE = {
    "saturated": lambda c, rng: (np.minimum(c, 0.65), {"saturation": (None, 0.65)}),
    "erased": lambda c, rng: (np.ma.masked_where(rng.random(c.shape) < 0.4, c), {}),
    "quantised": lambda c, rng: (np.round(c * 20) / 20, {"quantization": 0.05}),
    "weighted": lambda c, rng: (c, {"weights": rng.uniform(20, 30, c.shape), "within": (0, 1)}),
    "wild": lambda c, rng: (c + (rng.random(c.shape) < 0.03), {"loss": lf.Huber(0.04)}),
    "counts": lambda c, rng: (rng.poisson(np.abs(c) * 40) / 40, {"loss": lf.Poisson(1 / 40)}),
    "single": lambda c, rng: (c.astype("f4"), {}),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_it_works_with_any_damage_and_loss(name):
    c, options = DAMAGE[name](noisy(BLUR @ PICTURE), np.random.default_rng(1))
    result, behind = decibels_behind(BLUR, c, PICTURE, lf.TotalVariation, BLUR.window, **options)
    assert result.converged
    assert behind < 0.6


@pytest.mark.parametrize("field", [float, complex])
def test_a_lasso_gets_a_good_weight(field):
    rng, losses = np.random.default_rng(0), []
    for seed in range(1, 6):
        T = normal(rng, (151, 300), field) / 12
        x = normal(rng, 300, field) * (np.arange(300) % 20 == 0)
        losses.append(decibels_behind(T, noisy(T @ x, seed=seed), x, lf.Sparsity)[1])
    assert np.mean(losses) < 0.4


def test_ridge_regression_agrees_with_exact_cross_validation():
    rng = np.random.default_rng(0)
    T = normal(rng, (900, 300)) * np.geomspace(1, 0.01, 300)
    c = noisy(T @ normal(rng, 300), 2.0)
    U, s, _ = np.linalg.svd(T, full_matrices=False)

    def score(weight):
        shares = s**2 / (s**2 + weight)
        return np.sum((c - U @ (shares * (U.T @ c))) ** 2) / (900 - shares.sum()) ** 2

    for preconditioner in (None, "auto"):
        found = lf.reconstruct(T, c, prior=lf.Tikhonov("auto"), preconditioner=preconditioner)
        assert found.method == "cg"
        assert score(found.weight) < 1.003 * min(map(score, np.geomspace(0.01, 100, 99)))


@settings(max_examples=5)
@given(st.floats(-30, 30), st.floats(-3, 3))
def test_the_weight_scales_with_the_data_and_the_frame(of_data, of_frame):
    c, a, b = noisy(PICTURE)[:30, :31], 10**of_data, 10**of_frame
    plain, scaled = (
        lf.reconstruct(gain * pylops.Identity(c.shape), values, prior=lf.TotalVariation("auto"))
        for gain, values in ((1, c), (b, a * c))
    )
    assert scaled.weight / (a * b) == pytest.approx(plain.weight, rel=0.02)


def test_it_is_seeded_and_its_prior_serves_the_next_call():
    c = noisy(PICTURE)
    first = lf.reconstruct(SAME, c, prior="auto")
    with lf.threads(1):
        assert_array_equal(lf.reconstruct(SAME, c, prior="auto").x, first.x)
    again = lf.reconstruct(SAME, c, prior=pickle.loads(pickle.dumps(first.prior)))
    assert again.weight == first.weight == first.prior.weight
    assert (again.noise, again.outliers) == (None, None)
    assert relative_error(again.x, first.x) < 1e-3


def test_the_result_holds_any_prior_that_was_given():
    c, given = noisy(np.arange(9.0)), [lf.Sparsity(0.1), lf.TotalVariation(0.2)]
    assert lf.reconstruct(np.eye(9), c).prior is None
    assert lf.reconstruct(np.eye(9), c, prior=given).prior == given
    assert lf.reconstruct(np.eye(9), c, prior=lf.Sparsity()).prior.weight is None
    found = lf.reconstruct(np.eye(9), c, prior=lf.Sparsity(), noise=1.0)
    assert_allclose(lf.reconstruct(np.eye(9), c, prior=found.prior).x, found.x, atol=1e-3)


@pytest.mark.parametrize(
    ("signal", "kind"),
    [
        (np.repeat([0, 2.0, -1, 1], 40), lf.TotalVariation),
        (np.abs(np.linspace(-3, 5, 160)), lf.HessianNorm),
        (3.0 * (np.arange(160) % 23 == 5), lf.Sparsity),
    ],
    ids=["steps", "ramps", "spikes"],
)
def test_the_prior_suits_the_signal(signal, kind):
    T = normal(np.random.default_rng(0), (120, 160)) / 11
    result = lf.reconstruct(T, noisy(T @ signal, 0.05), prior="auto")
    assert type(result.prior) is kind
    assert relative_error(result.x, signal) < 0.1


def test_several_weights_may_be_open_beside_a_given_one():
    x = np.repeat([0, 2.0, 0, 0, -1, 0], 50)
    priors = [lf.Sparsity("auto"), lf.Tikhonov(1e-3), lf.TotalVariation("auto")]
    result = lf.reconstruct(pylops.Identity(300), noisy(x, 0.3), prior=priors)
    assert [each.weight for each in result.prior] == list(result.weight)
    assert result.weight[1] == 1e-3
    alone = lf.reconstruct(pylops.Identity(300), noisy(x, 0.3), prior=priors[-1])
    assert relative_error(result.x, x) < 1.1 * relative_error(alone.x, x)


def test_the_ends_of_the_range_are_reported():
    rng = np.random.default_rng(0)
    T, x = normal(rng, (200, 20)), 1.0 * (np.arange(20) < 3)
    exact = lf.reconstruct(T, T @ x, prior=lf.Sparsity("auto"))
    assert "low end" in exact.message
    assert_allclose(exact.x, x, atol=1e-5)
    unseen = (np.eye(200) - T @ np.linalg.pinv(T) * 0.9) @ normal(rng, 200)
    assert "high end" in lf.reconstruct(T, unseen, prior=lf.Sparsity("auto")).message
    assert not lf.reconstruct(T, np.zeros(200), prior="auto").x.any()


def test_a_frame_that_cannot_explain_the_data_is_reported():
    spots = np.where(PICTURE > 0.75, PICTURE, 0)
    c = noisy(scipy.ndimage.gaussian_filter(spots, 2), 1e-4)
    wide = scipy.signal.windows.gaussian(21, 4)
    frame = lf.ConvolutionFrame(np.outer(wide, wide) / wide.sum() ** 2, c.shape)
    with pytest.warns(lf.ModelWarning, match="residual is smooth.*kernel's width"):
        lf.reconstruct(frame, c, prior="auto", within=(0, None), rtol=1e-2)


def test_a_stack_chooses_once_as_a_batch_does(tmp_path):
    frame = pylops.Identity((40, 41))
    c = np.stack([noisy(PICTURE[k : k + 40, :41], 0.05, k) for k in range(20)], axis=-1)
    batch = lf.reconstruct(frame, c, prior="auto")
    stack = lf.reconstruct(frame, c, prior="auto", out=tmp_path)
    assert stack.weight == stack.prior.weight == batch.weight
    assert relative_error(stack.x.compute(), batch.x) < 1e-3
    assert_allclose(stack.noise, batch.noise, rtol=0.3)
    assert "On 16 of the signals: Chose" in stack.message
    chosen = (tmp_path / "records" / "choice.npz").stat().st_mtime_ns
    (tmp_path / "records" / "done-0.npz").unlink()
    assert lf.reconstruct(frame, c, prior="auto", out=tmp_path).weight == batch.weight
    assert (tmp_path / "records" / "choice.npz").stat().st_mtime_ns == chosen
    (tmp_path / "records" / "done-0.npz").unlink()
    c[..., 0] *= 2
    with pytest.raises(ValueError, match="chosen for other coefficients"):
        lf.reconstruct(frame, c, prior="auto", out=tmp_path)


@pytest.mark.parametrize("kind", [lf.TotalVariation, lf.HessianNorm])
def test_an_exact_fit_to_noise_stops_early_and_names_the_remedy(kind):
    twice = pylops.VStack([BLUR, BLUR])
    twice.dims = BLUR.dims
    with pytest.warns(lf.ConvergenceWarning, match="weight='auto'"):
        result = lf.reconstruct(twice, noisy(twice @ PICTURE.ravel()), prior=kind())
    assert result.status is lf.Status.STALLED
    assert result.iterations < 500


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lf.TotalVariation("automatic"), "None or 'auto'"),
        (lambda: lf.Sparsity("gcv"), "None or 'auto'"),
        (lambda: lf.reconstruct(np.eye(2), [1, 2], prior="tv"), "must be 'auto'"),
        (lambda: lf.reconstruct(np.eye(2), [1, 2], prior=["auto"]), "must be 'auto'"),
        (lambda: lf.reconstruct(np.eye(2), [1, 2], outliers=[True, False]), "as erased"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(TypeError, match=words):
        call()
