"""Untuned calls on data that the model does not quite describe, and on data that it does.

The rules and their constants were chosen on scikit-image's camera, astronaut, coins, brick and
chelsea, spoilt in the same ways, and on the four captures of the first scene.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as imageio
import numpy as np
import pylops
import scipy.ndimage
import scipy.signal

import largeframes as lf

#: A capture is scored without this border, at the best shift up to `_MAX_SHIFT`.
_BORDER = 15
_MAX_SHIFT = 5


class Case(NamedTuple):
    frame: pylops.LinearOperator
    seen: np.ndarray
    score: Callable[[np.ndarray], float]
    loss: lf.Poisson | None = None

    def solve(self, prior, **options) -> lf.Reconstruction:
        with warnings.catch_warnings(action="ignore"):
            return lf.reconstruct(self.frame, self.seen, prior=prior, loss=self.loss, **options)


def _psnr(true: np.ndarray, found: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((found - true) ** 2)))


def _bell(width: float) -> np.ndarray:
    line = scipy.signal.windows.gaussian(15, width)
    return np.outer(line, line) / line.sum() ** 2


def _case(kernel, seen, true, peak=1.0, loss=None) -> Case:
    frame = lf.ConvolutionFrame(kernel, seen.shape)
    return Case(frame, seen, lambda x: _psnr(true[frame.window], x[frame.window] / peak), loss)


def _blurred(true, rng, kernel, noise=0.01) -> np.ndarray:
    clean = scipy.signal.fftconvolve(true, kernel, "valid")
    return clean + noise * rng.standard_normal(clean.shape)


def white(true, rng, kernel, noise=0.01) -> Case:
    return _case(kernel, _blurred(true, rng, kernel, noise), true)


def jpeg(true, rng, kernel, quality) -> Case:
    seen = np.uint8(np.clip(np.rint(255 * _blurred(true, rng, kernel, 0.004)), 0, 255))
    file = imageio.imwrite("<bytes>", seen, extension=".jpg", quality=quality)
    return _case(kernel, imageio.imread(file) / 255, true)


def resampled(true, rng, kernel, order) -> Case:
    """The picture is moved by half a pixel after it was taken, as in registration."""
    seen = scipy.ndimage.shift(_blurred(true, rng, kernel), 0.5, order=order, mode="nearest")
    return _case(kernel, seen, scipy.ndimage.shift(true, 0.5, order=5, mode="nearest"))


def smoothed_noise(true, rng, kernel, width, noise=0.01) -> Case:
    clean = _blurred(true, rng, kernel, 0)
    errors = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), width)
    return _case(kernel, clean + noise * errors / errors.std(), true)


def wrong_kernel(true, rng, _, factor) -> Case:
    return _case(_bell(1.6 * factor), _blurred(true, rng, _bell(1.6), 0.005), true)


def photons(true, rng, kernel, mean, gain=1.0, background=0.0) -> Case:
    peak = gain * mean / true.mean()
    means = np.maximum(peak * _blurred(true, rng, kernel, 0) + background, 0)
    return _case(kernel, gain * rng.poisson(means / gain), true, peak, lf.Poisson(gain, background))


SPOILERS = {
    "JPEG at 75": partial(jpeg, quality=75),
    "JPEG at 92": partial(jpeg, quality=92),
    "moved, linearly": partial(resampled, order=1),
    "moved, by splines": partial(resampled, order=3),
    "noise smoothed over 0.7": partial(smoothed_noise, width=0.7),
    "noise smoothed over 1.5": partial(smoothed_noise, width=1.5),
    "a kernel 20% too wide": partial(wrong_kernel, factor=1.2),
    "a kernel 20% too narrow": partial(wrong_kernel, factor=0.8),
    "a kernel 50% too wide": partial(wrong_kernel, factor=1.5),
    "0.09 photons": partial(photons, mean=0.09),
    "2 photons": partial(photons, mean=2),
    "200 photons on a background": partial(photons, mean=200, gain=2.0, background=100.0),
}


def shake_kernel(data: Path, number: int) -> np.ndarray:
    kernel = imageio.imread(data / "shake" / f"kernel{number}.png", mode="L").astype(float)
    return kernel / kernel.sum()


def _score_at_best_shift(true: np.ndarray, window, x: np.ndarray) -> float:
    inner, found = (slice(_BORDER, -_BORDER),) * 2, x[window]

    def score(shift) -> float:
        return _psnr(true[inner], scipy.ndimage.shift(found, shift, order=1)[inner])

    whole = max(product(range(-_MAX_SHIFT, _MAX_SHIFT + 1), repeat=2), key=score)
    return max(score(np.add(whole, each)) for each in product(np.arange(-3, 4) / 4, repeat=2))


def capture(data: Path, scene: int, number: int) -> Case:
    true, seen = (
        imageio.imread(data / "shake" / name, mode="L") / 255
        for name in (f"im{scene}.png", f"im{scene}_kernel{number}_img.png")
    )
    kernel = shake_kernel(data, number)  # of which the first three are stored turned by 180°
    frame = lf.ConvolutionFrame(kernel if number == 4 else kernel[::-1, ::-1], seen.shape)
    return Case(frame, seen, partial(_score_at_best_shift, true, frame.window))
