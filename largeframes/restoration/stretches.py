"""Cutting a recording into blocks that hold its damage, and little else."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from largeframes.restoration.damage import Damage, Index
from largeframes.support.kinds import EXACT

_PIECE = 1 << 16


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


def _spans(channel: Channel, apart: int) -> Iterator[tuple[int, int]]:
    """Yield spans of damage with at least `apart` good samples between them."""
    first = last = None
    for start in range(0, len(channel), _PIECE):
        places = start + np.flatnonzero(
            channel[(slice(start, start + _PIECE),)].classify()[1] != EXACT
        )
        for run in (
            np.split(places, np.flatnonzero(np.diff(places) > apart) + 1) if len(places) else ()
        ):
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
            last = (
                end if stop == min(length, end + context) else _cut(channel, first + room, context)
            )
            yield Stretch(max(first - context, 0), first, last, stop)
            first = last


def _cut(channel: Channel, place: int, reach: int) -> int:
    """Return a place at or shortly before this one where a good sample hides the seam."""
    good = np.flatnonzero(channel[(slice(place - reach, place + 1),)].classify()[1] == EXACT)
    return place - reach + int(good[-1]) if len(good) else place


def blocks(channel: Channel, context: int, longest: int) -> Iterator[list[Stretch]]:
    """Yield stretches to be laid end to end, each with `context` samples around its damage."""
    block: list[Stretch] = []
    for stretch in _stretches(channel, context, longest):
        if block and sum(each.stop - each.start for each in [*block, stretch]) > longest:
            yield block
            block = []
        block.append(stretch)
    if block:
        yield block
