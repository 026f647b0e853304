"""``preconditioner="auto"`` is positive definite, helps where it should, and does no harm."""

import numpy as np
import pylops
import pytest
import scipy.signal
import skimage
from helpers import normal, opaque, quietly, relative_error
from pylops.signalprocessing import Convolve1D, Convolve2D

import largeframes as lf
from largeframes.problem.call import Call
from largeframes.problem.request import preconditioned, read_operators, read_request

IMAGE = skimage.data.camera()[100:161, 200:274] / 255
BELL = scipy.signal.windows.gaussian(15, 2)
KERNELS = {"bell": np.outer(BELL, BELL), "motion": np.eye(9), "even box": np.ones((4, 6))}
REGULARIZERS = {
    "Laplacian": 0.02 * pylops.Laplacian(IMAGE.shape),
    "gradient": 0.02 * pylops.Gradient(IMAGE.shape, kind="forward"),
    "number": 0.03,
    "none": None,
}


def blurred(name):
    kernel = KERNELS[name]
    blur = Convolve2D(IMAGE.shape, kernel / kernel.sum(), np.array(kernel.shape) // 2)
    return blur, blur @ IMAGE + 0.002 * normal(np.random.default_rng(0), IMAGE.shape)


def both(frame, c, **options):
    return [quietly(lf.reconstruct, frame, c, preconditioner=p, **options) for p in (None, "auto")]


@pytest.mark.parametrize("regularizer", ["Laplacian", "gradient", "number"])
@pytest.mark.parametrize(("saturation", "share"), [(None, 0.5), (0.75, 0.8)])
def test_it_speeds_up_deblurring(regularizer, saturation, share):
    options = {"regularizer": REGULARIZERS[regularizer], "erased": range(0, IMAGE.size, 47)}
    plain, fast = both(*blurred("bell"), saturation=saturation, **options)
    assert fast.iterations < share * plain.iterations
    assert np.linalg.norm(fast.x - plain.x) < 3 * (fast.error_estimate + plain.error_estimate)
    assert "preconditioner='auto'" in plain.message
    assert "preconditioner" not in fast.message


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("damage", ["scattered", "hole", "weights"])
def test_it_never_takes_many_more_iterations(kernel, regularizer, damage):
    rng, (y, x) = np.random.default_rng(1), np.indices(IMAGE.shape)
    options = {
        "scattered": {"erased": rng.random(IMAGE.shape) < 0.6},
        "hole": {"erased": np.hypot(y - 30, x - 30) < 12},
        "weights": {"weights": np.exp(x / 30)},
    }[damage]
    rtol = 1e-4 if regularizer == "none" else 1e-6
    plain, auto = both(
        *blurred(kernel), regularizer=REGULARIZERS[regularizer], rtol=rtol, **options
    )
    assert auto.status is plain.status
    assert auto.iterations < 1.6 * plain.iterations


@pytest.mark.parametrize("shape", [(301,), (21, 26)], ids=str)
def test_a_circulant_evens_out_uneven_sampling(shape):
    rng = np.random.default_rng(0)
    frame = lf.FourierFrame(rng.random((12 * int(np.prod(shape)), len(shape))) ** 2.5, shape)
    x = normal(rng, shape, complex)
    plain, fast = both(frame, frame @ x)
    assert fast.iterations < plain.iterations / 2
    assert relative_error(fast.x, x) < 1e-4


@pytest.mark.parametrize(
    ("frame", "regularizer"),
    [
        (Convolve1D(87, np.hanning(8), 2), None),
        (Convolve1D(11, np.hanning(11) * np.exp(1j * np.arange(11)), 5, dtype=complex), 0.01),
        (Convolve2D((7, 9), np.ones((3, 4)), (1, 1)), 0.01 * pylops.Laplacian((7, 9))),
        (Convolve2D((19, 11), np.tri(3, 2), (1, 1)), None),
        (Convolve1D(87, np.hanning(8), 2, dtype=complex), None),
        (lf.FourierFrame(np.random.default_rng(0).random(60) / 2, 23), None),
    ],
)
def test_the_inverse_symbol_is_positive_definite(frame, regularizer):
    ones = np.ones(frame.shape[0], frame.dtype)
    call = Call(frame, ones, regularizer=regularizer, preconditioner="auto")
    operators = read_operators(call)
    inverse = preconditioned(read_request(operators, call, None), operators).problem.preconditioner
    matrix = np.empty(inverse.shape)
    inverse.forward(np.eye(len(matrix)), matrix)
    assert inverse.form.transforms == ("FFT",)
    assert relative_error(matrix, matrix.T) < 1e-13
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize("wrap", [opaque, lambda operator: operator])
def test_without_a_symbol_it_is_the_diagonal_or_nothing(wrap):
    frame, erased = lf.DCTFrame.random(4096, 1500, rng=0), range(0, 4096, 11)
    plain, auto = both(wrap(frame), frame @ np.ones(1500), erased=erased)
    assert auto.iterations == plain.iterations
    assert auto.applications <= plain.applications + 8
    uneven = frame @ pylops.Diagonal(np.geomspace(1, 30, 1500))
    plain, auto = both(wrap(uneven), uneven @ np.ones(1500), erased=erased, method="cg")
    assert auto.applications < plain.applications / 3
