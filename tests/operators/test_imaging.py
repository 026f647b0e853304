"""Fourier transforms, convolutions, derivatives and Gabor frames on our own kernels."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.signal
from helpers import check_operator, iterates, normal, opaque, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pylops import signalprocessing as signals

import largeframes as lf
from largeframes.operators.simplify import simplify

SMOOTH = st.sampled_from([1, 2, 3, 5, 8, 9, 15, 16, 20, 27, 45])


def check_form(operator, dtype, recognised=True):
    """Compare an operator's form with the operator: each way, in batches, and ``T* W T``."""
    form, rng = simplify(operator), np.random.default_rng(0)
    assert form.is_foreign != recognised
    n, d = operator.shape
    x, weights = normal(rng, (2, d), dtype), rng.random(n)
    c = normal(rng, (2, n), np.result_type(dtype, operator.matvec(x[0])))
    c = c.astype(np.result_type(np.dtype(dtype).char.lower(), "F" if c.dtype.kind == "c" else "f"))
    tolerance = 50 * np.finfo(dtype).eps
    image = operator.matvec(x[1].astype(np.result_type(dtype, float)))
    for found, expected in (
        (form.forward(x), image),
        (form.adjoint(c), operator.rmatvec(c[1].astype(np.result_type(c, float)))),
        (form.H.forward(c), operator.rmatvec(c[1].astype(np.result_type(c, float)))),
        (form.normal(weights).forward(x), operator.rmatvec(weights * image)),
    ):
        assert not recognised or np.finfo(found.dtype).eps == np.finfo(dtype).eps
        assert_allclose(found[1], expected, atol=tolerance * max(1, np.abs(expected).max()))


@settings(max_examples=120)
@given(st.lists(SMOOTH | st.integers(1, 14), min_size=1, max_size=3), st.data())
def test_ffts_with_any_options(dims, data):
    draw = data.draw
    axes = draw(st.permutations(range(len(dims))))[: draw(st.integers(1, len(dims)))]
    lengths = [draw(st.just(dims[axis]) | SMOOTH) for axis in axes]
    before, after = ([draw(st.booleans()) for _ in axes] for _ in range(2))
    options = {"norm": draw(st.sampled_from(["ortho", "none", "1/n"])), "real": draw(st.booleans())}
    options["dtype"] = "f8" if options["real"] or draw(st.booleans()) else "c16"
    with warnings.catch_warnings(action="ignore"):  # of truncation, and of shifting half a spectrum
        if len(axes) == 1:
            options |= {"ifftshift_before": before[0], "fftshift_after": after[0]}
            options["engine"] = draw(st.sampled_from(["numpy", "scipy"]))
            operator = signals.FFT(dims, axes[0], lengths[0], **options)
        else:
            options |= {"ifftshift_before": before, "fftshift_after": after}
            make = signals.FFT2D if len(axes) == 2 and draw(st.booleans()) else signals.FFTND
            operator = make(dims, axes, lengths, **options)
    real = options["dtype"] == "f8"
    check_form(operator, draw(st.sampled_from(["f4", "f8"] if real else ["c8", "c16"])))


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        ((3**10,), (0,)),
        ((2**17, 3), (0,)),
        ((7, 40000), (1,)),
        ((3, 256, 270), (1, 2)),
        ((50, 54, 60), (0, 1, 2)),
    ],
    ids=str,
)
def test_ffts_whose_axes_are_cut(dims, axes):
    check_form(signals.FFTND(dims, axes), "c16")


@pytest.mark.parametrize("norm", ["ortho", "none", "1/n"])
def test_the_solution_is_right_whatever_an_fft_backend_scales_by(norm):
    frame = signals.FFT2D((12, 15), norm=norm, engine="scipy")
    is_sound = pylops.utils.dottest(frame, complexflag=3, raiseerror=False)
    x = normal(np.random.default_rng(0), (12, 15), complex)
    result = lf.reconstruct(frame, frame @ x, rtol=0, maxiter=2)
    assert np.allclose(result.x, x) if is_sound else result.status is lf.Status.DIVERGED


