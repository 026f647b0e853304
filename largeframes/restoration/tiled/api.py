"""The passes over the tiles, in order, and one result for them all."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from largeframes.jobs import tiling
from largeframes.jobs.executor import Executor, open_executor
from largeframes.jobs.fingerprints import identify
from largeframes.jobs.results import DONE, Record, ResultStore, as_record, from_record, open_results
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Note, Reconstruction, with_notes
from largeframes.restoration.damage import NO_GOOD_SAMPLES, describe_limits
from largeframes.restoration.fields import pooled_error, with_stranded
from largeframes.restoration.models.smooth import Smooth
from largeframes.restoration.recipe import Recipe, Region
from largeframes.restoration.tiled import choices, staging
from largeframes.restoration.tiled.finishing import finish_slice
from largeframes.restoration.tiled.first_pass import record_name, restore_tile
from largeframes.restoration.tiled.sound import restore_recording
from largeframes.restoration.tiled.staging import TileJob
from largeframes.support import checks


def restore_tiled(
    recipe: Recipe, samples: Any, erased: Any, domain: Any, saturation: Any, out: Any, client: Any
) -> Reconstruction:
    """Restore a dask array into the store `out`, or go on from what that holds."""
    progress = recipe.solve.progress
    recipe = replace(recipe, solve=replace(recipe.solve, progress=False))
    arrays, limits = staging.read_arrays(samples, erased, domain, saturation, recipe.channel_axis)
    finds_limits = isinstance(saturation, str)
    described = {"function": "restore", "shape": samples.shape, "dtype": samples.dtype.name}
    described["saturation"] = saturation if finds_limits else limits
    described["set of masks"] = list(arrays)
    recipe = _as_begun(recipe, out)
    asked = {"periodic": recipe.periodic or None, "modulus": recipe.modulus}
    identity = identify(described | _arguments(recipe) | (asked if recipe.must_cycle else {}))
    with open_executor(client, progress) as executor:
        planned = _plan(recipe, samples.shape, executor.room())
        blocks = {name: staging.block_sides(array) for name, array in arrays.items()}
        layout = {"tiling": planned._asdict(), "chunks": planned.core, "blocks": blocks}
        with open_results(out, identity, {}, layout) as store:
            tiles = tiling.Tiling(**store.layout["tiling"])
            recipe, notes = _within_tiles(recipe, tiles)
            staging.refuse_other_input(executor, store, arrays)
            dtype = checks.working_dtype(samples.dtype)
            store.create("x", samples.shape, tiles.unit, dtype, recipe.names)
            job = TileJob(store, tiles, recipe, tuple(arrays), limits)
            _forget_lost_tiles(executor, job)
            if not store.has(DONE):
                staging.stage(executor, store, tiles, arrays)
                record = _restore(executor, job, finds_limits)
                checksums = executor.map("seal", _seal, store, tiles.tiles())
                store.save(DONE, record | {"checksums": checksums})
            result = from_record(store.load(DONE), store.finish())
    return with_notes(replace(result, error_estimate=float(result.error_estimate)), *notes)


def _as_begun(recipe: Recipe, out: Any) -> Recipe:
    """A store that was begun while the default for a series was smooth is finished so."""
    if not (recipe.is_default and recipe.model.is_for_series and isinstance(out, str | PathLike)):
        return recipe
    begun = ResultStore(Path(out).expanduser()).attributes().get("identity", {})
    is_smooth = begun.get("model") == identify({"model": Smooth.name})["model"]
    return replace(recipe, model=Smooth()) if is_smooth else recipe


def _within_tiles(recipe: Recipe, tiles: tiling.Tiling) -> tuple[Recipe, list[Note]]:
    """Return the recipe without what needs whole slices, if they are cut, and a note on that."""
    if not (tiles.cut and (recipe.periodic or recipe.modulus)):
        return recipe, []
    if recipe.must_cycle:
        raise ValueError(
            "periodic and modulus need whole slices, but these are too large for one tile; fill "
            "across fewer dims, or restore in memory"
        )
    text = "The attributes say that an axis or the values wrap round, which tiles could not use."
    return replace(recipe, periodic=(), modulus=None), [Note("unused-cycles", text)]


def _seal(store: ResultStore, tile: Region) -> int:
    return store.seal("x", tile)


def _forget_lost_tiles(executor: Executor, job: TileJob) -> None:
    """Have the tiles whose values have gone, or have changed, restored again."""
    store, is_finished = job.store, job.store.has(DONE)
    done = [tile for tile in job.tiling.tiles() if is_finished or store.has(record_name(tile))]
    record = store.load(DONE) if is_finished else {}
    checksums = record.get("checksums", [None] * len(done))
    intact = executor.map("check", ResultStore.is_intact, store, done, checksums)
    if not all(intact):
        store.forget(DONE)
        store.forget("settled-*")
    for tile, is_intact in zip(done, intact, strict=True):
        if not is_intact:
            store.forget(record_name(tile))
            store.discard(tile)


def damage_counts(out: Path) -> dict[str, int]:
    """Return the numbers of erased and of saturated samples, from a finished store."""
    record = ResultStore(out).load(DONE)
    return {key: int(record[key]) for key in ("erased", "saturated")}


def _arguments(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe under the names of the arguments that it came from."""
    names = ("tension", "keep_range", "bandwidth", "rate", *recipe.model.own_arguments())
    own = {"model": recipe.model.name} | {name: recipe.model.argument(name) for name in names}
    own |= {"channel_axis": recipe.channel_axis, "dims": recipe.apart}
    spacing = [(ruler.weight, ruler.uneven and ruler.uneven.centres) for ruler in recipe.rulers]
    return own | vars(recipe.solve) | {"spacing": spacing, "progress": None}


