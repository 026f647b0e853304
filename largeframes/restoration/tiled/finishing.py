"""What has to be decided for a whole slice, once each of its tiles has been restored."""

from dataclasses import replace

import numpy as np

from largeframes.jobs.executor import Broadcast, Executor
from largeframes.jobs.results import Record, as_record, from_record
from largeframes.restoration.recipe import Region
from largeframes.restoration.tiled import schwarz
from largeframes.restoration.tiled.first_pass import survey
from largeframes.restoration.tiled.staging import TileJob, parts_of
from largeframes.restoration.tiled.tiling import label, lengths
from largeframes.support.kinds import ERASED


def finish_slice(
    executor: Executor, job: TileJob, region: Region, records: list[Record]
) -> list[Record]:
    """Fill the holes that span tiles, and keep the range. Return the updated `records`."""
    tiling, store, name = job.tiling, job.store, f"settled-{label(region)}"
    tiles, opened = list(tiling.tiles(region)), np.zeros(lengths(tiling.units(tiling.whole)), bool)
    for tile, record in zip(tiles, records, strict=True):
        opened[tiling.units(tile)] = record["open"]
    if not any(record["good"] for record in records):
        return [each | {"stranded": each["erased"] + each["saturated"]} for each in records]
    if opened.any():
        if not store.has(name):
            store.save(name, _join_tiles(executor, job, region, opened, records))
        surveys = executor.run("ranges", _survey, job, [(tile,) for tile in tiles])
        records = [record | again for record, again in zip(records, surveys, strict=True)]
        records = [r | store.load(name) if r["open"].any() else r for r in records]
    if job.recipe.model.keeps_range(any(record["wide"] for record in records)):
        low, high = _range(records)
        strays = [(r["filled"][0] < low).any() or (r["filled"][1] > high).any() for r in records]
        items = [(tile, low, high) for tile, stray in zip(tiles, strays, strict=True) if stray]
        executor.run("ranges", _clip, job, items)
    return records


def _range(records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array([record["measured"] for record in records])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def _join_tiles(
    executor: Executor, job: TileJob, region: Region, opened: np.ndarray, records: list[Record]
) -> Record:
    """Return a report for the open tiles, whose first answers were only a start."""
    low, high = _range(records)
    rounding = 8 * np.finfo(job.x.dtype).eps * np.abs([low, high]).max() / schwarz.TOLERANCE
    spread = (high - low).max() + rounding
    outcome, cycles = schwarz.alternate(executor, job, region, opened, spread)
    first = max((from_record(r) for r in records if r["open"].any()), key=lambda r: r.iterations)
    settled = replace(first, status=outcome.status, message=outcome.message)
    return as_record(settled) | {"cycles": cycles}


def _survey(shared: Broadcast, tile: Region) -> Record:
    job: TileJob = shared.open()
    damage, inside = job.staged.read(tile)
    found = survey(damage.classify()[1], inside, job.x[tile])
    return {key: np.asarray(value) for key, value in found.items()}


def _clip(shared: Broadcast, tile: Region, low: np.ndarray, high: np.ndarray) -> None:
    job: TileJob = shared.open()
    (damage, inside), values = job.staged.read(tile), job.x[tile]
    gaps, parts = (damage.classify()[1] == ERASED) & inside[..., None], parts_of(values)
    np.copyto(parts, parts.clip(low, high), "same_kind", gaps)
    job.x[tile] = values
