"""Small problems are solved without iterating, and without loading the machinery for that."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeframes as lf


@given(st.integers(1, 60), st.integers(0, 999), st.sampled_from(["f4", "f8"]), st.floats(0, 1))
def test_it_is_the_least_squares_answer_within_its_estimate(d, seed, dtype, noise):
    rng = np.random.default_rng(seed)
    matrix, lost = rng.standard_normal((3 * d + 7, d)), rng.permutation(3 * d + 7) < d // 2
    c = (matrix @ rng.standard_normal(d) + noise * rng.standard_normal(len(matrix))).astype(dtype)
    result = lf.reconstruct(matrix, np.where(lost, np.nan, c), erased=lost, verify=True)
    expected = np.linalg.lstsq(matrix[~lost], c[~lost].astype(float))[0]
    assert (result.method, result.x.dtype, result.converged) == ("direct", dtype, True)
    assert np.linalg.norm(result.x - expected) <= result.error_estimate + 1e-13
    assert result.error_estimate < 1e3 * np.finfo(dtype).eps * (1 + np.linalg.norm(expected))


@pytest.mark.parametrize(("shape", "kind"), [(200, 2), ((13, 17), 3), (601, 2)])
def test_a_dct_frame_keeps_its_shapes(shape, kind):
    frame = lf.DCTFrame.random(shape, 42, rng=0, type=kind, dims=(6, 7))
    x = np.random.default_rng(0).standard_normal((6, 7))
    result = lf.reconstruct(frame, frame @ x, erased=[3, 50], method="direct")
    assert_allclose(result.x, x, atol=1e-12)


def test_what_is_in_doubt_is_left_to_the_iteration():
    twice = np.ones((5, 2))
    with pytest.warns(lf.ConvergenceWarning, match="do not span"):
        assert lf.reconstruct(twice, np.ones(5), verify=True).method == "cg"
    for frame, options in ((twice, {}), (np.eye(5), {"saturation": 0.5})):
        with pytest.raises(ValueError, match="method='direct' needs"):
            lf.reconstruct(frame, np.ones(5), method="direct", **options)


def test_neither_pylops_nor_numba_is_imported():
    code = "import sys, largeframes as lf; lf.reconstruct([[2.0]], [1.0]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pylops", "numba"} & set(modules)