@settings(max_examples=120)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.data())
def test_convolutions_with_any_kernel_and_offset(dims, data):
    draw = data.draw
    axes = sorted(draw(st.permutations(range(len(dims))))[: draw(st.integers(1, len(dims)))])
    sides = [draw(st.integers(1, min(dims[axis], 14))) for axis in axes]
    offsets = [draw(st.integers(0, side - 1)) for side in sides]
    dtype = draw(st.sampled_from(["f4", "f8", "c16"]))
    kernel = normal(np.random.default_rng(0), sides, draw(st.sampled_from(["f8", dtype])))
    kernel = kernel.astype(np.result_type(kernel, float))
    declared = np.result_type(dtype, float)
    if len(axes) == 1:
        operator = signals.Convolve1D(dims, kernel, offsets[0], axes[0], dtype=declared)
    else:
        make = signals.Convolve2D if len(axes) == 2 else signals.ConvolveND
        operator = make(dims, kernel, offsets, axes, dtype=declared)
    check_form(operator, dtype)


@pytest.mark.parametrize(
    ("operator", "recognised"),
    [
        (signals.Convolve1D(100_003, np.hanning(300), 17, method="fft"), True),
        (signals.Convolve1D(100_003, np.hanning(6), 5), True),
        (signals.Convolve2D((509, 331), np.outer(np.hanning(24), np.arange(13.0)), (3, 12)), True),
        (signals.Convolve2D((301, 200, 3), np.ones((4, 5)), (2, 2), axes=(0, 1)), True),
        (signals.Convolve2D((8, 9), np.arange(143.0).reshape(11, 13), (5, 6)), True),
        (pylops.Smoothing1D(5, (20, 30), axis=0), True),
        (pylops.Smoothing2D((9, 9), (20, 30)), True),
        (signals.Convolve1D((5, 30), np.arange(15.0).reshape(5, 3), 1), False),
        (signals.Convolve1D(5, np.arange(9.0), 1), False),
    ],
)
def test_large_and_unusual_convolutions(operator, recognised):
    check_form(operator, "f8", recognised)


