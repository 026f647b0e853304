"""The model for sound: a sparse short-time spectrum, sought block by block on all threads."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from largeframes import checks, memory
from largeframes.engines.waveform import WaveformEngine
from largeframes.kernels.runtime import jit, pool
from largeframes.kernels.spans import AT_LEAST, AT_MOST, ERASED, EXACT
from largeframes.methods.loop import Run
from largeframes.model.result import Reconstruction, Status
from largeframes.restoration import declipping
from largeframes.restoration.damage import Damage, slices
from largeframes.restoration.declipping import Job
from largeframes.restoration.report import UNDAMAGED, combine
from largeframes.restoration.stretches import Stretch, blocks

_DEFAULT_RATE = 44100
_MOST_CHANNELS = 64

#: A block is at most this many of the longest windows.
_BLOCK = 31

_SHORTEST_CONTEXT = 256


def channel_axis_of(shape: tuple[int, ...]) -> int | None:
    """Return the axis that a recording's channels must be on, if it has two."""
    is_clear = len(shape) == 2 and min(shape) <= _MOST_CHANNELS and shape[0] != shape[1]
    return int(np.argmin(shape)) if is_clear else None


class _Tally:
    """What was done to one channel."""

    def __init__(self) -> None:
        self.clipped = self.missing = self.longest_gap = self.applications = 0
        self.windows: set[int] = set()
        self.residuals = np.zeros(1)  #: of the longest schedule: each step's relative length

    def count(self, kinds: np.ndarray) -> None:
        gaps = kinds == ERASED
        edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False))
        self.longest_gap = max(self.longest_gap, int((edges[1::2] - edges[::2]).max(initial=0)))
        self.missing += int(np.count_nonzero(gaps))
        self.clipped += int(np.count_nonzero(~gaps & (kinds != EXACT)))


class _Part:
    """One stretch's samples."""

    def __init__(self, channel: Damage, stretch: Stretch) -> None:
        targets, kinds = channel[(slice(stretch.start, stretch.stop),)].classify()
        self.stretch, self.kinds = stretch, kinds[:, 0]
        self.targets = np.where(kinds == ERASED, 0, targets)[:, 0].astype(float)
        self.offset, self.level = declipping.offset_and_level(self.targets, self.kinds)

    def scaled(self) -> np.ndarray:
        return (self.targets - self.offset) / (self.level or 1)

    def write(self, scaled: np.ndarray, out: np.ndarray, tally: _Tally) -> None:
        """Write the damaged samples that are this stretch's own, from an answer for all of it."""
        start, first, last, _ = self.stretch
        own = slice(first - start, last - start)
        targets, kinds = self.targets[own], self.kinds[own]
        values = scaled[own] * np.float64(self.level) + self.offset
        # Single precision may have left a value just short of its limit.
        values = np.where(kinds == AT_LEAST, np.maximum(values, targets), values)
        values = np.where(kinds == AT_MOST, np.minimum(values, targets), values)
        np.copyto(out[first:last], values, "same_kind", kinds != EXACT)
        tally.count(kinds)


class _Block:
    """Stretches of one channel, each scaled to the same level and laid end to end."""

    def __init__(
        self, channel: Damage, stretches: list[Stretch], out: np.ndarray, tally: _Tally
    ) -> None:
        self._parts, self._out, self._tally = (
            [_Part(channel, each) for each in stretches],
            out,
            tally,
        )

    def begin(self, executor: ThreadPoolExecutor, longest: int, maxiter: int | None) -> None:
        targets = np.concatenate([part.scaled() for part in self._parts])
        kinds = np.concatenate([part.kinds for part in self._parts])
        self._jobs = declipping.searches(targets, kinds, longest, maxiter)
        self._searches = executor.map(Job.run, self._jobs)
        self._tally.windows |= {job.window for job in self._jobs}

    def finish(self, executor: ThreadPoolExecutor) -> None:
        pilot, searched = self._mean(self._searches)
        mean, refitted = self._mean(executor.map(Job.run, declipping.refits(self._jobs[0], pilot)))
        for part in self._parts:
            part.write(mean, self._out, self._tally)
            mean = mean[len(part.kinds) :]
        residuals = np.append(searched.residuals, refitted.residuals[1:])
        self._tally.residuals = max(self._tally.residuals, residuals, key=len)

    def _mean(self, runs: Iterator[tuple[np.ndarray, Run]]) -> tuple[np.ndarray, Run]:
        """Wait for `runs`, and return their mean answer with the first one's history."""
        answers, histories = zip(*runs, strict=True)
        self._tally.applications += sum(2 * len(each.steps) for each in histories)
        return np.mean(answers, axis=0), histories[0]


