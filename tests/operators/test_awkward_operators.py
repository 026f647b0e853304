"""Operators that hide their masks, mix real and complex signals, or bend the conventions."""

import numpy as np
import pylops
import pytest
import scipy.signal
import scipy.sparse.linalg
from helpers import frame_with_bounds, normal, opaque, quietly, relative_error
from numpy.testing import assert_allclose
from pylops.signalprocessing import FFT

import largeframes as lf

RNG = np.random.default_rng(0)
F, M = lf.DCTFrame.random(20, 10, rng=0), lf.ErasureMask(range(15), 20)
X, Z = normal(RNG, 32), normal(RNG, 32, complex)
REAL = pylops.MatrixMult(normal(RNG, (40, 32)))
COMPLEX = pylops.MatrixMult(normal(RNG, (40, 32), complex), dtype=complex)
HALF = FFT(32, real=True)


@pytest.mark.parametrize(
    "frame",
    [
        2 * (M @ F),
        -(M @ opaque(F)),
        (F.H @ M).H,
        pylops.Diagonal(np.arange(1.0, 21)) @ M @ F,
        pylops.Diagonal(1.0 * (np.arange(20) >= 15)) @ F,
        pylops.Pad(20, (10, 10)) @ M @ F,
        pylops.Restriction(20, np.arange(30) % 5) @ F,
        pylops.VStack([lf.ErasureMask(range(16), 20) @ F] * 2),
        pylops.BlockDiag([M @ F, F, F]),
        F @ lf.ErasureMask([3], 10),
        F @ pylops.Restriction(11, range(10)),
    ],
)
def test_too_few_vectors_are_seen_wherever_they_are_dropped(frame):
    with pytest.warns(lf.ConvergenceWarning, match="Not a frame"):
        result = lf.reconstruct(frame, frame.matvec(np.ones(frame.shape[1])))
    assert (result.status, result.error_estimate) == (lf.Status.NOT_A_FRAME, np.inf)
    assert lf.frame_bounds(frame, rng=0).lower == 0


def test_values_under_a_buried_mask_are_never_used():
    few = lf.ErasureMask([1, 2], 20) @ F
    frame = 3 * pylops.Restriction(40, range(39, 0, -1)) @ pylops.VStack([few, 2 * few])
    c = frame @ X[:10]
    assert_allclose(lf.reconstruct(frame, np.where(c == 0, np.nan, c)).x, X[:10], atol=1e-7)


@pytest.mark.parametrize(
    ("frame", "signal"),
    [
        (pylops.VStack([pylops.Real(32), pylops.Imag(32)]), Z),
        (pylops.VStack([HALF @ pylops.Real(32), HALF @ pylops.Imag(32)]), Z),
        (pylops.VStack([HALF, HALF @ (1j * pylops.Identity(32))]), Z),
        (pylops.VStack([pylops.Real(32), COMPLEX]), Z),
        (pylops.VStack([HALF, pylops.Imag(32)]), Z),
        (pylops.VStack([COMPLEX @ pylops.Conj(32), COMPLEX]), Z),
        (COMPLEX @ pylops.Real(32), X),
        (pylops.VStack([HALF, COMPLEX]), X),
        (pylops.VStack([HALF, COMPLEX], nproc=2, parallel_kind="multithread"), X),
        (2 * pylops.VStack([pylops.VStack([COMPLEX, HALF]), REAL]), X),
        (pylops.VStack([HALF, pylops.CausalIntegration(32)]), X),
        (pylops.BlockDiag([HALF, REAL]), np.append(X, X)),
        (pylops.BlockDiag([HALF, REAL]), np.append(X, Z)),
        (
            pylops.BlockDiag([COMPLEX, HALF]) @ pylops.Diagonal(1 + np.arange(64) / 64),
            np.append(Z, X),
        ),
    ],
)
def test_real_and_complex_signals_are_told_apart(frame, signal):
    c = frame.matvec(signal)
    for options in ({"verify": True}, {"preconditioner": "diagonal", "x0": signal / 2}):
        found = lf.reconstruct(frame, c, rtol=1e-12, **options).x.ravel()
        assert found.dtype == signal.dtype
        assert relative_error(found, signal) < 1e-8
    assert relative_error(lf.dual_frame(frame).rmatvec(c), signal) < 1e-9
    tight = lf.tight_frame(frame)
    assert np.linalg.norm(tight.matvec(signal)) == pytest.approx(np.linalg.norm(signal), rel=1e-9)
    assert relative_error(tight.rmatvec(tight.matvec(signal)), signal) < 1e-9


