"""The two meanings of "auto", each decided once for a whole channel."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from largeframes.jobs.executor import Executor
from largeframes.jobs.tiling import label, lengths, plan
from largeframes.restoration.damage import find_levels
from largeframes.restoration.fields import reachable_plane
from largeframes.restoration.grid import Axis, Grid
from largeframes.restoration.models.smooth import Smooth
from largeframes.restoration.models.validated import Choice, choose_model
from largeframes.restoration.recipe import Region
from largeframes.restoration.tiled.staging import TileJob

#: Cross-validation sees this many windows, which together are as large as a tile.
_VALIDATION_WINDOWS = 4


def with_found_limits(executor: Executor, job: TileJob) -> TileJob:
    """Return the job with the levels at which each channel seems to be clipped."""
    if not job.store.has("levels"):
        found = executor.map("levels", _levels, job, job.channels())
        job.store.save("levels", {"levels": np.array(found)})
    axes, axis = range(len(job.tiling.shape)), job.recipe.channel_axis
    sides = job.store.load("levels")["levels"].T.reshape(2, *(-1 if n == axis else 1 for n in axes))
    return replace(job, limits=tuple(sides))


def _levels(job: TileJob, channel: Region) -> tuple[float, float]:
    def pieces() -> Iterator[np.ndarray]:
        for tile in job.tiling.tiles(channel):
            damage, inside = job.read(tile)
            yield from damage.present(~inside)

    return find_levels(pieces)


def with_chosen_model(
    executor: Executor, job: TileJob, channel: Region
) -> tuple[TileJob, Choice | None]:
    """Cross-validate on a seeded sample of windows, drawn in proportion to their usefulness."""
    name, recipe, tiling = f"choice-{label(channel)}", job.recipe, job.tiling
    if not job.store.has(name):
        budget = math.prod(tiling.core) / _VALIDATION_WINDOWS
        core = plan(lengths(channel), recipe.apart, budget, ()).core
        sides = list(map(min, core, lengths(channel)))
        windows = [_full_size(each, sides) for each in tiling._replace(core=sides).tiles(channel)]
        uses = np.array(executor.map("survey", _usefulness, job, windows), float)
        samples = [_sample(job, windows, uses)] if uses.any() else []
        found = executor.map("validate", _choose, job, samples)
        job.store.save(name, found[0]._asdict() if found else {})
    tension, keep_range = map(recipe.model.argument, ("tension", "keep_range"))
    if not (record := job.store.load(name)):
        return replace(job, recipe=replace(recipe, model=Smooth(tension, keep_range))), None
    choice = Choice(**record)
    pairs = zip(recipe.rulers, choice.weights[1:], strict=True)
    rulers = tuple(ruler._replace(weight=float(weight)) for ruler, weight in pairs)
    chosen = replace(recipe, model=Smooth(float(choice.tension), keep_range), rulers=rulers)
    return replace(job, recipe=chosen), choice


def _full_size(window: Region, sides: list[int]) -> Region:
    return tuple(slice(span.stop - n, span.stop) for span, n in zip(window, sides, strict=True))


def _usefulness(job: TileJob, window: Region) -> int:
    damage, inside = job.read(window)
    good = np.count_nonzero(damage.exact() & inside)
    return int(min(good, np.count_nonzero(inside) - good))


def _sample(job: TileJob, windows: list[Region], uses: np.ndarray) -> list[Region]:
    """Return windows that have one grid, and so share their place along any uneven axis."""
    rng, rulers = np.random.default_rng(0), job.recipe.rulers
    uneven = [axis for axis, ruler in enumerate(rulers) if ruler.uneven is not None]
    first = windows[rng.choice(len(uses), p=uses / uses.sum())]
    uses = uses * [all(window[axis] == first[axis] for axis in uneven) for window in windows]
    count = min(_VALIDATION_WINDOWS, int(np.count_nonzero(uses)))
    return [windows[n] for n in rng.choice(len(uses), count, replace=False, p=uses / uses.sum())]


def _choose(job: TileJob, windows: list[Region]) -> Choice:
    """Stack the windows, and any parts of complex samples, as slices that stand apart."""
    layers = []
    for window in windows:
        damage, inside = job.read(window)
        targets, kinds = (np.moveaxis(each, -1, 0) for each in damage.classify())
        layers.append((targets, kinds, np.broadcast_to(inside, kinds.shape)))
    targets, kinds, inside = map(np.concatenate, zip(*layers, strict=True))
    own = job.recipe.grid(windows[0], inside[0])
    grid = Grid((Axis.even(len(kinds), 0.0), *own.axes), inside, ("windows", *own.names))
    recipe, (plane, _) = job.recipe, reachable_plane(targets, kinds, grid)
    inner = _away_from_cuts(kinds.shape[1:], job)
    tension, keep_range = map(recipe.model.argument, ("tension", "keep_range"))
    return choose_model(plane, recipe.solve, tension, keep_range, inner)


def _away_from_cuts(sides: tuple[int, ...], job: TileJob) -> np.ndarray:
    """Mask a window without its rim, where a fill lacks neighbours that the real one has."""
    pairs = zip(sides, job.tiling.shape, strict=True)
    rims = [side // 8 if side < whole else 0 for side, whole in pairs]
    mask = np.zeros(sides, bool)
    mask[tuple(slice(rim, side - rim) for rim, side in zip(rims, sides, strict=True))] = True
    return mask
