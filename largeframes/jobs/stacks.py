"""`reconstruct` with ``out``: a stack of signals, solved chunk by chunk into a store."""

import math
import numbers
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import dask.array
import numpy as np

from largeframes.jobs.arrays import CHUNK_BYTES, as_dask, blocks_of
from largeframes.jobs.choices import Choice, saved_choice, with_choice
from largeframes.jobs.deconvolution import is_one_blurred_signal, solve_in_tiles
from largeframes.jobs.executor import Broadcast, open_executor
from largeframes.jobs.fingerprints import details_of, digest_of_arrays, identify
from largeframes.jobs.results import (
    DONE,
    Record,
    ResultStore,
    as_record,
    from_record,
    open_results,
)
from largeframes.jobs.tiling import Region
from largeframes.operators.forms.split import Split
from largeframes.operators.limits import is_pair
from largeframes.operators.maps import frame_map
from largeframes.problem.call import Call
from largeframes.problem.model.measurements import has_signals
from largeframes.problem.model.merging import side_by_side
from largeframes.problem.model.result import Reconstruction, silently
from largeframes.problem.objective.penalty import is_automatic
from largeframes.problem.objective.statement import Statement
from largeframes.problem.request import Operators, aligned_by_names, read_operators
from largeframes.solvers.tuning.samples import sampled_signals
from largeframes.support import checks
from largeframes.support.containers import is_instance
from largeframes.support.visibility import computed

#: A chunk of the stack is cut if it is larger than this, and so is one of the store.
_LARGEST_CHUNK = 8 * CHUNK_BYTES

#: An array that has no chunks of its own is cut into this many, or into single signals.
_LEAST_CHUNKS = 16

#: Stores of format 1 record these arguments even at their defaults.
_ALWAYS_STATED = ("method", "verify")

#: The arguments that no chunk is given as they are.
_OF_THE_WHOLE = ("coefficients", "out", "client", "progress")

_SIDES = ("lower", "upper")

#: Two solves of one problem agree to this share, also across releases.
_REPRODUCED = 1e-2


class _StackJob(NamedTuple):
    """What all chunks share."""

    solve: Callable[..., Reconstruction]
    arguments: dict[str, Any]
    dimsd: tuple[int, ...]
    is_foreign: bool  #: then it may have a buffer, which threads cannot share
    finds_weight: bool


def solve_stack(solve: Callable[..., Reconstruction], call: Call) -> Reconstruction:
    """Call `solve`, which is `reconstruct`, on each chunk that the store lacks."""
    if is_one_blurred_signal(call):
        return solve_in_tiles(call)
    operators, given = read_operators(call), call.coefficients
    stack, arguments = _read_stack(call, operators), _stated(aligned_by_names(operators, call))
    own = {"coefficients": stack} | _take_per_signal(arguments, operators, stack.shape[-1])
    identity = identify({"function": "reconstruct", "shape": stack.shape} | arguments)
    identity |= identify({"dtype": stack.dtype.name, "arguments per signal": list(own)})
    dtype, statement = _signal_dtype(operators, stack), operators.statement
    details = details_of(arguments, math.prod(operators.dims), dtype)
    layout = {"chunks": [*operators.dims, _width(stack, getattr(given, "chunks", None) is None)]}
    job = _StackJob(
        solve,
        arguments,
        operators.dimsd,
        operators.is_foreign,
        operators.objective.loss.is_constraint,
    )
    with (
        open_executor(call.client, call.progress) as executor,
        open_results(call.out, identity, details, layout) as store,
    ):
        chunks = _chunks(own, store.layout["chunks"][-1])
        done = [chunk for chunk in chunks if store.has(_name(chunk[0]))]
        if not all(executor.run("check", _has_input, store, done)):
            raise store.refusal("the result for other coefficients")
        _create(store, operators.dims, stack, given, dtype)
        choice = None
        if statement.is_open:
            choice = _choose(job, statement, store, own, is_resumed=bool(done))
            job = job._replace(
                arguments=arguments | {"prior": statement.as_argument(choice.priors)},
                finds_weight=any(map(is_automatic, choice.priors)),
            )
        intact = executor.run("check", _is_intact, store, [(first,) for first, _ in done])
        kept = [(store, *chunk) for chunk in compress(done, intact)]
        needs_proof = "details" not in store.attributes() and _hides_much(operators, stack)
        if needs_proof and not all(executor.run("check", _is_reproduced, job, kept[:1])):
            raise store.refusal("the result of a call with another frame or prior")
        firsts = {first for _, first, _ in kept}
        missing = [(store, *chunk) for chunk in chunks if chunk[0] not in firsts]
        executor.run("reconstruct", _solve_chunk, job, missing)
        records = [store.load(_name(first)) for first, _ in chunks]
        result = side_by_side(list(map(from_record, records)), store.finish())
    result = replace(result, weight=operators.objective.weight, prior=call.prior)
    if choice and job.finds_weight:
        result = replace(result, prior=job.arguments["prior"])
    elif choice:
        noise = np.full(stack.shape[-1], choice.noise)
        result = replace(with_choice(result, choice, statement), noise=noise)
    if job.finds_weight:
        result = replace(result, weight=np.concatenate([each["weight"] for each in records]))
    if call.outliers or (choice and job.finds_weight):
        result = replace(result, noise=np.concatenate([each["noise"] for each in records]))
    if call.outliers:
        result = replace(result, outliers=_outliers(records, stack.shape[:-1]))
    return result


def _stated(call: Call) -> dict[str, Any]:
    """Return the arguments that each chunk is solved with, and that identify the store."""
    stated = {name: getattr(call, name) for name in _ALWAYS_STATED} | call.given()
    return {name: value for name, value in stated.items() if name not in _OF_THE_WHOLE}