def test_imaginary_parts_that_nothing_measures_are_not_taken_for_zero():
    frame = pylops.VStack([pylops.Real(32), lf.ErasureMask([5], 32) @ pylops.Imag(32)])
    result = quietly(lf.reconstruct, frame, frame @ Z, verify=True)
    assert result.status is lf.Status.NOT_A_FRAME


@pytest.mark.parametrize("wrap", [lambda T: T, lambda T: 2 * T, pylops.aslinearoperator])
def test_scipys_operators_take_batches(wrap):
    frame, x = wrap(scipy.sparse.linalg.aslinearoperator(REAL.A)), np.column_stack([X, X[::-1]])
    c = np.column_stack([frame.matvec(column) for column in x.T])
    assert_allclose(lf.reconstruct(frame, c, rtol=1e-12).x, x, atol=1e-8)
    assert_allclose(lf.dual_frame(frame).H @ c, x, atol=1e-8)
    singular = wrap(scipy.sparse.linalg.aslinearoperator(np.ones((5, 3))))
    assert quietly(lf.reconstruct, singular, X[:5], verify=True).status is lf.Status.NOT_A_FRAME


def test_scipys_matmat_is_used_if_there_is_one():
    calls = []

    def counted(matrix):
        return lambda x: calls.append(x.shape) or matrix @ x

    forward, adjoint = counted(REAL.A), counted(REAL.A.T)
    for batch, ndim in (({}, 1), ({"matmat": forward, "rmatmat": adjoint}, 2)):
        frame = scipy.sparse.linalg.LinearOperator((40, 32), forward, adjoint, dtype=float, **batch)
        calls.clear()
        assert lf.reconstruct(frame, REAL.A[:, :3], method="cg").converged
        assert {len(shape) for shape in calls} == {ndim}


def buffered(matrix):
    image, back = np.empty(len(matrix)), np.empty(matrix.shape[1])
    return lambda x: np.matmul(matrix, x, out=image), lambda c: np.matmul(matrix.T, c, out=back)


@pytest.mark.parametrize(
    "make",
    [
        lambda *both: pylops.FunctionOperator(*both, 32, 32),
        lambda *both: pylops.FunctionOperator(*both, 32, 32) @ pylops.Identity(32) * 2,
        lambda *both: pylops.VStack([pylops.FunctionOperator(*both, 32, 32)] * 2),
        lambda *both: pylops.FunctionOperator(*both, 32, 32) ** 1,
        lambda *both: 2 * scipy.sparse.linalg.LinearOperator((32, 32), *both, dtype=float),
    ],
)
@pytest.mark.parametrize("x", [np.column_stack([X, X[::-1]]), Z[:, None]])
def test_an_operator_may_reuse_its_buffer(make, x):
    frame = make(*buffered(frame_with_bounds(np.random.default_rng(1), 32, 32, 0.3, 1)))
    c = np.column_stack([frame.matvec(column).copy() for column in np.eye(32)]) @ x
    assert_allclose(lf.reconstruct(frame, c, rtol=1e-12).x, x, atol=1e-9)
    assert_allclose(lf.dual_frame(frame).H @ c, x, atol=1e-9)


def test_a_subclass_of_the_gabor_frame_gets_one_vector_at_a_time():
    class Tilted(lf.GaborFrame):
        def _matvec(self, x):
            return super()._matvec(x * np.linspace(1, 2, 32))

        def _rmatvec(self, c):
            return super()._rmatvec(c) * np.linspace(1, 2, 32)

    frame, x = Tilted(32, "hann", 2), np.column_stack([X, X[::-1]])
    assert_allclose(lf.reconstruct(frame, frame @ x).x, x, atol=1e-6)


