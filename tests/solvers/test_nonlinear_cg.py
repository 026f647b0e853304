"""Conjugate gradients on priors, boxes and counts; and the calls that are built on them."""

import time

import convex
import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.signal
import scipy.special
import skimage
from helpers import normal, quietly, relative_error
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes.solvers.tuning import samples

PICTURE = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 3)[5:140, 20:157]
BELL = scipy.signal.windows.gaussian(9, 1.4)
BLUR = lf.ConvolutionFrame(np.outer(BELL, BELL) / BELL.sum() ** 2, (127, 129))
SEEN = BLUR @ PICTURE + 0.01 * normal(np.random.default_rng(0), BLUR.dimsd)


def variation(x, smoothing=0.0):
    steps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return (np.sqrt(abs(steps[0]) ** 2 + abs(steps[1]) ** 2 + smoothing**2) - smoothing).sum()


def error(x):
    return relative_error(x[BLUR.window], PICTURE[BLUR.window])


def test_smoothed_norms_agree_with_cvxpy(either_way):
    tally = convex.tally(range(200, 240), smooths=True)
    assert tally["judged"] > 34
    assert tally["false"] == 0
    assert tally["unconverged"] <= 2


def test_multipliers_claim_no_false_success():
    tally = convex.tally(range(240, 280), method="multipliers")
    assert tally["multipliers"] - tally["unconverged"] > 20
    assert tally["false"] == 0


@pytest.mark.parametrize(("seed", "smooths"), [(151, 0), (172, 0), (182, 0), (251, 1)])
def test_kinks_and_uneven_weights_bring_no_false_success(seed, smooths):
    assert convex.tally([seed], smooths=smooths, method="multipliers")["false"] == 0


DAMAGE = {
    "none": {},
    "saturated": {"saturation": (None, 0.7)},
    "a hole": {"erased": np.pad(np.ones((30, 30), bool), [(40, 57), (50, 49)])},
    "weighted": {"weights": np.linspace(0.5, 2, 129)},
    "boxed": {"within": (0.1, 0.8)},
}


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("name", DAMAGE)
def test_a_blur_takes_few_steps_to_the_least_objective(name, smoothing):
    options = DAMAGE[name] | {"prior": lf.TotalVariation(1e-3, smoothing=smoothing)}

    def objective(x):
        limit = options.get("saturation", (None, np.inf))[1]
        residual = np.minimum(SEEN, limit) - BLUR @ x
        residual = np.where(limit <= SEEN, np.maximum(residual, 0), residual)
        residual *= options.get("weights", 1) * ~options.get("erased", np.False_)
        return np.sum(residual**2) / 2 + 1e-3 * variation(x, smoothing)

    result = lf.reconstruct(BLUR, SEEN, **options)
    further = quietly(
        lf.reconstruct,
        BLUR,
        SEEN,
        x0=result.x,
        method="primal-dual",
        rtol=0,
        maxiter=300,
        **options,
    )
    assert result.converged
    assert result.method in (["cg", "projected-cg"] if smoothing else ["multipliers"])
    assert result.x.dtype == float
    assert result.iterations < (400 if smoothing or name not in ("saturated", "a hole") else 1500)
    assert objective(result.x) < (1 + 1e-4) * objective(further.x)


@pytest.mark.parametrize(("of_data", "of_frame"), [(1e-30, 1), (1e4, 1e-3), (1, 1e20)])
def test_units_do_not_matter(of_data, of_frame):
    def solved(a, b):
        prior = lf.TotalVariation(1e-3 * a * b, smoothing=0.01 * a / b)
        return lf.reconstruct(b * BLUR, a * SEEN, prior=prior).x * b / a

    assert relative_error(solved(of_data, of_frame), solved(1, 1)) < 2e-3