def _choose(
    job: _StackJob, statement: Statement, store: ResultStore, own: dict[str, Any], is_resumed: bool
) -> Choice:
    """Choose once for the whole stack, on the signals that would stand for it in memory."""
    sample = sampled_signals(own["coefficients"].shape[-1], math.prod(job.dimsd))
    arrays = {name: computed(array[..., sample]) for name, array in own.items()}
    where = f"On {len(sample)} of the signals"
    return saved_choice(store, statement, arrays, partial(_solve, job, arrays), where, is_resumed)


def _outliers(records: list[Record], shape: tuple[int, ...]) -> dask.array.Array:
    """Return the chunks' masks as one lazy array, from the flat indices that they stored."""
    blocks = []
    for record in records:
        own = *shape, len(record["noise"])
        mask = dask.delayed(checks.flat_mask)("outliers", record["outliers"], own).reshape(own)
        blocks.append(dask.array.from_delayed(mask, own, bool))
    return dask.array.concatenate(blocks, axis=-1)


def _hides_much(operators: Operators, stack: dask.array.Array) -> bool:
    """Return whether the call's identity, without its details, could be that of another call."""
    return operators.objective.is_opaque or operators.working_dtype(stack.dtype).kind == "c"


def _read_stack(call: Call, operators: Operators) -> dask.array.Array:
    if isinstance(operators.frame, Split):
        raise ValueError("out cannot be used with a SplitFrame, whose signals are on the client")
    if call.callback is not None:
        raise ValueError("callback cannot be used with out, as the chunks are solved apart")
    if call.time_limit is not None:
        raise ValueError(
            "time_limit cannot be used with out; interrupt the call, and repeat it later"
        )
    stack = as_dask("coefficients", call.coefficients)
    if not has_signals("coefficients", stack.shape, operators.dimsd):
        raise ValueError(
            f"with out, coefficients needs a last axis of signals, not {stack.shape}; only the "
            "signal of a ConvolutionFrame can be cut into tiles"
        )
    return stack


def _take_per_signal(arguments: dict[str, Any], operators: Operators, batch: int) -> dict[str, Any]:
    """Remove the arguments that differ from signal to signal, and return them as dask arrays."""
    dims, dimsd, taken = operators.dims, operators.dimsd, {}
    limits: Any = arguments.get("saturation")
    if is_pair(limits, math.prod(dimsd)) and len(limits) == 2:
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
        elif not isinstance(value, np.ndarray | list | tuple | numbers.Number):
            arguments[name] = computed(array)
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


def _signal_dtype(operators: Operators, stack: dask.array.Array) -> np.dtype:
    domain = frame_map(operators.frame, operators.working_dtype(stack.dtype)).domain
    return checks.with_field(checks.precision(stack.dtype), domain.parts == 2)


def _create(
    store: ResultStore, dims: tuple[int, ...], stack: Any, given: Any, dtype: np.dtype
) -> None:
    shape, width = (*dims, stack.shape[-1]), store.layout["chunks"][-1]
    chunks = dask.array.core.normalize_chunks(
        (*["auto"] * len(dims), width), shape, _LARGEST_CHUNK, dtype
    )
    names = [f"dim_{axis}" for axis in range(len(dims))]
    last = given.dims[-1] if is_instance(given, "xarray", "DataArray") else "signal"
    names.append("signal" if last in names else last)
    store.create("x", shape, [each[0] for each in chunks], dtype, names)


def _region(store: ResultStore, first: int) -> Region:
    *dims, count = store.array("x").shape
    last = min(first + store.layout["chunks"][-1], count)
    return *(slice(0, length) for length in dims), slice(first, last)


def _has_input(store: Broadcast, first: int, arrays: dict[str, np.ndarray]) -> bool:
    return bool(store.open().load(_name(first))["input"] == digest_of_arrays(arrays))


def _is_intact(shared: Broadcast, first: int) -> bool:
    store = shared.open()
    return store.is_intact(_region(store, first), store.load(_name(first)).get("checksum"))


def _is_reproduced(
    shared: Broadcast, store: ResultStore, first: int, arrays: dict[str, Any]
) -> bool:
    stored, again = store.array("x")[_region(store, first)], _solved(shared, first, arrays).x
    return bool(np.linalg.norm(again - stored) <= _REPRODUCED * np.linalg.norm(stored))


def _solve_chunk(shared: Broadcast, store: ResultStore, first: int, arrays: dict[str, Any]) -> None:
    region = _region(store, first)  # before any work is spent on a store that is out of sight
    result = _solved(shared, first, arrays)
    store.array("x")[region] = result.x
    record = as_record(result) | {
        "input": digest_of_arrays(arrays),
        "checksum": store.seal("x", region),
    }
    if shared.open().finds_weight:
        record["weight"] = np.broadcast_to(np.array(result.weight), len(result.statuses))
    if result.noise is not None:
        record["noise"] = result.noise
    if result.outliers is not None:
        record["outliers"] = np.flatnonzero(result.outliers)
    store.save(_name(first), record)


def _solve(job: _StackJob, arrays: dict[str, Any]) -> Reconstruction:
    arguments = job.arguments | arrays
    arguments["coefficients"] = arrays["coefficients"].reshape(*job.dimsd, -1)
    if "lower" in arguments:
        arguments["saturation"] = tuple(map(arguments.pop, _SIDES))
    with silently():
        return job.solve(**arguments)


def _solved(shared: Broadcast, first: int, arrays: dict[str, Any]) -> Reconstruction:
    job, count = shared.open(), arrays["coefficients"].shape[-1]
    try:
        with shared.lock if job.is_foreign else nullcontext():
            return _solve(job, arrays)
    except ValueError as error:
        raise ValueError(
            f"among the signals from {first} up to {first + count}: {error}"
        ) from error
