"""Restoring each tile from itself and its halo, which is all that narrow damage needs."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from largeframes.jobs.results import DONE, Record, as_record
from largeframes.jobs.tiling import Tiling, label, lengths, relative
from largeframes.restoration.coarsening import in_wide_holes
from largeframes.restoration.grid import Grid
from largeframes.restoration.recipe import Region
from largeframes.restoration.tiled.staging import TileJob, parts_of
from largeframes.support.kinds import ERASED, EXACT

#: Nothing beyond the halo matters, if every sample is within this share of it from a good one.
_MAX_DEPTH_SHARE = 0.25


def record_name(tile: Region) -> str:
    return f"{DONE}-{label(tile)}"


def restore_tile(job: TileJob, tile: Region) -> None:
    tiling = job.tiling
    region = tiling.grown(tile, tiling.halo)
    own, (damage, inside) = relative(tile, region), job.read(region)
    grid = job.recipe.grid(region, inside)
    # The range to keep is that of a whole slice, so where those are cut it has to wait.
    recipe = replace(job.recipe, model=job.recipe.model.unclipped()) if tiling.cut else job.recipe
    filled = recipe.fill(damage, grid)
    values, kinds = np.ascontiguousarray(filled.values[own]), damage.classify()[1]
    job.x[tile] = values
    record = as_record(filled.unstranded()) | survey(kinds[own], inside[own], values)
    if tiling.cut:
        damaged = (kinds != EXACT).any(axis=-1) & inside
        deep = (_long_gaps if job.recipe.model.is_for_series else _deep)(grid, damaged, tiling.halo)
        record["open"] = _open_units(tiling, tile, region, deep)
        record["wide"] = len(grid.coupled) > 1 and in_wide_holes(grid, damaged).any()
    else:
        record["stranded"] = sum(filled.stranded)
    job.store.save(record_name(tile), record)


def survey(kinds: np.ndarray, inside: np.ndarray, values: np.ndarray) -> Record:
    """Count a tile's samples by their kinds, and find the ranges of each part."""
    parts, within = parts_of(values), inside[..., None]
    gaps, good = (kinds == ERASED) & within, (kinds == EXACT) & within
    erased = np.count_nonzero(gaps[..., 0])

    def extremes(chosen: np.ndarray) -> list[list[float]]:
        picked = [parts[..., part][chosen[..., part]] for part in range(parts.shape[-1])]
        ends = ((np.fmin, np.inf), (np.fmax, -np.inf))
        return [[end.reduce(each, initial=first) for each in picked] for end, first in ends]

    return {
        "good": np.count_nonzero(good),
        "erased": erased,
        "saturated": np.count_nonzero(inside & ~good.all(axis=-1)) - erased,
        "stranded": np.count_nonzero(gaps & ~np.isfinite(parts)),
        "measured": extremes(within & ~gaps),
        "filled": extremes(gaps),
    }


def _long_gaps(grid: Grid, damaged: np.ndarray, halo: int) -> np.ndarray:
    """Return the samples of series that are too far from a good one for the halo to be enough."""
    width = 2 * int(_MAX_DEPTH_SHARE * halo) + 1
    return damaged & ~maximum_filter1d(grid.inside & ~damaged, width, grid.coupled[0])


def _deep(grid: Grid, damaged: np.ndarray, halo: int) -> np.ndarray:
    """Return the damaged samples that are far from a good one, as the axes' weights see it."""
    strongest = max(axis.weight for axis in grid.axes)
    evenness = min(axis.widths.min() / axis.widths.max() for axis in grid.axes)
    depth = _MAX_DEPTH_SHARE * halo * evenness
    reaches = [depth * math.sqrt(axis.weight / strongest) for axis in grid.axes]
    near = grid.inside & ~damaged
    # A halo along one long axis can be very wide, and holes are open long before they are so deep.
    for step in range(1, min(int(max(reaches)), 64) + 1):
        if not (damaged & ~near).any():
            break
        near = grid.weighted(np.array([float(reach >= step) for reach in reaches])).around(near)
    return damaged & ~near


def _open_units(tiling: Tiling, tile: Region, region: Region, deep: np.ndarray) -> np.ndarray:
    """Return which of a tile's units are near deep damage, if any of that is near a face."""
    rim = int(_MAX_DEPTH_SHARE * tiling.halo)  # which may have good samples just beyond it
    trusted = tiling.shrunk(region, rim)
    seen = np.zeros_like(deep)
    seen[relative(trusted, region)] = deep[relative(trusted, region)]
    opened = np.zeros(lengths(tiling.units(tile)), bool)
    inner = seen[relative(tiling.shrunk(tile, tiling.halo), region)]
    if np.count_nonzero(seen) > np.count_nonzero(inner):
        units = tiling._replace(core=tiling.unit).tiles(tile)
        opened.flat[:] = [seen[relative(tiling.grown(u, tiling.halo), region)].any() for u in units]
    return opened
