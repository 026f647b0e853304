"""Methods by operators, against dense solutions."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import (
    METHODS,
    NONLINEAR_METHODS,
    intervals,
    minimise_misfit,
    normal,
    real_matrix,
    relative_error,
    stacked,
)
from numpy.testing import assert_allclose
from pylops import signalprocessing as signals

import largeframes as lf


def convolution():
    kernel = np.array([[0.0, 0.1, 0.05], [0.1, 1.0, 0.2], [0.0, 0.1, 0.0]])
    return signals.Convolve2D((6, 7), kernel, offset=(1, 1))


def radon():
    axis = np.arange(6.0)
    lines = signals.Radon2D(axis, axis, np.linspace(-1, 1, 6), kind="linear", centeredh=True)
    return pylops.VStack([0.3 * lines, pylops.Identity((6, 6))])


def sparse():
    entries = scipy.sparse.random_array((90, 25), density=0.3, rng=0, format="coo")
    return entries + scipy.sparse.eye_array(90, 25)


def scipy_real_fft():
    return scipy.sparse.linalg.LinearOperator(
        (64, 20),
        matvec=lambda x: np.fft.fft(x.ravel(), 64, norm="ortho"),
        rmatvec=lambda c: np.fft.ifft(c.ravel(), norm="ortho")[:20].real,
        dtype=float,
    )


def dct(seed=0):
    return lf.DCTFrame.random(60, 20, rng=seed)


#: Each operator, and whether its signals are complex.
OPERATORS = {
    "convolution": (lambda: pylops.VStack([convolution(), convolution().H]), False),
    "real fft, odd": (lambda: signals.FFT(21, nfft=63, real=True), False),
    "real fft, even": (lambda: signals.FFT(20, nfft=64, real=True), False),
    "complex fft": (lambda: signals.FFT(20, nfft=64), True),
    "stationary wavelets": (lambda: signals.SWT(32, wavelet="db2", level=2), False),
    "radon": (radon, False),
    "sparse": (sparse, False),
    "dense complex": (lambda: normal(np.random.default_rng(0), (60, 15), complex), True),
    "real matrix, complex signal": (lambda: normal(np.random.default_rng(0), (60, 15)), True),
    "scipy, real-linear": (scipy_real_fft, False),
    "union": (lambda: pylops.VStack([dct(0), 2 * dct(1)]), False),
    "union, real-linear": (lambda: pylops.VStack([dct(), lf.GaborFrame(20, "hann", 2)]), False),
    "block diagonal": (lambda: pylops.BlockDiag([dct(0), dct(1)]), False),
    "image": (lambda: lf.DCTFrame.random((10, 12), 42, rng=0, dims=(6, 7)) @ convolution(), False),
    "gabor, complex": (lambda: lf.GaborFrame(20, "hann", 2, dtype=complex), True),
}


class Case:
    def __init__(self, name, noise):
        make, self.complex_signal = OPERATORS[name]
        self.frame, rng = make(), np.random.default_rng(3)
        self.dims = tuple(getattr(self.frame, "dims", self.frame.shape[1:]))
        self.x = normal(rng, self.dims, complex if self.complex_signal else float)
        exact = self.frame @ self.x
        self.c = exact + noise * normal(rng, exact.shape, exact.dtype)
        self.erased = np.arange(exact.size).reshape(exact.shape) % 19 == 7
        self.matrix = real_matrix(self.frame, self.complex_signal)
        if len(self.matrix) != len(stacked(self.c)):  # a real matrix gave real columns
            self.matrix = np.kron(np.eye(2), self.frame)
        self.lost = np.resize(self.erased.ravel(), len(self.matrix))

    def gradient_penalty(self):
        operator = 0.3 * pylops.FirstDerivative(self.x.size, kind="forward")
        return operator, np.kron(np.eye(1 + self.complex_signal), operator.todense())

    def check(self, result, expected, tolerance=1e-7):
        assert result.converged
        assert (result.x.shape, result.x.dtype) == (self.dims, self.x.dtype)
        assert relative_error(stacked(result.x), expected) < tolerance


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("method", METHODS)
def test_erasures_give_the_least_squares_solution(name, method):
    case = Case(name, noise=0 if method == "greedy-euclidean" else 0.1)
    result = lf.reconstruct(case.frame, case.c, erased=case.erased, method=method, rtol=1e-11)
    case.check(result, np.linalg.lstsq(case.matrix[~case.lost], stacked(case.c)[~case.lost])[0])


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("method", ["classical", "greedy", "chebyshev", "cg"])
@pytest.mark.parametrize("preconditioner", [None, "diagonal"])
def test_a_regularizer_adds_rows(name, method, preconditioner):
    case = Case(name, noise=0.1)
    regularizer, penalty = case.gradient_penalty()
    options = {"regularizer": regularizer, "preconditioner": preconditioner, "rtol": 1e-11}
    result = lf.reconstruct(case.frame, case.c, erased=case.erased, method=method, **options)
    data = np.append(stacked(case.c)[~case.lost], np.zeros(len(penalty)))
    case.check(result, np.linalg.lstsq(np.vstack([case.matrix[~case.lost], penalty]), data)[0])


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("method", NONLINEAR_METHODS)
@pytest.mark.parametrize("preconditioner", [None, "diagonal"])
def test_saturation_with_a_regularizer_matches_scipys_optimiser(name, method, preconditioner):
    case = Case(name, noise=0.1)
    regularizer, penalty = case.gradient_penalty()
    limits = tuple(np.quantile(stacked(case.c), [0.05, 0.85]))
    options = {"regularizer": regularizer, "preconditioner": preconditioner, "rtol": 1e-11}
    result = lf.reconstruct(
        case.frame, case.c, erased=case.erased, saturation=limits, method=method, **options
    )
    low, high = intervals(stacked(case.c), *limits, case.lost)
    case.check(result, minimise_misfit(case.matrix, low, high, penalty), 1e-6)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_batch_matches_single_solves(name):
    case = Case(name, noise=0.1)
    batch = np.stack([case.c, np.roll(case.c, 1), 0 * case.c], axis=-1)
    together = lf.reconstruct(case.frame, batch, erased=case.erased)
    assert together.x.shape == (*case.dims, 3)
    for signal in range(3):
        alone = lf.reconstruct(case.frame, batch[..., signal], erased=case.erased)
        assert_allclose(together.x[..., signal], alone.x, atol=1e-7)


def test_a_number_regularizes_with_the_identity():
    T, c = normal(np.random.default_rng(0), (10, 20)), np.ones(10)
    expected = np.linalg.solve(T.T @ T + 0.25 * np.eye(20), T.T @ c)
    assert relative_error(lf.reconstruct(T, c, regularizer=0.5, verify=True).x, expected) < 1e-6


@pytest.mark.parametrize(
    "wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
@pytest.mark.parametrize("d", [40, 150])
def test_the_diagonal_preconditioner_undoes_bad_column_scaling(wrap, d):
    rng = np.random.default_rng(0)
    T, x = normal(rng, (4 * d, d)) * np.geomspace(1, 100, d), normal(rng, d)
    plain = lf.reconstruct(wrap(T), T @ x, method="cg")
    scaled = lf.reconstruct(wrap(T), T @ x, preconditioner="diagonal")
    assert scaled.iterations < min(40, plain.iterations / 2)
    assert np.linalg.norm(scaled.x - x) < 3 * scaled.error_estimate < 1e-3


def test_an_exact_preconditioner_takes_one_step():
    T = normal(np.random.default_rng(0), (30, 10))
    assert lf.reconstruct(T, T[:, 0], preconditioner=np.linalg.inv(T.T @ T)).iterations == 1
    frame = lf.GaborFrame(200, "hann", 12, channels=16)
    assert lf.reconstruct(frame, frame @ np.ones(200), preconditioner="diagonal").iterations == 1


def test_an_operator_may_return_its_input():
    c = np.arange(1.0, 6.0)
    result = lf.reconstruct(
        pylops.Identity(5), c, regularizer=pylops.Identity(5), preconditioner=pylops.Identity(5)
    )
    assert_allclose(result.x, np.arange(1.0, 6.0) / 2)
    assert_allclose(c, np.arange(1.0, 6.0))


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("entries", "data"), [("f8", "f8"), ("f4", "f4"), ("f8", "f4"), ("f4", "f8"), ("f8", "c16")]
)
@pytest.mark.parametrize("count", [5, 16, 37])
def test_wide_batches_on_a_sparse_matrix(layout, entries, data, count):
    matrix = sparse().asformat(layout).astype(entries)
    c = normal(np.random.default_rng(0), (90, count), data)
    expected = np.linalg.lstsq(matrix.toarray().astype(float), c)[0]
    assert relative_error(lf.reconstruct(matrix, c).x, expected) < (1e-4 if data == "f4" else 1e-7)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_large_sparse_matrix_is_multiplied_alike_on_any_number_of_threads(layout):
    matrix = scipy.sparse.random_array((3000, 400), density=0.3, rng=0, format="lil")
    matrix[:5] = matrix[-5:] = 0
    c, results = normal(np.random.default_rng(0), 3000), []
    for count in (1, 3):
        with lf.threads(count):
            results.append(lf.reconstruct(matrix.asformat(layout), c, rtol=1e-12).x)
    assert np.array_equal(*results)
    assert relative_error(results[0], np.linalg.lstsq(matrix.toarray(), c)[0]) < 1e-10
