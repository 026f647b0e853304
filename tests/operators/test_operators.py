import pickle

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.signal
from helpers import check_operator, dct_matrix, normal, real_matrix, relative_error
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pylops.utils import dottest

import largeframes as lf


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.sampled_from([2, 3]), st.data())
def test_dct_frame_is_the_dct_of_the_scattered_signal(shape, type, data):
    n, rng = int(np.prod(shape)), np.random.default_rng(1)
    support = rng.permutation(n)[: data.draw(st.integers(1, n))]
    frame, x = lf.DCTFrame(tuple(shape), support, type=type), rng.standard_normal(len(support))
    spread = np.zeros(n)
    spread[support] = x
    assert_allclose(
        frame @ x, scipy.fft.dctn(spread.reshape(shape), type, norm="ortho"), atol=1e-14
    )
    assert_allclose(frame.H @ (frame @ x), x, atol=1e-14)
    check_operator(frame)
    check_operator(frame, complex)


def test_dct_frame_keeps_precision_and_signal_shape():
    frame = lf.DCTFrame.random((6, 8), 12, rng=0, dims=(3, 4), dtype="float32")
    coefficients = frame @ np.ones((3, 4), np.float32)
    assert (coefficients.shape, coefficients.dtype) == ((6, 8), np.float32)
    assert (frame.H @ coefficients).shape == (3, 4)
    assert dottest(frame, rtol=1e-3)


