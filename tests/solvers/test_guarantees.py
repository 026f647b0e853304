"""The theorems, at every iterate."""

import numpy as np
import pylops
import pytest
import scipy.optimize
from helpers import METHODS, frame_with_bounds, iterates, normal, relative_error
from numpy.linalg import norm
from numpy.testing import assert_allclose

import largeframes as lf

A, B, COUNT = 0.3, 4.0, 40
Q = (B - A) / (B + A)
S = (B**0.5 - A**0.5) / (B**0.5 + A**0.5)
K = np.arange(1, COUNT + 1)
ROUND_OFF = 1e-13


@pytest.fixture(params=[(seed, dtype) for seed in range(3) for dtype in (float, complex)])
def case(request):
    seed, dtype = request.param
    rng = np.random.default_rng(seed)
    x = normal(rng, 30, dtype)
    return frame_with_bounds(rng, 70, 30, A, B, dtype), x / norm(x)


def errors(case, coefficients=None, **options):
    """The error of each iterate, in the 2-norm and in the S-norm."""
    T, x = case
    ys, _ = iterates(T, T @ x if coefficients is None else coefficients, COUNT, **options)
    return norm(x - ys, axis=1), norm((x - ys) @ T.T, axis=1)


@pytest.mark.parametrize("a", [0.05, 2 / (A + B), 0.499])
def test_classical(case, a):
    rate = max(abs(1 - a * A), abs(1 - a * B))
    assert (errors(case, method="classical", relaxation=a)[0] <= rate**K + ROUND_OFF).all()


def test_classical_takes_the_best_step_that_bounds_allow(case):
    assert (errors(case, method="classical", bounds=(A, B))[0] <= Q**K + ROUND_OFF).all()
    T, x = case
    estimated = lf.reconstruct(T, T @ x, method="classical")
    assert_allclose(estimated.step_sizes, 2 / (A + B), rtol=0.03)


def test_greedy(case):
    T, x = case
    assert (errors(case, method="greedy")[1] <= Q**K * norm(T @ x) + ROUND_OFF).all()


@pytest.mark.parametrize("delta", [1e-3, 0.1])
def test_greedy_with_noise(case, delta):
    T, x = case
    noise = normal(np.random.default_rng(9), len(T), T.dtype)
    noisy = T @ x + delta * noise / norm(noise)
    bound = Q**K * (norm(T @ x) + 2 * delta) + 2 * delta
    assert (errors(case, noisy, method="greedy")[1] <= bound).all()
    stopped = lf.reconstruct(T, noisy, noise=delta, method="greedy")
    assert stopped.status is lf.Status.NOISE_LEVEL
    assert norm(noisy - T @ stopped.x) <= delta
    assert norm(T @ (x - stopped.x)) <= 2 * delta


def test_greedy_euclidean(case):
    assert (errors(case, method="greedy-euclidean")[0] <= Q**K + ROUND_OFF).all()


def test_chebyshev(case):
    bound = 2 * S**K / (1 + S ** (2 * K))
    assert (errors(case, method="chebyshev", bounds=(A, B))[0] <= bound + ROUND_OFF).all()


def test_cg(case):
    T, x = case
    bound = 2 * S**K / (1 + S ** (2 * K)) * norm(T @ x)
    assert (errors(case, method="cg")[1] <= bound + ROUND_OFF).all()


def test_neumann_sums_give_the_classical_iterates(case):
    T, x = case
    ys, _ = iterates(T, T @ x, 8, method="classical", relaxation=0.4)
    for terms, y in enumerate([0 * x, *ys]):
        assert_allclose(
            lf.neumann_inverse(T, 0.4, terms) @ (lf.frame_operator(T) @ x), y, atol=1e-14
        )


@pytest.mark.parametrize("method", ["greedy", "greedy-euclidean"])
def test_each_greedy_step_is_the_best_one(case, method):
    T, x = case
    weight = T if method == "greedy" else np.eye(len(x))
    ys, result = iterates(T, T @ x, 8, method=method)
    for y, step in zip([0 * x, *ys], result.step_sizes, strict=False):
        g = T.conj().T @ (T @ (x - y))
        best = scipy.optimize.minimize_scalar(lambda a, y=y, g=g: norm(weight @ (x - y - a * g)))
        assert step == pytest.approx(best.x, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_iteration_costs_one_analysis_and_one_synthesis(method):
    T = frame_with_bounds(np.random.default_rng(0), 70, 30, A, B)
    calls = []
    counted = pylops.FunctionOperator(
        lambda x: calls.append("T") or T @ x, lambda c: calls.append("T*") or T.T @ c, *T.shape
    )
    result = lf.reconstruct(counted, T[:, 0], method=method, bounds=(A, B), rtol=0, maxiter=7)
    assert calls == ["T*", *["T", "T*"] * 7]
    assert (result.iterations, result.applications) == (7, 15)
    assert (result.residuals.shape, result.step_sizes.shape) == ((8,), (7,))


@pytest.mark.parametrize("method", METHODS)
def test_double_precision_reaches_1e_13(case, method):
    T, x = case
    result = lf.reconstruct(T, T @ x, method=method, rtol=3e-15)
    assert result.converged
    assert relative_error(result.x, x) < 1e-13
