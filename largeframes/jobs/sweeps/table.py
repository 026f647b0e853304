"""The results of a sweep so far, in memory."""

from typing import Any

import numpy as np
import xarray as xr

from largeframes.jobs.sweeps.job import TRIAL, BatchedTrial, Sweep, check_alike
from largeframes.support import memory


class Table:
    """One array per result, with one row per cell ``point * trials + trial``."""

    def __init__(self, job: Sweep) -> None:
        self.job = job
        self.shape = (*job.grid.shape, job.trials)
        self.dims = (*job.grid.values, TRIAL)
        memory.require(17 * job.grid.size * job.trials, "this grid with this many trials")
        self.done = np.zeros(job.grid.size * job.trials, bool)
        self.values: dict[str, np.ndarray] = {}
        self._own = job.trial.coordinates if isinstance(job.trial, BatchedTrial) else {}

    def add(self, cells: np.ndarray, values: dict[str, np.ndarray]) -> None:
        """Enter finished trials."""
        check_alike(values, self.values or values)
        if clashes := values.keys() & self.job.grid.values.keys():
            raise ValueError(f"the result {clashes.pop()!r} has the name of a grid parameter")
        for name, rows in values.items():
            column = self.values.get(name)
            # A trial may return the integer 0 once and 0.5 the next time.
            dtype = np.result_type(rows, rows if column is None else column)
            if column is None or column.dtype != dtype:
                memory.require(
                    len(self.done) * rows[0].size * dtype.itemsize, f"the result {name!r}"
                )
                wider = np.full((len(self.done), *rows.shape[1:]), blank(dtype), dtype)
                if column is not None:
                    wider[self.done] = column[self.done]
                self.values[name] = wider
            self.values[name][cells] = rows
        self.done[cells] = True

    def shaped(self, column: np.ndarray) -> np.ndarray:
        """Return a column with the grid's axes and the trial axis apart."""
        return column.reshape(*self.shape, *column.shape[1:])

    def dims_of(self, name: str) -> tuple[str, ...]:
        numbered = (f"{name}_dim_{axis}" for axis in range(self.values[name].ndim - 1))
        return (*self.dims, *self._own.get(name, numbered))

    def coordinates(self) -> dict[str, np.ndarray]:
        own = {dim: labels for dims in self._own.values() for dim, labels in dims.items()}
        return {**self.job.grid.labels, TRIAL: np.arange(self.job.trials), **own}

    def dataset(self, attributes: dict[str, Any]) -> xr.Dataset:
        variables = {name: (self.dims_of(name), self.shaped(v)) for name, v in self.values.items()}
        return xr.Dataset(variables, self.coordinates(), attributes)


def blank(dtype: np.dtype) -> float:
    """Return what stands in the cells of unfinished trials."""
    return np.nan if dtype.kind in "fc" else 0
