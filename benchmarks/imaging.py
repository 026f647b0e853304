"""Blurs, Fourier samples and short-time spectra, against what users run on them today.

Our clock covers reading the operator, checking it against PyLops, planning and the closing check.
A peer's covers only its iterations.
"""

from functools import partial

import finufft
import numpy as np
import pylops
import scipy.fft
import scipy.signal
import skimage
from harness import against, race
from numpy.lib.stride_tricks import sliding_window_view
from pylops.optimization.basic import cgls
from pylops.signalprocessing import FFT2D, Convolve2D
from scipy.sparse.linalg import LinearOperator, cg, lsmr, lsqr

import largeframes as lf

_RTOL = 1e-6
_ITERATIONS = 30


def _cg(normal, right, **options):
    return cg(LinearOperator((right.size,) * 2, normal, dtype=right.dtype), right, **options)[0]


def _peers(T, c) -> dict:
    """Each is a function from an iteration count to a signal."""
    wrapped = LinearOperator(T.shape, T.matvec, T.rmatvec, dtype=T.dtype)
    exhaust, zeros = {"atol": 0, "btol": 0, "conlim": 0}, np.zeros(T.shape[1], T.dtype)
    return {
        "PyLops cgls": lambda k: cgls(T, c, x0=zeros, niter=k, tol=0)[0],
        "SciPy lsqr": lambda k: lsqr(wrapped, c, iter_lim=k, **exhaust)[0],
        "SciPy lsmr": lambda k: lsmr(wrapped, c, maxiter=k, **exhaust)[0],
        "SciPy cg": lambda k: _cg(
            lambda p: T.rmatvec(T.matvec(p)), T.rmatvec(c), rtol=0, maxiter=k
        ),
    }


def _at_equal_iterations(name: str, ours, peers: dict, target):
    """Race the two peers that win a short heat, after checking that we compute what they do."""
    ours = partial(ours, rtol=0, maxiter=_ITERATIONS)
    found, expected = ours().x.ravel(), peers["SciPy cg"](_ITERATIONS)
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
    heat = race({key: partial(peer, 3) for key, peer in peers.items()}, 1)
    finalists = {key: partial(peers[key], _ITERATIONS) for key in sorted(heat, key=heat.get)[:2]}
    seconds = race({"ours": ours, **finalists}, 3)
    return against(f"{name}, {_ITERATIONS} iterations", seconds, target)


def _photograph(side: int) -> np.ndarray:
    return skimage.transform.resize(skimage.data.camera(), (side, side))


def deblurring(quick: bool):
    rng, side = np.random.default_rng(0), 256 if quick else 1024
    image, bell = _photograph(side), scipy.signal.windows.gaussian(25, 3)
    blur = Convolve2D(image.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(12, 12))
    c, dead = (
        blur @ image + 0.002 * rng.standard_normal(image.shape),
        rng.random(image.shape) < 0.02,
    )
    smooth, name = 0.02 * pylops.Laplacian(image.shape), f"deblurring, {side} × {side}"
    T = pylops.VStack([pylops.Restriction(image.size, np.flatnonzero(~dead)) @ blur, smooth])
    data = np.append(c[~dead], np.zeros(image.size))
    peers = _peers(T, data)
    ours = partial(lf.reconstruct, blur, c, erased=dead, regularizer=smooth)
    yield _at_equal_iterations(name, ours, peers, None if quick else 3)

    # LSMR makes the gradient fall fastest, so it is raced beside conjugate gradients.
    goal = _RTOL * np.linalg.norm(T.rmatvec(data))
    plain = ours(rtol=_RTOL)
    contestants = {"ours": partial(ours, rtol=_RTOL, preconditioner="auto")}
    assert np.linalg.norm(T.rmatvec(data - T.matvec(contestants["ours"]().x.ravel()))) <= goal
    contestants["SciPy cg"] = partial(peers["SciPy cg"], plain.iterations)
    # Its gradients follow from theirs, as those of MINRES do from those of CG.
    least = np.cumsum(plain.residuals**-2.0) ** -0.5
    contestants["SciPy lsmr"] = partial(peers["SciPy lsmr"], int(np.argmax(least <= _RTOL)))
    yield against(f"{name}, to rtol {_RTOL:g}", race(contestants, 3), None if quick else 8)


def _coils(side: int, count: int = 8) -> list[np.ndarray]:
    y, x = np.indices((side, side)) / side - 0.5
    places = 0.6 * np.exp(2j * np.pi * np.arange(count) / count)
    return [np.exp(-3 * np.abs(x + 1j * y - at) ** 2 + 2j * (x * at.real + y)) for at in places]


