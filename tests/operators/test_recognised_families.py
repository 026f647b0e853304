"""PyLops' wavelets, tables, windows and FFTs of any length, against the originals."""

import numpy as np
import pylops
import pytest
import scipy.fft
from helpers import normal, opaque, quietly, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from pylops import signalprocessing as sp

import largeframes as lf
from largeframes.operators.simplify import simplify

T, H, P = np.arange(31) * 0.004, np.arange(-6, 7) * 10.0, np.linspace(-3e-4, 3e-4, 5)
PLACES = np.random.default_rng(0).uniform(0, 6, (2, 23))


def radon(**options):
    return sp.Radon2D(T, H, P, **options)


def sliding(inner, **options):
    _, dims, _, _ = sp.sliding2d_design((40, 31), 13, 4, inner.dims, verb=False)
    return sp.Sliding2D(inner, dims, (40, 31), 13, 4, **options)


def patches(inner, **options):
    sizes = (25, 29), (9, 11), (3, 2), inner.dims
    return sp.Patch2D(inner, sp.patch2d_design(*sizes, verb=False)[1], *sizes, **options)


OPERATORS = {
    "DWT": (lambda: sp.DWT((5, 37), wavelet="db3", level=2), "wavelets"),
    "DWT down": (lambda: sp.DWT((37, 5), 0, "bior2.2", 3), "wavelets"),
    "DWT2D": (lambda: sp.DWT2D((19, 37), wavelet="sym4", level=2, dtype=complex), "wavelets"),
    "DWT2D of planes": (lambda: sp.DWT2D((9, 3, 14), (2, 0), level=3), "wavelets"),
    "DWTND": (lambda: sp.DWTND((7, 9, 11), wavelet="db2", level=1), "wavelets"),
    "Radon2D": (radon, "table"),
    "nearest Radon2D": (lambda: radon(kind="parabolic", interp=False), "table"),
    "Radon3D": (lambda: sp.Radon3D(T, H[:3], H[:5], P[:3], P), "table"),
    "Bilinear": (lambda: sp.Bilinear(PLACES, (9, 7)), "table"),
    "Bilinear of planes": (lambda: sp.Bilinear(PLACES, (9, 7, 3)), "table"),
    "Interp": (lambda: sp.Interp((7, 5), PLACES[0], axis=0)[0], "table"),
    "Sliding1D": (lambda: sp.Sliding1D(pylops.Identity(9), 45, 33, 9, 3), "table"),
    "Sliding2D": (lambda: sliding(radon()), "table"),
    "untapered": (lambda: sliding(radon(), tapertype=None), "table"),
    "Patch2D": (lambda: patches(sp.FFT2D((9, 11), nffts=(14, 11)).H), "table, FFT"),
    "real Patch2D": (lambda: patches(sp.FFT2D((9, 11), real=True).H), "table, FFT"),
    "frugal Patch2D": (lambda: patches(pylops.Identity((9, 11)), savetaper=False), "table"),
}


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_recognised_and_solves_as_the_original(name):
    make, transforms = OPERATORS[name]
    operator, rng = make(), np.random.default_rng(1)
    c = np.column_stack(
        [operator.matvec(normal(rng, operator.shape[1], operator.dtype)) for _ in range(5)]
    )
    options = {"regularizer": 0.3, "rtol": 1e-10}
    for given_ in (c[:, 0], c):
        ours = lf.reconstruct(operator, given_, **options)
        assert ours.path == f"compiled: {transforms}"
    first = lf.reconstruct(opaque(operator), c[:, 0], **options)
    assert relative_error(ours.x[..., 0].ravel(), first.x.ravel()) < 1e-6


def test_a_table_that_is_computed_on_the_fly_is_called_as_it_is():
    operator = radon(onthefly=True)
    result = quietly(lf.reconstruct, operator, np.ones(operator.shape[0]), maxiter=1)
    assert result.path == "general: Spread computes its table on the fly"


LENGTHS = st.sampled_from([1, 7, 11, 14, 23, 49, 77, 127, 131, 230, 262, 1001])


@settings(max_examples=40)
@given(st.lists(LENGTHS, min_size=1, max_size=2), st.sampled_from(["c8", "c16"]))
def test_an_fft_of_any_length_is_compiled(shape, dtype):
    kind = sp.FFT if len(shape) == 1 else sp.FFT2D
    form = simplify(kind(tuple(shape), engine="scipy", dtype=dtype))
    assert (form.transforms, form.obstacle) == (("FFT",), "")
    x, tolerance = normal(np.random.default_rng(0), shape, dtype), 1e-5 if dtype == "c8" else 1e-13
    for ours, theirs in ((form.forward, scipy.fft.fftn), (form.adjoint, scipy.fft.ifftn)):
        assert relative_error(ours(x.reshape(1, -1)), theirs(x, norm="ortho").ravel()) < tolerance


@pytest.mark.parametrize("shape", [(7 * 11 * 13 * 9,), (46, 127), (35, 7, 23)])
@pytest.mark.parametrize("kind", [2, 3])
def test_a_dct_with_small_prime_factors_is_fused(shape, kind):
    frame, rng = lf.DCTFrame.random(shape, 1500, type=kind, rng=0), np.random.default_rng(0)
    x, whole = normal(rng, 1500), np.zeros(shape)
    whole.flat[frame.support] = x
    c = scipy.fft.dctn(whole, kind, norm="ortho")
    result = lf.reconstruct(frame, c, erased=rng.random(shape) < 0.1)
    assert result.path == "fused"
    assert relative_error(result.x, x) < 1e-6
