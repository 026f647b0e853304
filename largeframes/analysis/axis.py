"""Finding the axis of rotation of a parallel-beam scan."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.signal
from numpy.typing import ArrayLike

from largeframes.operators.radon import read_angles
from largeframes.support.containers import masked_numbers

#: A view is compared with mirrored ones if they are no more than so many radians away.
_MAX_GAP = 0.3

#: The mirrored views must overlap the others by this share of the detector.
_MIN_OVERLAP = 0.05

#: Bins are smoothed over at least this width, against noise and stripes.
_MIN_SMOOTHING = 1.0

#: The ends of the detector are this share of it.
_END = 0.02
#: The object is cut off if the views there exceed this share of their usual peak.
_CUT_OFF = 0.1

#: Matching is trusted over the centres of mass if no feature moves more bins from view to view.
_MAX_MOTION = 8

#: A view is compared with the median of so many around it,
_NEIGHBOURS = 9
#: and is odd if it is so many times as far from that as is usual.
_ODD = 4

#: In standard deviations.
_BEYOND_CHANCE = 3

_MIN_VIEWS = 4
_MIN_BINS = 8


def find_center(sinogram: ArrayLike, angles: ArrayLike) -> float | np.ndarray:
    r"""Find the bin onto which the axis of rotation falls, which is `RadonFrame`'s ``center``.

    In a parallel beam, the view from the far side is the mirror image about that bin:

    .. math:: p(\theta + \pi, j) = p(\theta, 2\,\mathrm{center} - j)

    The result is the centre at which the mirrored views best continue the others. That holds for a
    half turn or more, also if the object is wider than the detector. With fewer views, it follows
    from each view's centre of mass, which needs the whole object in every view.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, shaped ``(views, bins)`` or ``(views, slices, bins)``. Values that are not
        finite, or are masked, are gaps.
    angles : array_like
        That of each view, in radians and in any order.

    Returns
    -------
    float or numpy.ndarray
        The centre in bins from 0; or one for each slice, with NaN for any that shows nothing.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> scanner = lf.RadonFrame((40, 40), np.arange(90) * np.pi / 90, detectors=70, center=31.3)
    >>> picture = np.pad(np.ones((9, 14)), ((8, 23), (20, 6)))
    >>> round(lf.find_center(scanner @ picture, scanner.angles), 1)
    31.3
    """
    values, angles = masked_numbers("sinogram", sinogram), read_angles(angles)
    if values.dtype.kind == "c":
        raise TypeError("sinogram must be real")
    if values.ndim not in (2, 3) or len(values) != len(angles):
        raise ValueError(
            f"sinogram has shape {values.shape}, but needs (views, bins) or (views, slices, bins), "
            f"with {len(angles)} views"
        )
    if len(values) < _MIN_VIEWS or values.shape[-1] < _MIN_BINS:
        raise ValueError(f"sinogram needs at least {_MIN_VIEWS} views of {_MIN_BINS} bins")
    slices = values[None] if values.ndim == 2 else values.swapaxes(0, 1)
    centers = np.array([_center(*_without_gaps(each, angles)) for each in slices])
    if np.isnan(centers).all():
        raise ValueError("sinogram shows no object, so it has no axis to find")
    return float(centers[0]) if values.ndim == 2 else centers


def _without_gaps(views: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the views that are mostly gaps, and bridge the gaps of the others."""
    views = np.ma.filled(views.astype(float), np.nan)
    is_known, bins = np.isfinite(views), np.arange(views.shape[1])
    kept = is_known.mean(axis=1) > 0.5
    pairs = zip(views[kept], is_known[kept], strict=True)
    return np.array([np.interp(bins, bins[at], view[at]) for view, at in pairs]), angles[kept]


def is_cut_off(views: np.ndarray, ends: Sequence[int] = (0, 1)) -> bool:
    """Return whether the object reaches beyond those `ends` of the detector, in some `views`."""
    return any(end_levels(views)[end] > _CUT_OFF for end in ends)


def end_levels(views: np.ndarray) -> tuple[float, float]:
    """Return how high the views rise at each end of the detector, over their usual peak."""
    count, peak = max(int(_END * views.shape[-1]), 2), np.nanquantile(views, 0.99)
    levels = (np.nanmedian(end, axis=-1) for end in (views[..., :count], views[..., -count:]))
    first, last = (float(np.nanquantile(each, 0.9) / (peak or 1)) for each in levels)
    return first, last


