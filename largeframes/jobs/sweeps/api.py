"""The entry point, `sweep`."""

import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from largeframes.jobs.executor import Broadcast, Work, open_executor
from largeframes.jobs.sweeps.job import (
    Batch,
    BatchedTrial,
    ParameterGrid,
    Sweep,
    Table,
    one_blas_thread,
)
from largeframes.support import checks

# Enough batches to balance the load and to lose little in a crash, and few enough for dask.
_MIN_BATCHES = 128
_BATCHES_PER_SLOT = 8


def sweep(
    trial: Callable[..., Any],
    grid: Mapping[str, Any] | None = None,
    *,
    trials: int,
    seed: int = 0,
    client: Any = None,
    store: Any = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run independent, reproducible trials at every point of a parameter grid.

    Trial ``i`` draws from ``default_rng(SeedSequence(seed, spawn_key=(i,)))`` at every grid
    point, so no result depends on the workers, the batches, the grid or the number of trials.

    Parameters
    ----------
    trial : callable
        ``trial(rng, **point)`` returns a mapping of names to numbers or arrays, with the same
        names and shapes every time.
    grid : mapping, optional
        Parameter names and their lists of values.
    trials : int
        The number of trials at each grid point.
    seed : int
        The root of all random streams.
    client : distributed.Client or str, optional
        A client or a scheduler's address. By default the active client if there is one, else
        this process's threads.
    store : str or path, optional
        A Zarr directory that keeps results as they arrive. Running the same sweep again
        computes only what it lacks, also with more trials or more grid values.
    batch_size : int, optional
        The number of trials in one dask task.
    progress : bool
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        One variable per name, over the grid's dimensions, then ``trial``, then its own.

    Raises
    ------
    RuntimeError
        If a trial raises. The message has its grid point, index and traceback.
    ConnectionError
        If no scheduler answers at the address.
    ValueError
        If `store` holds a different sweep or other files.

    Examples
    --------
    >>> import largeframes as lf
    >>> def trial(rng, scale):
    ...     return {"draw": scale * rng.random()}
    >>> dict(lf.sweep(trial, {"scale": [1, 10]}, trials=3).draw.sizes)
    {'scale': 2, 'trial': 3}
    """
    if not callable(trial):
        raise TypeError(f"trial must be callable, got {trial!r}")
    points, trials = ParameterGrid(grid), checks.integer("trials", trials, minimum=1)
    job = Sweep(trial, points, trials, checks.integer("seed", seed))
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, minimum=1)
    table, identity = Table(job), _identity(job)
    failures: list[str] = []
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(client))
        mirror = None
        if store is not None:
            from largeframes.jobs.sweeps.store import open_mirror

            mirror = stack.enter_context(open_mirror(store, identity, table))
        missing = job.in_order(np.flatnonzero(~table.done))
        finished = len(table.done) - len(missing)
        bar = stack.enter_context(
            tqdm(total=len(table.done), initial=finished, unit="trial", disable=not progress)
        )

        def receive(batch: tuple, future: Any) -> bool:
            finished_batch = _finished_batch(job, batch[0], future)
            if len(finished_batch.cells):
                try:
                    if mirror is not None:
                        mirror.admit(finished_batch.values)
                    table.add(finished_batch.cells, finished_batch.values)
                except ValueError as error:
                    failures.append(f"{job.describe(finished_batch.cells[0])} failed: {error}")
                    return False
                if mirror is not None:
                    mirror.save(finished_batch.cells)
                bar.update(len(finished_batch.cells))
            failures.extend(filter(None, [finished_batch.failure]))
            return not failures

        if len(missing):
            size = batch_size or _default_batch_size(job, len(missing), executor.slots())
            batches = [(cells,) for cells in np.split(missing, range(size, len(missing), size))]
            with one_blas_thread():
                executor.feed(_work(job, executor.slots()), batches, receive)
    if failures:
        kept = "" if store is None else f"\n{table.done.sum()} finished trials are kept in {store}."
        raise RuntimeError(failures[0] + kept)
    variables = {name: (table.dims_of(name), table.shaped(v)) for name, v in table.values.items()}
    return xr.Dataset(variables, table.coordinates(), identity)


def _work(job: Sweep, slots: int) -> Work:
    alone = isinstance(job.trial, BatchedTrial) and job.trial.alone
    return Work("sweep", _run_batch, job, "trial", 1 if alone else slots, _single_trials)


def _run_batch(shared: Broadcast, cells: np.ndarray) -> Batch:
    return shared.open().run(cells, shared.cancelled)


def _single_trials(batch: tuple) -> list[tuple]:
    return [(cells,) for cells in np.split(batch[0], len(batch[0]))]


def _finished_batch(job: Sweep, cells: np.ndarray, future: Any) -> Batch:
    try:
        return future.result()
    except Exception as error:  # not the trial's own: it keeps killing workers, or cannot load
        failure = f"the batch that starts with {job.describe(cells[0])} failed: {error!r}"
        return Batch(cells[:0], {}, failure)


def _default_batch_size(job: Sweep, count: int, slots: int) -> int:
    even_share = -(-count // max(_MIN_BATCHES, _BATCHES_PER_SLOT * slots))
    if not isinstance(job.trial, BatchedTrial):
        return even_share
    width = job.grid.shape[-1]
    if job.trial.batch_size:
        return width * min(job.trial.batch_size, -(-count // (width * slots)))
    return width * -(-even_share // width)


def _identity(job: Sweep) -> dict[str, Any]:
    """Return what tells this sweep from others, in types that Zarr and netCDF attributes hold."""
    trial, _ = job.unbound_trial()
    if isinstance(trial, BatchedTrial):
        trial_name, settings = trial.name, trial.settings
    else:
        trial_name, settings = getattr(trial, "__qualname__", type(trial).__qualname__), {}
    grid = {name: labels.tolist() for name, labels in job.grid.labels.items()}
    return {
        "trial_name": trial_name,
        "seed": job.seed,
        "grid": json.dumps(grid, default=str),
        "settings": json.dumps(settings),
    }
