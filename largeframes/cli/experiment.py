"""``largeframes experiment``."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

from largeframes import experiments
from largeframes.cli.pictures import new_figure, saving_figure
from largeframes.cli.report import show
from largeframes.jobs.sweeps.summary import plot_convergence

_PARAMETERS = {"erasures": ("d", "n", "erased", "noise"), "saturation": ("d", "n", "level")}

#: The paper takes its rates from iteration 1 to these; with noise, the error levels off later.
_LAST_ITERATION = {"erasures": 15, "saturation": 50}

#: A mean error within this factor of where it ends has reached the floor of noise or round-off.
_FLOOR_FACTOR = 3


def run(arguments: Namespace) -> int:
    name, figure = arguments.name, None
    if arguments.plot:
        figure = new_figure(arguments.plot, arguments.force)
    options = _options(arguments) | {"client": arguments.scheduler, "store": arguments.store}
    dataset = getattr(experiments, name)(**options, progress=sys.stderr.isatty())
    if figure is not None:
        plot_convergence(dataset, figure.subplots()).set_title(name)
        with saving_figure(figure, arguments.plot, arguments.force):
            pass
    rows = _rates(dataset, _LAST_ITERATION[name])
    cells = [list(rows[0])]
    cells += [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in r.values()] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
    title = f"{name}: {dataset.sizes['trial']} trials; rates of the mean error, from iteration 1"
    report = {"experiment": name, "trials": dataset.sizes["trial"], "rates": rows}
    show(report, [title, *table], arguments.json)
    return 0


def _options(arguments: Namespace) -> dict[str, Any]:
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    shared = "methods", "iterations", "trials", "seed", "batch_size"
    options = {key: given[key] for key in shared if key in given}
    for key in given.keys() & {key for keys in _PARAMETERS.values() for key in keys}:
        if key not in _PARAMETERS[arguments.name]:
            raise ValueError(f"--{key} does not apply to the {arguments.name} experiment")
        options[key] = given[key] if len(given[key]) > 1 else given[key][0]
    if options.get("iterations", 2) < 2:
        raise ValueError("--iterations must be at least 2 to give a rate")
    return options


def _rates(dataset: xr.Dataset, last: int) -> list[dict[str, Any]]:
    means, rows = dataset.error.mean("trial"), []
    for index in np.ndindex(means.shape[:-1]):
        errors = means.values[index]
        end = min(last, len(errors) - 1)
        if errors[-1] > 0.99 * errors[-2]:  # the curve has gone flat, which is no part of its rate
            end = max(2, min(end, int(np.sum(errors[1:] > _FLOOR_FACTOR * errors[-1]))))
        row = {dim: means[dim].values[i].item() for dim, i in zip(means.dims, index, strict=False)}
        rate = (errors[end] / errors[1]) ** (1 / (end - 1)) if errors[1] else 0.0
        row |= {"rate": float(rate), "to_iteration": int(end), "final_error": float(errors[-1])}
        rows.append(row)
    return rows
