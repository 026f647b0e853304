import numpy as np
import pylops
import pytest
import scipy.linalg
from helpers import check_operator, frame_with_bounds, normal, opaque, real_matrix
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes.operators.forms.gabor import Gabor


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(("lower", "upper"), [(0.5, 2), (1e-3, 1), (1e20, 1e22), (1e-24, 1e-23)])
def test_bounds_of_dense_frames(dtype, lower, upper):
    T = frame_with_bounds(np.random.default_rng(0), 150, 80, lower, upper, dtype)
    bounds = lf.frame_bounds(T, rng=0)
    assert bounds.converged
    assert_allclose(tuple(bounds), (lower, upper), rtol=1e-3)
    assert bounds.rate == pytest.approx((upper - lower) / (upper + lower), rel=2e-3)


def test_bounds_after_random_erasures_follow_the_asymptotic_law():
    n, p, e = 2**16, 0.5, 0.05
    erased = np.random.default_rng(1).choice(n, round(e * n), replace=False)
    bounds = lf.frame_bounds(
        lf.ErasureMask(erased, n) @ lf.DCTFrame.random(n, n // 2, rng=0), rng=0
    )
    assert bounds.lower == pytest.approx(
        (np.sqrt(p * (1 - e)) - np.sqrt(e * (1 - p))) ** 2, rel=0.01
    )
    assert bounds.upper == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("n", [100, 2_000_000])
@pytest.mark.parametrize("wrap", [opaque, lambda operator: operator])
def test_one_zero_on_a_diagonal_gives_a_lower_bound_of_zero(n, wrap):
    for operator in (lf.ErasureMask([17], n), pylops.Diagonal(np.arange(n) != 17)):
        bounds = lf.frame_bounds(wrap(operator), rng=0)
        assert (bounds.lower, bounds.rate, bounds.converged) == (0, 1, True)
        assert bounds.upper == pytest.approx(1)


def test_rank_deficient_and_zero_matrices_are_not_frames():
    rng = np.random.default_rng(0)
    assert lf.frame_bounds(normal(rng, (60, 29)) @ normal(rng, (29, 30)), rng=0).lower == 0
    assert lf.frame_bounds(normal(rng, (20, 30)), rng=0).lower == 0
    assert tuple(lf.frame_bounds(np.zeros((3, 2)))) == (0, 0)


def test_a_tight_frame_has_equal_bounds_for_every_seed():
    for seed in range(100):
        bounds = lf.frame_bounds(
            opaque(2 * lf.DCTFrame.random(48, 1 + seed % 48, rng=seed)), rng=seed
        )
        assert bounds.converged
        assert bounds.lower == bounds.upper == pytest.approx(4, rel=1e-13)


def test_unconverged_bounds_say_so_and_are_not_accepted():
    T = frame_with_bounds(np.random.default_rng(0), 150, 80, 1e-4, 1)
    with pytest.warns(lf.ConvergenceWarning, match="maxiter"):
        bounds = lf.frame_bounds(T, maxiter=5)
    assert not bounds.converged
    with pytest.raises(ValueError, match="bounds have not converged"):
        lf.reconstruct(T, T[:, 0], bounds=bounds)
    assert lf.reconstruct(
        T, T[:, 0], bounds=lf.frame_bounds(T, rng=0), method="chebyshev"
    ).converged


FRAMES = {
    "dense": (frame_with_bounds(np.random.default_rng(0), 30, 12, 0.01, 3), float, float),
    "complex": (
        frame_with_bounds(np.random.default_rng(0), 30, 12, 0.5, 3, complex),
        complex,
        complex,
    ),
    "erased": (
        lf.ErasureMask([1, 4], 30) @ lf.DCTFrame.random((5, 6), 12, rng=0, dims=(3, 4)),
        float,
        float,
    ),
    "scaled union": (
        pylops.VStack([3 * lf.DCTFrame.random(30, 12, rng=0), pylops.Identity(12)]),
        float,
        float,
    ),
    "gabor": (lf.GaborFrame(25, "hann", 5, channels=8), float, complex),
    "real fft": (
        pylops.signalprocessing.FFT(9, nfft=20, real=True) @ pylops.Diagonal(np.arange(1.0, 10)),
        float,
        complex,
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_dual_and_tight_frames_match_dense_formulas(name):
    frame, signal, coefficient = FRAMES[name]
    T = real_matrix(frame, signal is complex)
    dual, tight = lf.dual_frame(frame), lf.tight_frame(frame)
    assert_allclose(real_matrix(dual, signal is complex), np.linalg.pinv(T).T, atol=1e-11)
    assert_allclose(
        real_matrix(tight, signal is complex) @ scipy.linalg.sqrtm(T.T @ T), T, atol=1e-11
    )
    for operator in (dual, tight):
        check_operator(operator, signal, coefficient)
    for operator in (lf.frame_operator(frame), lf.neumann_inverse(frame, 0.01, 3)):
        check_operator(operator, signal)


def test_closed_forms_apply_the_frame_once(monkeypatch):
    calls, analyse = [], Gabor.forward
    monkeypatch.setattr(Gabor, "forward", lambda *args: calls.append(1) or analyse(*args))
    for derive in (lf.dual_frame, lf.tight_frame):
        derive(2 * lf.GaborFrame(25, "hann", 5, channels=8)) @ np.ones(25)
    assert len(calls) == 2


@pytest.mark.parametrize("derive", [lf.dual_frame, lf.tight_frame])
def test_only_a_frame_has_a_dual(derive):
    with pytest.raises(ValueError, match="not a frame"):
        derive(np.ones((4, 2)))
