"""Examining a measured point-spread function: its floor, noise, centre and orientation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.ndimage
import scipy.signal

from largeframes.operators.convolution import ConvolutionFrame
from largeframes.problem.model.result import Note
from largeframes.problem.objective.statement import FIRST_CHOICE
from largeframes.solve import reconstruct
from largeframes.solvers.tuning.evidence import variation

#: The surround of a kernel is this share of its entries, in its darkest parts.
_SURROUND = 0.15
_NEIGHBOURHOOD = 5
_MIN_SURROUND = 12

#: It is a floor if it is level with the next darkest entries, to within this share or its noise,
_LEVEL = 0.03
#: and if the peak rises above it by this share of its height.
_MIN_PEAK = 0.2

#: Whole numbers with a peak of so many floors are a camera's raw counts, which have an offset.
_MIN_RAW_PEAK = 10
#: Their floor need only be level to within this share, as haze may lie on it.
_LEVEL_IF_RAW = 0.15

#: A floor or noise is left alone if it has less than this share of the kernel's sum.
_NEGLIGIBLE = 0.02

#: A value is no noise from so many standard deviations.
_SIGNIFICANT = 4
_DEVIATIONS_PER_MAD = 1.4826

#: A kernel wraps round if the entries beyond its edge have this share of its peak.
_WRAPPED = 0.05

#: A kernel has an orientation if turning it changes it by this share.
_ASYMMETRIC = 0.3
#: That is tried on a window of the data with so many kernels on each side, and at most this size.
_KERNELS_PER_WINDOW = 5
_LARGEST_WINDOW = 1 << 17
#: The turned kernel is the right one if its signal varies this much less.
_CLEARLY_LESS = 0.9

#: Returns the corrected kernel, and what was done if anything was.
_Step = Callable[[np.ndarray], tuple[np.ndarray, str]]

TURNED_KERNEL = Note(
    "turned-kernel",
    "the picture rings less if the kernel is turned by 180 degrees. It may have been stored for a "
    "correlation; flip it on every axis.",
    is_doubt=True,
)


def examined(kernel: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the kernel to use, and what was done to it."""
    if not np.isfinite(kernel).all() or kernel.dtype.kind == "c":
        return kernel, []
    kernel, done = kernel.astype(float), []
    if _is_inverted(kernel):
        raise ValueError("the kernel is a dark spot on a bright ground; invert it")
    cleaning = (partial(_within_padding, each) for each in (_without_floor, _without_noise))
    steps: list[_Step] = [_centred, *cleaning, _normalised, _placed]
    for step in steps:
        kernel, note = step(kernel)
        done += [note] if note else []
    return kernel, done


