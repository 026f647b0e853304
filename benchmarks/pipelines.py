"""Pipelines of the kinds in PyLops' tutorials, timed to the objective that its solver reaches."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pylops
import scipy.signal
import skimage
from harness import Row, against, race
from pylops import signalprocessing as sp
from pylops.optimization.basic import cgls
from pylops.optimization.leastsquares import regularized_inversion
from pylops.optimization.sparsity import fista, splitbregman

import largeframes as lf


class Pipeline(NamedTuple):
    frame: pylops.LinearOperator
    data: np.ndarray
    peer: Callable[[], np.ndarray]
    options: dict

    def objective(self, x: np.ndarray) -> float:
        x, rows, prior = x.ravel(), self.options.get("regularizer"), self.options.get("prior")
        total = np.linalg.norm(self.frame.matvec(x) - self.data) ** 2 / 2
        if rows is not None:
            total += np.linalg.norm(rows.matvec(x)) ** 2 / 2
        if prior is not None:
            total += (
                prior.weight * np.abs(prior.transform.matvec(x) if prior.transform else x).sum()
            )
        return total

    def ours(self, iterations: int, **more) -> lf.Reconstruction:
        return lf.reconstruct(
            self.frame, self.data, rtol=0, maxiter=iterations, **self.options, **more
        )


def _noisy(values: np.ndarray, sigma: float) -> np.ndarray:
    return values + sigma * np.random.default_rng(0).standard_normal(values.shape)


def _blurred(side: int = 126) -> tuple[pylops.LinearOperator, np.ndarray]:
    image = skimage.transform.resize(skimage.data.camera(), (side, side))
    kernel = np.outer(scipy.signal.windows.gaussian(15, 2), scipy.signal.windows.gaussian(25, 1.5))
    blur = sp.Convolve2D(image.shape, kernel / kernel.sum(), (7, 12))
    return blur, _noisy(blur.matvec(image.ravel()), 0.003)


def _regularized(frame, data, rows, iterations: int) -> Pipeline:
    limits = {"iter_lim": iterations, "atol": 0, "btol": 0}
    peer = partial(regularized_inversion, frame, data, [rows], **limits)
    return Pipeline(frame, data, lambda: peer()[0], {"regularizer": rows})


def _lasso(frame, data, weight: float, iterations: int) -> Pipeline:
    """The peer is told its step."""
    step = 1 / lf.frame_bounds(frame, rtol=0.01).upper / 1.01
    peer = partial(fista, frame, data, niter=iterations, eps=2 * weight, alpha=step, tol=-1)
    return Pipeline(frame, data, lambda: peer()[0], {"prior": lf.Sparsity(weight)})


def _bregman(frame, data, weight: float) -> Pipeline:
    gradient = pylops.Gradient(frame.dims, kind="forward")
    loops = {"niter_outer": 20, "niter_inner": 3, "iter_lim": 5, "tol": 0, "damp": 0}
    peer = partial(splitbregman, frame, data, [gradient], mu=1 / weight, epsRL1s=[1.0], **loops)
    return Pipeline(frame, data, lambda: peer()[0], {"prior": lf.Sparsity(weight, gradient)})


def interpolation() -> Pipeline:
    image = skimage.transform.resize(skimage.data.camera(), (630, 630))
    kept = np.flatnonzero(np.random.default_rng(0).random(image.size) < 0.2)
    frame, rows = pylops.Restriction(image.size, kept), 0.3 * pylops.Laplacian(image.shape)
    return _regularized(frame, image.ravel()[kept], rows, 100)


def deblurring() -> Pipeline:
    blur, data = _blurred()
    return Pipeline(blur, data, lambda: cgls(blur, data, niter=50, tol=0)[0], {})


def wavelet_deblurring(side: int = 126) -> Pipeline:
    blur, data = _blurred(side)
    return _lasso(blur @ sp.DWT2D(blur.dims, wavelet="haar", level=3).H, data, 1e-4, 100)


def edge_deblurring() -> Pipeline:
    return _bregman(*_blurred(), 1e-4)


def _scan() -> tuple[pylops.LinearOperator, np.ndarray]:
    side, image = 151, skimage.data.shepp_logan_phantom()
    axes = np.arange(side) * 0.004, np.arange(side) * 10.0, np.linspace(-4e-4, 4e-4, 100)
    frame = sp.Radon2D(*axes, engine="numba").H
    return frame, _noisy(frame.matvec(skimage.transform.resize(image, (side, side)).ravel()), 0.1)


def smooth_tomography() -> Pipeline:
    frame, data = _scan()
    return _regularized(frame, data, 2 * pylops.Laplacian(frame.dims), 30)


def edge_tomography() -> Pipeline:
    return _bregman(*_scan(), 0.5)


def patches() -> Pipeline:
    """Missing traces of a seismic gather, filled by sparsity in the spectra of its patches."""
    shape, inner = (132, 510), sp.FFT2D((24, 60), nffts=(64, 64), real=True).H
    sizes = shape, (24, 60), (12, 30), inner.dims
    synthesis = sp.Patch2D(inner, sp.patch2d_design(*sizes, verb=False)[1], *sizes)
    traces, times = np.indices(shape)
    gather = sum(np.sinc((times - np.hypot(t0, 2 * traces)) / 4) for t0 in (80, 200, 330))
    kept = np.flatnonzero(np.random.default_rng(0).random(shape[0]) < 0.5)
    frame = pylops.Restriction(shape, kept, axis=0, dtype=complex) @ synthesis
    return _lasso(frame, gather[kept].ravel() + 0j, 2e-3, 50)


_PIPELINES = {
    "interpolation, LSQR": interpolation,
    "deblurring, CGLS": deblurring,
    "deblurring in wavelets, FISTA": wavelet_deblurring,
    "deblurring with edges, split Bregman": edge_deblurring,
    "Radon2D with a Laplacian, LSQR": smooth_tomography,
    "Radon2D with edges, split Bregman": edge_tomography,
    "patches of spectra, FISTA": patches,
}


def pipelines(quick: bool):
    ratios = []
    for name, make in list(_PIPELINES.items())[1:4] if quick else _PIPELINES.items():
        own = make()
        goal = own.objective(own.peer()) * (1 + 1e-6)
        run = own.ours(5000, callback=lambda _, x, own=own, goal=goal: own.objective(x) <= goal)
        assert run.status is lf.Status.STOPPED
        seconds = race({"ours": partial(own.ours, run.iterations), "PyLops": own.peer}, 3)
        ratios.append(seconds["PyLops"] / seconds["ours"])
        yield against(f"{name}; {run.iterations} iterations", seconds, 2)
    yield Row("pipelines, their geometric mean", np.exp(np.log(ratios).mean()), target=6)