def mri(quick: bool):
    """Every third line of k-space and its centre, in three ways to write the same operator."""
    side = 128 if quick else 512
    dims, k = (side, side), np.arange(side)
    lines = np.flatnonzero((k % 3 == 0) | (np.abs(k - side // 2) < side // 32))
    coils = [pylops.Diagonal(coil, dtype=complex) for coil in _coils(side)]
    options = {"ifftshift_before": True, "fftshift_after": True, "engine": "scipy", "workers": 2}
    one = pylops.Restriction(dims, lines, axis=0, dtype=complex) @ FFT2D(dims, **options)
    all_dims = (len(coils), *dims)
    together = pylops.Restriction(all_dims, lines, axis=1, dtype=complex) @ FFT2D(
        all_dims, **options
    )
    frames = {
        "as a union": pylops.VStack([one @ coil for coil in coils]),
        "as blocks": pylops.BlockDiag([one] * len(coils)) @ pylops.VStack(coils),
        "as one transform": together @ pylops.VStack(coils),
    }
    for form, T in frames.items():
        c = T.matvec(_photograph(side).ravel().astype(complex))
        name, ours = f"eight-coil MRI, {side} × {side}, {form}", partial(lf.reconstruct, T, c)
        yield _at_equal_iterations(name, ours, _peers(T, c), None if quick else 4)


def _numpy_gabor(window: np.ndarray, hop: int, length: int, kept: np.ndarray):
    """``S`` in whole-array NumPy and threaded ``scipy.fft``, as version 0.1.0 applied its frame."""
    lead, weights = len(window) - hop, np.ascontiguousarray(kept.T)

    def normal(x):
        segments = sliding_window_view(np.pad(x, lead), len(window))[::hop]
        spectra = scipy.fft.rfft(segments * window, workers=2)
        spectra *= weights
        segments = scipy.fft.irfft(spectra, overwrite_x=True, workers=2)
        segments *= window
        total = np.zeros((len(segments) + lead // hop, hop))
        for shift in range(len(window) // hop):
            total[shift : shift + len(segments)] += segments[:, shift * hop : (shift + 1) * hop]
        return total.ravel()[lead : lead + length]

    return normal


def gabor(quick: bool):
    rng, length, hop = np.random.default_rng(0), 2**17 if quick else 2**20, 256
    make = partial(lf.GaborFrame, length, "hann", hop)
    frame, x = make(), rng.standard_normal(length)
    c, erased = frame @ x, rng.random(frame.dimsd) < 0.2
    ours = lambda: lf.reconstruct(make(), c, erased=erased)  # noqa: E731
    iterations, right = ours().iterations, frame.rmatvec((c * ~erased).ravel())
    normal = _numpy_gabor(frame.window, hop, length, ~erased)
    stft = scipy.signal.ShortTimeFFT(frame.window, hop, 1, dual_win=frame.window, phase_shift=None)
    normals = {
        "CG on scipy.fft": normal,
        "CG on ShortTimeFFT": lambda p: stft.istft(stft.stft(p) * ~erased, k1=length),
    }
    contestants = {"ours": ours}
    for name, each in normals.items():
        contestants[name] = partial(_cg, each, right, rtol=0, maxiter=iterations)
        assert np.linalg.norm(contestants[name]() - x) < 1e-6 * np.linalg.norm(x)
    name = f"Gabor, {length:,} samples, 20% erased, {iterations} iterations"
    yield against(name, race(contestants, 3), None if quick else 3)


def nonuniform(quick: bool):
    rng, modes = np.random.default_rng(0), 30_000 if quick else 300_000
    points = (np.arange(2 * modes) + 2 * rng.random(2 * modes)) / (2 * modes)
    x = rng.standard_normal(modes) + 1j * rng.standard_normal(modes)
    plan = finufft.Plan(2, (modes,), eps=1e-9, isign=1, nthreads=2)
    plan.setpts(2 * np.pi * points)
    c = plan.execute(x)

    def ours():
        frame = lf.FourierFrame(points, modes)
        return lf.reconstruct(frame, c, weights=frame.density_weights(), rtol=_RTOL).x

    def theirs():
        normal = lambda p: plan.execute_adjoint(plan.execute(p))  # noqa: E731
        return _cg(normal, plan.execute_adjoint(c), rtol=_RTOL)

    for solve in (ours, theirs):
        assert np.linalg.norm(solve() - x) < 100 * _RTOL * np.linalg.norm(x)
    seconds = race({"ours": ours, "SciPy cg on planned FINUFFT": theirs}, 7)
    yield against(f"{modes:,} modes at irregular points", seconds, None if quick else 2.5)
