"""`WaveletFrame`, against PyWavelets."""

import warnings

import numpy as np
import pytest
import pywt
from helpers import check_operator, normal, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeframes as lf

NAMES = st.sampled_from(["haar", "db2", "db4", "sym5", "coif3"])


@settings(max_examples=40)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), NAMES, st.integers(1, 3))
def test_it_gives_the_coefficients_of_pywavelets(coarsest, name, levels):
    x = normal(np.random.default_rng(0), tuple(n << levels for n in coarsest))
    with warnings.catch_warnings(action="ignore"):
        decimated = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]
        coarse, *details = pywt.swtn(x, name, levels, trim_approx=True, norm=True)
    assert_allclose(lf.WaveletFrame(x.shape, name, levels) @ x, decimated, atol=1e-12)
    bands = [coarse, *(level[key] for level in details for key in sorted(level))]
    assert_allclose(lf.WaveletFrame(x.shape, name, levels, undecimated=True) @ x, bands, atol=1e-12)


@settings(max_examples=40)
@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=3)
    | st.sampled_from([[5003], [3, 2100], [5, 1500, 1]]),
    NAMES,
    st.booleans(),
    st.sampled_from(["f4", "f8", "c16"]),
)
def test_it_is_parseval_at_every_shape(shape, name, undecimated, dtype):
    frame = lf.WaveletFrame(shape, name, undecimated=undecimated, dtype=dtype)
    x, tolerance = normal(np.random.default_rng(0), shape, dtype), 1e-5 if dtype == "f4" else 1e-10
    c = frame.matvec(x.ravel())
    assert c.dtype == x.dtype
    assert relative_error(frame.rmatvec(c), x.ravel()) < tolerance
    check_operator(frame, dtype, tolerance=tolerance)


def test_denoising_in_it_is_a_soft_threshold():
    frame, c = lf.WaveletFrame((45, 61)), normal(np.random.default_rng(0), (45, 61))
    identity = lf.ConvolutionFrame([[1.0]], c.shape)
    result = lf.reconstruct(identity, c, prior=lf.Sparsity(0.5, frame))
    assert (result.method, result.path) == ("fista", "compiled: stencil, wavelets")
    assert_allclose(result.x, frame.H @ pywt.threshold(frame @ c, 0.5), atol=1e-6)
    assert tuple(lf.frame_bounds(frame)) == (1, 1)


def test_the_automatic_prior_finds_a_signal_that_is_sparse_in_it():
    frame, rng = lf.WaveletFrame((64, 75)), np.random.default_rng(0)
    x = frame.H @ (normal(rng, frame.dims) * (rng.random(frame.dims) < 0.02))
    identity = lf.ConvolutionFrame([[1.0]], x.shape)
    result = lf.reconstruct(identity, x + 0.03 * normal(rng, x.shape), prior="auto")
    assert isinstance(result.prior.transform, lf.WaveletFrame)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((9, "bior2.2"), "not orthogonal"),
        ((9, "dmey"), "not orthogonal"),
        ((9, "morl"), "wavelist"),
        ((9, "haar", 5), "at most 4"),
        ((9, "haar", 0), "at least 1"),
        (((2, 2, 2, 2),), "1 to 3 axes"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        lf.WaveletFrame(*arguments)
