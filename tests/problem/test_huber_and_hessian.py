"""What the random mixes of `convex.py` leave out: batches, transforms, axes and bad input."""

import convex
import numpy as np
import pylops
import pytest
from helpers import normal, relative_error
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

import largeframes as lf


@pytest.mark.parametrize("method", ["auto", "cg", "greedy", "primal-dual"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_huber_ignores_wild_coefficients_of_a_large_frame(method, dtype):
    rng, frame = np.random.default_rng(0), lf.DCTFrame.random(4500, 1000, rng=0)
    x = normal(rng, 1000, dtype)
    c = frame @ x + 0.01 * normal(rng, 4500, dtype) + 50 * (rng.random(4500) < 0.05)
    result = lf.reconstruct(frame, c.astype(dtype), loss=lf.Huber(0.02), method=method, rtol=1e-4)
    assert relative_error(result.x, x) < 0.02


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_each_signal_of_a_batch_gets_its_own_answer(dtype, either_way):
    rng = np.random.default_rng(0)
    T, c = normal(rng, (50, 20), dtype), normal(rng, (50, 3), dtype) * [1, 30, 0]
    own = {"erased": rng.random(c.shape) < 0.1, "weights": rng.uniform(1, 2, c.shape)}
    options = {"loss": lf.Huber(0.5), "prior": lf.HessianNorm(0.3), "saturation": 40}
    options["rtol"] = 1e-7  # as the objective is nearly flat along some signals
    together = lf.reconstruct(T, c, **own, **options).x
    for k in range(3):
        alone = lf.reconstruct(T, c[:, k], **{n: v[:, k] for n, v in own.items()}, **options).x
        assert norm(together[:, k] - alone) <= 2e-3 * norm(alone)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 9))
def test_the_hessian_is_that_of_dense_differences(dims, seed):
    rng, dims = np.random.default_rng(seed), tuple(dims)
    form, y = lf.HessianNorm().as_term(dims, np.ones(())).form, normal(rng, np.prod(dims))
    expected = norm([M @ y for M in convex.difference_matrices(dims, 2)], axis=0)
    assert_allclose(norm(form.forward(y[None]).reshape(-1, len(y)), axis=0), expected, atol=1e-12)
    u = normal(rng, form.shape[0])
    assert form.forward(y[None])[0] @ u == pytest.approx(y @ form.adjoint(u[None])[0])


def test_the_hessian_keeps_ramps_along_its_axes(either_way):
    rng = np.random.default_rng(0)
    image = np.outer(normal(rng, 7), np.arange(15)) + normal(rng, (7, 1))
    options = {"erased": np.arange(105) % 15 % 4 == 1, "prior": lf.HessianNorm(axes=1)}
    assert_allclose(
        lf.reconstruct(pylops.Identity(image.shape), image, **options).x, image, atol=1e-6
    )


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("threshold", lambda: {"loss": lf.Huber(0)}),
        ("threshold", lambda: {"loss": lf.Huber(np.nan)}),
        ("loss", lambda: {"loss": "huber"}),
        ("loss", lambda: {"loss": lf.Huber}),
        ("weight=None", lambda: {"loss": lf.Huber(1), "prior": lf.Sparsity()}),
        ("loss", lambda: {"loss": lf.Huber(1), "method": "chebyshev"}),
        ("accuracy", lambda: {"loss": lf.Huber(1), "accuracy": 1e-3}),
        ("weight", lambda: {"prior": lf.HessianNorm(-1)}),
        ("axes", lambda: {"prior": lf.HessianNorm(1, 2)}),
    ],
)
def test_bad_arguments_are_named(words, make):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.reconstruct(np.eye(3), np.ones(3), **make())
