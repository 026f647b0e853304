"""The copies of the samples and their masks in the store, and the `TileJob` that reads them.

Any region of a copy is quick to read. The input is thus computed once, in its own chunks, and
nothing has to be shuffled between workers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np

from largeframes.jobs.arrays import CHUNK_BYTES, as_dask, blocks_of, grouped
from largeframes.jobs.executor import Broadcast, Executor
from largeframes.jobs.fingerprints import digest
from largeframes.jobs.results import ResultStore
from largeframes.jobs.tiling import Tiling, lengths
from largeframes.operators.limits import is_pair, read_limits
from largeframes.restoration.damage import Damage, check_domain
from largeframes.restoration.recipe import Recipe, Region
from largeframes.support import checks

_LIMITS = ("lower", "upper")

#: Reading a chunk of the copy costs about as much as this many more samples in it would.
_MAX_CHUNK_SIDE = 1 << 17


def read_arrays(
    samples: dask.array.Array, erased: Any, domain: Any, saturation: Any, axis: int | None
) -> tuple[dict[str, dask.array.Array], tuple[np.ndarray, ...] | None]:
    """Return the arrays, each with all axes, if only of length 1; and limits that are numbers."""
    shape, arrays = samples.shape, {"samples": samples}
    if erased is not None:
        arrays["erased"] = _read_erased(erased, shape, axis)
    if domain is not None:
        arrays["domain"] = _with_all_axes("domain", domain, shape)
    if saturation is None or isinstance(saturation, str):
        return arrays, None
    paired = is_pair(saturation, samples.size)
    if not any(map(np.ndim, saturation if paired else [saturation])):
        return arrays, read_limits(saturation, np.zeros((1, 1), samples.dtype), (1,))
    real = samples.real.dtype if samples.dtype.kind in "fc" else np.dtype(float)
    sides = saturation if paired else (-as_dask("saturation", saturation), saturation)
    for name, side, absent in zip(_LIMITS, sides, (-np.inf, np.inf), strict=True):
        given = _with_all_axes("saturation", absent if side is None else side, shape)
        arrays[name] = given.astype(real)
    return arrays, None


def _with_all_axes(name: str, value: Any, shape: tuple[int, ...]) -> dask.array.Array:
    if type(value) is np.ndarray and 0 in value.strides:  # it was broadcast
        value = value[tuple(slice(None if stride else 1) for stride in value.strides)]
    array = as_dask(name, value)
    padded = (1,) * (len(shape) - array.ndim) + array.shape
    if len(padded) > len(shape) or any(n not in (1, m) for n, m in zip(padded, shape, strict=True)):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape}")
    return array.reshape(padded)


def _read_erased(erased: Any, shape: tuple[int, ...], axis: int | None) -> dask.array.Array:
    shared = tuple(1 if each == axis else n for each, n in enumerate(shape))
    if getattr(erased, "dtype", None) != np.dtype(bool):
        erased = checks.index_array("erased", erased)
    if erased.dtype != bool:
        indices = np.sort(checks.flat_indices("erased", erased, math.prod(shared)))
        blank = dask.array.empty(shared, dtype=bool, chunks=f"{CHUNK_BYTES} B")
        return blank.map_blocks(partial(_marked, indices), dtype=bool, meta=blank._meta)
    without = tuple(n for each, n in enumerate(shape) if each != axis)
    if erased.shape not in (shape, without, (math.prod(shape),), (math.prod(shared),)):
        raise ValueError(f"erased is a mask of shape {erased.shape}, but {shape} is needed")
    if erased.shape == shape:
        return _with_all_axes("erased", erased, shape)
    return as_dask("erased", erased).reshape(shape if erased.size == math.prod(shape) else shared)


def _marked(indices: np.ndarray, blank: np.ndarray, block_info: Any = None) -> np.ndarray:
    starts, stops = np.array(block_info[0]["array-location"]).T[..., None]
    places = np.array(np.unravel_index(indices, block_info[0]["shape"]))
    mask = np.zeros(blank.shape, bool)
    mask[tuple((places - starts)[:, ((starts <= places) & (places < stops)).all(axis=0)])] = True
    return mask


def block_sides(array: dask.array.Array) -> list[int]:
    """Return the sides of the blocks that an array is copied in: groups of its own chunks."""
    return grouped(list(map(int, array.chunksize)), array.shape, CHUNK_BYTES // 8)


def refuse_other_input(
    executor: Executor, store: ResultStore, arrays: dict[str, dask.array.Array]
) -> None:
    """Refuse arrays that are not the same as those that the store's work began with."""
    if not store.has("input"):
        if store.has_finished_work():
            raise store.refusal("a result, but no longer the record of its input")
    elif store.load("input")["digest"] != _read_blocks(executor, store, arrays, copy=False):
        raise store.refusal("the result for other samples, masks or limits")


