"""Which samples are missing or clipped, and at which levels, one part of the array at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from largeframes.operators.limits import read_limits, real_parts, targets_and_kinds
from largeframes.support import checks
from largeframes.support.containers import masked_numbers
from largeframes.support.kinds import EXACT

_PIECE_SIZE = 1 << 16

NO_GOOD_SAMPLES = "samples has no good values to restore from, in one channel or in all"

Index = tuple[int | slice, ...]

#: Values count as one level if they differ by this share of the range, as round-off makes them.
_RESOLUTION = 1e-6

#: Clipped samples are this many times as common as those at any of the next levels.
_MIN_PILE_RATIO = 3
_COMPARED_LEVELS = 8  #: how many of those levels there are

#: Dither spreads a pile over this many levels of an integer format, at most.
_MAX_DITHER_LEVELS = 4

_Pieces = Callable[[], Iterable[np.ndarray]]


@dataclass(frozen=True)
class Damage:
    """All arrays have the samples' shape, if only by broadcasting."""

    samples: np.ndarray
    masks: tuple[np.ndarray, ...]  #: of gaps, besides NaN and infinity
    limits: tuple[np.ndarray, ...] | None = None

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: Index) -> "Damage":
        limits = self.limits and tuple(limit[index] for limit in self.limits)
        return Damage(self.samples[index], tuple(mask[index] for mask in self.masks), limits)

    def taken(self, indices: np.ndarray, axis: int) -> "Damage":
        index: Any = (*[slice(None)] * axis, indices)
        return self[index]

    def gaps(self) -> np.ndarray:
        gaps = ~np.isfinite(self.samples)
        for mask in self.masks:
            gaps |= mask
        return gaps

    def classify(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values within their limits, and their kinds. A new last axis has the parts."""
        limits = self.limits and tuple(
            limit if any(limit.strides) else limit.flat[0] for limit in self.limits
        )
        targets, kinds = targets_and_kinds(self.samples, self.gaps(), limits)
        return targets.reshape(*self.samples.shape, -1), kinds.reshape(*self.samples.shape, -1)

    def exact(self) -> np.ndarray:
        return np.asarray((self.classify()[1] == EXACT).all(axis=-1))

    def _pieces(self) -> Iterator["Damage"]:
        rows = max(1, _PIECE_SIZE * len(self) // self.samples.size)
        return (self[(slice(start, start + rows),)] for start in range(0, len(self), rows))

    def has_good_samples(self) -> bool:
        return any((piece.classify()[1] == EXACT).any() for piece in self._pieces())

    def present(self, ignored: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield the real values that are no gaps, a few at a time."""
        part = self if ignored is None else replace(self, masks=(*self.masks, ignored))
        return (real_parts(piece.samples[~piece.gaps()]) for piece in part._pieces())

    def with_found_limits(self, axis: int | None, ignored: np.ndarray | None) -> "Damage":
        """Return this with the levels at which each channel along `axis` seems to be clipped."""
        shape = self.samples.shape
        found = []
        for at in slices(shape, () if axis is None else (axis,)):
            pieces = partial(self[at].present, None if ignored is None else ignored[at])
            found.append(find_levels(pieces))
        sides = np.array(found).T.reshape(2, *(-1 if n == axis else 1 for n in range(len(shape))))
        return replace(self, limits=tuple(np.broadcast_to(side, shape) for side in sides))


def describe_limits(limits: tuple[np.ndarray, ...]) -> str:
    """Say which limits were found."""
    sentences = []
    for name, limit in zip(("below", "above"), limits, strict=True):
        found = np.unique(limit[tuple(slice(None if n else 1) for n in limit.strides)])
        if levels := [f"{level:.6g}" for level in found if np.isfinite(level)]:
            more = ", ..." if len(levels) > 4 else ""
            sentences.append(f"{name} at {', '.join(levels[:4])}{more}")
    return f"Found clipping {' and '.join(sentences)}." if sentences else "Found no clipping."


def check_domain(domain: Any) -> np.ndarray:
    """Return a ``domain`` argument as a mask."""
    mask = np.ma.filled(masked_numbers("domain", domain), 0)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("domain must be a mask, of booleans or of zeros and ones")
    return mask.astype(bool)


def broadcast(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return an argument in the samples' `shape`."""
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {shape}"
        ) from None


def slices(shape: tuple[int, ...], axes: tuple[int, ...]) -> Iterator[Index]:
    """Yield the index of each slice across `axes`."""
    for places in np.ndindex(*(shape[axis] for axis in axes)):
        chosen = dict(zip(axes, places, strict=True))
        yield tuple(chosen.get(axis, slice(None)) for axis in range(len(shape)))


def read_damage(samples: np.ndarray, erased: Any, saturation: Any, axis: int | None) -> Damage:
    """Check the arguments for `samples`, which may be masked, with channels along `axis`.

    For ``saturation="auto"`` there are no limits yet: see `Damage.with_found_limits`.
    """
    given = np.asarray(samples)
    masks = [np.ma.getmaskarray(samples)] if np.ma.is_masked(samples) else []
    if erased is not None:
        masks.append(_read_erased(erased, given.shape, axis))
    if saturation is None or isinstance(saturation, str):
        return Damage(given, tuple(masks))
    row = np.broadcast_to(np.zeros((), given.dtype), (1, given.size))  # only its form is read
    limits = read_limits(saturation, row, given.shape)
    sides = (each.reshape(given.shape) if each.ndim else each for each in limits)
    return Damage(given, tuple(masks), tuple(np.broadcast_to(side, given.shape) for side in sides))


def _read_erased(erased: Any, shape: tuple[int, ...], axis: int | None) -> np.ndarray:
    mask = checks.index_array("erased", erased)
    if axis is None or (mask.dtype == bool and mask.size == np.prod(shape)):
        return checks.flat_mask("erased", mask, shape).reshape(shape)
    shared = shape[:axis] + shape[axis + 1 :]
    mask = checks.flat_mask("erased", mask, shared).reshape(shared)
    return np.broadcast_to(np.expand_dims(mask, axis), shape)


def find_levels(pieces: _Pieces) -> tuple[float, float]:
    """Return the levels at which some finite values were clipped; infinite if there is none.

    Clipping piles samples up at the extreme value. So does the flat top of a smooth wave, but then
    the next values are nearly as common.
    """
    ends = np.array([(piece.min(), piece.max()) for piece in pieces() if piece.size], float)
    if not len(ends) or (low := ends.min()) == (high := ends.max()):
        return -np.inf, np.inf
    lower = -_upper_level(lambda: (-piece.astype(float) for piece in pieces()), -high, -low)
    return lower, _upper_level(lambda: (piece.astype(float) for piece in pieces()), low, high)


def _upper_level(pieces: _Pieces, low: float, high: float) -> float:
    unit = _RESOLUTION * (high - low)
    depths, counts = _highest_levels(pieces, high, unit)
    inner = depths < round(1 / _RESOLUTION)  # the other end may have a pile of its own
    depths, counts = depths[inner], counts[inner]
    for spread in range(min(_MAX_DITHER_LEVELS, len(depths) - 1), 0, -1):
        pile, after = counts[:spread], counts[spread : spread + _COMPARED_LEVELS]
        # Dither reaches no further above the pile than below it, and leaves no level empty.
        step = np.diff(depths[: spread + 1])
        dithered = step[:-1].max(initial=0) <= step[-1] + 1 and pile.argmax() >= (spread - 1) // 2
        is_pile = pile[-1] > _MIN_PILE_RATIO * after.max()
        if dithered and is_pile and (spread == 1 or len(after) == _COMPARED_LEVELS):
            floor = high - (depths[spread - 1] + 0.5) * unit
            return min(piece.min(where=piece >= floor, initial=high) for piece in pieces())
    return np.inf


def _highest_levels(pieces: _Pieces, high: float, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first few levels' distances from `high` in units, and their numbers of samples."""
    depths, kept = np.empty(0), _MAX_DITHER_LEVELS + _COMPARED_LEVELS
    counts: np.ndarray = np.empty(0)
    for piece in pieces():
        if len(depths) == kept:
            piece = piece[piece >= high - (depths[-1] + 1) * unit]
        new, times = np.unique(np.rint((high - piece) / unit), return_counts=True)
        depths, places = np.unique(np.append(depths, new[:kept]), return_inverse=True)
        depths, counts = depths[:kept], np.bincount(places, np.append(counts, times[:kept]))[:kept]
    return depths, counts