def _is_inverted(kernel: np.ndarray) -> bool:
    corners = kernel[np.ix_(*[[0, -1]] * kernel.ndim)]
    ground = min(corners.min(), np.median(kernel))
    middle = kernel[tuple(side // 2 for side in kernel.shape)]
    is_bright = ground > (1 - _MIN_PEAK) * kernel.max() and kernel.size > 2 * _MIN_SURROUND
    return bool(is_bright and abs(middle) < ground / 2)


def _within_padding(step: _Step, kernel: np.ndarray) -> tuple[np.ndarray, str]:
    """Apply a `step` inside any border of zeros, which was not measured."""
    if not kernel.any():
        return kernel, ""
    (box,), result = scipy.ndimage.find_objects(np.uint8(kernel != 0)), kernel.copy()
    result[box], note = step(kernel[box])
    return result, note


def _centred(kernel: np.ndarray) -> tuple[np.ndarray, str]:
    """A kernel that is laid out for an FFT has its peak first, and goes on at the far ends."""
    heights, axes = kernel - np.median(kernel), [a for a, n in enumerate(kernel.shape) if n > 2]
    ends = [heights[tuple(-1 if a == axis else 0 for a in range(kernel.ndim))] for axis in axes]
    if heights.argmax() or not axes or min(ends) <= _WRAPPED * heights.max():
        return kernel, ""
    return np.fft.fftshift(kernel), "moved its peak from the corner to the middle"


def _surround(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the darkest entries, those next to them, and the deviation of their noise.

    Each is ranked by its neighbours alone, so that its own noise does not choose it.
    """
    around = scipy.ndimage.uniform_filter(kernel, _NEIGHBOURHOOD, mode="mirror")
    order = np.argsort(around - kernel / _NEIGHBOURHOOD**kernel.ndim, axis=None, kind="stable")
    count = math.ceil(_SURROUND * kernel.size)
    darkest, next_darkest = kernel.flat[order[:count]], kernel.flat[order[count : 2 * count]]
    spread = np.abs(darkest - np.median(darkest))
    return darkest, next_darkest, float(_DEVIATIONS_PER_MAD * np.median(spread) or spread.mean())


def _without_floor(kernel: np.ndarray) -> tuple[np.ndarray, str]:
    """A camera's offset is level. A kernel's own haze goes on falling."""
    darkest, next_darkest, noise = _surround(kernel)
    floor = float(np.median(darkest))
    if len(darkest) < _MIN_SURROUND or kernel.max() - floor < _MIN_PEAK * abs(kernel.max()):
        return kernel, ""
    is_raw = np.array_equal(kernel, kernel.round()) and kernel.max() > _MIN_RAW_PEAK * floor
    share = _LEVEL_IF_RAW if is_raw else _LEVEL
    is_level = abs(np.median(next_darkest) - floor) <= share * abs(floor) + noise / 2
    is_there = abs(floor) > _SIGNIFICANT * noise / math.sqrt(len(darkest))
    if not (is_level and is_there and abs(floor) * kernel.size > _NEGLIGIBLE * abs(kernel.sum())):
        return kernel, ""
    floor = float(darkest[np.abs(darkest - floor) <= _SIGNIFICANT * noise].mean())
    return kernel - floor, f"took off a floor of {floor:.3g}"


def _without_noise(kernel: np.ndarray) -> tuple[np.ndarray, str]:
    """Keep the patch around the peak in which the local mean stands out from noise about zero."""
    darkest, _, noise = _surround(kernel)
    is_noise = len(darkest) >= _MIN_SURROUND and np.mean(darkest < 0) > 0.2
    is_noise &= -kernel.min() < 2 * _SIGNIFICANT * noise < kernel.max()  # and no negative lobe
    if not is_noise or noise * kernel.size < _NEGLIGIBLE * abs(kernel.sum()):
        return kernel, ""
    width = math.prod(min(length, 3) for length in kernel.shape)
    stands_out = scipy.ndimage.uniform_filter(kernel, 3) > 2 * noise / math.sqrt(width)
    patches = scipy.ndimage.label(stands_out | (kernel == kernel.max()))[0]
    kept = scipy.ndimage.binary_dilation(patches == patches.flat[kernel.argmax()])
    return kernel * kept, f"set {np.mean(~kept):.0%} of it to 0, which is noise of {noise:.3g}"


def _normalised(kernel: np.ndarray) -> tuple[np.ndarray, str]:
    if kernel.sum() > np.abs(kernel).sum() / 2:
        return kernel / kernel.sum(), "scaled to a sum of 1"
    return kernel, "not scaled, as its positive and negative values largely cancel"


def _placed(kernel: np.ndarray) -> tuple[np.ndarray, str]:
    if not kernel.any():
        return kernel, ""
    offsets = np.array(scipy.ndimage.center_of_mass(kernel**2)) - np.array(kernel.shape) // 2
    shift = ", ".join(f"{each:.1f}" for each in offsets)
    note = f"its centre lies ({shift}) from the middle, which shifts the result back by as much"
    return kernel, note if np.abs(offsets).max() > 1 else ""


def doubts_about_orientation(kernel: np.ndarray, data: np.ndarray) -> tuple[Note, ...]:
    """Deconvolve the middle of the `data` both ways. The wrong way leaves ripples at each edge."""
    if kernel.dtype.kind == "c" or data.dtype.kind == "c" or not np.isclose(kernel.sum(), 1):
        return ()
    sides = np.minimum(data.shape, np.multiply(_KERNELS_PER_WINDOW, kernel.shape))
    if math.prod(sides + kernel.shape) > _LARGEST_WINDOW or not _has_orientation(kernel):
        return ()
    window = data[
        tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(data.shape, sides, strict=True))
    ]
    if np.isnan(window).mean() > 0.5:
        return ()
    solve = partial(reconstruct, coefficients=window, erased=np.isnan(window))
    turned = solve(ConvolutionFrame(np.flip(kernel), window.shape), prior=FIRST_CHOICE)
    given = solve(ConvolutionFrame(kernel, window.shape), prior=turned.prior, rtol=1e-2)
    turned = solve(ConvolutionFrame(np.flip(kernel), window.shape), prior=turned.prior, rtol=1e-2)
    is_turned = variation(turned.x[None]) < _CLEARLY_LESS * variation(given.x[None])
    return (TURNED_KERNEL,) if is_turned else ()


def _has_orientation(kernel: np.ndarray) -> bool:
    """Return whether no shift makes the turned kernel like the given one."""
    likeness = scipy.signal.fftconvolve(kernel, kernel).max() / np.square(kernel).sum()
    return bool(2 - 2 * likeness > _ASYMMETRIC**2)
