"""The entry point, `restore`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from largeframes.problem.call import Call
from largeframes.problem.model.options import read_options
from largeframes.problem.model.result import Note, Reconstruction, reported, with_notes
from largeframes.restoration.damage import broadcast, check_domain, describe_limits, read_damage
from largeframes.restoration.labels import Samples, read_samples
from largeframes.restoration.models.base import Solver
from largeframes.restoration.models.sound import channel_axis_of
from largeframes.restoration.recipe import Recipe, read_model
from largeframes.restoration.spacing import is_series, read_axes
from largeframes.restoration.suspects import describe_suspects, find_suspects, without_suspects
from largeframes.support import checks
from largeframes.support.containers import each_side, with_missing

Spacing = float | Sequence[ArrayLike | None] | Mapping[Hashable, ArrayLike] | ArrayLike


def restore(
    samples: ArrayLike,
    *,
    erased: checks.Selector | None = None,
    saturation: checks.Saturation | Literal["auto"] | None = None,
    missing: float | Sequence[float] | None = None,
    model: Literal["auto", "smooth", "autoregressive", "edges", "sound"] | None = None,
    tension: float | None = None,
    spacing: Spacing | None = None,
    domain: ArrayLike | None = None,
    dims: Hashable | Sequence[Hashable] | None = None,
    periodic: Hashable | Sequence[Hashable] | None = None,
    modulus: float | None = None,
    rate: float | None = None,
    bandwidth: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    keep_range: bool | None = None,
    noise: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    verify: bool | None = None,
    progress: bool = False,
    out: str | PathLike | None = None,
    client: Any = None,
) -> Reconstruction:
    r"""Fill the gaps and lift the clipped values of a recording, a series, an image or a volume.

    Good samples come back unchanged, and clipped ones at or beyond their limit. By default the
    damaged samples of an image or a volume :math:`y` are chosen to make it smooth, by minimising

    .. math:: (1 - t) \|\Delta y\|^2 + t \|\nabla y\|^2

    for the tension :math:`t`, with the edges mirrored. For a series, cross-validation chooses among
    that, straight lines, and the least :math:`\|a * y\|^2` for its own prediction filter :math:`a`.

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
    missing : float or sequence of float, optional
        Values that stand for gaps, such as -9999. Without it, values that look like such marks
        are kept, are left out of every fill, and are named in the message.
    model : {"auto", "smooth", "autoregressive", "edges", "sound"}, optional
        By default "auto" for a series, which has one axis to fill along. Otherwise, or with
        `tension`, `keep_range` or `bandwidth`, it is "smooth". Across several axes "auto" is
        "smooth" with the tension and each axis's weight cross-validated. "edges" minimises the
        total variation. "sound" seeks a sparse short-time spectrum.
    tension : float, optional
        :math:`t`, from 0 (the default) to 1. It refers to the axis with the closest samples.
    spacing : sequence or dict, optional
        For each axis, or by a dimension's name, the distance between samples or their
        coordinates. Distances along different axes must be in like units.
    domain : array_like, optional
        A mask that broadcasts. Samples outside it are neither used nor filled.
    dims : str or sequence of str, optional
        The dimensions of a DataArray to fill across. Slices along the others stand apart.
    periodic : int, str or a sequence of them, optional
        The axes or dimensions that wrap round. By default those whose coordinates are longitudes
        or directions that go once round; False for none.
    modulus : float, optional
        The period of values that repeat, such as 360 for bearings. By default that of a DataArray
        whose ``standard_name`` is a direction; False for none.
    rate : float, optional
        Samples per second, for "sound"; 44100 by default.
    bandwidth : float or sequence of float, optional
        Use the band-limited model instead: the array holds only this lowest fraction of the
        DCT's frequencies, along each axis.
    channel_axis : int, optional
        The axis of channels, which are restored separately. For "sound" it is by default the
        shorter of two axes.
    keep_range : bool, optional
        Whether filled gaps are clipped to the range of the other samples. By default they are in
        an image or a volume with wide holes, and under "auto" in a series that is hard to predict.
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
    out : str or path, optional
        A Zarr store for the result, for `samples` that need not fit in memory, such as a dask,
        Zarr or xarray array. They are restored in tiles, and ``x`` is a dask array that reads the
        store. Running the same call again computes only what it lacks.
    client : distributed.Client or str, optional
        With `out`, a client or a scheduler's address. By default the active client if there is
        one, else this process.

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
    >>> lf.restore([350, 356, -9999, 2, 5], missing=-9999, modulus=360).x.round(6)
    array([350., 356., 359.,   2.,   5.])
    """
    options = read_options(Call(rtol=rtol, maxiter=maxiter, noise=noise), np.dtype(float))
    if isinstance(saturation, str) and saturation != "auto":
        raise ValueError(f"saturation must be a limit, a pair or 'auto', got {saturation!r}")
    source = _read_source(samples, out, client)
    values = source.values if missing is None else with_missing(source.values, missing)
    axis, apart = _separate_axes(source, channel_axis, dims, model == "sound")
    optional = {"tension": tension, "spacing": spacing, "domain": domain, "rate": rate}
    optional |= {"bandwidth": bandwidth, "keep_range": keep_range, "noise": noise, "rtol": rtol}
    optional["verify"] = verify or None
    chosen = read_model(model, optional, is_series(values.shape, apart))
    chosen.check(values.shape, values.dtype, apart)
    rulers, notes = ([], []) if chosen.is_for_recordings else read_axes(spacing, source, apart)
    verify = chosen.is_global if verify is None else verify
    solve, names = Solver(noise, rtol, maxiter, verify, progress), tuple(map(str, source.names))
    recipe = Recipe(chosen, solve, axis, apart, tuple(rulers), names, is_default=model is None)
    recipe = _with_cycles(recipe, source, periodic, modulus, saturation is not None)
    masks = source.aligned("erased", erased), source.aligned("domain", domain)
    arrays = values, *masks, each_side(partial(source.aligned, "saturation"), saturation)
    if out is None:
        result = _restore_in_memory(recipe, *arrays, dims is None and source.channel_axis is None)
    else:
        from largeframes.restoration.tiled.api import restore_tiled

        result = restore_tiled(recipe, *arrays, out, client)
    result = with_notes(result, *(Note("irregular-coordinates", text) for text in notes))
    return reported(replace(result, labelled=source.labelled(result.x)), options.rtol)


def _with_cycles(
    recipe: Recipe, source: Samples, periodic: Any, modulus: Any, is_clipped: bool
) -> Recipe:
    axes = source.read_periodic(periodic, recipe.apart)
    period = source.read_modulus(modulus, is_clipped)
    is_asked = bool((axes and periodic is not None) or (period and modulus is not None))
    if not (recipe.model.is_for_recordings or recipe.model.is_global):
        return replace(recipe, periodic=axes, modulus=period, must_cycle=is_asked)
    if is_asked:
        raise ValueError("periodic and modulus cannot be used with model='sound' or bandwidth")
    return recipe


def _read_source(samples: Any, out: Any, client: Any) -> Samples:
    if out is not None:
        from largeframes.jobs.arrays import as_dask

        return read_samples(samples, as_dask)
    if client is not None:
        raise ValueError("client needs out, a store that the workers write to")
    return read_samples(samples)


def _restore_in_memory(
    recipe: Recipe, values: np.ndarray, erased: Any, domain: Any, saturation: Any, strict: bool
) -> Reconstruction:
    inside = None if domain is None else broadcast("domain", check_domain(domain), values.shape)
    finds_limits, axis = isinstance(saturation, str), recipe.channel_axis
    outside = None if inside is None else ~inside
    damage = read_damage(values, erased, saturation, axis)
    suspects = None if recipe.model.is_for_recordings else find_suspects(damage, axis, outside)
    is_left_out = recipe.is_default or recipe.model.leaves_out_suspects
    if suspects is not None and is_left_out and (finds_limits or not damage.exact().all()):
        damage = without_suspects(damage, suspects, recipe.apart)
    damage = damage.with_found_limits(axis, outside) if finds_limits else damage
    result = recipe.restore(damage, inside, strict)
    if finds_limits and damage.limits:
        result = replace(result, message=f"{result.message} {describe_limits(damage.limits)}")
    if suspects is not None:
        result.x[suspects] = damage.samples[suspects]
        text = describe_suspects(damage.samples[suspects], is_left_out)
        result = with_notes(result, Note("suspect-values", text))
    if outside is not None:
        result.x[np.ma.getmask(values) & outside] = np.nan  # and not a fill value
    return result


def _separate_axes(
    source: Samples, channel_axis: Any, dims: Any, is_sound: bool
) -> tuple[int | None, tuple[int, ...]]:
    """Return the axis of channels, and all the axes along which slices stand apart."""
    shape = source.values.shape
    apart = () if dims is None else source.axes_outside(dims)
    axis = source.channel_axis if channel_axis is None else channel_axis
    if axis is None and is_sound:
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
