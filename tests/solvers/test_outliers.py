"""``outliers=True``, against the solve that is told the true mask."""

import numpy as np
import pylops
import pytest
import skimage
from helpers import normal, quietly, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

N = 3 * 2**12
FRAME = lf.DCTFrame.random(N, N // 3, rng=0)


def damaged(share, size=5.0, dtype=float, sigma=0.01, seed=0):
    rng = np.random.default_rng([seed, 1])
    x, wild = normal(rng, N // 3, dtype), rng.random(N) < share
    c = FRAME @ x + sigma * normal(rng, N, dtype) + wild * size * normal(rng, N, dtype)
    return x, c.astype(dtype), wild


@settings(max_examples=12)
@given(
    st.sampled_from([0, 0.001, 0.03, 0.12]),
    st.sampled_from([2, 1e3, 1e25]),
    st.sampled_from(["f4", "f8", "c16"]),
    st.integers(0, 9),
)
def test_the_answer_is_nearly_that_of_the_true_mask(share, size, dtype, seed):
    x, c, wild = damaged(share, size, dtype, seed=seed)
    result, told = lf.reconstruct(FRAME, c, outliers=True), lf.reconstruct(FRAME, c, erased=wild)
    assert (result.converged, result.path, result.x.dtype) == (True, "fused", c.dtype)
    assert relative_error(result.x, x) < 1.05 * relative_error(told.x, x)
    assert result.outliers[~wild].mean() < 0.002
    parts = 2 if dtype == "c16" else 1
    assert result.noise == pytest.approx(0.01 * np.sqrt(parts * np.sum(~wild)), rel=0.05)


def test_exact_data_are_recovered_exactly():
    x, c, wild = damaged(0.05, sigma=0)
    result = lf.reconstruct(FRAME, c, outliers=True)
    assert_array_equal(result.outliers, wild)
    assert relative_error(result.x, x) < 1e-7


def test_a_doubt_about_the_last_solve_is_passed_on():
    rng = np.random.default_rng(0)
    T = rng.standard_normal((3000, 300)) * np.geomspace(1, 1e-3, 300)
    c = T @ np.ones(300) + 1e-3 * rng.standard_normal(3000)
    c[::50] += 100
    options = {"outliers": True, "method": "cg", "rtol": 1e-8}
    assert "the error may still be" in lf.reconstruct(T, c, x0=np.zeros(300), **options).message
    best = np.linalg.lstsq(np.delete(T, np.s_[::50], 0), np.delete(c, np.s_[::50]))[0]
    assert np.linalg.norm(lf.reconstruct(T, c, **options).x - best) < 1e-3 * np.linalg.norm(best)


def test_it_combines_with_erasures_saturation_and_weights():
    x, c, wild = damaged(0.04, 0.5)
    lost, c = np.arange(N) % 11 == 0, np.clip(c, -1.0, 1.0)
    options = {"saturation": 1.0, "weights": np.linspace(90, 110, N)}
    result = lf.reconstruct(FRAME, np.where(lost, np.nan, c), erased=lost, outliers=True, **options)
    told = lf.reconstruct(FRAME, c, erased=lost | wild, **options)
    assert (result.converged, result.path) == (True, "fused")
    assert not result.outliers[lost].any()
    assert relative_error(result.x, x) < 1.1 * relative_error(told.x, x)


def test_each_signal_of_a_batch_or_a_stack_has_its_own(tmp_path):
    cases = [damaged(0.02 * k, sigma=0.01 * (k + 1), seed=k) for k in range(3)]
    x, c, wild = (np.stack(each, axis=-1) for each in zip(*cases, strict=True))
    for out in (None, tmp_path, tmp_path):
        result = lf.reconstruct(FRAME, c, outliers=True, out=out)
        assert (np.asarray(result.outliers) != wild).mean() < 0.002
        assert_allclose(result.noise / np.sqrt(N), [0.01, 0.02, 0.03], rtol=0.06)
        assert relative_error(np.asarray(result.x), x) < 0.03
    with pytest.raises(ValueError, match="another outliers"):
        lf.reconstruct(FRAME, c, out=tmp_path)


@pytest.mark.parametrize(("share", "size"), [(0.45, 5), (0.7, 5), (0.9, 100), (0.5, 0.2)])
def test_too_much_damage_is_no_success(share, size):
    with pytest.warns(lf.ConvergenceWarning, match="cannot be told from the good"):
        result = lf.reconstruct(FRAME, damaged(share, size)[1], outliers=True)
    assert (result.status, result.error_estimate) == (lf.Status.STALLED, np.inf)


def test_without_redundancy_nothing_can_be_found():
    assert not quietly(lf.reconstruct, np.eye(5), [1, 1, 1, 1, 50], outliers=True).converged
    found = quietly(lf.reconstruct, np.ones((2, 5)), [1, 50], outliers=True)
    assert found.status is lf.Status.NOT_A_FRAME


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_split", [False, True])
def test_a_small_regression_with_unlike_columns(seed, is_split):
    rng = np.random.default_rng(seed)
    T = np.column_stack([np.ones(41), normal(rng, (41, 2)) * [1, 1e3]])
    c = T @ [3, 1, 0.002] + 0.1 * normal(rng, 41)
    c[[3, 8, 9, 20]] += [9, -5, 30, 4]
    result = lf.reconstruct(lf.SplitFrame([T[:7], T[7:]]) if is_split else T, c, outliers=True)
    assert np.flatnonzero(result.outliers).tolist() == [3, 8, 9, 20]
    assert_allclose(result.x, np.linalg.lstsq(T[~result.outliers], c[~result.outliers])[0], 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weight", [None, "auto", 0.003])
def test_a_sparse_signal_is_found_from_too_few_values(weight, seed):
    rng = np.random.default_rng(seed)
    T, x = normal(rng, (201, 400)) / 14, normal(rng, 400) * (np.arange(400) % 40 == 0)
    wild = np.arange(201) % 20 == 3
    c = T @ x + wild * rng.choice([-1.0, 2.0], 201) + (1e-3 * normal(rng, 201) if weight else 0)
    result = lf.reconstruct(T, c, prior=lf.Sparsity(weight), outliers=True)
    assert result.converged
    assert result.outliers[wild].all()
    assert relative_error(result.x, x) < (0.02 if weight else 1e-5)


@pytest.mark.parametrize("loss", [None, lf.Poisson()])
def test_hot_pixels_are_found_under_a_blur(loss):
    rng, frame = np.random.default_rng(0), lf.ConvolutionFrame(np.ones((5, 5)) / 25, (47, 50))
    picture = 50 + skimage.data.camera()[100:304:4, 150:366:4].astype(float)
    hot = rng.random(frame.dimsd) < 0.01
    c = np.where(hot, 5000, rng.poisson(frame @ picture))
    result = lf.reconstruct(frame, c, loss=loss, prior="auto", outliers=True)
    assert result.converged
    assert result.outliers[hot].all()
    assert result.outliers[~hot].mean() < 0.002


def test_a_clean_picture_keeps_its_details():
    picture = skimage.data.camera()[200:300, 200:331] / 255
    c = picture + 0.02 * normal(np.random.default_rng(0), picture.shape)
    found = lf.reconstruct(pylops.Identity(c.shape), c, prior="auto", outliers=True)
    assert found.outliers.mean() < 0.001


@pytest.mark.parametrize(("n", "d"), [(41, 2), (601, 40), (3001, 5)])
@pytest.mark.parametrize("damage", ["marks", "shift", "row"])
@pytest.mark.parametrize("options", [{}, {"within": (0, None)}])
def test_a_regression_is_not_captured(n, d, damage, options):
    rng, places = np.random.default_rng(n), np.arange(n)
    T = np.column_stack([np.ones(n), np.linspace(0, 10, n), normal(rng, (n, d - 2))])
    c = T.sum(axis=1) + 0.2 * normal(rng, n)
    wild = {"marks": places % 4 == 1, "shift": places > 0.85 * n, "row": places == 7}[damage]
    if damage == "row":
        T[7, 1] = 999
    else:
        c = np.where(wild, -9999 if damage == "marks" else c + 6, c)
    result = lf.reconstruct(T, c, outliers=True, **options)
    assert result.outliers[wild].all()
    assert result.outliers[~wild].sum() <= 1 + n // 1000


def test_a_far_row_that_agrees_is_kept():
    T = np.column_stack([np.ones(50), np.r_[np.linspace(0, 10, 49), 999]])
    c = T @ [3, 2] + 0.3 * normal(np.random.default_rng(0), 50)
    assert not lf.reconstruct(T, c, outliers=True).outliers.any()


def test_a_quarter_of_marks_does_not_capture_a_large_frame():
    x, c, _ = damaged(0)
    wild = np.random.default_rng(0).random(N) < 0.25
    result = lf.reconstruct(FRAME, np.where(wild, -9999, c), outliers=True)
    assert result.outliers[wild].all()
    assert relative_error(result.x, x) < 0.02


@pytest.mark.parametrize("share", [0.6, 0.9])
@pytest.mark.parametrize(("n", "unit"), [(31, 1), (500, 0.1), (500, 1e6)])
def test_a_step_of_rounded_readings_is_no_outlier(share, n, unit):
    steps = np.random.default_rng(0).choice([0, 1, -1], n, p=[share, *[(1 - share) / 2] * 2])
    c = unit * np.where(np.arange(n) == 5, 90.0, 20 + steps)
    result = lf.reconstruct(np.vander(np.arange(n), 2), c, outliers=True)
    assert np.flatnonzero(result.outliers).tolist() == [5]


@pytest.mark.parametrize(("side", "radius", "peak"), [(1, 6, 200), (3, 6, 2000), (5, 1, 5000)])
def test_cells_are_not_erased_with_the_hot_pixels(side, radius, peak):
    rng, bell = np.random.default_rng(0), np.exp(-((np.arange(side) - side // 2) ** 2) / 2)
    frame = lf.ConvolutionFrame(np.outer(bell, bell) / bell.sum() ** 2, (60, 63))
    places = np.indices(frame.dims).T
    cells = sum(radius > np.linalg.norm(places - 60 * rng.random(2), axis=-1).T for _ in range(5))
    hot = np.arange(60 * 63).reshape(60, 63) % 379 == 100
    c = np.where(hot, 20 * peak, rng.poisson(frame @ (peak * cells + 1.0)))
    result = quietly(lf.reconstruct, frame, c, loss=lf.Poisson(), prior="auto", outliers=True)
    assert result.outliers[hot].all()
    assert c[result.outliers & ~hot].sum() < 0.01 * c[~hot].sum()
