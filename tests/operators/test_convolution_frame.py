"""`ConvolutionFrame`, against SciPy's valid convolution."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from helpers import check_operator, normal, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeframes as lf

SIDES = st.lists(st.tuples(st.integers(1, 23), st.integers(1, 12)), min_size=1, max_size=3)


@settings(max_examples=60)
@given(SIDES, st.sampled_from([float, complex]), st.sampled_from(["f4", "f8", "c16"]))
def test_it_is_scipys_valid_convolution(sides, kernel_field, dtype):
    (shape, taps), rng = zip(*sides, strict=True), np.random.default_rng(0)
    kernel = normal(rng, taps, kernel_field)
    frame = lf.ConvolutionFrame(kernel, shape, dtype=dtype)
    x, c = normal(rng, frame.dims, dtype), normal(rng, shape, dtype)
    tolerance = 1e-4 if dtype == "f4" else 1e-12
    assert relative_error(frame @ x, scipy.signal.convolve(x, kernel, "valid")) < tolerance
    assert relative_error(frame.H @ c, scipy.signal.convolve(c, np.flip(kernel).conj())) < tolerance


@pytest.mark.parametrize("taps", [(3, 2), (9, 8), (1, 70)])
def test_it_is_a_pylops_operator_whose_window_lies_under_the_data(taps):
    kernel = normal(np.random.default_rng(0), taps)
    frame = lf.ConvolutionFrame(kernel, (13, 31))
    check_operator(frame)
    x = normal(np.random.default_rng(1), frame.dims)
    assert_allclose(frame @ x, scipy.ndimage.convolve(x, kernel)[frame.window], atol=1e-11)


@pytest.mark.parametrize("taps", [5, 61])
@pytest.mark.parametrize("preconditioner", [None, "auto", "diagonal"])
def test_a_solve_agrees_with_dense_algebra(taps, preconditioner):
    rng = np.random.default_rng(0)
    frame, c = lf.ConvolutionFrame(rng.random(taps), 149), rng.standard_normal(149)
    weights, T = rng.uniform(0.5, 2, 149), frame.todense()
    A = weights[:, None] * T
    expected = np.linalg.solve(A.T @ A + np.eye(T.shape[1]) / 4, A.T @ (weights * c))
    options = {"weights": weights, "regularizer": 0.5, "preconditioner": preconditioner}
    result = lf.reconstruct(frame, c, rtol=1e-12, **options)
    assert result.path.startswith("compiled")
    assert relative_error(result.x, expected) < 1e-7


@pytest.mark.parametrize(
    ("kernel", "shape", "words"),
    [
        (np.ones((3, 3)), 9, "one axis for each"),
        (np.ones((1,) * 4), (2,) * 4, "1 to 3 axes"),
        ([1, np.nan], 9, "finite"),
        ([0, 0], 9, "zero everywhere"),
        ([], 9, "not empty"),
        ([1], 0, "at least 1"),
    ],
)
def test_bad_arguments_are_named(kernel, shape, words):
    with pytest.raises(ValueError, match=words):
        lf.ConvolutionFrame(kernel, shape)
