"""A success is within its tolerance of the least objective, however the problem is scaled."""

import logging

import convex
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse
from helpers import normal, opaque, quietly, relative_error
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf


def test_random_mixes_of_every_term_agree_with_cvxpy():
    tally = convex.tally(range(120))
    assert tally["judged"] > 110
    assert (tally["false"], tally["unconverged"]) == (0, 0)


def test_and_the_matrix_free_methods_claim_no_false_success(matrix_free):
    tally = convex.tally(range(120, 170))
    assert (tally["false"], tally["newton"]) == (0, 0)
    assert tally["unconverged"] <= 2


@pytest.mark.parametrize("method", ["auto", "fista", "primal-dual", "newton"])
@pytest.mark.parametrize(
    ("columns", "c", "weight", "x"),
    [([1e4, 1], [100, 3], 1.0, [0.01 - 1e-8, 2]), ([1, 1e-3], [1, 1], [0.5, 0], [0.5, 1000])],
)
def test_columns_in_unlike_units(method, columns, c, weight, x):
    result = lf.reconstruct(np.diag(columns), c, prior=lf.Sparsity(weight), method=method)
    assert_allclose(result.x, x, rtol=1e-2 if method == "primal-dual" else 1e-4)
    assert method in ("auto", result.method)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, opaque])
def test_a_lasso_with_a_free_intercept_beside_large_features(wrap, either_way):
    rng = np.random.default_rng(0)
    T = np.column_stack([np.ones(400), 1e4 * normal(rng, (400, 150))])
    c = 3 + T[:, 1:4] @ [1e-2, -2e-2, 3e-3] + normal(rng, 400)
    frame = opaque(pylops.MatrixMult(T)) if wrap is opaque else wrap(T)
    y = lf.reconstruct(frame, c, prior=lf.Sparsity(4e5 * (np.arange(151) > 0))).x
    assert y[0] == pytest.approx(np.mean(c - T[:, 1:] @ y[1:]), abs=1e-2)


@pytest.mark.parametrize("prior", [lf.Sparsity(), lf.TotalVariation()])
@pytest.mark.parametrize("gain", [1e6, 1e-6])
def test_a_noise_that_least_squares_meets_can_be_met(prior, gain, either_way):
    rng = np.random.default_rng(0)
    T = normal(rng, (60, 12)) * np.append(gain, np.ones(11))
    c = T @ (normal(rng, 12) / np.append(max(gain, 1e-3), np.ones(11))) + 0.01 * normal(rng, 60)
    result = lf.reconstruct(T, c, prior=prior, noise=0.12)
    assert norm(T @ result.x - c) == pytest.approx(0.12, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_non_negativity_in_single_precision_with_columns_of_all_sizes(seed, either_way):
    rng = np.random.default_rng(seed)
    columns = np.geomspace(1e5, 3e9, 20)
    T = (rng.random((80, 20)) * columns).astype("f4")
    c = (T @ (rng.random(20) / columns) + 0.01 * normal(rng, 80)).astype("f4")
    y = lf.reconstruct(T, c, within=(0, None)).x
    least = scipy.optimize.nnls(T / columns, c.astype(float))[1]
    assert norm(T.astype(float) @ y - c) ** 2 == pytest.approx(least**2, rel=1e-4)


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 300), ("f8", 1e5)])
@pytest.mark.parametrize("term", ["within", "variation"])
def test_an_offset_hides_no_excess(dtype, offset, term, either_way):
    rng, d = np.random.default_rng(0), 120
    T = np.exp(-(np.subtract.outer(np.arange(d), np.arange(d)) ** 2) / 3)
    T /= T.sum(axis=1, keepdims=True)
    c = T @ (offset + np.arange(d) // 17 % 2) + 0.01 * normal(rng, d)
    mix = convex.Mix(T.astype(dtype), c.astype(dtype), (d,), {"within": (offset, offset + 1)})
    if term == "variation":
        mix.options = {"prior": lf.TotalVariation(0.01)}
        mix.norms = [(convex.difference_matrices((d,), 1), 0.01)]
    result = mix.solve()
    assert mix.excess(result.x) < (1e-4 if result.converged else 1e-2)


@pytest.mark.parametrize("maxiter", [1, 2, 5])
@pytest.mark.parametrize("method", ["fista", "primal-dual", "newton"])
def test_no_result_is_worse_than_its_start(method, maxiter):
    rng = np.random.default_rng(0)
    T, c, prior = normal(rng, (30, 40)), normal(rng, 30), lf.Sparsity(0.1)

    def objective(y):
        return norm(T @ y - c) ** 2 / 2 + 0.1 * np.abs(y).sum()

    for x0 in (np.zeros(40), lf.reconstruct(T, c, prior=prior).x):
        y = quietly(lf.reconstruct, T, c, prior=prior, x0=x0, method=method, maxiter=maxiter).x
        assert objective(y) <= objective(x0)


def test_the_message_says_what_was_checked(matrix_free):
    rng = np.random.default_rng(0)
    T, c = normal(rng, (30, 20)), normal(rng, 30)

    class Denoiser:
        def prox(self, x, tau):
            return np.convolve(x, [0.25, 0.5, 0.25], "same")

    for frame, prior, words in [
        (T, lf.Sparsity(0.1), "duality gap proves"),
        (pylops.Identity(30), lf.TotalVariation(0.1), "duality gap proves"),
        (T, lf.TotalVariation(0.1), "estimate"),
        (T, pyproximal.TV((20,), 0.1), "fixed point"),
        (T, Denoiser(), "fixed point"),
    ]:
        message = lf.reconstruct(frame, c, prior=prior).message
        assert words in message
        assert ("objective" in message) == (words != "fixed point")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cg", {}),
        ("fista", {"prior": lf.Sparsity(0.1)}),
        ("projected-cg", {"within": (0, None)}),
        ("primal-dual", {"prior": lf.TotalVariation(0.1)}),
    ],
)
def test_the_result_names_a_method_that_repeats_it(name, options, matrix_free, caplog):
    rng = np.random.default_rng(0)
    T, c = normal(rng, (30, 20)), normal(rng, 30)
    with caplog.at_level(logging.DEBUG, "largeframes"):
        result = lf.reconstruct(T, c, **options)
    assert result.method == name == caplog.messages[0].split()[0]
    assert_array_equal(lf.reconstruct(T, c, method=name, **options).x, result.x)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("completion", {}),
        ("fista", {"prior": lf.TotalVariation(1)}),
        ("projected-cg", {"prior": lf.Sparsity(1)}),
        ("newton", {"prior": pyproximal.L1()}),
    ],
)
def test_a_method_that_cannot_run_says_why(method, options):
    with pytest.raises(ValueError, match=f"{method}' cannot be used, as"):
        lf.reconstruct(np.eye(3), np.ones(3), method=method, **options)


