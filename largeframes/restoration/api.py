"""The entry point, `restore`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from largeframes import checks
from largeframes.containers import masked_numbers
from largeframes.model.options import read_options
from largeframes.model.result import Reconstruction, warn_if_failed
from largeframes.restoration.damage import read_damage
from largeframes.restoration.fields import restore_field
from largeframes.restoration.grid import Grid
from largeframes.restoration.labels import Samples, read_samples
from largeframes.restoration.models import check_arguments, field_model
from largeframes.restoration.plane import Solver
from largeframes.restoration.sound import channel_axis_of, restore_sound
from largeframes.restoration.spacing import read_axes

Spacing = float | Sequence[ArrayLike | None] | Mapping[Hashable, ArrayLike] | ArrayLike


def restore(
    samples: ArrayLike,
    *,
    erased: checks.Selector | None = None,
    saturation: checks.Saturation | Literal["auto"] | None = None,
    model: Literal["smooth", "edges", "sound", "auto"] = "smooth",
    tension: float | None = None,
    spacing: Spacing | None = None,
    domain: ArrayLike | None = None,
    dims: Hashable | Sequence[Hashable] | None = None,
    rate: float | None = None,
    bandwidth: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    keep_range: bool | None = None,
    noise: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    verify: bool | None = None,
    progress: bool = False,
) -> Reconstruction:
    r"""Fill the gaps and lift the clipped values of a recording, a series, an image or a volume.

    Good samples come back unchanged, and clipped ones at or beyond their limit. By default the
    damaged samples are chosen to make the array :math:`y` smooth, by minimising

    .. math:: (1 - t) \|\Delta y\|^2 + t \|\nabla y\|^2

    for the tension :math:`t`, with the edges mirrored.

    Parameters
    ----------
    samples : array_like, xarray.DataArray, pandas.Series or pandas.DataFrame
        The data. NaN, infinities and whatever its container masks are gaps. Uneven coordinates
        are honoured, and the named columns of a DataFrame are separate series.
    erased : array_like, optional
        Further gaps, as a boolean mask or flat indices. With `channel_axis`, a mask without
        that axis, or indices, apply to every channel.
    saturation : float, array_like, tuple or "auto", optional
        The limits at which the samples were clipped, as for `reconstruct`. "auto" looks for them
        on each side of each channel.
    model : {"smooth", "auto", "edges", "sound"}
        "auto" is "smooth", with the tension and each axis's weight chosen by cross-validation.
        "edges" minimises the total variation. "sound" seeks a sparse short-time spectrum.
    tension : float, optional
        :math:`t`, from 0 (the default) to 1. It refers to the axis with the closest samples.
    spacing : sequence or dict, optional
        For each axis, or by a dimension's name, the distance between samples or their
        coordinates. Distances along different axes must be in like units.
    domain : array_like, optional
        A mask that broadcasts. Samples outside it are neither used nor filled.
    dims : str or sequence of str, optional
        The dimensions of a DataArray to fill across. Slices along the others stand apart.
    rate : float, optional
        Samples per second, for "sound"; 44100 by default.
    bandwidth : float or sequence of float, optional
        Use the band-limited model instead: the array holds only this lowest fraction of the
        DCT's frequencies, along each axis.
    channel_axis : int, optional
        The axis of channels, which are restored separately. For "sound" it is by default the
        shorter of two axes.
    keep_range : bool, optional
        Whether smoothly filled gaps are clipped to the range of the other samples. By default
        they are in an image or a volume with wide holes, across which a smooth surface overshoots.
    noise : float, optional
        With `bandwidth`, the 2-norm by which each channel misses the model.
    rtol : float, optional
        As for `reconstruct`. For "smooth" the default is 1e-6, or 1e-9 with wide holes or uneven
        spacing; with `bandwidth` it is 1e-12.
    maxiter : int, optional
        As for `reconstruct`. For "sound", the length of its schedule.
    verify : bool, optional
        Test that the good samples determine the rest. By default this is done with
        `bandwidth`; under smoothness they always do.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Reconstruction
        ``x`` is the restored array, in floating point, and ``labelled`` the same in the container
        that came in. ``error_estimate`` is the distance from the model's own best answer, not
        from the lost truth. With "auto", ``fill_error`` estimates the latter for one sample.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.restore([0.0, 1.0, 4.0, np.nan, 16.0, 25.0, 36.0]).x.round(6)
    array([ 0.,  1.,  4.,  9., 16., 25., 36.])
    >>> lf.restore([0.0, 2.0, np.nan, 40.0, 42.0], spacing=[0, 1, 2, 20, 21]).x.round(6)
    array([ 0.,  2.,  4., 40., 42.])
    """
    optional = {"tension": tension, "spacing": spacing, "domain": domain, "rate": rate}
    optional |= {"bandwidth": bandwidth, "keep_range": keep_range, "noise": noise, "rtol": rtol}
    check_arguments(model, optional | {"verify": verify or None})
    options = read_options(np.dtype(float), rtol, maxiter, noise)
    source = read_samples(samples)
    axis, apart = _separate_axes(source, channel_axis, dims, model)
    inside = _read_domain(source.aligned("domain", domain), source.values.shape)
    damage = read_damage(source.values, source.aligned("erased", erased), saturation, axis, inside)
    notes = [damage.describe_limits()] if isinstance(saturation, str) else []
    if model == "sound":
        result = restore_sound(damage, apart, rate, maxiter, progress)
    else:
        axes, doubts = read_axes(spacing, source, apart)
        inside = np.ones(source.values.shape, bool) if inside is None else inside
        grid = Grid(tuple(axes), inside, tuple(map(str, source.names)))
        verify = bandwidth is not None if verify is None else verify
        solve = Solver(noise, rtol, maxiter, verify, progress)
        shape = tuple(n for each, n in enumerate(inside.shape) if each not in apart)
        fill = field_model(model, solve, tension, keep_range, bandwidth, shape)
        strict = dims is None and source.channel_axis is None
        # The smooth models solve all slices at once, as there may be one for every pixel.
        together = model != "edges" and bandwidth is None
        separate = apart if not together else () if axis is None else (axis,)
        result = restore_field(damage, grid, separate, fill, strict)
        result.x[np.ma.getmask(source.values) & ~inside] = np.nan  # and not a fill value
        notes += doubts
    message = " ".join([result.message, *notes])
    result = replace(result, message=message, labelled=source.labelled(result.x))
    return warn_if_failed(result, options.rtol)


def _separate_axes(
    source: Samples, channel_axis: Any, dims: Any, model: str
) -> tuple[int | None, tuple[int, ...]]:
    """Return the axis of channels, and all the axes along which slices stand apart."""
    shape = source.values.shape
    apart = () if dims is None else source.axes_outside(dims)
    axis = source.channel_axis if channel_axis is None else channel_axis
    if axis is None and model == "sound":
        axis = channel_axis_of(shape) if dims is None else next(iter(apart), None)
    if 0 in shape or len(shape) <= (axis is not None):
        raise ValueError(f"samples must have at least one axis of values, got shape {shape}")
    if axis is None:
        return None, apart
    if checks.integer("channel_axis", axis, minimum=-len(shape)) >= len(shape):
        raise ValueError(f"channel_axis {axis} is out of range for samples with {len(shape)} axes")
    apart = tuple(sorted({*apart, axis % len(shape)}))
    if len(apart) == len(shape):
        raise ValueError("channel_axis is the only axis that dims names, which leaves none to fill")
    return axis % len(shape), apart


def _read_domain(domain: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if domain is None:
        return None
    mask = np.ma.filled(masked_numbers("domain", domain), 0)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("domain must be a mask, of booleans or of zeros and ones")
    try:
        return np.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise ValueError(
            f"domain has shape {mask.shape}, which does not broadcast to {shape}"
        ) from None
