"""`reconstruct` with ``out``: a stack of signals, solved chunk by chunk into a store."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array
import numpy as np

from largeframes import checks
from largeframes.containers import is_instance
from largeframes.forms.split import Split
from largeframes.model import outcomes
from largeframes.model.measurements import has_signals
from largeframes.model.operators import Operators
from largeframes.model.result import Reconstruction, silently
from largeframes.operators.limits import is_pair
from largeframes.operators.maps import frame_map
from largeframes.stores.digests import digest
from largeframes.stores.identity import identify
from largeframes.stores.results import (
    DONE,
    Record,
    ResultStore,
    as_record,
    from_record,
    open_results,
)
from largeframes.workers.arrays import CHUNK_BYTES, as_dask, blocks_of
from largeframes.workers.clients import connected
from largeframes.workers.parcels import Parcel
from largeframes.workers.tasks import Tasks

#: A chunk of the stack is cut if it is larger than this, and so is one of the store.
_LARGEST_CHUNK = 8 * CHUNK_BYTES

#: An array that has no chunks of its own is cut into this many, or into single signals.
_LEAST_CHUNKS = 16

_SIDES = ("lower", "upper")


class _Job(NamedTuple):
    """What all chunks share."""

    solve: Callable[..., Reconstruction]
    arguments: dict[str, Any]
    dimsd: tuple[int, ...]
    is_foreign: bool  #: then it may have a buffer, which threads cannot share
    finds_weight: bool


def solve_stack(
    solve: Callable[..., Reconstruction], operators: Operators, arguments: dict[str, Any]
) -> Reconstruction:
    """Call `solve` with these `arguments` of `reconstruct` on each chunk that the store lacks."""
    out, client, progress = map(arguments.pop, ("out", "client", "progress"))
    given = arguments.pop("coefficients")
    stack = _read_stack(given, operators, arguments)
    own = {"coefficients": stack} | _take_per_signal(arguments, operators, stack.shape[-1])
    identity = identify({"function": "reconstruct", "shape": stack.shape} | arguments)
    identity |= identify({"dtype": stack.dtype.name, "arguments per signal": list(own)})
    layout = {"chunks": [*operators.dims, _width(stack, getattr(given, "chunks", None) is None)]}
    job = _Job(
        solve, arguments, operators.dimsd, operators.is_foreign, operators.penalties.constrained
    )
    with connected(client) as connection, open_results(out, identity, layout) as store:
        tasks, chunks = Tasks(connection, progress), _chunks(own, store.layout["chunks"][-1])
        done = [chunk for chunk in chunks if store.has(_name(chunk[0]))]
        if not all(tasks.run("check", _is_same, store, done)):
            raise store.refusal("the result for other coefficients")
        _create(store, operators, stack, given)
        missing = [(store, *chunk) for chunk in chunks if not store.has(_name(chunk[0]))]
        tasks.run("reconstruct", _solve_chunk, job, missing)
        records = [store.load(_name(first)) for first, _ in chunks]
        return _joined(records, store.finish(), operators.penalties.weight)


def _read_stack(given: Any, operators: Operators, arguments: dict[str, Any]) -> dask.array.Array:
    if isinstance(operators.frame, Split):
        raise ValueError("out cannot be used with a SplitFrame, whose signals are on the client")
    if arguments["callback"] is not None:
        raise ValueError("callback cannot be used with out, as the chunks are solved apart")
    stack = as_dask("coefficients", given)
    if not has_signals("coefficients", stack.shape, operators.dimsd):
        raise ValueError(f"with out, coefficients needs a last axis of signals, not {stack.shape}")
    return stack


def _take_per_signal(arguments: dict[str, Any], operators: Operators, batch: int) -> dict[str, Any]:
    """Remove the arguments that differ from signal to signal, and return them as dask arrays."""
    dims, dimsd, taken = operators.dims, operators.dimsd, {}
    if is_pair(arguments["saturation"], math.prod(dimsd)) and len(arguments["saturation"]) == 2:
        arguments.update(zip(_SIDES, arguments.pop("saturation"), strict=True))
    shapes = dict.fromkeys(("erased", "saturation", *_SIDES, "weights", "quantization"), dimsd)
    for name, shape in (shapes | {"x0": dims, "noise": ()}).items():
        value = arguments.get(name)
        if value is None or isinstance(value, set | frozenset | str):
            continue
        array = as_dask(name, value)
        are_indices = name == "erased" and array.dtype != bool
        if array.shape[-1:] == (batch,) and not (are_indices or _is_shared(array.shape, shape)):
            taken[name] = _checked(name, array, shape)
            arguments[name] = None
        elif is_instance(value, "dask.array", "Array") or is_instance(value, "zarr", "Array"):
            arguments[name] = array.compute()
    return taken


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    return len(given) <= len(shape) and all(own in (1, wanted) for own, wanted in pairs)


def _is_shared(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return bool(shape) and (given == (math.prod(shape),) or _broadcasts(given, shape))


def _checked(name: str, array: dask.array.Array, shape: tuple[int, ...]) -> dask.array.Array:
    """Give it all its axes, as a chunk of it could otherwise pass for an array that is shared."""
    if array.shape[:-1] == (math.prod(shape),) and shape:
        return array
    if not _broadcasts(array.shape[:-1], shape):
        raise ValueError(f"{name} has shape {array.shape}, but each signal needs {shape}")
    return dask.array.broadcast_to(array, (*shape, array.shape[-1]))


def _width(stack: dask.array.Array, is_unchunked: bool) -> int:
    """Return the number of signals in a chunk."""
    wanted = -(-stack.shape[-1] // _LEAST_CHUNKS) if is_unchunked else max(stack.chunks[-1])
    return max(1, min(wanted, _LARGEST_CHUNK * stack.shape[-1] // stack.nbytes))


def _chunks(arrays: dict[str, Any], width: int) -> list[tuple[int, dict[str, Any]]]:
    """Return the first signal of each chunk, and its part of each array."""
    parts = [blocks_of(array, (*array.shape[:-1], width)) for array in arrays.values()]
    return [
        (own[0][0][-1].start, dict(zip(arrays, (values for _, values in own), strict=True)))
        for own in zip(*parts, strict=True)
    ]


def _name(first: int) -> str:
    return f"{DONE}-{first}"


def _create(store: ResultStore, operators: Operators, stack: Any, given: Any) -> None:
    domain = frame_map(operators.frame, operators.working_dtype(stack.dtype)).domain
    dtype = checks.with_field(checks.precision(stack.dtype), domain.parts == 2)
    shape, width = (*operators.dims, stack.shape[-1]), store.layout["chunks"][-1]
    chunks = dask.array.core.normalize_chunks(
        (*["auto"] * len(operators.dims), width), shape, _LARGEST_CHUNK, dtype
    )
    names = [f"dim_{axis}" for axis in range(len(operators.dims))]
    last = getattr(given, "dims", ["signal"])[-1]
    names.append("signal" if last in names else last)
    store.create("x", shape, [each[0] for each in chunks], dtype, names)


def _digest(arrays: dict[str, np.ndarray]) -> str:
    return digest([(np.asarray(each), np.ma.getmask(each)) for each in arrays.values()])


def _is_same(store: Parcel, first: int, arrays: dict[str, np.ndarray]) -> bool:
    return bool(store.open().load(_name(first))["input"] == _digest(arrays))


def _solve_chunk(parcel: Parcel, store: ResultStore, first: int, arrays: dict[str, Any]) -> None:
    job, count = parcel.open(), arrays["coefficients"].shape[-1]
    store.array("x")  # before any work is spent on a store that this worker cannot see
    arguments = job.arguments | arrays
    arguments["coefficients"] = arrays["coefficients"].reshape(*job.dimsd, count)
    if "lower" in arguments:
        arguments["saturation"] = tuple(map(arguments.pop, _SIDES))
    try:
        with silently(), parcel.lock if job.is_foreign else nullcontext():
            result = job.solve(**arguments)
    except ValueError as error:
        raise ValueError(
            f"among the signals from {first} up to {first + count}: {error}"
        ) from error
    store.array("x")[..., first : first + count] = result.x
    record = as_record(result) | {"input": _digest(arrays)}
    store.save(_name(first), record | ({"weight": result.weight} if job.finds_weight else {}))


def _joined(records: list[Record], x: Any, weight: Any) -> Reconstruction:
    """Return one result. The history of a chunk that ended early stays where it ended."""
    parts = [from_record(record) for record in records]
    iterations = max(part.iterations for part in parts)
    statuses = tuple(status for part in parts for status in part.statuses)
    worst = max(range(len(parts)), key=lambda n: outcomes.severity(parts[n].status))
    message = parts[worst].message
    if len({part.message for part in parts}) > 1:
        first = sum(len(part.statuses) for part in parts[:worst])
        count = statuses.count(parts[worst].status)
        message = (
            f"{count:,} of {len(statuses):,} signals have this status; see statuses. In the chunk "
            f"that counts from signal {first}: {message}"
        )

    def history(name: str, mode: Any) -> np.ndarray:
        rests = (((0, iterations - part.iterations), (0, 0)) for part in parts)
        pairs = zip(parts, rests, strict=True)
        return np.hstack([np.pad(getattr(part, name), rest, mode) for part, rest in pairs])

    return replace(
        parts[worst],
        x=x,
        message=message,
        iterations=iterations,
        applications=sum(part.applications for part in parts),
        residuals=history("residuals", "edge"),
        step_sizes=history("step_sizes", "constant"),
        error_estimate=np.concatenate([part.error_estimate for part in parts]),
        statuses=statuses,
        weight=np.concatenate([r["weight"] for r in records]) if "weight" in records[0] else weight,
    )
