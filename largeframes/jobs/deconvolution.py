"""`reconstruct` with ``out``, for one blurred signal: overlapping tiles with one prior.

A blur is local. So each tile is solved from the data around it, with free margins that take up the
light from further out, and only its core is kept.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array
import numpy as np

from largeframes.jobs import tiling
from largeframes.jobs.arrays import as_dask
from largeframes.jobs.choices import Choice, saved_choice, with_choice
from largeframes.jobs.executor import Broadcast, open_executor
from largeframes.jobs.fingerprints import details_of, digest_of_arrays, identify
from largeframes.jobs.results import DONE, ResultStore, as_record, from_record, open_results
from largeframes.jobs.tiling import Region, Tiling, label, lengths, relative
from largeframes.operators.convolution import ConvolutionFrame, lengthened, shortened
from largeframes.operators.forms.convolution import core_margins
from largeframes.problem.call import PER_COEFFICIENT, Call
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Reconstruction, silently
from largeframes.problem.objective.statement import Statement
from largeframes.problem.request import aligned_by_names, read_operators
from largeframes.solvers.planner.plan import WORKSPACE_FACTOR
from largeframes.solvers.tuning.search import RTOL_AFTER_SEARCH
from largeframes.support import checks
from largeframes.support.visibility import computed

_LARGEST_TILE = 1 << 23

#: The halo is this multiple of the reach of the kernel's core, and at least so many samples.
_HALO_PER_REACH = 2.5
_MIN_HALO = 16

#: The prior is chosen on the tile of most contrast among so many.
_SAMPLED_TILES = 5

#: These arguments belong to the whole signal, and cannot be cut into tiles.
_REFUSED = ("x0", "noise", "callback", "time_limit", "bounds", "accuracy", "verify", "outliers")


class _TileJob(NamedTuple):
    """What all tiles share."""

    solve: Callable[..., Reconstruction]
    frame: ConvolutionFrame
    arguments: dict[str, Any]
    tiles: Tiling

    def data_region(self, tile: Region) -> Region:
        """Return the data from which a tile of the signal is solved."""
        spans, halo = [], self.tiles.halo
        for axis, (own, window) in enumerate(zip(tile, self.frame.window, strict=True)):
            length = window.stop - window.start
            start = min(own.start - window.start, length - 1) - halo
            stop = max(own.stop - window.start, 1) + halo
            is_cut = axis in self.tiles.cut
            spans.append(slice(max(start, 0), min(stop, length)) if is_cut else slice(0, length))
        return tuple(spans)


def is_one_blurred_signal(call: Call) -> bool:
    is_blur = type(call.frame) is ConvolutionFrame
    return is_blur and np.shape(call.coefficients) in (
        tuple(call.frame.dimsd),
        call.frame.shape[:1],
    )


def solve_in_tiles(solve: Callable[..., Reconstruction], call: Call) -> Reconstruction:
    """Call `solve`, which is `reconstruct`, on each tile that the store lacks."""
    operators, frame = read_operators(call), call.frame
    _check(call, operators.statement)
    arguments, arrays = _read_arguments(aligned_by_names(operators, call))
    dtype = operators.working_dtype(arrays["coefficients"].dtype)
    described = {"function": "reconstruct in tiles", "frame": frame, "dtype": dtype.name}
    identity = identify(described | {"arrays": list(arrays)} | arguments)
    details = details_of(arguments, 1, dtype)
    with open_executor(call.client, call.progress) as executor:
        planned = _plan(frame, executor.room() / (WORKSPACE_FACTOR * dtype.itemsize))
        layout = {"tiling": planned._asdict(), "chunks": planned.core}
        with open_results(call.out, identity, details, layout) as store:
            job = _TileJob(solve, frame, arguments, Tiling(**store.layout["tiling"]))
            names = getattr(call.coefficients, "dims", ())
            names = (
                names
                if len(names) == len(frame.dims)
                else [f"dim_{n}" for n in range(len(frame.dims))]
            )
            store.create("x", frame.dims, job.tiles.core, dtype, names)
            items = [
                (store, tile, _cut(arrays, job.data_region(tile))) for tile in job.tiles.tiles()
            ]
            done = [item for item in items if store.has(_name(item[1]))]
            are_intact = executor.run("check", _is_intact, job, done)
            kept = [item[1] for item, is_intact in zip(done, are_intact, strict=True) if is_intact]
            choice = None
            if operators.statement.is_open:
                choice = _choose(job, operators.statement, store, arrays, is_resumed=bool(done))
                prior = operators.statement.as_argument(choice.priors)
                job = job._replace(
                    arguments={"rtol": RTOL_AFTER_SEARCH} | arguments | {"prior": prior}
                )
            executor.run("reconstruct", _solve_tile, job, [i for i in items if i[1] not in kept])
            records = [store.load(_name(tile)) for tile in job.tiles.tiles()]
            result = merged(list(map(from_record, records)), store.finish())
    result = replace(result, statuses=(result.status,), error_estimate=math.inf)
    if choice is None:
        return replace(result, weight=operators.objective.weight, prior=call.prior)
    noise = choice.noise * math.sqrt(frame.shape[0])
    return replace(with_choice(result, choice, operators.statement), noise=noise)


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


def _plan(frame: ConvolutionFrame, budget: float) -> Tiling:
    """Tiles are cut from the signal, but their cost is that of their data and its margins."""
    margins = core_margins(frame.kernel)
    reach = max(map(max, margins))
    halo = max(math.ceil(_HALO_PER_REACH * reach), _MIN_HALO)
    solved = [
        min(n + sum(own), whole)
        for n, own, whole in zip(frame.dimsd, margins, frame.dims, strict=True)
    ]
    tiles = tiling.plan(solved, (), min(budget, _LARGEST_TILE), (), halo + reach)
    core = [
        max(side, halo) if axis in tiles.cut else frame.dims[axis]
        for axis, side in enumerate(tiles.core)
    ]
    return Tiling(list(map(int, frame.dims)), list(map(int, core)), tiles.cut, halo)


def _cut(arrays: dict[str, dask.array.Array], region: Region) -> dict[str, Any]:
    return {name: array[region] for name, array in arrays.items()}


def _name(tile: Region) -> str:
    return f"{DONE}-{label(tile)}"


def _choose(
    job: _TileJob, statement: Statement, store: ResultStore, arrays: dict, is_resumed: bool
) -> Choice:
    regions = list(map(job.data_region, job.tiles.tiles()))
    places = np.linspace(0, len(regions), _SAMPLED_TILES + 2)[1:-1].astype(int)

    def contrast(region: Region) -> float:
        values = np.ma.masked_invalid(computed(arrays["coefficients"][region]))
        return float(np.ma.filled(values.std(), 0)) * values.size

    region = max((regions[each] for each in np.unique(places)), key=contrast)
    own = {name: computed(array) for name, array in _cut(arrays, region).items()}

    def search() -> Reconstruction:
        """Only the choice is wanted. Wavelets would suit tiles of one shape alone."""
        frame = shortened(_local_frame(job, region))
        first = statement.candidates[0]
        prior = first[0] if len(statement.candidates) > 1 else statement.prior
        with silently():
            result = job.solve(frame, **job.arguments | own | {"prior": prior})
        return replace(result, noise=np.array(result.noise) / math.sqrt(frame.shape[0]))

    return saved_choice(store, statement, own, search, "On one tile", is_resumed)


def _local_frame(job: _TileJob, region: Region) -> ConvolutionFrame:
    whole = job.frame
    return ConvolutionFrame(whole.kernel, lengths(region), boundary=whole.boundary)  # type: ignore[arg-type]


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
    job, stored = shared.open(), store.array("x")
    region = job.data_region(tile)
    frame = _local_frame(job, region)
    short = shortened(frame)
    try:
        with silently():
            result = job.solve(short, **job.arguments | arrays)
    except ValueError as error:
        raise ValueError(f"in the tile of the data at {label(region)}: {error}") from error
    held = tuple(slice(own.start, own.start + n) for own, n in zip(region, frame.dims, strict=True))
    stored[tile] = lengthened(result.x, short, frame)[relative(tile, held)]
    proofs = {"input": digest_of_arrays(arrays), "checksum": store.seal("x", tile)}
    store.save(_name(tile), as_record(result) | proofs)