def test_a_batch_and_complex_data():
    prior = lf.HessianNorm(3e-4, slope=2.0, smoothing=0.02)
    alone = lf.reconstruct(BLUR, SEEN, prior=prior).x
    batch = lf.reconstruct(BLUR, np.stack([0 * SEEN, SEEN, 40 * SEEN[::-1]], axis=-1), prior=prior)
    assert batch.converged
    assert not batch.x[..., 0].any()
    assert relative_error(batch.x[..., 1], alone) < 2e-3
    turned = lf.reconstruct(BLUR, SEEN * np.exp(0.7j), prior=prior).x
    assert relative_error(turned * np.exp(-0.7j), alone) < 2e-3


def test_data_that_are_too_fine_for_single_precision_get_double():
    prior = lf.TotalVariation(1e-3, smoothing=0.01)
    offset = lf.reconstruct(BLUR, SEEN + 1e5, prior=prior)
    assert offset.converged
    assert relative_error(offset.x - 1e5, lf.reconstruct(BLUR, SEEN, prior=prior).x) < 2e-3


@pytest.mark.parametrize("is_signed", [False, True], ids=["positive frame", "signed frame"])
def test_counts_agree_with_scipy(is_signed, matrix_free):
    rng = np.random.default_rng(0)
    T = rng.random((60, 12)) - 0.12 * is_signed
    counts = 3.0 * rng.poisson(np.maximum(T @ (4 * rng.random(12) ** 4), 0) + 0.3)

    def objective(y):
        loss = scipy.special.kl_div(counts, np.maximum(T @ y + 0.9, 1e-12)).sum() / 3
        return loss + 0.2 * variation(y[:, None], 0.5)

    prior, loss = lf.TotalVariation(0.2, smoothing=0.5), lf.Poisson(3.0, 0.9)
    result = lf.reconstruct(T, counts, prior=prior, loss=loss)
    least = scipy.optimize.minimize(objective, np.ones(12), bounds=[(0, None)] * 12).fun
    assert (result.method, result.converged) == ("projected-cg", True)
    assert objective(result.x) < least * (1 + 1e-4)


def test_a_mean_that_presses_on_zero_is_left_to_another_method(matrix_free):
    T, counts = np.array([[1.0, 0], [0, 1], [-1, 1]]), np.array([9.0, 1, 0])
    result = lf.reconstruct(T, counts, loss=lf.Poisson())
    assert (result.method, result.converged) == ("primal-dual", True)
    assert_allclose(result.x, [5, 5], rtol=1e-2)


@pytest.mark.parametrize("smoothing", [-1.0, np.nan, "auto"])
@pytest.mark.parametrize("kind", [lf.Sparsity, lf.TotalVariation, lf.HessianNorm])
def test_a_bad_smoothing_is_named(kind, smoothing):
    with pytest.raises((ValueError, TypeError), match="smoothing must"):
        kind(1.0, smoothing=smoothing)


def test_the_untuned_call_is_cheap_and_can_be_repeated():
    result = lf.reconstruct(BLUR, SEEN, prior="auto")
    assert "small beside the noise" in result.message
    assert result.applications < 400
    exact = lf.reconstruct(BLUR, SEEN, prior=result.prior)
    assert "beside the noise" not in exact.message
    assert relative_error(result.x[BLUR.window], exact.x[BLUR.window]) < 0.1 * error(exact.x)
    told = lf.reconstruct(BLUR, SEEN, prior="auto", rtol=5e-5)
    assert "beside the noise" not in told.message
    assert told.iterations > result.iterations


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (lf.TotalVariation, lambda rng: np.kron(rng.random((5, 5)), np.ones((27, 28)))[:, :137]),
        (lf.Sparsity, lambda rng: 1.0 * (rng.random(BLUR.dims) < 0.003)),
    ],
)
def test_another_prior_is_found_on_evidence(kind, make):
    rng = np.random.default_rng(0)
    seen = BLUR @ make(rng) + 0.005 * normal(rng, BLUR.dimsd)
    assert type(lf.reconstruct(BLUR, seen, prior="auto").prior) is kind


