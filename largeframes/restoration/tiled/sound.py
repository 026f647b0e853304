"""Sound is cut into the same blocks as in memory, and a tile restores all those that reach it."""

from dataclasses import dataclass

import numpy as np

from largeframes.jobs.executor import Executor
from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.damage import NO_GOOD_SAMPLES, Damage, Index
from largeframes.restoration.models import sound
from largeframes.restoration.recipe import Region
from largeframes.restoration.tiled.first_pass import record_name
from largeframes.restoration.tiled.staging import TileJob


@dataclass(frozen=True)
class _Channel:
    """Reads spans of one channel from the store."""

    job: TileJob
    region: Region

    @property
    def time(self) -> int:
        return next(n for n in range(len(self.region)) if n not in self.job.recipe.apart)

    def __len__(self) -> int:
        return self.job.tiling.shape[self.time]

    def __getitem__(self, index: Index) -> Damage:
        assert isinstance(index[0], slice)
        span, axes = slice(*index[0].indices(len(self))[:2]), range(len(self.region))
        region = tuple(span if n == self.time else self.region[n] for n in axes)
        damage, _ = self.job.read(region)
        return damage[tuple(slice(None) if n == self.time else 0 for n in axes)]


def restore_recording(executor: Executor, job: TileJob) -> tuple[Reconstruction, sound.Tally]:
    tiling, store = job.tiling, job.store
    channels = [_Channel(job, region) for region in job.slices(tiling.whole)]
    plans = executor.map("blocks", _plan, job, [each.region for each in channels])
    items = []
    for channel, blocks in zip(channels, plans, strict=True):
        for tile in tiling.tiles(channel.region):
            span = tile[channel.time]
            own = [b for b in blocks if any(s.first < span.stop and span.start < s.last for s in b)]
            items += [] if store.has(record_name(tile)) else [(tile, own)]
    executor.map("restore", _restore_tile, job, *zip(*items, strict=True))
    total = sound.Tally()
    for tile in tiling.tiles():
        total.add(sound.Tally(**store.load(record_name(tile))))
    return total.result(sound.read_rate(job.recipe.model.argument("rate"))), total


def _context(job: TileJob) -> int:
    rate = sound.read_rate(job.recipe.model.argument("rate"))
    return sound.longest_window(rate, int(np.prod(job.tiling.shape)))


def _plan(job: TileJob, region: Region) -> list[list[sound.Stretch]]:
    if not any(job.read(tile)[0].has_good_samples() for tile in job.tiling.tiles(region)):
        raise ValueError(NO_GOOD_SAMPLES)
    return list(sound.blocks_of(_Channel(job, region), _context(job)))


def _restore_tile(job: TileJob, tile: Region, blocks: list[list[sound.Stretch]]) -> None:
    channel, values, tally = _Channel(job, tile), job.read(tile)[0].samples, sound.Tally()
    target = sound.Target(values.reshape(-1), tile[channel.time].start, tally)
    work = (sound.Block(channel, stretches, target) for stretches in blocks)
    sound.work_through(work, _context(job), job.recipe.solve.maxiter, progress=False)
    job.x[tile] = target.values.reshape(values.shape)
    job.store.save(record_name(tile), vars(tally))
