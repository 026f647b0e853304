import numpy as np
import pytest
import scipy.optimize
from helpers import (
    NONLINEAR_METHODS,
    dct_matrix,
    intervals,
    iterates,
    misfit,
    normal,
    relative_error,
)
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf


def clipped_case(seed=0, n=250, d=100, level=0.08):
    rng = np.random.default_rng(seed)
    frame = lf.DCTFrame.random(n, d, rng=rng)
    x = rng.standard_normal(d)
    x /= np.linalg.norm(x)
    return frame, x, np.clip(frame @ x, -level, level)


@pytest.mark.parametrize("method", ["classical", "greedy"])
@pytest.mark.parametrize(("n", "d", "level"), [(250, 100, 0.08), (4096, 1600, 0.02)])
def test_the_iterates_are_the_papers(method, n, d, level):
    frame, _, c = clipped_case(0, n, d, level)
    T, y = dct_matrix(n, frame.support), np.zeros(d)
    found, _ = iterates(frame, c, 20, saturation=level, method=method, bounds=(1, 1))
    for iterate in found:
        image = T @ y
        active = (
            (abs(c) < level) | ((c >= level) & (image < level)) | ((c <= -level) & (image > -level))
        )
        g = T.T @ (active * (c - image))
        y = y + g * (1 if method == "classical" else g @ g / np.sum((active * (T @ g)) ** 2))
        assert_allclose(iterate, y, atol=1e-13)


def test_greedy_searches_the_line_where_its_own_step_would_raise_the_misfit():
    overshoots = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        T = rng.standard_normal((12, 3)) * np.exp(2 * rng.standard_normal((12, 1)))
        c = np.clip(T @ rng.standard_normal(3), -0.5, 0.5)
        low, high = intervals(c, -0.5, 0.5)
        ys, result = iterates(T, c, 6, saturation=0.5, method="greedy")
        for y, step in zip(
            [np.zeros(3), *ys], result.step_sizes[result.step_sizes > 0], strict=False
        ):
            r = np.clip(T @ y, low, high) - T @ y
            g, before = T.T @ r, misfit(T, low, high, y)
            if before < 1e-20:
                break
            own = g @ g / np.sum((T @ g)[(r != 0) | (low == high)] ** 2)
            if misfit(T, low, high, y + own * g) > before * (1 + 1e-9):
                overshoots += 1
                landed = T @ (y + step * g)
                assert abs((T @ g) @ (np.clip(landed, low, high) - landed)) < 1e-6 * (g @ g)
            assert misfit(T, low, high, y + step * g) <= before * (1 + 1e-9)
    assert overshoots > 10


def test_cg_searches_each_line_exactly():
    frame, _, c = clipped_case()
    T, (low, high) = dct_matrix(250, frame.support), intervals(c, -0.08, 0.08)
    ys, _ = iterates(frame, c, 8, saturation=0.08)
    for before, after in zip([0 * ys[0], *ys], ys, strict=False):
        best = scipy.optimize.minimize_scalar(
            lambda a, y=before, p=after - before: misfit(T, low, high, y + a * p)
        )
        assert best.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", NONLINEAR_METHODS)
def test_erasures_noise_and_saturation_together(method):
    frame, x, _ = clipped_case(n=300)
    noise = 1e-5 * np.random.default_rng(5).standard_normal(300)
    c = np.clip(frame @ x + noise, -0.08, 0.08)
    c[::25] = np.nan
    delta = np.linalg.norm(noise)
    result = lf.reconstruct(
        frame, c, erased=np.isnan(c), saturation=0.08, noise=delta, method=method
    )
    assert result.status is lf.Status.NOISE_LEVEL
    assert np.linalg.norm(result.x - x) < min(result.error_estimate, 5 * delta)


@pytest.mark.parametrize(
    "limits",
    [
        (None, 0.05),
        (-0.05, None),
        (-0.1, 0.06),
        [-0.1, 0.06],
        (np.linspace(-0.2, -0.05, 250), np.linspace(0.05, 0.2, 250)),
    ],
)
def test_one_sided_and_per_coefficient_limits(limits):
    frame, x, _ = clipped_case()
    assert (
        relative_error(lf.reconstruct(frame, np.clip(frame @ x, *limits), saturation=limits).x, x)
        < 1e-6
    )


def test_limits_broadcast_along_detectors_and_signals():
    frame, x = lf.DCTFrame.random((20, 15), 80, rng=0), normal(np.random.default_rng(0), (80, 2))
    per_detector = np.linspace(0.5, 1.5, 15)
    per_signal = np.stack([np.full((20, 15), 0.6), np.full((20, 15), 0.9)], axis=-1)
    for limit, applied in [(per_detector, per_detector[:, None]), (per_signal, per_signal)]:
        result = lf.reconstruct(frame, np.clip(frame @ x, -applied, applied), saturation=limit)
        assert relative_error(result.x, x) < 1e-6


def test_complex_coefficients_saturate_part_by_part():
    rng = np.random.default_rng(0)
    T, x = normal(rng, (90, 30), complex), normal(rng, 30, complex)
    c = np.clip((T @ x).real, -12, 12) + 1j * np.clip((T @ x).imag, -12, 12)
    assert np.mean(c != T @ x) > 0.2
    assert relative_error(lf.reconstruct(T, c, saturation=12).x, x) < 1e-6


def test_a_value_beyond_the_limit_says_no_more_than_one_at_it():
    frame, _, c = clipped_case()
    beyond = np.where(abs(c) == 0.08, 1e6 * c, c)
    assert_array_equal(*(lf.reconstruct(frame, data, saturation=0.08).x for data in (beyond, c)))


@pytest.mark.parametrize("limit", [0.08, np.float64(0.08)])
@pytest.mark.parametrize(
    ("clipped_in", "given_in", "error"),
    [("f4", "f4", 1e-4), ("f4", "f8", 1e-6), ("f2", "f2", 2e-3)],
)
def test_limits_are_compared_in_the_datas_precision(limit, clipped_in, given_in, error):
    frame, x, c = clipped_case()
    result = lf.reconstruct(frame, c.astype(clipped_in).astype(given_in), saturation=limit)
    assert relative_error(result.x, x) < error


@pytest.mark.parametrize("method", ["chebyshev", "greedy-euclidean"])
def test_linear_methods_refuse_saturation(method):
    with pytest.raises(ValueError, match=f"{method}.*saturation"):
        lf.reconstruct(np.eye(2), [1.0, 0.0], saturation=1, method=method)