@pytest.mark.parametrize("dims", [(5, 6), (13, 14), (15, 2050)], ids=str)
@pytest.mark.parametrize("kind", ["forward", "centered", "backward"])
@pytest.mark.parametrize("edge", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_derivatives_with_their_edges(dims, kind, edge, dtype):
    options = {"kind": kind, "edge": edge, "dtype": np.result_type(dtype, float)}
    for operator in (
        pylops.FirstDerivative(dims, 0, 0.3, order=5, **options),
        pylops.FirstDerivative(dims, 1, **options),
        pylops.SecondDerivative(dims, 0, 2, **options),
        0.1 * pylops.Laplacian(dims, weights=(1, 3), sampling=(0.5, 2), **options),
        2 * pylops.Gradient(dims, (1, 3), **options),
    ):
        check_form(operator, dtype)
        assert simplify(operator).transforms == ("stencil",)


def gabor_oracle(frame, x):
    """The docstring's formula, by NumPy's FFT of each window."""
    width, hop, channels = len(frame.window), frame.hop, frame.channels
    padded = np.pad(x, ((-(-width // hop) - 1) * hop, width))
    pieces = [padded[m * hop :][:width] * frame.window.conj() for m in range(frame.dimsd[1])]
    spectra = np.fft.fft(np.transpose(pieces), channels, axis=0, norm="ortho")
    if np.iscomplexobj(x):
        return spectra
    spectra[1 : (channels + 1) // 2] *= np.sqrt(2)
    return spectra[: channels // 2 + 1]


@given(
    st.sampled_from([2, 5, 16, 27, 100, 256]), st.sampled_from(["f4", "f8", "c8", "c16"]), st.data()
)
def test_gabor_frames_in_one_pass(channels, dtype, data):
    width = data.draw(st.integers(1, channels))
    hop, rng = data.draw(st.integers(1, width)), np.random.default_rng(0)
    length = 8200 * hop // channels + data.draw(st.integers(1, 99))
    window = normal(rng, width, dtype) + 4
    frame = lf.GaborFrame(length, window, hop, channels=channels, dtype=dtype)
    x, tolerance = normal(rng, length, dtype), 20 * np.finfo(dtype).eps
    assert not frame.form.obstacle
    assert relative_error(frame @ x, gabor_oracle(frame, x)) < tolerance
    check_operator(frame, dtype, frame.dtype, 10 * tolerance)
    check_form(frame, dtype)


def coils(count, dims):
    return [
        pylops.Diagonal(1 + 0.3 * normal(np.random.default_rng(seed), dims, complex), dtype=complex)
        for seed in range(count)
    ]


def mri(form, dims=(30, 36), count=3):
    lines = np.flatnonzero(np.arange(dims[0]) % 3 != 1)
    shifts = {"ifftshift_before": True, "fftshift_after": True}
    if form == "one transform":
        sampled = pylops.Restriction((count, *dims), lines, axis=1, dtype=complex)
        return sampled @ signals.FFT2D((count, *dims), **shifts) @ pylops.VStack(coils(count, dims))
    one = pylops.Restriction(dims, lines, axis=0, dtype=complex) @ signals.FFT2D(dims, **shifts)
    if form == "union":
        return pylops.VStack([one @ coil for coil in coils(count, dims)])
    return pylops.BlockDiag([one] * count) @ pylops.VStack(coils(count, dims))


BLUR = np.outer(scipy.signal.windows.gaussian(10, 1.5), scipy.signal.windows.gaussian(9, 1)) / 9
PIPELINES = {
    "long blur": (lambda: signals.Convolve2D((31, 37), BLUR, (4, 4)), "convolution"),
    "short blur": (lambda: 2 * signals.Convolve2D((31, 37), BLUR[3:7, 3:6], (1, 1)), "stencil"),
    "real FFT": (lambda: signals.FFT(50, nfft=135, real=True), "FFT"),
    "Gabor": (lambda: lf.GaborFrame(2111, "hann", 12), "Gabor"),
    "complex Gabor": (lambda: lf.GaborFrame(1111, "hann", 12, dtype=complex), "Gabor"),
    **{form: (lambda f=form: mri(f), "FFT") for form in ("union", "blocks", "one transform")},
}


@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.parametrize("extra", ["erased", "weights", "saturation", "regularizer", "parts"])
def test_a_pipeline_takes_the_steps_that_it_takes_on_pylops(name, extra):
    make, kernel = PIPELINES[name]
    frame, rng = make(), np.random.default_rng(0)
    n, d = frame.shape
    c = normal(rng, (n, 2), frame.dtype)
    options = {
        "erased": {"erased": rng.random((n, 2)) < 0.1},
        "weights": {"weights": rng.random(n), "noise": 1e-6},
        "saturation": {"saturation": 1.5, "weights": rng.random((n, 2))},
        "regularizer": {"regularizer": 0.3 * pylops.FirstDerivative(d), "erased": [1, 2]},
        "parts": {},
    }[extra]
    mask = lf.SaturationMask(c[:, 0], 1.5) if extra == "parts" else pylops.Identity(int(n))
    fast, result = iterates(mask @ frame, c, 4, **options)
    slow, expected = iterates(mask @ opaque(frame), c, 4, **options)
    assert (result.path, expected.path[:7]) == (f"compiled: {kernel}", "general")
    assert_allclose(fast, slow, atol=1e-11)
    assert_allclose(result.residuals, expected.residuals, atol=1e-11)


@pytest.mark.parametrize("name", ["real FFT", "Gabor", "union"])
def test_carrying_only_the_gradient_still_reaches_round_off(name):
    frame = PIPELINES[name][0]()
    x = normal(np.random.default_rng(0), frame.shape[1], complex if name == "union" else float)
    result = lf.reconstruct(frame, frame.matvec(x), erased=[3, 40], accuracy=1e-12, verify=True)
    assert relative_error(result.x.ravel(), x) < 3e-12


@pytest.mark.parametrize(
    "make",
    [
        lambda: signals.Convolve2D((500, 600), BLUR, (4, 4)),
        lambda: lf.GaborFrame(100_000, "hann", 5, channels=100),
        lambda: mri("one transform", (360, 400), 2),
    ],
)
def test_the_bits_do_not_depend_on_the_threads(make):
    frame, results = make(), []
    c = normal(np.random.default_rng(0), frame.shape[0], frame.dtype)
    for count in (1, 3):
        with lf.threads(count):
            results.append(lf.reconstruct(frame, c, erased=[5], rtol=0, maxiter=3).x)
    assert_array_equal(*results)


@pytest.mark.parametrize("form", ["union", "blocks", "one transform"])
def test_large_stacks_of_coils(form):
    frame = mri(form, (256, 270), 2)
    check_form(frame, "c16")
    x, ones = normal(np.random.default_rng(0), frame.shape[1], complex), np.ones(frame.shape[0])
    found = simplify(frame).normal(ones).forward(x[None])[0]  # here the readout's FFT cancels
    assert_allclose(found, frame.rmatvec(frame.matvec(x)), atol=1e-13)


def test_an_operator_whose_attributes_mislead_stays_foreign():
    blur = signals.Convolve2D((31, 37), BLUR[3:6, 3:6], (1, 1))
    blur.convolve = lambda x, h, **options: 2 * scipy.signal.convolve(x, h, **options)
    assert "options that are not recognised" in simplify(blur).obstacle
