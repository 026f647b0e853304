"""The entry point, `restore`."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largeframes import checks, memory
from largeframes.kernels.spans import AT_LEAST, AT_MOST, EXACT
from largeframes.model import outcomes
from largeframes.model.options import read_options
from largeframes.model.result import ConvergenceWarning, Reconstruction, Status, warn_if_failed
from largeframes.operators.limits import real_parts, targets_and_kinds
from largeframes.restoration.bandlimited import low_pass_frame, restore_bandlimited
from largeframes.restoration.smooth import restore_smooth

_UNDAMAGED = Reconstruction(
    np.empty(0), *outcomes.CONVERGED, 0, 0, np.zeros(1), np.zeros(0), 0.0, (Status.CONVERGED,)
)


def restore(
    samples: ArrayLike,
    *,
    erased: checks.Selector | None = None,
    saturation: checks.Saturation | None = None,
    bandwidth: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    keep_range: bool | None = None,
    noise: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    verify: bool | None = None,
    progress: bool = False,
) -> Reconstruction:
    r"""Fill the gaps and lift the clipped values of a signal, an image or a volume.

    Good samples come back unchanged, and clipped ones at or beyond their limit. By default the
    damaged samples are chosen to make the array :math:`y` smooth, by minimising

    .. math:: \|\Delta y\|^2

    with the Laplacian's edges mirrored. That is not a model for texture or for music.

    Parameters
    ----------
    samples : array_like
        The data. NaN, infinities and masked entries are gaps.
    erased : array_like, optional
        Further gaps, as a boolean mask or flat indices. With `channel_axis`, a mask without
        that axis, or indices, apply to every channel.
    saturation : float, array_like or tuple, optional
        The limits at which the samples were clipped, as for `reconstruct`.
    bandwidth : float or sequence of float, optional
        Use the band-limited model instead: the array holds only this lowest fraction of the
        DCT's frequencies, along each axis.
    channel_axis : int, optional
        The axis of colour channels, which are restored separately.
    keep_range : bool, optional
        Whether smoothly filled gaps are clipped to the range of the other samples. By default
        they are in an image or a volume with wide holes, across which a smooth surface overshoots.
    noise : float, optional
        With `bandwidth`, the 2-norm by which each channel misses the model.
    rtol : float, optional
        As for `reconstruct`. The default is 1e-6; 1e-9 with wide holes; 1e-12 with `bandwidth`.
    maxiter : int, optional
        As for `reconstruct`.
    verify : bool, optional
        Test that the good samples determine the rest. By default this is done with
        `bandwidth`; under smoothness they always do.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Reconstruction
        ``x`` is the restored array, in floating point. ``error_estimate`` is the distance from
        the model's own best answer, not from the lost truth.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.restore([0.0, 1.0, 4.0, np.nan, 16.0, 25.0, 36.0]).x.round(6)
    array([ 0.,  1.,  4.,  9., 16., 25., 36.])
    """
    given = checks.numeric_array("samples", samples)
    if given.size == 0 or given.ndim <= (channel_axis is not None):
        raise ValueError(f"samples must have at least one axis of values, got shape {given.shape}")
    axis = _read_channel_axis(channel_axis, given.ndim)
    if noise is not None and bandwidth is None:
        raise ValueError(
            "noise applies only with bandwidth; smoothness keeps good samples as they are"
        )
    checked = read_options(np.dtype(float), rtol, maxiter, noise)
    verify = bandwidth is not None if verify is None else verify
    options = {
        "noise": noise,
        "rtol": rtol,
        "maxiter": maxiter,
        "verify": verify,
        "progress": progress,
    }
    memory.require(
        6 * given.size * max(given.itemsize, 8), f"restoring samples of shape {given.shape}"
    )

    restored = given.astype(checks.working_dtype(given.dtype), "C")
    targets, kinds = classify(samples, erased, saturation, axis)
    planes = list(
        zip(
            *(_planes(array, given, axis) for array in (real_parts(restored), targets, kinds)),
            strict=True,
        )
    )
    if any(not (plane == EXACT).any() for *_, plane in planes):
        raise ValueError("samples has no good values to restore from, in one channel or in all")
    model = partial(restore_smooth, keep_range)
    if bandwidth is not None:
        model = partial(restore_bandlimited, low_pass_frame(planes[0][0].shape, bandwidth))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        results = [_restore_plane(model, options, *plane) for plane in planes]
    return warn_if_failed(_combine(restored, results), checked.rtol)


def _read_channel_axis(axis: Any, ndim: int) -> int | None:
    if axis is not None and checks.integer("channel_axis", axis, minimum=-ndim) >= ndim:
        raise ValueError(f"channel_axis {axis} is out of range for samples with {ndim} axes")
    return None if axis is None else axis % ndim


def classify(
    samples: Any, erased: Any, saturation: Any, axis: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and imaginary parts of the samples within their limits, and their kinds."""
    given = np.asarray(samples)
    gaps = ~np.isfinite(given) | np.ma.getmaskarray(samples)
    if erased is not None:
        mask = checks.index_array("erased", erased)
        if axis is None or (mask.dtype == bool and mask.size == given.size):
            gaps |= checks.flat_mask("erased", mask, given.shape).reshape(given.shape)
        else:
            shape = np.moveaxis(given, axis, 0).shape[1:]
            gaps |= np.expand_dims(checks.flat_mask("erased", mask, shape).reshape(shape), axis)
    return targets_and_kinds(given, gaps, saturation)


def _planes(values: np.ndarray, given: np.ndarray, axis: int | None) -> list[np.ndarray]:
    """Return views of the real arrays that are restored separately: channels, and their parts."""
    parts = np.moveaxis(values.reshape(*given.shape, -1), -1, 0)
    return [
        plane
        for part in parts
        for plane in ([part] if axis is None else np.moveaxis(part, axis, 0))
    ]


def _restore_plane(
    model: Any, options: dict[str, Any], out: np.ndarray, targets: np.ndarray, kinds: np.ndarray
) -> Reconstruction:
    damaged = kinds != EXACT
    if not damaged.any():
        return _UNDAMAGED
    # Always in double precision, as these problems are too ill-conditioned for single.
    result = model(targets.astype(float), kinds, options)
    sides, limits = kinds[damaged], targets[damaged]
    short = ((sides == AT_LEAST) & (result.x < limits)) | ((sides == AT_MOST) & (result.x > limits))
    out[damaged] = np.where(short, limits, result.x)
    return result


def _combine(restored: np.ndarray, results: list[Reconstruction]) -> Reconstruction:
    """Return one result for all planes, with the history of the one that took longest."""
    outcome = outcomes.combine([outcomes.Outcome(each.status, each.message) for each in results])
    longest = max(results, key=lambda each: each.iterations)
    return Reconstruction(
        x=restored,
        status=outcome.status,
        message=outcome.message,
        iterations=longest.iterations,
        applications=sum(each.applications for each in results),
        residuals=longest.residuals.copy(),
        step_sizes=longest.step_sizes.copy(),
        error_estimate=math.hypot(*(float(each.error_estimate) for each in results)),
        statuses=tuple(each.status for each in results),
        path=longest.path,
    )
