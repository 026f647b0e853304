"""`restore` against scikit-image's biharmonic inpainting, and on volumes."""

import time
import tracemalloc

import numpy as np
import skimage
from harness import Row, against, duration, race

import largeframes as lf

_IMAGES = ("camera", "astronaut", "coffee", "moon", "brick", "hubble_deep_field")


def grey(name: str) -> np.ndarray:
    image = skimage.util.img_as_float64(getattr(skimage.data, name)())
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image


def scattered(shape, rng) -> np.ndarray:
    return rng.random(shape) < 0.5


def holes(shape, rng) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for radius in (15, 25, 35, 50):
        mask[skimage.draw.disk([rng.integers(length) for length in shape], radius, shape=shape)] = (
            True
        )
    return mask


def biharmonic_race(image: np.ndarray, mask: np.ndarray) -> dict:
    damaged = np.where(mask, 0, image)
    return {
        "ours": lambda: lf.restore(damaged, erased=mask).x,
        "inpaint_biharmonic": lambda: skimage.restoration.inpaint_biharmonic(damaged, mask),
    }


def _quality(damage: str, make_mask, names) -> Row:
    gains = []
    for name in names:
        image = grey(name)
        contestants = biharmonic_race(image, make_mask(image.shape, np.random.default_rng(0)))
        ours, theirs = (np.mean((solve() - image) ** 2) for solve in contestants.values())
        gains.append(10 * np.log10(theirs / ours))
    detail = ", ".join(f"{name} {gain:+.2f}" for name, gain in zip(names, gains, strict=True))
    return Row(
        f"restore, {damage}: least PSNR gain", round(min(gains), 2) + 0.0, "dB", -0.2, detail
    )


def _volume(side: int) -> tuple[float, int]:
    """Return the seconds and the peak bytes of restoring a cube with 30% missing."""
    rng = np.random.default_rng(0)
    volume = skimage.filters.gaussian(rng.standard_normal((side,) * 3), 3)
    volume[rng.random(volume.shape) < 0.3] = np.nan
    tracemalloc.start()
    began = time.perf_counter()
    assert lf.restore(volume).converged
    seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def restoring(quick: bool):
    names = _IMAGES[:2] if quick else _IMAGES
    yield _quality("half missing", scattered, names)
    yield _quality("large holes", holes, names)
    side = 512 if quick else 1024
    image, rng = grey("retina")[200 : 200 + side, 200 : 200 + side], np.random.default_rng(0)
    seconds = race(biharmonic_race(image, scattered(image.shape, rng)), 3)
    yield against(f"restore, {side} × {side}, half missing", seconds, None if quick else 10)
    seconds = race(biharmonic_race(image, holes(image.shape, rng)), 3)
    yield against(f"restore, {side} × {side}, large holes", seconds, 1)
    side = 128 if quick else 256
    (small_time, small_peak), (seconds, peak) = _volume(side // 2), _volume(side)
    detail = f"{duration(seconds)} and {peak / side**3:.0f} bytes per sample"
    detail += f"; memory grew {peak / small_peak:.1f} times"
    yield Row(
        f"restore, {side}^3 against {side // 2}^3, 30% missing",
        seconds / small_time,
        "times as long",
        detail=detail,
    )