@pytest.mark.parametrize("run", [9, 10])
def test_auto_does_no_worse_than_cg(run):
    n, rng = 2**17, np.random.default_rng(0)
    frame = lf.DCTFrame(n, np.arange(n // 2), type=3)
    x, options = normal(rng, n // 2), {"erased": np.arange(n) % 1000 < run, "rtol": 1e-12}
    plain = lf.reconstruct(frame, frame @ x, method="cg", **options)
    result = lf.reconstruct(frame, frame @ x, **options)
    assert relative_error(result.x, x) < 10 * relative_error(plain.x, x)


@pytest.mark.parametrize(("shape", "rtol"), [(5000, 1e-14), ((4, 4096), 1e-14), (2**20, 1e-11)])
def test_a_fourier_frame_gives_its_best_accuracy(shape, rtol):
    points = np.random.default_rng(0).random((20, 2) if np.ndim(shape) else 20)
    frame = lf.FourierFrame(points, shape, rtol=rtol)
    assert_allclose(np.abs(frame.matvec(np.eye(1, frame.shape[1], 3)[0])), 1, rtol=1e-9)


def test_the_advice_applies():
    T, options = np.vander(np.linspace(0, 1, 40), 8), {"maxiter": 2}

    def advice(**more):
        return quietly(lf.reconstruct, T, T.sum(axis=1), **options, **more).message

    assert "'cg'" in advice(method="greedy")
    assert "'cg'" not in advice(method="cg") + advice()
    assert "preconditioner" in advice()
    assert "preconditioner" not in advice(preconditioner="diagonal")


def test_a_fit_that_is_known_not_to_be_unique_stops_when_it_gains_little():
    rng = np.random.default_rng(0)
    T = scipy.fft.dct(np.eye(600), norm="ortho")[:500] * np.geomspace(1, 1e-9, 500)[:, None]
    result = quietly(lf.reconstruct, T, T @ normal(rng, 600) + 0.01 * normal(rng, 500))
    assert (result.status, result.iterations < 500) == (lf.Status.NOT_A_FRAME, True)
    assert "prior" in result.message


def test_the_automatic_preconditioner_helps_a_prior(matrix_free):
    rng = np.random.default_rng(0)
    T = normal(rng, (600, 100)) * np.geomspace(1, 4.5, 100)
    c, prior = normal(rng, 600), lf.Sparsity(1.0)
    plain, evened = (lf.reconstruct(T, c, prior=prior, preconditioner=M) for M in (None, "auto"))
    assert evened.iterations < 0.7 * plain.iterations
    assert relative_error(evened.x, plain.x) < 1e-4
