"""The model for sound: a sparse short-time spectrum, sought block by block on all threads."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from largeframes.kernels.runtime import jit, pool
from largeframes.problem.model.result import Reconstruction, Status
from largeframes.restoration import declipping
from largeframes.restoration.damage import NO_GOOD_SAMPLES, Damage, Index, slices
from largeframes.restoration.declipping import Declipper
from largeframes.restoration.models.base import UNDAMAGED, Model, combine
from largeframes.solvers.annealing import WaveformBackend
from largeframes.solvers.loop import Run
from largeframes.support import checks, memory
from largeframes.support.kinds import AT_LEAST, AT_MOST, ERASED, EXACT

_DEFAULT_RATE = 44100
_MAX_CHANNELS = 64

#: A block is at most this many of the longest windows.
_MAX_BLOCK_WINDOWS = 31

_MIN_CONTEXT = 256

_PIECE_SIZE = 1 << 16


class Channel(Protocol):
    """One channel's damage, of which only short spans are read."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: Index) -> Damage: ...


class Stretch(NamedTuple):
    """Damage from `first` up to `last`, within the samples from `start` up to `stop`."""

    start: int
    first: int
    last: int
    stop: int


@dataclass(frozen=True)
class Sound(Model):
    rate: float | None = None

    name = "sound"
    is_for_recordings = True

    def check(self, shape: tuple[int, ...], dtype: Any, apart: tuple[int, ...]) -> None:
        if len(shape) - len(apart) != 1:
            raise ValueError(
                f"model='sound' needs one axis of time, but samples has shape {shape}; "
                "give channel_axis or dims"
            )
        if dtype.kind == "c":
            raise TypeError("model='sound' needs real samples")
        if not jit.ENABLED:
            raise RuntimeError(f"model='sound' needs compiled kernels, but {jit.DISABLED}")


def channel_axis_of(shape: tuple[int, ...]) -> int | None:
    """Return the axis that a recording's channels must be on, if it has two."""
    is_clear = len(shape) == 2 and min(shape) <= _MAX_CHANNELS and shape[0] != shape[1]
    return int(np.argmin(shape)) if is_clear else None


@dataclass
class Tally:
    """What was done to one channel."""

    clipped: int = 0
    missing: int = 0
    longest_gap: int = 0
    applications: int = 0
    windows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    #: Of the longest schedule: each step's relative length.
    residuals: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def add(self, other: "Tally") -> None:
        self.clipped += int(other.clipped)
        self.missing += int(other.missing)
        self.applications += int(other.applications)
        self.longest_gap = max(self.longest_gap, int(other.longest_gap))
        self.windows = np.union1d(self.windows, other.windows)
        self.residuals = max(self.residuals, other.residuals, key=len)

    def count(self, kinds: np.ndarray) -> None:
        gaps = kinds == ERASED
        edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False))
        self.longest_gap = max(self.longest_gap, int((edges[1::2] - edges[::2]).max(initial=0)))
        self.missing += int(np.count_nonzero(gaps))
        self.clipped += int(np.count_nonzero(~gaps & (kinds != EXACT)))

    def result(self, rate: float) -> Reconstruction:
        if not len(self.windows):
            return UNDAMAGED
        shortest, longest = (1000 * each(self.windows) / rate for each in (min, max))
        message = (
            f"Estimated {self.clipped:,} clipped and {self.missing:,} missing samples from a "
            f"sparse spectrum, with windows of {shortest:.3g} to {longest:.3g} ms. The method runs "
            "a fixed schedule, and has no test of convergence and no error estimate."
        )
        if (gap := 1000 * self.longest_gap / rate) > longest / 2:
            message += f" A gap of {gap:.0f} ms is too long to bridge, and fades towards silence."
        return replace(
            UNDAMAGED,
            iterations=len(self.residuals) - 1,
            residuals=self.residuals,
            step_sizes=np.ones(len(self.residuals) - 1),
            status=Status.COMPLETED,
            message=message,
            applications=self.applications,
            error_estimate=math.inf,
            path=WaveformBackend.path,
        )


class Target(NamedTuple):
    """Where a channel's restored samples go: to `values`, which hold those from `start` on."""

    values: np.ndarray
    start: int
    tally: Tally


class _Part:
    """One stretch's samples."""

    def __init__(self, channel: Channel, stretch: Stretch) -> None:
        targets, kinds = channel[(slice(stretch.start, stretch.stop),)].classify()
        self.stretch, self.kinds = stretch, kinds[:, 0]
        self.targets = np.where(kinds == ERASED, 0, targets)[:, 0].astype(float)
        self.offset, self.level = declipping.offset_and_level(self.targets, self.kinds)

    def scaled(self) -> np.ndarray:
        return (self.targets - self.offset) / (self.level or 1)

    def write(self, scaled: np.ndarray, target: Target) -> None:
        """Write the damaged samples that are this stretch's own, from an answer for all of it."""
        (start, first, last, _), (out, offset, tally) = self.stretch, target
        first, last = max(first, offset), min(last, offset + len(out))
        if first >= last:
            return
        own = slice(first - start, last - start)
        targets, kinds = self.targets[own], self.kinds[own]
        values = scaled[own] * np.float64(self.level) + self.offset
        # Single precision may have left a value just short of its limit.
        values = np.where(kinds == AT_LEAST, np.maximum(values, targets), values)
        values = np.where(kinds == AT_MOST, np.minimum(values, targets), values)
        np.copyto(out[first - offset : last - offset], values, "same_kind", kinds != EXACT)
        tally.count(kinds)


