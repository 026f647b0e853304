"""Weights, priors and outliers that are found from the data, against an oracle.

The constants of the search were chosen on scikit-image's camera, brick, coins and Hubble
deep field. Of the pictures here only the moon played a part: it showed the need for the one that
guards a partial transform against light weights.
"""

import time
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pylops
import scipy.optimize
import scipy.signal
import skimage
from harness import Row, duration, race
from pylops.signalprocessing import DCT, FFT2D

import largeframes as lf

_PICTURES = ("astronaut", "coffee", "chelsea", "gravel", "moon", "text", "retina", "cell")
_SHAPE = 150, 171

#: Each kind of measurement, with the standard deviations of its noise.
_KINDS = {"blur": (0.004, 0.025), "partial DCT": (0.01, 0.03), "denoising": (0.03, 0.08)}


def _picture(name: str) -> np.ndarray:
    image = skimage.img_as_float(getattr(skimage.data, name)())
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    image = skimage.transform.downscale_local_mean(image, 2 if len(image) >= 300 else 1)
    top, left = ((n - m) // 2 for n, m in zip(image.shape, _SHAPE, strict=True))
    return image[top : top + _SHAPE[0], left : left + _SHAPE[1]]


def _blur(sigma: float) -> pylops.LinearOperator:
    bell = scipy.signal.windows.gaussian(2 * round(3 * sigma) + 1, sigma)
    shape = tuple(n - len(bell) + 1 for n in _SHAPE)
    return lf.ConvolutionFrame(np.outer(bell, bell) / bell.sum() ** 2, shape)


def _psnr(found: np.ndarray, true: np.ndarray) -> float:
    return -10 * np.log10(np.mean((found - true) ** 2))


def _timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


class _Case(NamedTuple):
    name: str
    frame: pylops.LinearOperator
    coefficients: np.ndarray
    true: np.ndarray

    def solve(self, prior, **options) -> lf.Reconstruction:
        return lf.reconstruct(self.frame, self.coefficients, prior=prior, **options)

    def score(self, result: lf.Reconstruction) -> float:
        window = getattr(self.frame, "window", ...)
        return _psnr(result.x[window], self.true[window])

    def best(self, kind, near: float) -> float:
        """Return the score at the weight that an oracle picks, within a factor of 30 of `near`."""
        rtol = 1e-6 if isinstance(kind(1.0), lf.Tikhonov) else 1e-3

        def loss(place):
            with warnings.catch_warnings(action="ignore", category=lf.ConvergenceWarning):
                return -self.score(self.solve(kind(near * np.exp(place)), rtol=rtol, maxiter=600))

        options = {"bounds": (-3.4, 3.4), "options": {"xatol": 0.25}}
        return -scipy.optimize.minimize_scalar(loss, **options).fun


def _cases(quick: bool):
    for number, name in enumerate(_PICTURES[:1] if quick else _PICTURES):
        rng, true = np.random.default_rng(number), _picture(name)
        radii = np.hypot(*np.ix_(*(np.arange(n) / n for n in _SHAPE)))
        kept = np.flatnonzero(rng.random(_SHAPE) < 0.1 + 0.04 / (radii + 1e-9) ** 1.5)
        sampled = pylops.Restriction(true.size, kept) @ DCT(_SHAPE)
        sampled.dims = _SHAPE
        frames = _blur(1.2 + 0.3 * number), sampled, pylops.Identity(_SHAPE)
        for frame, (kind, sigmas) in zip(frames, _KINDS.items(), strict=True):
            for sigma in sigmas:
                c = frame.matvec(true.ravel()) + sigma * rng.standard_normal(frame.shape[0])
                yield _Case(f"{kind} of {name} at {sigma}", frame, c, true)


def _summary(title: str, cases, losses, costs, targets):
    worst, count = int(np.argmax(losses)), f"{len(cases)} cases"
    yield Row(f"{title}, behind the best", np.mean(losses), "dB", targets[0], count, True)
    yield Row(f"{title}, at worst", losses[worst], "dB", targets[1], cases[worst].name, True)
    by_kind = (
        f"{kind} {np.mean([c for c, e in zip(costs, cases, strict=True) if kind in e.name]):.1f}"
        for kind in _KINDS
    )
    detail = f"{', '.join(by_kind)}; at most {max(costs):.1f}"
    yield Row(f"{title}, its time", np.mean(costs), "default solves", targets[2], detail, True)


def weights(quick: bool):
    cases, rows = list(_cases(quick)), []
    for case in cases[:6:2]:  # which compiles the kernels
        case.solve("auto", rtol=0.1)
    gradient = pylops.Gradient(_SHAPE, kind="forward")
    kinds = (
        lf.HessianNorm,
        partial(lf.HessianNorm, slope=2),
        partial(lf.Tikhonov, transform=gradient),
    )
    for case in cases:
        tuned, seconds = _timed(partial(case.solve, lf.TotalVariation("auto")))
        chosen, choosing = _timed(partial(case.solve, "auto"))
        plain = [_timed(partial(case.solve, each.prior))[1] for each in (tuned, chosen)]
        best = max(case.best(lf.TotalVariation, tuned.weight), case.score(tuned))
        nears = tuned.weight / 2, tuned.weight / 3, tuned.weight * 10
        overall = max(best, case.score(chosen), *map(case.best, kinds, nears))
        losses = best - case.score(tuned), overall - case.score(chosen)
        rows.append((losses[0], seconds / plain[0], losses[1], choosing / plain[1]))
    columns = np.array(rows).T
    yield from _summary('TotalVariation("auto")', cases, *columns[:2], (0.3, 1, 3))
    yield from _summary('prior="auto"', cases, *columns[2:], (0.5, None, 8))


def outliers(quick: bool):
    n, rng = 2**18 if quick else 2**22, np.random.default_rng(0)
    frame, x = lf.DCTFrame.random(n, n // 2, rng=rng), rng.standard_normal(n // 2)
    for share in (0.02, 0.1):
        wild = rng.random(n) < share
        c = frame @ x + 0.01 * rng.standard_normal(n) + 5 * wild * rng.standard_normal(n)
        ours = partial(lf.reconstruct, frame, c, outliers=True)
        told = partial(lf.reconstruct, frame, c, erased=wild)
        found, name = ours(), f"{share:.0%} wild, n = {n:,}"
        behind = _psnr(told().x, x) - _psnr(found.x, x)
        yield Row(f"{name}, behind the true mask", behind, "dB", 0.5, found.path, True)
        yield Row(
            f"{name}, good ones flagged", 100 * found.outliers[~wild].mean(), "%", 0.2, "", True
        )
        seconds = race({"ours": ours, "told": told}, 5)
        detail = f"{duration(seconds['ours'])}; with the true mask {duration(seconds['told'])}"
        yield Row(
            f"{name}, its time", seconds["ours"] / seconds["told"], "solves", 10, detail, True
        )


def _richardson_lucy(counts: np.ndarray, kernel: np.ndarray, true: np.ndarray) -> float:
    """Return the best score of any iterate, on data that are mirrored beyond their edges."""
    margin, best = len(kernel), -np.inf
    padded = np.pad(counts.astype(float), margin, "symmetric")
    blurred = partial(scipy.signal.fftconvolve, in2=kernel, mode="same")
    estimate = np.full(padded.shape, padded.mean())
    for _ in range(1000):
        estimate *= blurred(padded / np.maximum(blurred(estimate), 1e-12))
        score = _psnr(estimate[margin:-margin, margin:-margin], true)
        if score < best - 0.5:
            break
        best = max(best, score)
    return best


def counts(quick: bool):
    frame, leads = _blur(2.0), {}
    for number, name in enumerate(_PICTURES[:1] if quick else _PICTURES):
        for peak in (30, 1000):
            true = peak * _picture(name)
            c = np.random.default_rng(number).poisson(np.maximum(frame @ true, 0))
            found, true = (
                lf.reconstruct(frame, c, loss=lf.Poisson(), prior="auto"),
                true[frame.window],
            )
            peer = _richardson_lucy(c, frame.kernel, true)
            leads[f"{name} at a peak of {peak}"] = _psnr(found.x[frame.window], true) - peer
    worst, title = min(leads, key=leads.get), "counts, ahead of Richardson-Lucy"
    yield Row(title, np.mean(list(leads.values())), "dB", 0.3, f"{len(leads)} cases")
    yield Row(f"{title}, at worst", leads[worst], "dB", -0.5, worst)


@cache
def brain_scan(data: Path) -> tuple[pylops.LinearOperator, np.ndarray]:
    """Return the frame of the eight coils, and their samples with zeros where there are none."""
    samples, maps = (np.load(data / "mri" / f"{name}.npy") for name in ("kspace", "coil_maps"))
    centred = {"ifftshift_before": True, "fftshift_after": True, "dtype": samples.dtype}
    fft = FFT2D(samples.shape[1:], engine="scipy", **centred)
    frame = pylops.VStack([fft @ pylops.Diagonal(each, dtype=samples.dtype) for each in maps])
    frame.dims, frame.dimsd = samples.shape[1:], samples.shape
    return frame, samples


def brain(quick: bool, data: Path):
    (frame, samples), errors, seconds = brain_scan(data), [], []
    seen = samples.any(axis=0)
    radii = np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in seen.shape)))
    for seed in range(1 if quick else 6):
        hidden = seen & (radii > 20) & (np.random.default_rng(seed).random(seen.shape) < 0.1)
        erased = np.broadcast_to(~seen | hidden, samples.shape)
        found, spent = _timed(partial(lf.reconstruct, frame, samples, erased=erased, prior="auto"))
        missed = frame.matvec(found.x.ravel()).reshape(samples.shape) - samples
        errors.append(np.linalg.norm(missed[:, hidden]) / np.linalg.norm(samples[:, hidden]))
        seconds.append(spent)
    detail = f"{min(errors):.3f} to {max(errors):.3f}; {duration(np.median(seconds))}"
    yield Row(
        "a brain scan, on hidden samples", np.mean(errors), "of their norm", 0.39, detail, True
    )
