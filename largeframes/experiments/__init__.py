"""The two numerical experiments of Johnson's *A Greedy Version of the Frame Algorithm*."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from largeframes.experiments.trials import Experiment, frame_method
from largeframes.jobs.sweeps.api import sweep
from largeframes.support import checks

__all__ = ["erasures", "saturation"]

_READERS: dict[str, Callable[..., Any]] = {
    "d": partial(checks.integer, minimum=1),
    "n": partial(checks.integer, minimum=1),
    "erased": checks.integer,
    "noise": checks.number,
    "level": partial(checks.number, positive=True),
}


def erasures(
    d: int | Sequence[int] = 100,
    n: int | Sequence[int] = 200,
    erased: int | Sequence[int] = 10,
    noise: float | Sequence[float] = 1e-6,
    *,
    iterations: int = 50,
    methods: Sequence[str] = ("classical", "greedy"),
    trials: int = 1000,
    **as_sweep: Any,
) -> xr.Dataset:
    r"""Reconstruct unit vectors from noisy coefficients with erasures (the paper's Example 1).

    Each trial draws a Parseval DCT frame :math:`T`, a unit vector :math:`x` and noise :math:`e`,
    and erases coefficients of :math:`c = Tx + e` at random. "classical" takes steps of 1.

    Parameters
    ----------
    d, n : int or list of int
        The signal's dimension and the number of coefficients. A list, here or for the next
        two, becomes a dimension of the result.
    erased : int or list of int
        How many coefficients are erased.
    noise : float or list of float
        :math:`\|e\|`.
    iterations : int
        How many iterations each method runs.
    methods : sequence of str
        Any methods of `reconstruct`. All meet the same frames, signals and damage.
    trials : int
        The number of trials.
    **as_sweep
        ``seed``, ``client``, ``store``, ``batch_size`` and ``progress``, as for `sweep`.

    Returns
    -------
    xarray.Dataset
        ``error``, :math:`\|x - y_k\|`, over ``algorithm``, ``trial`` and ``iteration`` (from 0).

    Examples
    --------
    >>> import largeframes as lf
    >>> dict(lf.experiments.erasures(trials=4).error.sizes)
    {'algorithm': 2, 'trial': 4, 'iteration': 51}
    """
    parameters = {"d": d, "n": n, "erased": erased, "noise": noise}
    return _run("erasures", parameters, iterations, methods, as_sweep | {"trials": trials})


def saturation(
    d: int | Sequence[int] = 100,
    n: int | Sequence[int] = 250,
    level: float | Sequence[float] = 0.08,
    *,
    iterations: int = 50,
    methods: Sequence[str] = ("classical", "greedy"),
    trials: int = 1000,
    **as_sweep: Any,
) -> xr.Dataset:
    r"""Reconstruct unit vectors from saturated coefficients (the paper's Example 2).

    Each trial draws a Parseval DCT frame :math:`T` and a unit vector :math:`x`, and measures
    :math:`c = \mathrm{clip}(Tx, -L, L)`. "classical" takes steps of 1.

    Parameters
    ----------
    d, n : int or list of int
        The signal's dimension and the number of coefficients. A list, here or for `level`,
        becomes a dimension of the result.
    level : float or list of float
        :math:`L`. The coefficients have a root mean square of :math:`n^{-1/2}`.
    iterations : int
        How many iterations each method runs.
    methods : sequence of str
        Any of "classical", "greedy" and "cg". All meet the same frames and signals.
    trials : int
        The number of trials.
    **as_sweep
        ``seed``, ``client``, ``store``, ``batch_size`` and ``progress``, as for `sweep`.

    Returns
    -------
    xarray.Dataset
        ``error``, :math:`\|x - y_k\|`, over ``algorithm``, ``trial`` and ``iteration`` (from 0).

    Examples
    --------
    >>> import largeframes as lf
    >>> lf.experiments.saturation(level=[0.06, 0.08], trials=4).error.dims
    ('level', 'algorithm', 'trial', 'iteration')
    """
    parameters = {"d": d, "n": n, "level": level}
    return _run("saturation", parameters, iterations, methods, as_sweep | {"trials": trials})


def _run(
    name: str, parameters: dict[str, Any], iterations: int, methods: Sequence[str], as_sweep: dict
) -> xr.Dataset:
    values = {key: _read(key, value) for key, value in parameters.items()}
    for key in values.keys() & {"d", "erased"}:
        largest, n = max(values[key]), min(values["n"])
        if largest > n:
            raise ValueError(f"{key} must be at most n, got {largest} > {n}")
    grid = {key: values[key] for key, value in parameters.items() if np.ndim(value)}
    grid["algorithm"] = [methods] if isinstance(methods, str) else list(methods)
    if not grid["algorithm"]:
        raise ValueError("methods is empty")
    for method in grid["algorithm"]:
        frame_method(method, saturated=name == "saturation")
    settings = {key: values[key][0] for key in values if key not in grid}
    settings["iterations"] = checks.integer("iterations", iterations)
    return sweep(Experiment(name, settings, values["n"]), grid, **as_sweep)


def _read(name: str, value: Any) -> list[Any]:
    if np.size(value) == 0:
        raise ValueError(f"{name} is an empty list")
    return [_READERS[name](name, each) for each in (value if np.ndim(value) else [value])]