class Block:
    """Stretches of one channel, each scaled to the same level and laid end to end."""

    def __init__(self, channel: Channel, stretches: list[Stretch], target: Target) -> None:
        self._parts, self._target = [_Part(channel, each) for each in stretches], target

    def begin(self, executor: ThreadPoolExecutor, longest: int, maxiter: int | None) -> None:
        targets = np.concatenate([part.scaled() for part in self._parts])
        kinds = np.concatenate([part.kinds for part in self._parts])
        self._jobs = declipping.searches(targets, kinds, longest, maxiter)
        self._searches = executor.map(Declipper.run, self._jobs)
        self._target.tally.add(Tally(windows=np.array([job.window for job in self._jobs])))

    def finish(self, executor: ThreadPoolExecutor) -> None:
        pilot, searched = self._mean(self._searches)
        refits = executor.map(Declipper.run, declipping.refits(self._jobs[0], pilot))
        mean, refitted = self._mean(refits)
        for part in self._parts:
            part.write(mean, self._target)
            mean = mean[len(part.kinds) :]
        residuals = np.append(searched.residuals, refitted.residuals[1:])
        self._target.tally.add(Tally(residuals=residuals))

    def _mean(self, runs: Iterator[tuple[np.ndarray, Run]]) -> tuple[np.ndarray, Run]:
        """Wait for `runs`, and return their mean answer with the first one's history."""
        answers, histories = zip(*runs, strict=True)
        self._target.tally.applications += sum(2 * len(each.steps) for each in histories)
        return np.mean(answers, axis=0), histories[0]


def restore_sound(
    damage: Damage, apart: tuple[int, ...], rate: Any, maxiter: int | None, progress: bool
) -> Reconstruction:
    """Restore each slice across the axes that stand `apart`, which must leave one axis."""
    given, rate = damage.samples, read_rate(rate)
    longest = longest_window(rate, given.size)
    dtype = checks.working_dtype(given.dtype)
    memory.require(given.size * dtype.itemsize, f"restoring samples of shape {given.shape}")
    restored, indices = given.astype(dtype), list(slices(given.shape, apart))
    if not all(damage[index].has_good_samples() for index in indices):
        raise ValueError(NO_GOOD_SAMPLES)
    tallies = [Tally() for _ in indices]
    work = (
        Block(damage[index], stretches, Target(restored[index], 0, tally))
        for index, tally in zip(indices, tallies, strict=True)
        for stretches in blocks_of(damage[index], longest)
    )
    work_through(work, longest, maxiter, progress)
    return combine(restored, [tally.result(rate) for tally in tallies])


def read_rate(rate: Any) -> float:
    return _DEFAULT_RATE if rate is None else checks.number("rate", rate, positive=True)


def longest_window(rate: float, size: int) -> int:
    """Return the longest window for a recording of `size` samples, in samples."""
    return max(min(round(declipping.LONGEST_WINDOW * rate), 4 * size), _MIN_CONTEXT)


def work_through(work: Iterator[Block], longest: int, maxiter: int | None, progress: bool) -> None:
    """Finish the blocks in order, with only as many under way as keep the threads busy."""
    if progress:
        from tqdm.auto import tqdm

        work = iter(tqdm(work, desc="sound", unit=" blocks"))
    threads, waiting = pool.thread_count(), deque[Block]()
    executor = ThreadPoolExecutor(threads, thread_name_prefix="largeframes")
    try:
        for block in work:
            block.begin(executor, longest, maxiter)
            waiting.append(block)
            if len(waiting) > threads // 2:
                waiting.popleft().finish(executor)
        for block in waiting:
            block.finish(executor)
    finally:
        executor.shutdown(cancel_futures=True)


def _spans(channel: Channel, apart: int) -> Iterator[tuple[int, int]]:
    """Yield spans of damage with at least `apart` good samples between them."""
    first = last = None
    for start in range(0, len(channel), _PIECE_SIZE):
        kinds = channel[(slice(start, start + _PIECE_SIZE),)].classify()[1]
        places = start + np.flatnonzero(kinds != EXACT)
        cuts = np.flatnonzero(np.diff(places) > apart) + 1
        for run in np.split(places, cuts) if len(places) else ():
            if first is not None and last is not None and run[0] - last >= apart:
                yield first, last
                first = None
            first, last = int(run[0]) if first is None else first, int(run[-1]) + 1
    if first is not None and last is not None:
        yield first, last


def _stretches(channel: Channel, context: int, longest: int) -> Iterator[Stretch]:
    length, room = len(channel), longest - 2 * context
    for first, end in _spans(channel, 2 * context):
        while first < end:
            stop = min(first + room + context, length, end + context)
            is_last = stop == min(length, end + context)
            last = end if is_last else _cut(channel, first + room, context)
            yield Stretch(max(first - context, 0), first, last, stop)
            first = last


def _cut(channel: Channel, place: int, reach: int) -> int:
    """Return a place at or shortly before this one where a good sample hides the seam."""
    good = np.flatnonzero(channel[(slice(place - reach, place + 1),)].classify()[1] == EXACT)
    return place - reach + int(good[-1]) if len(good) else place


def blocks_of(channel: Channel, context: int) -> Iterator[list[Stretch]]:
    """Yield stretches to be laid end to end, each with `context` samples around its damage."""
    longest = _MAX_BLOCK_WINDOWS * context
    block: list[Stretch] = []
    for stretch in _stretches(channel, context, longest):
        if block and sum(each.stop - each.start for each in [*block, stretch]) > longest:
            yield block
            block = []
        block.append(stretch)
    if block:
        yield block
