"""Finishing a whole slice, once each of its tiles has been restored.

Holes that span tiles are filled by Schwarz's alternating method. Each tile is restored with its rim
held, in several tilings that are shifted against each other. That removes the errors that are
smaller than a tile, and `correction.py` the larger ones. Any state is a valid start, so a task may
be lost or repeated, and a run interrupted, at any time.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from largeframes.jobs.executor import Executor
from largeframes.jobs.results import Record, as_record, from_record
from largeframes.jobs.tiling import Tiling, label, lengths, relative
from largeframes.problem.model.outcomes import CONVERGED, Outcome, severity
from largeframes.problem.model.result import Status
from largeframes.restoration.fields import fill_plane, reachable_plane
from largeframes.restoration.recipe import Region
from largeframes.restoration.roughness import STENCIL_RADIUS
from largeframes.restoration.tiled.correction import correct
from largeframes.restoration.tiled.first_pass import survey
from largeframes.restoration.tiled.staging import TileJob, parts_of
from largeframes.support.kinds import ERASED, EXACT

#: What the samples may have still to move, as a share of the data's range.
_TOLERANCE = 4e-3

_MOST_CYCLES = 40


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
        surveys = executor.map("ranges", _survey, job, tiles)
        records = [record | again for record, again in zip(records, surveys, strict=True)]
        records = [r | store.load(name) if r["open"].any() else r for r in records]
    if job.recipe.model.keeps_range(any(record["wide"] for record in records)):
        low, high = _range(records)
        strays = [(r["filled"][0] < low).any() or (r["filled"][1] > high).any() for r in records]
        executor.map("ranges", partial(_clip, low=low, high=high), job, compress(tiles, strays))
    return records


def _range(records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array([record["measured"] for record in records])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def _join_tiles(
    executor: Executor, job: TileJob, region: Region, opened: np.ndarray, records: list[Record]
) -> Record:
    """Return a report for the open tiles, whose first answers were only a start."""
    low, high = _range(records)
    rounding = 8 * np.finfo(job.x.dtype).eps * np.abs([low, high]).max() / _TOLERANCE
    spread = (high - low).max() + rounding
    outcome, cycles = _alternate(executor, job, region, opened, spread)
    first = max((from_record(r) for r in records if r["open"].any()), key=lambda r: r.iterations)
    settled = replace(first, status=outcome.status, message=outcome.message)
    return as_record(settled) | {"cycles": cycles}


def _survey(job: TileJob, tile: Region) -> Record:
    damage, inside = job.read(tile)
    found = survey(damage.classify()[1], inside, job.x[tile])
    return {key: np.asarray(value) for key, value in found.items()}


def _clip(job: TileJob, tile: Region, low: np.ndarray, high: np.ndarray) -> None:
    (damage, inside), values = job.read(tile), job.x[tile]
    gaps, parts = (damage.classify()[1] == ERASED) & inside[..., None], parts_of(values)
    np.copyto(parts, parts.clip(low, high), "same_kind", gaps)
    job.x[tile] = values


def _alternate(
    executor: Executor, job: TileJob, region: Region, opened: np.ndarray, spread: float
) -> tuple[Outcome, int]:
    """Iterate on the tiles of a slice with `opened` units. Return the outcome, and the cycles."""
    tiling, recipe = job.tiling, job.recipe
    shifted = (tiling.tiles(region, shift) for shift in range(len(tiling.cut) + 1))
    tilings = [[tile for tile in tiles if opened[tiling.units(tile)].any()] for tiles in shifted]
    if (guess := recipe.model.first_guess()) is None:  # the influence of others reaches further
        parts = [[_open_part(tiling, tile, opened) for tile in tiles] for tiles in tilings]
        return _cycles(executor, job, parts, spread)
    start = replace(job, recipe=replace(recipe, model=guess))  # as in memory
    _, first = _cycles(executor, start, tilings, spread)
    outcome, more = _cycles(executor, job, tilings, spread)
    return outcome, first + more


def _open_part(tiling: Tiling, tile: Region, opened: np.ndarray) -> Region:
    """Return the box around a tile's open units."""
    places = opened[tiling.units(tile)].nonzero()
    return tuple(
        slice(span.start + int(at.min()) * n, min(span.start + int(at.max() + 1) * n, span.stop))
        for span, at, n in zip(tile, places, tiling.unit, strict=True)
    )


def _cycles(
    executor: Executor, job: TileJob, tilings: list[list[Region]], spread: float
) -> tuple[Outcome, int]:
    changes, share = [math.inf], 1.0
    for cycle in range(1, _MOST_CYCLES + 1):
        is_smooth = job.recipe.model.first_guess() is None
        change = correct(executor, job, tilings[0], share) if is_smooth else 0.0
        ends: list[Outcome] = []
        for tiles in tilings[1:] + tilings[:1]:
            moves = executor.map("seams", _relax, job, tiles)
            change = max(change, *(move for move, _ in moves))
            ends += [end for _, end in moves]
        if _remaining_change(changes[-1], change) <= _TOLERANCE * spread:
            return max(ends, key=lambda end: severity(end.status)), cycle
        if change > changes[-1] > changes[max(len(changes) - 2, 0)]:
            share /= 2  # the coarse grid misjudges this domain
        changes.append(change)
    message = (
        f"Holes that span tiles had not converged after {_MOST_CYCLES} cycles: the last moved a "
        f"sample by {changes[-1]:.3g}, so seams may show. Restore that region in memory."
    )
    return Outcome(Status.MAX_ITERATIONS, message), _MOST_CYCLES


def _remaining_change(before: float, change: float) -> float:
    """Sum the changes to come, if they fall as they have, or slowly if that is unknown."""
    rate = change / before if 0 < before < math.inf else 1.0
    return change / (1 - min(rate, 0.9))


def _relax(job: TileJob, tile: Region) -> tuple[float, Outcome]:
    """Restore a tile with its rim held, and return how far any sample moved."""
    recipe, (damage, inside) = job.recipe, job.read(tile)
    grid, (targets, kinds), values = recipe.grid(tile, inside), damage.classify(), job.x[tile]
    rim = np.ones(inside.shape, bool)
    rim[relative(job.tiling.shrunk(tile, STENCIL_RADIUS), tile)] = False
    change, ends = 0.0, []
    for part in range(kinds.shape[-1]):
        now = parts_of(values)[..., part]
        before, known = now.copy(), np.isfinite(now)
        own = np.where(rim & known, np.uint8(EXACT), kinds[..., part])
        is_clipped = (own != EXACT) & (own != ERASED)
        plane, _ = reachable_plane(np.where(is_clipped, targets[..., part], now), own, grid)
        if not (is_clipped | ~known)[plane.grid.inside].any():
            start = np.where(plane.grid.inside, now, np.float64(0))
            plane = plane._replace(targets=start, warm=True)
        result = fill_plane(partial(recipe.model.refill, solve=recipe.solve), plane, now)
        # A tile that is already right has only round-off to remove.
        is_stalled = result.status is Status.STALLED
        ends.append(CONVERGED if is_stalled else Outcome(result.status, result.message))
        moves = np.abs(now[known] - before[known])
        is_spreading = np.count_nonzero(np.isfinite(now)) > len(moves)
        change = math.inf if is_spreading else max(change, float(moves.max(initial=0)))
    if change:
        job.x[tile] = values
    return change, max(ends, key=lambda end: severity(end.status))
