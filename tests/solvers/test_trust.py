"""Statuses, error estimates and the frame check."""

import numpy as np
import pylops
import pytest
from helpers import METHODS, dct_matrix, frame_with_bounds, normal, quietly, relative_error
from numpy.linalg import norm
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes import Status
from largeframes.solvers.diagnostics import frame_check


def dense_case(lower=0.1, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    T, x = frame_with_bounds(rng, 120, 50, lower, 1, dtype), normal(rng, 50, dtype)
    return T, x, T @ x


def failure(words, *args, **options):
    with pytest.warns(lf.ConvergenceWarning, match=words):
        result = lf.reconstruct(*args, **options)
    assert not result.converged
    assert np.isfinite(result.x).all()
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("maxiter", [0, 1, 5, 40, 400])
def test_true_bounds_make_the_estimate_a_bound(method, dtype, maxiter):
    T, x, c = dense_case(dtype=dtype)
    for rtol in (0, None):
        result = quietly(
            lf.reconstruct, T, c, method=method, bounds=(0.1, 1), rtol=rtol, maxiter=maxiter
        )
        assert norm(result.x - x) <= result.error_estimate < np.inf


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lower", [1, 0.1, 0.01])
def test_without_bounds_the_estimate_is_close(method, lower):
    T, x, c = dense_case(lower)
    result = lf.reconstruct(T, c, method=method)
    assert norm(result.x - x) / 3 <= result.error_estimate <= 30 * norm(result.x - x) + 1e-13


def test_the_estimate_includes_noise_and_doubts_a_level_that_is_too_low():
    T, x, c = dense_case()
    noise = 1e-3 * normal(np.random.default_rng(1), 120)
    honest = lf.reconstruct(T, c + noise, noise=norm(noise), bounds=(0.1, 1))
    assert honest.error_estimate >= norm(noise) / np.sqrt(0.1) >= norm(honest.x - x) / 2
    hopeful = lf.reconstruct(T, c + noise, noise=1e-9)
    assert "noise may be too small" in hopeful.message
    assert hopeful.error_estimate >= norm(hopeful.x - x)


@pytest.mark.parametrize("maxiter", [0, 1, 2, 6])
def test_too_little_to_go_on_gives_an_infinite_estimate(maxiter):
    T, _, c = dense_case(1e-4)
    result = failure("maxiter", T, c, maxiter=maxiter)
    assert (result.status, result.error_estimate) == (Status.MAX_ITERATIONS, np.inf)


@pytest.mark.parametrize("method", ["cg", "greedy", "classical", "chebyshev"])
def test_a_false_lower_bound_is_not_relied_on(method):
    T, x, c = dense_case(0.01)
    result = lf.reconstruct(T, c, bounds=(0.9, 1), method=method)
    assert "too large" in result.message
    assert result.error_estimate > norm(result.x - x) / 3


def test_too_few_survivors_are_never_a_frame():
    frame, x = lf.DCTFrame.random(100, 60, rng=0), np.ones(60)
    result = failure("only 55 .* 60 .*regularizer", frame, frame @ x, erased=range(45))
    assert (result.status, result.error_estimate) == (Status.NOT_A_FRAME, np.inf)
    assert_allclose(result.x, np.linalg.pinv(frame.todense()[45:]) @ (frame @ x)[45:], atol=1e-4)
    assert failure("Not a frame", frame, frame @ x, saturation=0.01).status is Status.NOT_A_FRAME
    assert (
        failure("only 0", frame, frame @ x, erased=np.ones(100, bool)).status is Status.NOT_A_FRAME
    )
    assert lf.reconstruct(frame, frame @ x, erased=range(45), regularizer=0.1).converged


@pytest.mark.parametrize("n", [1024, 2**14])
def test_verify_sees_a_burst_that_a_small_residual_hides(n):
    frame = lf.DCTFrame(n, np.arange(n // 2), type=3)
    x = normal(np.random.default_rng(0), n // 2)
    burst = np.arange(300, 340)
    assert lf.reconstruct(frame, frame @ x, erased=burst, rtol=1e-6).converged
    result = failure("do not span", frame, frame @ x, erased=burst, verify=True)
    assert result.status is Status.NOT_A_FRAME
    assert relative_error(result.x, x) > 0.01
    assert lf.reconstruct(frame, frame @ x, erased=burst[:4], verify=True).converged


def threshold_problems():
    """Random and burst erasures of low-pass and block frames, with enough survivors to count."""
    for seed in range(200):
        rng = np.random.default_rng(seed)
        if seed % 2:
            T = dct_matrix(128, np.arange(rng.integers(60, 80)), type=3)
            erased = rng.integers(20, 60) + np.arange(rng.integers(1, 48))
        else:
            T = np.kron(np.eye(8), normal(rng, (8, 4)))
            erased = rng.choice(64, rng.integers(8, 32), replace=False)
        yield T, erased, np.linalg.svd(np.delete(T, erased, axis=0), compute_uv=False)


def test_verify_agrees_with_the_dense_rank():
    frames = 0
    for T, erased, _ in threshold_problems():
        is_frame = np.linalg.matrix_rank(np.delete(T, erased, axis=0)) == T.shape[1]
        result = quietly(lf.reconstruct, T, T.sum(axis=1), erased=erased, verify=True)
        assert (result.status is not Status.NOT_A_FRAME) == is_frame
        frames += is_frame
    assert 60 < frames < 140


def test_the_matrix_free_check_alone_agrees_with_the_singular_values(monkeypatch):
    monkeypatch.setattr(frame_check, "_DENSE_DIMENSIONS", 0)
    for T, erased, singular in threshold_problems():
        status = quietly(lf.reconstruct, T, T.sum(axis=1), erased=erased, verify=True).status
        # Its threshold is where S is singular in double precision: a ratio of 1.5e-8.
        if singular[-1] > 1e-7 * singular[0]:
            assert status is Status.CONVERGED
        elif singular[-1] < 1e-9 * singular[0]:
            assert status is Status.NOT_A_FRAME


@pytest.mark.parametrize("lower", [1e-6, 1e-12, 1e-20])
def test_an_ill_conditioned_frame_is_not_condemned_but_its_error_is_owned(lower):
    T, x, c = dense_case(lower)
    result = quietly(lf.reconstruct, T, c, verify=True)
    assert result.status is not Status.NOT_A_FRAME
    assert result.error_estimate >= norm(result.x - x) / 3


def test_verify_does_not_count_saturated_vectors():
    T = np.array([[1.0, 0], [2, 0], [3, 0], [0, 1]])
    assert (
        failure("do not span", T, [0.1, 0.2, 0.3, 1], saturation=1, verify=True).status
        is Status.NOT_A_FRAME
    )


def test_a_check_that_cannot_decide_does_not_pass(monkeypatch):
    monkeypatch.setattr(frame_check, "_DENSE_DIMENSIONS", 0)
    frame = pylops.Diagonal(np.geomspace(1e-6, 1, 3000))
    result = failure("could not tell", frame, np.ones(3000) * (np.arange(3000) > 2900), verify=True)
    assert result.error_estimate == np.inf


@pytest.mark.parametrize(
    "options",
    [
        {"method": "classical", "relaxation": 2.05},
        {"method": "classical", "relaxation": 1e200},
        {"method": "classical", "bounds": (0.1, 0.5)},
        {"method": "classical", "relaxation": 5.0, "saturation": 0.6},
        {"method": "classical", "relaxation": 1e200, "saturation": 0.6},
        {"method": "chebyshev", "bounds": (0.1, 0.7)},
        {"method": "chebyshev", "bounds": (1e-200, 2e-200)},
    ],
)
def test_steps_that_are_too_long_are_caught_early(options):
    T, x, c = dense_case()
    result = failure("relaxation", T, c, **options)
    assert (result.status, result.error_estimate) == (Status.DIVERGED, np.inf)
    assert result.iterations < 40
    assert norm(result.x) < 100 * norm(x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [300, 2**13])
def test_single_precision_stalls_soon_with_a_good_iterate(method, n):
    frame = lf.DCTFrame.random(n, n // 3, rng=0)
    x = normal(np.random.default_rng(0), n // 3, np.float32)
    result = failure(
        "round-off|oscillates", frame, frame @ x, erased=range(0, n, 17), rtol=1e-10, method=method
    )
    assert result.status is Status.STALLED
    assert result.iterations < 120
    assert relative_error(result.x, x) < 2e-6


def test_greedy_euclidean_on_noise_points_to_greedy():
    T, _, c = dense_case()
    noisy = c + 1e-3 * normal(np.random.default_rng(1), 120)
    result = failure("method='greedy'", T, noisy, method="greedy-euclidean")
    assert result.status is Status.STALLED
    assert result.iterations < 1000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", ["scale", "conjugate", "shift"])
def test_a_wrong_adjoint_is_named(method, fault):
    T, _, c = dense_case(dtype=complex)
    wrong = {"scale": 1.01 * T.conj().T, "conjugate": T.T, "shift": np.roll(T.conj().T, 1, axis=1)}[
        fault
    ]
    frame = pylops.FunctionOperator(lambda x: T @ x, lambda r: wrong @ r, *T.shape, dtype=complex)
    result = failure("adjoint.*dottest", frame, c, method=method)
    assert (result.status, result.iterations) == (Status.DIVERGED, 1)


def test_an_operator_that_turns_to_nan_is_reported():
    T, _, c = dense_case()
    calls = iter(range(10**6))
    frame = pylops.FunctionOperator(
        lambda x: T @ x * (np.nan if next(calls) > 3 else 1), lambda r: T.T @ r, *T.shape
    )
    assert failure("NaN", frame, c).status is Status.DIVERGED


@pytest.mark.parametrize("n", [200, 2**13])
def test_each_signal_of_a_batch_has_its_own_fate(n):
    rng = np.random.default_rng(0)
    frame = lf.DCTFrame.random(n, n // 2, rng=0)
    x = normal(rng, (n // 2, 4)) * [1, 1e-20, 1e20, 1]
    erased = rng.random((n, 4)) < [0, 0.3, 0.05, 0.7]
    result = failure("Signal 3: Not a frame", frame, frame @ x, erased=erased)
    assert result.statuses == (*[Status.CONVERGED] * 3, Status.NOT_A_FRAME)
    assert result.status is Status.NOT_A_FRAME
    assert np.isinf(result.error_estimate).tolist() == [False, False, False, True]
    assert result.residuals.shape == (result.iterations + 1, 4)
    for signal in range(3):
        c = (frame @ x)[:, signal]
        alone = lf.reconstruct(frame, c, erased=erased[:, signal], method=result.method)
        assert relative_error(result.x[:, signal], alone.x) < 1e-14
        assert relative_error(alone.x, x[:, signal]) < 1e-6


@pytest.mark.parametrize("n", [120, 2**13])
def test_running_on_after_convergence_does_no_harm(n):
    """Round-off must not grow in the null space, nor in the residual that noise leaves."""
    rng = np.random.default_rng(0)
    frame, c = lf.DCTFrame.random(n, n // 2, rng=0), normal(rng, n)
    for share in (0.05, 0.8):
        erased = rng.random(n) < share
        short = quietly(lf.reconstruct, frame, c, erased=erased, rtol=1e-13)
        long = lf.reconstruct(frame, c, erased=erased, rtol=0, maxiter=600)
        assert relative_error(long.x, short.x) < 1e-10


def test_the_swings_of_chebyshev_are_not_taken_for_a_stall():
    for seed in range(10):
        T = frame_with_bounds(np.random.default_rng(seed), 6, 2, 1e-4, 1)
        assert lf.reconstruct(T, T[:, 0], method="chebyshev").converged


def test_a_wrong_adjoint_is_named_where_no_iteration_would_meet_it():
    T, _, c = dense_case()
    silent = pylops.FunctionOperator(lambda x: T @ x, lambda r: np.zeros(50), *T.shape)
    doubled = pylops.FunctionOperator(lambda x: T @ x, lambda r: 2 * T.T @ r, *T.shape)
    with pytest.raises(ValueError, match="dottest"):
        lf.reconstruct(silent, c)
    for function in (lf.frame_bounds, lf.dual_frame):
        with pytest.raises(ValueError, match="dottest"):
            function(doubled)
    assert failure("dottest", doubled, c, verify=True).status is Status.DIVERGED
    assert lf.reconstruct([[1.0], [0.0]], [0.0, 1.0]).converged  # honestly orthogonal data


def test_a_signal_that_overflows_is_refused():
    with pytest.raises(ValueError, match="overflows float32"):
        lf.reconstruct(np.float32([[1e-12]]), np.float32([1e30]))