def _plan(recipe: Recipe, shape: tuple[int, ...], room: float) -> tiling.Tiling:
    budget = min(tiling.LARGEST, room / tiling.BYTES_PER_SAMPLE)
    if recipe.model.is_global:
        one_slice = math.prod(n for axis, n in enumerate(shape) if axis not in recipe.apart)
        budget = max(budget, one_slice)
    single = recipe.apart if recipe.model.is_for_recordings else ()
    if recipe.model.is_validated and recipe.channel_axis is not None:
        single = (recipe.channel_axis,)
    return tiling.plan(shape, recipe.apart, budget, single)


def _restore(executor: Executor, job: TileJob, finds_limits: bool) -> Record:
    job = choices.with_found_limits(executor, job) if finds_limits else job
    if job.recipe.model.is_for_recordings:
        result, tally = restore_recording(executor, job)
        counts = {"erased": tally.missing, "saturated": tally.clipped}
    else:
        result, counts = _restore_field(executor, job)
    if finds_limits and job.limits:
        result = replace(result, message=f"{result.message} {describe_limits(job.limits)}")
    return as_record(result) | counts


def _restore_field(executor: Executor, job: TileJob) -> tuple[Reconstruction, Record]:
    records: list[Record] = []
    notes, errors, weights = [], [], []
    channel = next(job.channels())
    # A channel that fits in one tile is validated there, as in memory.
    if not job.recipe.model.is_validated or list(job.tiling.tiles(channel)) == [channel]:
        records = _restore_region(executor, job, job.tiling.whole)
        errors = [from_record(record).fill_error for record in records]
        weights = [record["erased"] + record["saturated"] for record in records]
    else:
        for channel in job.channels():
            chosen, choice = choices.with_chosen_model(executor, job, channel)
            records += (own := _restore_region(executor, chosen, channel))
            if choice:
                notes.append(str(choice.note))
                errors.append(float(choice.error))
                weights.append(sum(record["erased"] + record["saturated"] for record in own))
    if not any(record["good"] for record in records):
        raise ValueError(NO_GOOD_SAMPLES)
    counts = {key: sum(int(record[key]) for record in records) for key in ("erased", "saturated")}
    result = _joined(records, job.tiling, notes[:4])
    return replace(result, fill_error=pooled_error(errors, weights)), counts


def _restore_region(executor: Executor, job: TileJob, region: Region) -> list[Record]:
    tiles, store = job.tiling.tiles, job.store
    missing = [tile for tile in tiles(region) if not store.has(record_name(tile))]
    executor.map("restore", restore_tile, job, missing)
    records = []
    for own in job.slices(region):
        found = [store.load(record_name(tile)) for tile in tiles(own)]
        records += finish_slice(executor, job, own, found) if job.tiling.cut else found
    return records


def _joined(records: list[Record], tiles: tiling.Tiling, notes: list[str]) -> Reconstruction:
    result = merged([from_record(record) for record in records], np.empty(0))
    if cycles := max(int(record.get("cycles", 0)) for record in records):
        notes = [f"Holes that span tiles took {cycles} cycles over them.", *notes]
    result = replace(result, message=" ".join([result.message, *notes]))
    if tiles.cut:  # the tiles' own estimates say nothing of what they cannot see
        result = replace(result, error_estimate=math.inf)
    stranded = sum(int(record["stranded"]) for record in records)
    damaged = sum(int(record["erased"] + record["saturated"]) for record in records)
    result = with_stranded(result, stranded, damaged - stranded)
    return replace(result, statuses=(result.status,))
