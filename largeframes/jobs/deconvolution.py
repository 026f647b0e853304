"""`reconstruct` with ``out``, for one blurred signal: its tiles go to an executor and a store."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np

from largeframes.jobs.arrays import as_dask
from largeframes.jobs.blur_tiles import TiledBlur, as_one, plan
from largeframes.jobs.choices import saved_choice, with_choice
from largeframes.jobs.executor import Broadcast, Executor, open_executor
from largeframes.jobs.fingerprints import details_of, digest_of_arrays, identify
from largeframes.jobs.results import DONE, ResultStore, as_record, from_record, open_results
from largeframes.jobs.tiling import Region, Tiling, label
from largeframes.operators.convolution import ConvolutionFrame
from largeframes.problem.call import PER_COEFFICIENT, Call
from largeframes.problem.model.result import Reconstruction
from largeframes.problem.objective.statement import Statement
from largeframes.problem.request import aligned_by_names, read_operators
from largeframes.solvers.planner.plan import WORKSPACE_FACTOR
from largeframes.support import checks
from largeframes.support.visibility import computed

#: These arguments belong to the whole signal, and cannot be cut into tiles.
_REFUSED = ("x0", "noise", "callback", "time_limit", "bounds", "accuracy", "verify", "outliers")


def is_one_blurred_signal(call: Call) -> bool:
    is_blur = type(call.frame) is ConvolutionFrame
    return is_blur and np.shape(call.coefficients) in (
        tuple(call.frame.dimsd),
        call.frame.shape[:1],
    )


def solve_in_tiles(call: Call) -> Reconstruction:
    """Solve each tile that the store lacks."""
    operators, frame = read_operators(call), call.frame
    _check(call, operators.statement)
    arguments, arrays = _read_arguments(aligned_by_names(operators, call))
    dtype = operators.working_dtype(arrays["coefficients"].dtype)
    described = {"function": "reconstruct in tiles", "frame": frame, "dtype": dtype.name}
    identity = identify(described | {"arrays": list(arrays)} | arguments)
    details = details_of(arguments, 1, dtype)
    with open_executor(call.client, call.progress) as executor:
        planned = plan(frame, executor.room() / (WORKSPACE_FACTOR * dtype.itemsize))
        layout = {"tiling": planned._asdict(), "chunks": planned.core}
        with open_results(call.out, identity, details, layout) as store:
            job = TiledBlur(frame, arguments, Tiling(**store.layout["tiling"]))
            store.create("x", frame.dims, job.tiles.core, dtype, _names_of_axes(call))
            result = _fill(store, job, executor, arrays, operators.statement)
    if operators.statement.is_open:
        return result
    return replace(result, weight=operators.objective.weight, prior=call.prior)


def _names_of_axes(call: Call) -> list[str]:
    names, count = getattr(call.coefficients, "dims", ()), len(call.frame.dims)
    return list(names) if len(names) == count else [f"dim_{axis}" for axis in range(count)]


def _fill(
    store: ResultStore, job: TiledBlur, executor: Executor, arrays: dict, statement: Statement
) -> Reconstruction:
    items = [(store, tile, _cut(arrays, job.data_region(tile))) for tile in job.tiles.tiles()]
    done = [item for item in items if store.has(_name(item[1]))]
    are_intact = executor.run("check", _is_intact, job, done)
    kept = [item[1] for item, is_intact in zip(done, are_intact, strict=True) if is_intact]
    if statement.is_open:
        tile = job.typical_tile(lambda region: computed(arrays["coefficients"][region]))
        own = {name: computed(each) for name, each in _cut(arrays, job.data_region(tile)).items()}
        search = partial(job.searched, tile, own, statement)
        choice = saved_choice(store, statement, own, search, "On one tile", bool(done))
        job = job.with_prior(statement.as_argument(choice.priors))
    executor.run("reconstruct", _solve_tile, job, [item for item in items if item[1] not in kept])
    parts = [from_record(store.load(_name(tile))) for tile in job.tiles.tiles()]
    result = as_one(parts, store.finish())
    if not statement.is_open:
        return result
    noise = choice.noise * math.sqrt(job.frame.shape[0])
    return replace(with_choice(result, choice, statement), noise=noise)


def _check(call: Call, statement: Statement) -> None:
    if refused := [name for name in _REFUSED if name in call.given()]:
        raise ValueError(
            f"{refused[0]} cannot be used with out for one signal, which is cut into tiles"
        )
    if call.frame.boundary == "periodic":
        raise ValueError("tiles cannot wrap round; with out, use another boundary than 'periodic'")
    objective = statement.objective(statement.candidates[0])
    if not (objective.penalties or call.prior):
        raise ValueError(
            "tiles do not determine their margins; with out, give a prior such as 'auto'"
        )
    is_named = call.preconditioner is None or isinstance(call.preconditioner, str)
    if objective.loss.is_constraint or not (statement.is_uniform and is_named):
        raise ValueError(
            "with out, one signal is cut into tiles. So the weights of its priors, its limits, the "
            "regularizer and the background must be single numbers or 'auto', with no transform"
        )


def _read_arguments(call: Call) -> tuple[dict[str, Any], dict[str, dask.array.Array]]:
    """Return the arguments that all tiles share, and those with a value for each coefficient."""
    arguments, shape = call.given(), tuple(call.frame.dimsd)
    for name in ("frame", "out", "client", "progress"):
        arguments.pop(name, None)
    if any(np.ndim(side) for side in _sides(arguments.get("saturation"))):
        raise ValueError("with out for one signal, the limits of saturation must be single numbers")
    arrays = {}
    for name in ("coefficients", *PER_COEFFICIENT):
        if name == "saturation" or np.isscalar(arguments.get(name, 0)):
            continue
        value = arguments.pop(name)
        array = as_dask(name, sorted(value) if isinstance(value, set | frozenset) else value)
        if name == "erased" and array.dtype != bool:
            array = as_dask(name, checks.flat_mask(name, computed(array), shape))
        arrays[name] = _with_shape(name, array, shape)
    return arguments, arrays


def _sides(saturation: Any) -> tuple:
    return tuple(saturation) if isinstance(saturation, tuple | list) else (saturation,)


def _with_shape(name: str, array: dask.array.Array, shape: tuple[int, ...]) -> dask.array.Array:
    if array.shape == (math.prod(shape),):
        return array.reshape(shape)
    try:
        return array if array.shape == shape else dask.array.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but the frame needs {shape}") from None


def _cut(arrays: dict[str, dask.array.Array], region: Region) -> dict[str, Any]:
    return {name: array[region] for name, array in arrays.items()}


def _name(tile: Region) -> str:
    return f"{DONE}-{label(tile)}"


def _is_intact(_: Broadcast, store: ResultStore, tile: Region, arrays: dict[str, Any]) -> bool:
    record = store.load(_name(tile))
    if record["input"] != digest_of_arrays(arrays):
        raise store.refusal("the result for other coefficients")
    if not (is_intact := store.is_intact(tile, record["checksum"])):
        store.forget(_name(tile))
        store.discard(tile)
    return is_intact


def _solve_tile(
    shared: Broadcast, store: ResultStore, tile: Region, arrays: dict[str, Any]
) -> None:
    result = shared.open().solved(tile, arrays)
    store.array("x")[tile] = result.x
    proofs = {"input": digest_of_arrays(arrays), "checksum": store.seal("x", tile)}
    store.save(_name(tile), as_record(result) | proofs)
