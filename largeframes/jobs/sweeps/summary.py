"""Statistics and pictures of a sweep's results."""

from typing import Any

import numpy as np
import xarray as xr

from largeframes.jobs.sweeps.job import DONE, TRIAL


def summarize(dataset: xr.Dataset) -> xr.Dataset:
    """Return the mean and the 10th and 90th percentiles over trials.

    A trial that returned NaN makes its statistics NaN. In a dataset read from the store of an
    unfinished sweep, only the finished trials count.

    Parameters
    ----------
    dataset : xarray.Dataset
        The result of a sweep.

    Returns
    -------
    xarray.Dataset
        The same variables, with ``trial`` replaced by a first dimension ``statistic`` whose
        labels are "mean", "p10" and "p90".

    Examples
    --------
    >>> import largeframes as lf
    >>> results = lf.sweep(lambda rng: {"two": 2}, trials=5)
    >>> float(lf.summarize(results).two.sel(statistic="p90"))
    2.0
    """
    if not isinstance(dataset, xr.Dataset) or TRIAL not in dataset.dims:
        raise ValueError("dataset must be an xarray.Dataset with a 'trial' dimension")
    dataset = dataset.compute()
    done = dataset.get(DONE, xr.DataArray(True))
    variables = {
        name: _statistics(values, done)
        for name, values in dataset.data_vars.items()
        if name != DONE and TRIAL in values.dims
    }
    return xr.Dataset(variables, attrs=dataset.attrs).assign_coords(
        statistic=["mean", "p10", "p90"]
    )


def _statistics(values: xr.DataArray, done: xr.DataArray) -> xr.DataArray:
    if values.dtype.kind == "c":  # complex numbers have no order, so each part has its own
        return _statistics(values.real, done) + 1j * _statistics(values.imag, done)
    values, partial = values.astype(float), not done.all()
    spoiled = (values.isnull() & done).any(TRIAL)
    values = values.where(done)
    spread = values.quantile([0.1, 0.9], TRIAL, skipna=partial).drop_vars("quantile")
    rows = [values.mean(TRIAL, skipna=partial), *spread]
    return xr.concat(rows, "statistic").where(~spoiled)


def plot_convergence(dataset: xr.Dataset, ax: Any = None) -> Any:
    """Plot the mean error on a log axis, shaded from the 10th to the 90th percentile.

    Parameters
    ----------
    dataset : xarray.Dataset
        The result of an experiment, or of any sweep whose trials return an array ``error``
        over iterations. Each algorithm and grid point gets a curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import largeframes as lf
    >>> ax = lf.plot_convergence(lf.experiments.erasures(trials=10))
    >>> [line.get_label() for line in ax.lines]
    ['classical', 'greedy']
    """
    if (
        not isinstance(dataset, xr.Dataset)
        or "error" not in dataset
        or dataset.error.dims[-1] == TRIAL
    ):
        raise ValueError("dataset must have a variable 'error' with one value per iteration")
    error = summarize(dataset[[name for name in ("error", DONE) if name in dataset]]).error
    along = "iteration" if "iteration" in error.dims else error.dims[-1]
    error = error.transpose("statistic", ..., along)
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("plotting needs matplotlib: install the 'plot' extra") from None
        _, ax = pyplot.subplots(layout="constrained")
    for index in np.ndindex(error.shape[1:-1]):
        curve = error[(slice(None), *index)]
        labels = {dim: error[dim].values[i] for dim, i in zip(error.dims[1:-1], index, strict=True)}
        label = ", ".join(
            f"{v}" if dim == "algorithm" else f"{dim}={v}" for dim, v in labels.items()
        )
        mean, low, high = curve.values
        (line,) = ax.plot(curve[along], mean, label=label or "mean")
        ax.fill_between(curve[along], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(yscale="log", xlabel="iteration", ylabel="error $\\|x - y_k\\|$")
    ax.legend()
    return ax