def test_support_as_a_mask_or_negative_indices_is_copied():
    mask, indices = np.array([True, False, False, True]), np.array([0, -1])
    frames = lf.DCTFrame(4, mask), lf.DCTFrame(4, indices)
    mask[:], indices[:] = False, 1
    for frame in frames:
        assert_array_equal(frame.support, [0, 3])
        assert not frame.support.flags.writeable


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((8, [1, 1]), {}, "support.*repeats 1"),
        ((8, [7, -1]), {}, "support.*repeats 7"),
        ((8, [8]), {}, "support.*out of range"),
        ((8, [-9]), {}, "support.*out of range"),
        ((8, []), {}, "support is empty"),
        ((8, [0.5]), {}, "support must be"),
        ((8, np.ones(7, bool)), {}, "support is a mask of shape"),
        ((0, [0]), {}, "shape must be"),
        ((8, [0]), {"type": 1}, "type must be"),
        ((8, [0]), {"dims": (2,)}, "dims"),
        ((8, [0]), {"dtype": int}, "dtype"),
    ],
)
def test_bad_dct_frames_are_refused(arguments, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.DCTFrame(*arguments, **options)


@pytest.mark.parametrize(("n", "d"), [(10, 3), (10, 10), (10, 9), (200, 2)])
def test_random_supports_are_uniform(n, d):
    rng, draws = np.random.default_rng(0), 2000
    supports = [lf.DCTFrame.random(n, d, rng=rng).support for _ in range(draws)]
    assert all(len(support) == d and (np.diff(support) > 0).all() for support in supports)
    share, p = np.bincount(np.concatenate(supports), minlength=n) / draws, d / n
    assert np.abs(share - p).max() <= 4.5 * np.sqrt(p * (1 - p) / draws)


def test_a_pickle_carries_no_workspace():
    frame = lf.DCTFrame.random(2**14, 100, rng=0)
    before = len(pickle.dumps(frame))
    lf.reconstruct(frame, frame @ np.ones(100), erased=[1, 2])
    assert len(pickle.dumps(frame)) == before < 3000


@pytest.mark.parametrize(
    "mask",
    [
        lf.ErasureMask(np.array([False, True, False, True])),
        lf.ErasureMask([1, -1, 1], 4),
        lf.ErasureMask([1, 3], (2, 2)),
    ],
)
def test_erasure_mask(mask):
    assert_array_equal(mask.todense(), np.diag([1, 0, 1, 0]))
    assert dottest(mask)
    check_operator(mask, complex)


def test_erasure_mask_of_nothing_and_without_a_shape():
    assert_array_equal(lf.ErasureMask([], 3).todense(), np.eye(3))
    with pytest.raises(ValueError, match="shape is needed"):
        lf.ErasureMask([1])


def test_saturation_mask_is_the_papers_index_set():
    rng = np.random.default_rng(0)
    true, current = rng.standard_normal((2, 200))
    unsaturated = np.abs(true) < 0.5
    wrong_side = ((true <= -0.5) & (current > -0.5)) | ((true >= 0.5) & (current < 0.5))
    measured = np.clip(true, -0.5, 0.5)
    assert_array_equal(lf.SaturationMask(measured, 0.5) @ np.ones(200), unsaturated)
    active = lf.SaturationMask(measured, 0.5, at=current)
    assert_array_equal(active @ np.ones(200), unsaturated | wrong_side)
    check_operator(active)


def test_saturation_mask_treats_complex_parts_separately():
    mask = lf.SaturationMask([1 + 0.5j, 0.5 - 1j], 1.0)
    assert_array_equal(mask @ np.array([2 + 3j, 4 + 5j]), [3j, 4])
    check_operator(mask, complex)


def test_products_work_in_pylops_solvers():
    frame = lf.DCTFrame.random(64, 20, rng=0)
    product = lf.ErasureMask([1], 64) @ lf.ErasureMask([5], 64) @ frame @ pylops.Identity(20)
    expected = dct_matrix(64, frame.support)
    expected[[1, 5]] = 0
    assert_allclose(product.todense(), expected, atol=1e-14)
    check_operator(product)
    x = np.arange(20.0)
    for solver in (pylops.optimization.basic.cgls, pylops.optimization.basic.lsqr):
        assert relative_error(solver(product, product @ x, x0=np.zeros(20), niter=3)[0], x) < 1e-3


@given(
    st.integers(1, 60), st.integers(1, 12), st.sampled_from(["float64", "complex128"]), st.data()
)
def test_gabor_frame_has_an_exact_adjoint_and_a_diagonal_frame_operator(length, width, dtype, data):
    hop, channels = data.draw(st.integers(1, width)), data.draw(st.integers(width, width + 3))
    window = normal(np.random.default_rng(0), width, dtype) + 4
    frame = lf.GaborFrame(length, window, hop, channels=channels, dtype=dtype)
    check_operator(frame, dtype, complex)
    matrix = real_matrix(frame, complex_signal=dtype == "complex128")
    coverage = [np.sum(np.abs(window[t % hop :: hop]) ** 2) for t in range(length)]
    assert_allclose(matrix.T @ matrix, np.diag(np.resize(coverage, matrix.shape[1])), atol=1e-10)
    assert_allclose(frame.frame_diagonal(), coverage)


def test_gabor_frame_agrees_with_scipys_stft():
    x, window = (
        normal(np.random.default_rng(0), 100, complex),
        scipy.signal.get_window("hamming", 16),
    )
    stft = scipy.signal.ShortTimeFFT(window, 4, 1.0, fft_mode="twosided", phase_shift=None)
    assert_allclose(
        lf.GaborFrame(100, "hamming", 4, dtype=complex) @ x, stft.stft(x) / 4, atol=1e-13
    )


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_gabor_round_trip_returns_every_sample(dtype):
    frame = lf.GaborFrame(5119, "hann", 1024, channels=2048, dtype=dtype)
    x = normal(np.random.default_rng(0), 5119, dtype)
    found = lf.reconstruct(frame, frame @ x).x
    assert (found.shape, found.dtype) == ((5119,), dtype)
    assert relative_error(found, x) < 1e-4


@pytest.mark.parametrize(
    ("window", "hop", "channels", "words"),
    [
        (np.ones(4), 5, None, "hop 5 exceeds"),
        ("hann", 8, 8, "zero at sample 0"),
        (np.zeros(4), 1, None, "not a frame"),
        (np.ones(8), 2, 4, "channels must be at least"),
        ("no such window", 2, None, "window 'no such window'"),
        ([1.0, np.nan], 1, None, "window must be"),
    ],
)
def test_gabor_systems_that_are_not_frames_are_refused(window, hop, channels, words):
    with pytest.raises(ValueError, match=words):
        lf.GaborFrame(100, window, hop, channels=channels)


def test_large_operators_convert_to_matrices():
    frame = lf.DCTFrame.random(1500, 1200, rng=0)
    expected = dct_matrix(1500, frame.support)
    assert_allclose(frame.todense(), expected, atol=1e-14)
    assert_allclose((lf.ErasureMask([], 1500) @ frame).H.todense(), expected.T, atol=1e-14)
    assert_allclose(lf.frame_operator(frame).todense(), np.eye(1200), atol=1e-14)


def test_a_real_gabor_frame_does_not_drop_imaginary_parts_silently():
    with pytest.warns(np.exceptions.ComplexWarning, match="complex dtype"):
        lf.GaborFrame(50, "hann", 4) @ np.full(50, 1j)