def test_a_matrix_keeps_its_dims():
    frame = pylops.MatrixMult(REAL.A)
    frame.dims, frame.dimsd = (4, 8), (5, 8)
    assert_allclose(lf.reconstruct(frame, frame @ X.reshape(4, 8)).x, X.reshape(4, 8), atol=1e-5)
    assert (lf.dual_frame(frame).dims, lf.dual_frame(frame).dimsd) == ((4, 8), (5, 8))


@pytest.mark.parametrize("symbol", [2 + np.cos(np.arange(32) * np.pi / 16), np.arange(1.0, 33)])
def test_a_complex_preconditioner_serves_a_real_signal(symbol):
    inverse = FFT(32).H @ pylops.Diagonal(symbol, dtype=complex) @ FFT(32)
    found = lf.reconstruct(REAL, REAL @ X, preconditioner=inverse, rtol=1e-12).x
    assert found.dtype == float
    assert_allclose(found, X, atol=1e-8)


@pytest.mark.parametrize("wrap", [pylops.Diagonal, np.diag, lambda d: lf.ErasureMask(d == 0)])
def test_a_preconditioner_that_is_plainly_singular_is_refused(wrap):
    with pytest.raises(ValueError, match="preconditioner must be positive definite"):
        lf.reconstruct(REAL, REAL @ X, preconditioner=wrap(1.0 * (np.arange(32) != 3)))


@pytest.mark.parametrize("weakest", [0, 1e-30, 1e-12])
@pytest.mark.parametrize("options", [{}, {"maxiter": 25}, {"bounds": (0.2, 1)}, {"verify": True}])
def test_a_hidden_singular_preconditioner_never_gets_a_small_estimate(weakest, options):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        T, x = frame_with_bounds(rng, 30, 12, 0.2, 1), normal(rng, 12)
        inverse = opaque(pylops.Diagonal(np.where(np.arange(12) == seed % 12, weakest, 1.0)))
        try:
            result = quietly(lf.reconstruct, T, T @ x, preconditioner=inverse, **options)
        except ValueError as error:
            refusal = str(error)
        else:
            refusal = "positive definite"
            assert result.error_estimate > np.linalg.norm(result.x - x) / 3 - 1e-7
        assert "positive definite" in refusal


@pytest.mark.parametrize("mode", ["onesided", "onesided2X", "twosided", "centered"])
@pytest.mark.parametrize(
    ("width", "hop", "channels", "shift"),
    [(16, 4, 16, 0), (15, 4, 21, 0), (14, 5, 20, None), (9, 2, 9, -3)],
)
def test_scipys_short_time_transform_converts(mode, width, hop, channels, shift):
    stft = scipy.signal.ShortTimeFFT(
        scipy.signal.get_window("hann", width),
        hop,
        8000,
        fft_mode=mode,
        mfft=channels,
        phase_shift=shift,
        scale_to="psd" if hop == 4 else "magnitude",
    )
    x = normal(np.random.default_rng(0), 101, float if stft.onesided_fft else complex)
    frame, c = lf.GaborFrame.from_scipy(stft, len(x)), stft.stft(x)
    assert_allclose(frame @ x, c, atol=1e-13)
    result = lf.reconstruct(frame, c, erased=[7, 50], rtol=1e-12)
    assert_allclose(result.x, x, atol=1e-9)
    assert "misses" not in result.message


def test_a_large_misfit_is_in_the_message_unless_it_was_declared():
    stft = scipy.signal.ShortTimeFFT.from_window("hann", 1.0, 64, 48)
    frame, c = lf.GaborFrame(1000, "hann", 16), stft.stft(normal(RNG, 1000))
    assert "misses the coefficients by 9" in lf.reconstruct(frame, c).message
    assert "misses" not in lf.reconstruct(frame, c, noise=0.99 * np.linalg.norm(c)).message
    assert "Note" not in lf.restore([0.0, 5.0, np.nan, -3.0, 9.0, 0.0]).message
