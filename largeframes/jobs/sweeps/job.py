"""A sweep's trials over its grid, how a worker runs a batch of them, and the results so far."""

import functools
import math
import numbers
import sys
import threading
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from largeframes.support import checks, memory

TRIAL = "trial"
DONE = "trial_done"


def _check_name(name: Any, what: str) -> None:
    """Refuse a name that cannot be both an xarray variable and a Zarr directory."""
    if not isinstance(name, str) or not name or name[0] == "." or "/" in name or "\\" in name:
        raise ValueError(f"{what} {name!r} must be a string without slashes or a leading dot")
    if name in (TRIAL, DONE):
        raise ValueError(f"{what} {name!r} is reserved")


class ParameterGrid:
    """All combinations of some parameters' values, numbered in C order."""

    def __init__(self, grid: Mapping[str, Any] | None) -> None:
        if grid is not None and not isinstance(grid, Mapping):
            raise TypeError(f"grid must map parameter names to lists, got {type(grid).__name__}")
        self.values = {name: _read_axis(name, values) for name, values in (grid or {}).items()}
        self.labels = {name: _labels(name, values) for name, values in self.values.items()}
        self.shape = tuple(map(len, self.values.values()))
        self.size = math.prod(self.shape)

    def point(self, index: int) -> dict[str, Any]:
        """Return the parameters of one grid point, as the caller gave them."""
        places = np.unravel_index(index, self.shape)
        return {name: axis[i] for (name, axis), i in zip(self.values.items(), places, strict=True)}


def _read_axis(name: str, values: Any) -> list[Any]:
    _check_name(name, "the grid's name")
    if isinstance(values, str | set | frozenset | Mapping) or not np.iterable(values):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}")
    if not (values := list(values)):
        raise ValueError(f"grid[{name!r}] is empty")
    return values


def _labels(name: str, values: list[Any]) -> np.ndarray:
    """Return numbers as they are, and anything else as text."""
    labels = None
    if all(isinstance(value, numbers.Number | np.bool_) for value in values):
        labels = np.array(values)
    if labels is None or labels.dtype == object:
        labels = np.array([getattr(value, "__name__", None) or str(value) for value in values])
    if len(set(labels.tolist())) < len(labels):
        raise ValueError(f"grid[{name!r}] has values that cannot be told apart: {labels.tolist()}")
    return labels


class BatchedTrial(ABC):
    """A trial that is cheaper to run for many streams, and the grid's last axis, at once."""

    name: str
    settings: dict[str, Any]  #: whatever else tells one sweep of it from another
    coordinates: dict[str, dict[str, np.ndarray]]  #: per result, its own dimensions
    batch_size: int | None
    alone: bool  #: whether it is so large that one should have the whole machine

    @abstractmethod
    def __call__(self, rngs: list[np.random.Generator], **point: Any) -> dict[str, np.ndarray]:
        """Return results over `rngs` and then the last parameter, which is given as a list."""


class Batch(NamedTuple):
    cells: np.ndarray  #: ``point * trials + trial`` of what was finished
    values: dict[str, np.ndarray]
    failure: str | None


@dataclass(frozen=True)
class Sweep:
    """All that the batches of a sweep share."""

    trial: Callable[..., Any]
    grid: ParameterGrid
    trials: int
    seed: int

    def run(self, cells: np.ndarray, stop: threading.Event) -> Batch:
        """Run the trials of `cells` in order, up to the first failure."""
        pieces: list[dict[str, np.ndarray]] = []
        finished, failure = 0, None
        with one_blas_thread():
            try:
                for count, values in self._results(cells):
                    check_alike(values, pieces[0] if pieces else values)
                    pieces.append(values)
                    finished += count
                    if stop.is_set():
                        break
            except (Exception, SystemExit) as error:
                cause = "".join(traceback.format_exception_only(error)).strip()
                failure = (
                    f"{self.describe(cells[finished])} failed: {cause}\n\n{traceback.format_exc()}"
                )
        names = pieces[0] if pieces else ()
        joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
        return Batch(cells[:finished], joined, failure)

    def unbound_trial(self) -> tuple[Any, list[tuple]]:
        """Return the trial inside any `functools.partial`, and the arguments that those bind."""
        trial, bound = self.trial, []
        while isinstance(trial, functools.partial):
            bound.append((trial.args, trial.keywords))
            trial = trial.func
        return trial, bound

    def describe(self, cell: int) -> str:
        index, trial = divmod(int(cell), self.trials)
        return f"trial {trial}" + (f" at {self.grid.point(index)}" if self.grid.values else "")

    def in_order(self, cells: np.ndarray) -> np.ndarray:
        """Sort `cells` so that those which are computed together are neighbours."""
        if not isinstance(self.trial, BatchedTrial):
            return cells
        points, trials = np.divmod(cells, self.trials)
        return cells[np.lexsort((trials, points // self.grid.shape[-1]))]

    def _results(self, cells: np.ndarray) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        width = self.grid.shape[-1] if isinstance(self.trial, BatchedTrial) else 1
        for run in np.split(cells, np.flatnonzero(np.diff(cells // (self.trials * width))) + 1):
            points, trials = np.divmod(run, self.trials)
            point = self.grid.point(points[0])
            if isinstance(self.trial, BatchedTrial):
                name, values = list(self.grid.values.items())[-1]
                distinct, rows = np.unique(trials, return_inverse=True)
                rngs = list(map(self._stream, distinct.tolist()))
                results = self.trial(rngs, **point | {name: values})
                yield len(run), {key: each[rows, points % width] for key, each in results.items()}
            else:
                for rng in map(self._stream, trials.tolist()):
                    yield 1, _as_batch(self.trial(rng, **point))

    def _stream(self, trial: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(trial,))
        return np.random.Generator(np.random.PCG64(sequence))


def _as_batch(result: Any) -> dict[str, np.ndarray]:
    if not isinstance(result, Mapping) or not result:
        raise TypeError(
            f"trial must return a mapping of names to numbers or arrays, got {result!r}"
        )
    batch = {}
    for name, value in result.items():
        _check_name(name, "the result's name")
        batch[name] = checks.numeric_array(f"the result {name!r}", value)[None].copy()
    return batch


def check_alike(values: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]) -> None:
    """Refuse results whose names or shapes differ from those of other trials."""
    shapes, expected = (
        {name: v.shape[1:] for name, v in each.items()} for each in (values, others)
    )
    if shapes != expected:
        raise ValueError(f"the results have the shapes {shapes}, but other trials gave {expected}")


@functools.lru_cache(maxsize=1)
def _native_pools(_modules_loaded: int) -> ThreadpoolController:
    return ThreadpoolController()  # scanning takes milliseconds, so rescan only after imports


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, against oversubscription and for the same rounding everywhere.

    OpenBLAS has one setting for the process, which threadpoolctl leaves to the first thread
    that asks. So whoever starts several batches at once should ask first, for all of them.
    """
    return _native_pools(len(sys.modules)).limit(limits=1, user_api="blas")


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
                size = len(self.done) * rows[0].size * dtype.itemsize
                memory.require(size, f"the result {name!r}")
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


def blank(dtype: np.dtype) -> float:
    """Return what stands in the cells of unfinished trials."""
    return np.nan if dtype.kind in "fc" else 0