def restore_sound(
    damage: Damage, apart: tuple[int, ...], rate: Any, maxiter: int | None, progress: bool
) -> Reconstruction:
    """Restore each slice across the axes that stand `apart`, which must leave one axis."""
    given = damage.samples
    rate = _DEFAULT_RATE if rate is None else checks.number("rate", rate, positive=True)
    _check(given, apart)
    longest = max(round(declipping.LONGEST_WINDOW * rate), _SHORTEST_CONTEXT)
    longest = min(longest, max(4 * given.size, _SHORTEST_CONTEXT))
    dtype = checks.working_dtype(given.dtype)
    memory.require(given.size * dtype.itemsize, f"restoring samples of shape {given.shape}")
    restored, indices = given.astype(dtype), list(slices(given.shape, apart))
    if not all(damage[index].has_good_samples() for index in indices):
        raise ValueError("samples has no good values to restore from, in one channel or in all")
    tallies = [_Tally() for _ in indices]
    work = (
        _Block(damage[index], stretches, restored[index], tally)
        for index, tally in zip(indices, tallies, strict=True)
        for stretches in blocks(damage[index], longest, _BLOCK * longest)
    )
    _work_through(work, longest, maxiter, progress)
    return combine(restored, [_result(tally, rate) for tally in tallies])


def _check(given: np.ndarray, apart: tuple[int, ...]) -> None:
    if given.ndim - len(apart) != 1:
        raise ValueError(
            f"model='sound' needs one axis of time, but samples has shape {given.shape}; "
            "give channel_axis or dims"
        )
    if given.dtype.kind == "c":
        raise TypeError("model='sound' needs real samples")
    if not jit.ENABLED:
        raise RuntimeError(f"model='sound' needs compiled kernels, but {jit.DISABLED}")


def _work_through(
    work: Iterator[_Block], longest: int, maxiter: int | None, progress: bool
) -> None:
    """Finish the blocks in order, with only as many under way as keep the threads busy."""
    if progress:
        from tqdm.auto import tqdm

        work = iter(tqdm(work, desc="sound", unit=" blocks"))
    threads, waiting = pool.thread_count(), deque[_Block]()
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


def _result(tally: _Tally, rate: float) -> Reconstruction:
    if not tally.windows:
        return UNDAMAGED
    shortest, longest = (1000 * each(tally.windows) / rate for each in (min, max))
    message = (
        f"Estimated {tally.clipped:,} clipped and {tally.missing:,} missing samples from a sparse "
        f"spectrum, with windows of {shortest:.3g} to {longest:.3g} ms. The method runs a fixed "
        "schedule, and has no test of convergence and no error estimate."
    )
    if (gap := 1000 * tally.longest_gap / rate) > longest / 2:
        message += f" A gap of {gap:.0f} ms is too long to bridge, and fades towards silence."
    return replace(
        UNDAMAGED,
        iterations=len(tally.residuals) - 1,
        residuals=tally.residuals,
        step_sizes=np.ones(len(tally.residuals) - 1),
        status=Status.COMPLETED,
        message=message,
        applications=tally.applications,
        error_estimate=math.inf,
        path=WaveformEngine.path,
    )
