import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from helpers import normal, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes.operators.convolution import lengthened, shortened
from largeframes.operators.forms.base import ONE

SIDES = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 8)), min_size=1, max_size=3)


@settings(max_examples=25)
@given(SIDES, st.sampled_from([("periodic", "grid-wrap"), ("reflect", "reflect")]))
def test_a_boundary_is_that_of_ndimage(sides, names):
    rng, (shape, reach) = np.random.default_rng(0), zip(*sides, strict=True)
    kernel, x, c = normal(rng, np.minimum(reach, shape)), normal(rng, shape), normal(rng, shape)
    frame = pickle.loads(pickle.dumps(lf.ConvolutionFrame(kernel, shape, boundary=names[0])))
    assert_allclose(frame @ x, scipy.ndimage.convolve(x, kernel, mode=names[1]), atol=1e-10)
    assert np.isclose(np.vdot(frame @ x, c), np.vdot(x, frame.H @ c))


@settings(max_examples=15)
@given(st.integers(1, 7), st.integers(8, 12), st.integers(8, 13))
def test_the_diagonal_is_that_of_the_matrix(side, rows, columns):
    frame = lf.ConvolutionFrame(normal(np.random.default_rng(0), (rows, columns)), (side, 5))
    assert_allclose(frame.form.gram(ONE)[0], np.square(frame.todense()).sum(axis=0), atol=1e-10)


def hazy_blur():
    radii = np.hypot(*np.indices((61, 60)) - 30)
    kernel = (1 + radii**2 / 2) ** -1.5
    return lf.ConvolutionFrame(kernel / kernel.sum(), (45, 50))


def test_a_shortened_signal_keeps_the_whole_kernel():
    frame = hazy_blur()
    short = shortened(frame)
    x = normal(np.random.default_rng(0), short.dims)
    assert short.shape[1] < frame.shape[1] / 2
    whole = lengthened(x, short, frame)
    assert_allclose(short @ x, scipy.signal.fftconvolve(whole, frame.kernel, "valid"), atol=1e-12)


def test_an_untuned_call_takes_off_the_haze_from_beyond_its_margins():
    rng, frame = np.random.default_rng(0), hazy_blur()
    scene = np.kron(rng.random((11, 11)), np.ones((10, 10)))[:105, :109]
    seen = frame @ scene + 0.003 * normal(rng, frame.dimsd)
    found, true = lf.reconstruct(frame, seen, prior="auto").x, scene[frame.window]
    assert found.shape == scene.shape
    assert relative_error(found[frame.window], true) < 0.3 * relative_error(seen, true)


@pytest.mark.parametrize(("width", "side"), [(1.5, 17), (1.5, 25), (1, 15)])
@pytest.mark.parametrize("loss", [None, lf.Poisson()])
def test_a_gaussian_with_faint_tails_in_single_precision(width, side, loss):
    rng, bell = np.random.default_rng(0), scipy.signal.windows.gaussian(side, width)
    frame = lf.ConvolutionFrame(np.outer(bell, bell) / bell.sum() ** 2, (81 - side,) * 2)
    scene = 1000 + 20_000 * np.kron(rng.random((5, 5)), np.ones((16, 16)))
    seen, true = rng.poisson(frame @ scene).astype(np.float32), scene[frame.window]
    result = lf.reconstruct(frame, seen, prior="auto", loss=loss)
    assert result.converged
    assert relative_error(result.x[frame.window], true) < 0.7 * relative_error(seen, true)


def test_an_unknown_boundary_is_refused():
    with pytest.raises(ValueError, match="boundary must be"):
        lf.ConvolutionFrame([1, 2], 5, boundary="zero")