def _without_odd_views(views: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out any that are unlike their neighbours. Over a half turn, the end ones decide."""
    views, angles = views[np.argsort(angles)], np.sort(angles)
    usual = scipy.ndimage.median_filter(views, _NEIGHBOURS, mode="mirror", axes=0)
    distances = np.linalg.norm(views - usual, axis=1)
    limit = max(_ODD * np.median(distances), np.median(np.linalg.norm(usual, axis=1)) / _ODD)
    return views[distances <= limit], angles[distances <= limit]


def _shows_something(views: np.ndarray) -> bool:
    """Neighbouring bins of an object go together more than those of noise can by chance."""
    values = views - views.mean(axis=1, keepdims=True)
    together = np.sum(values[:, 1:] * values[:, :-1])
    return bool(together > _BEYOND_CHANCE * np.sum(values**2) / math.sqrt(values.size))


def _center(views: np.ndarray, angles: np.ndarray) -> float:
    if len(views) >= _MIN_VIEWS:
        views, angles = _without_odd_views(views, angles)
    if len(views) < _MIN_VIEWS or not _shows_something(views):
        return math.nan
    views = scipy.ndimage.median_filter(views / np.abs(views).max(), 3, axes=1)  # against dead bins
    own, mirrored, gap = _mismatch_terms(angles)
    motion = gap * views.shape[1] / 2
    if not is_cut_off(views) and (not len(own) or motion > _MAX_MOTION):
        return _by_centers_of_mass(views, angles)
    if not len(own):
        raise ValueError(
            "the views cover less than half a turn, or are too few, and the object is wider than "
            "the detector; so the axis cannot be found. Give center"
        )
    views = scipy.ndimage.gaussian_filter1d(views, max(motion / 4, _MIN_SMOOTHING), axis=1)
    return _best_mirror(own @ views, mirrored @ views)


def _mismatch_terms(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return how each view differs from the line between its neighbours, where they are mixed.

    On the circle of all views and their mirror images, these are the factors of the views as they
    are, and of the mirrored ones. The usual gap between such neighbours is returned too.
    """
    count, circle = len(angles), np.concatenate([angles, angles + np.pi]) % (2 * np.pi)
    order = np.argsort(circle, kind="stable")
    triples = np.column_stack([np.roll(order, 1), order, np.roll(order, -1)])
    gaps = np.diff(circle[triples], axis=1) % (2 * np.pi)
    is_mixed = np.ptp(triples // count, axis=1) > 0
    is_usable = is_mixed & (gaps.max(axis=1) < _MAX_GAP)
    triples, gaps = triples[is_usable], gaps[is_usable] + 1e-9
    sides = gaps[:, ::-1] / gaps.sum(axis=1, keepdims=True)
    factors = np.zeros((len(triples), 2 * count))
    np.put_along_axis(factors, triples, np.insert(-sides, 1, 1, axis=1), axis=1)
    gap = float(np.median(gaps.min(axis=1))) if len(gaps) else math.inf
    return factors[:, :count], factors[:, count:], gap


def _best_mirror(own: np.ndarray, mirrored: np.ndarray) -> float:
    """Minimise the energy of ``own(j) + mirrored(2 center - j)`` over that of its two parts."""
    ones = np.ones((1, own.shape[1]))

    def overlapping(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return scipy.signal.fftconvolve(one, other, axes=1)

    counts = overlapping(ones, ones)[0]
    sums = overlapping(own, ones), overlapping(ones, mirrored)
    energy = overlapping(own**2, ones) + overlapping(ones, mirrored**2)
    mismatch = (energy + 2 * overlapping(own, mirrored)).sum(axis=0)
    variance = (energy - (sums[0] ** 2 + sums[1] ** 2) / counts).sum(axis=0)
    # Where only air overlaps, both are next to nothing, and that must not pass for a match.
    floor = 1e-3 * variance.max()
    scores = (mismatch + floor) / (variance + floor)
    scores[counts < max(_MIN_OVERLAP * own.shape[1], 4)] = np.inf
    best = int(scores.argmin())
    before, here, after = scores[best - 1 : best + 2]
    is_inside = np.isfinite(before + after) and before + after > 2 * here
    return (best + ((before - after) / (2 * (before + after - 2 * here)) if is_inside else 0)) / 2


def _by_centers_of_mass(views: np.ndarray, angles: np.ndarray) -> float:
    """They move on a sine about the axis. Any level of the air is taken off first."""
    count = max(int(_END * views.shape[1]), 2)
    air = np.median(np.hstack([views[:, :count], views[:, -count:]]), axis=1, keepdims=True)
    masses = views - scipy.ndimage.median_filter(air, 5, axes=0)
    sine = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    totals = masses.sum(axis=1, keepdims=True)
    return float(np.linalg.lstsq(sine * totals, masses @ np.arange(views.shape[1]))[0][0])