def stage(
    executor: Executor, store: ResultStore, tiling: Tiling, arrays: dict[str, dask.array.Array]
) -> None:
    """Copy the arrays, unless whole copies are there."""
    for name, array in arrays.items():
        sides = store.layout["blocks"][name]
        chunks = list(map(_chunk_side, sides, array.shape, tiling.core, tiling.shape))
        is_mask = name in ("erased", "domain")
        dtype = np.dtype(bool) if is_mask else checks.working_dtype(array.dtype)
        store.create(store.work(name), array.shape, chunks, dtype, range(array.ndim))
    if not store.has("input") or any(store.lost_chunks(store.work(name)) for name in arrays):
        store.save("input", {"digest": _read_blocks(executor, store, arrays, copy=True)})


def _read_blocks(
    executor: Executor, store: ResultStore, arrays: dict[str, dask.array.Array], copy: bool
) -> str:
    """Return a digest of all the arrays."""
    items = [
        (name, copy, *block)
        for name, array in arrays.items()
        for block in blocks_of(array, store.layout["blocks"][name])
    ]
    return digest(executor.run("copy" if copy else "check", _read_block, store, items))


def _chunk_side(block: int, length: int, core: int, whole: int) -> int:
    """Return a side of about half a tile that divides the block, as no two may share a chunk."""
    wanted = min(core if core == whole else -(-core // 2), _MAX_CHUNK_SIDE, block)
    if block == length:
        return wanted
    return next((side for side in range(wanted, wanted // 8, -1) if block % side == 0), block)


def _read_block(shared: Broadcast, name: str, copy: bool, place: Region, block: np.ndarray) -> str:
    if name == "domain":
        block = check_domain(block)
    elif name == "samples":
        block = np.ma.filled(block.astype(checks.working_dtype(block.dtype), copy=False), np.nan)
    block = np.asarray(block)
    store = shared.open()  # which proves that this worker sees the input
    if copy:
        store.array(store.work(name))[place] = block
    return digest(block)


def _part(array: Any, region: Region) -> np.ndarray:
    """Read a region of an array that broadcasts to the samples' shape."""
    pairs = zip(array.shape, region, strict=False)
    values = np.asarray(array[tuple(slice(None) if n == 1 else span for n, span in pairs)])
    return values if values.shape == lengths(region) else np.broadcast_to(values, lengths(region))


@dataclass(frozen=True)
class TileJob:
    """What every task on a tile is given."""

    store: ResultStore
    tiling: Tiling
    recipe: Recipe
    copies: tuple[str, ...]  #: the names of the arrays that were copied into the store
    limits: tuple[np.ndarray, ...] | None  #: unless they are among the copies

    @property
    def x(self) -> Any:
        return self.store.array("x")

    def read(self, region: Region) -> tuple[Damage, np.ndarray]:
        """Return the damage in a region, and the domain there."""
        parts = {
            name: _part(self.store.array(self.store.work(name)), region) for name in self.copies
        }
        samples = np.require(parts["samples"], requirements="W")
        masks = (parts["erased"],) if "erased" in parts else ()
        limits = self.limits and tuple(_part(limit, region) for limit in self.limits)
        if "lower" in parts:
            limits = parts["lower"], parts["upper"]
        inside = parts["domain"] if "domain" in parts else np.ones(samples.shape, bool)
        return Damage(samples, masks, limits), inside

    def slices(self, within: Region) -> Iterator[Region]:
        """Yield the largest regions `within` one across which tiles interact."""
        tiling = self.tiling
        core = [tiling.shape[n] if n in tiling.cut else side for n, side in enumerate(tiling.core)]
        return tiling._replace(core=core).tiles(within)

    def channels(self) -> Iterator[Region]:
        """Yield the region of each channel."""
        tiling, axis = self.tiling, self.recipe.channel_axis
        core = [1 if each == axis else n for each, n in enumerate(tiling.shape)]
        return tiling._replace(core=core).tiles()


def parts_of(values: np.ndarray) -> np.ndarray:
    """View contiguous values with a last axis for their real and any imaginary parts."""
    return values[..., None].view(values.real.dtype)