@pytest.mark.parametrize("side", [5, 9], ids=["stencil", "FFT"])
def test_windows_find_about_the_weight_of_the_whole(side, monkeypatch):
    rng, picture = np.random.default_rng(0), skimage.data.camera()[60:321, 100:390] / 255
    frame = lf.ConvolutionFrame(
        np.ones((side, side)) / side**2, tuple(n - side + 1 for n in picture.shape)
    )
    seen = frame @ picture + 0.02 * normal(rng, frame.dimsd)
    options = {"prior": lf.TotalVariation("auto"), "erased": rng.random(frame.dimsd) < 0.1}
    whole = lf.reconstruct(frame, seen, **options)
    monkeypatch.setattr(samples, "_SAMPLED_VALUES", 1 << 14)
    windowed = lf.reconstruct(frame, seen, **options)
    assert whole.weight != windowed.weight
    assert relative_error(windowed.x, picture) < 1.03 * relative_error(whole.x, picture)


def slow(frame, seconds=0.002):
    def wait(apply):
        return lambda values: (time.sleep(seconds), apply(values))[1]

    slowed = pylops.FunctionOperator(wait(frame.matvec), wait(frame.rmatvec), *frame.shape)
    slowed.dims, slowed.dimsd = frame.dims, frame.dimsd
    return slowed


@pytest.mark.parametrize(
    "options",
    [{"prior": "auto"}, {"prior": "auto", "outliers": True}, {"regularizer": 1e-3}],
    ids=str,
)
def test_a_time_limit_returns_the_best_signal_so_far(options):
    frame = slow(BLUR, 0.02)
    with pytest.warns(lf.ConvergenceWarning, match="time_limit"):
        result = lf.reconstruct(frame, SEEN, time_limit=1.0, **options)
    assert result.status is lf.Status.MAX_ITERATIONS
    assert result.applications < 120  # each of which sleeps for a fiftieth of the limit
    assert error(result.x) < 0.3


def test_a_time_limit_that_is_not_reached_changes_nothing(tmp_path, run):
    small = np.eye(3), np.ones(3)
    assert lf.reconstruct(*small, time_limit=60).method == "direct"
    assert_allclose(
        *(lf.reconstruct(BLUR, SEEN, prior="auto", time_limit=t).x for t in (None, 600))
    )
    for bad in (0, -1.0, "1"):
        with pytest.raises((ValueError, TypeError), match="time_limit must"):
            lf.reconstruct(*small, time_limit=bad)
    with pytest.raises(ValueError, match="time_limit cannot be used with out"):
        lf.reconstruct(np.eye(3), np.eye(3), time_limit=1, out=tmp_path / "out")
    np.save("seen.npy", SEEN)
    np.save("psf.npy", BLUR.kernel)
    line = "reconstruct seen.npy --psf psf.npy -o x.npy --json --prior"
    assert "time_limit" in run(f"{line} auto --time-limit 1e-6", expect=1)["message"]
    assert run(f"{line} tv:0.001 --smoothing 0.01 --force")["method"] == "cg"
    assert "slope=2)" in run(f"{line} hessian:auto:2 --force")["message"]
    assert "--smoothing needs" in run(f"{line} tikhonov:1 --smoothing 1 --force", expect=2)


def test_one_bar_shows_the_search_and_the_solve(capsys, monkeypatch):
    from tqdm.auto import tqdm

    bars, update = {}, tqdm.update
    monkeypatch.setattr(
        tqdm, "update", lambda bar: (bars.setdefault(id(bar), []).append(bar.desc), update(bar))
    )
    result = lf.reconstruct(BLUR, SEEN, prior="auto", progress=True)
    (stages,) = bars.values()
    assert any(stage.startswith("trying HessianNorm") for stage in stages)
    assert stages[-result.iterations :] == [result.method] * result.iterations
    assert f"{len(stages)}it" in capsys.readouterr().err
