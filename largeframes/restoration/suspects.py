"""Values that look like a file's mark for a missing reading, such as -9999.

They are left as they are, since only the user can know. But they take no part in any fill.
"""

import re
from dataclasses import replace

import numpy as np

from largeframes.restoration.damage import Damage, slices

#: Loggers and archives write nines, or the end of an integer's range.
_CUSTOMARY_MARK = re.compile(
    r"-?(99+0*(\.9+)?|0?9?\.99+|[67]999|8888|3276[678]|65535|214748364[78])"
)

#: How far a suspect must lie from all other values, in units of their range.
_MIN_DISTANCE = 100
_MIN_DISTANCE_IF_REPEATED = 10
_MIN_DISTANCE_IF_CUSTOMARY = 0.5

#: A repeated value with more than this share of the samples is a state of the signal.
_MAX_MARK_SHARE = 0.25

_MAX_MARKS = 3  #: at each end of the range
_SAMPLE_SIZE = 2000


def find_suspects(
    damage: Damage, axis: int | None, outside: np.ndarray | None
) -> np.ndarray | None:
    """Return a mask of the suspect samples in each channel along `axis`, if there are any."""
    if damage.samples.dtype.kind not in "iuf":
        return None
    found = None
    for at in slices(damage.samples.shape, () if axis is None else (axis,)):
        channel, ignored = damage[at], None if outside is None else outside[at]
        # If a sample of the values with their extremes has no suspect, neither have all of them.
        step = 1 + channel.samples.size // _SAMPLE_SIZE
        pieces = (piece for piece in channel.present(ignored) if piece.size)
        some = [np.append(piece[::step], (piece.min(), piece.max())) for piece in pieces]
        if not some or not _marks(np.concatenate(some), is_whole=False):
            continue
        if marks := _marks(np.concatenate(list(channel.present(ignored))), is_whole=True):
            found = np.zeros(damage.samples.shape, bool) if found is None else found
            found[at] = np.isin(channel.samples, marks) & channel.exact()
    if found is not None and outside is not None:
        found &= ~outside
    return found if found is not None and found.any() else None


def _marks(values: np.ndarray, is_whole: bool) -> list[np.number]:
    """Peel suspects off both ends. Without all the values, assume the worst of their counts."""
    (levels, counts), marks = np.unique(values, return_counts=True), []
    for _ in range(_MAX_MARKS):
        for end in (0, -1):
            if len(levels) and _is_suspect(levels, counts if is_whole else None, end):
                marks.append(levels[end])
                levels, counts = np.delete(levels, end), np.delete(counts, end)
    return marks


def _is_suspect(levels: np.ndarray, counts: np.ndarray | None, end: int) -> bool:
    """Judge the least or the greatest of the distinct values."""
    level, others = float(levels[end]), np.delete(levels, end).astype(float)
    text = f"{level:.7g}" if abs(level) < 1e7 else f"{level:.0f}"
    is_customary = bool(_CUSTOMARY_MARK.fullmatch(text))
    if len(others) < 3:  # whose range says little
        return is_customary and level <= -99 and bool((others > level / 10).all())
    distance = abs(level - others[end]) / (others[-1] - others[0])
    is_telling = is_customary and (level < 0 or level > 10)
    if distance >= (_MIN_DISTANCE_IF_CUSTOMARY if is_telling else _MIN_DISTANCE):
        return True
    if counts is None:
        return distance >= _MIN_DISTANCE_IF_REPEATED or level < 0 <= others[0]
    if len(others) < 8 or counts[end] < 2:
        return False
    is_lone_negative = level < 0 <= others[0] and counts[0] > 3 * counts[1]
    is_far = distance >= _MIN_DISTANCE_IF_REPEATED and counts[end] < _MAX_MARK_SHARE * counts.sum()
    return bool(is_far or (is_lone_negative and (is_customary or level == -1)))


def without_suspects(damage: Damage, suspects: np.ndarray, apart: tuple[int, ...]) -> Damage:
    """Return the damage with the suspects as gaps, but not in a slice that has nothing else."""
    along = tuple(axis for axis in range(suspects.ndim) if axis not in apart)
    has_others = (damage.exact() & ~suspects).any(axis=along, keepdims=True)
    return replace(damage, masks=(*damage.masks, suspects & has_others))


def describe_suspects(values: np.ndarray, is_left_out: bool) -> str:
    named = [
        f"{level!s} ({'once' if count == 1 else f'{count:,} times'})"
        for level, count in zip(*np.unique(values, return_counts=True), strict=True)
    ]
    fate = "kept, but left out of the fills" if is_left_out else "taken for data"
    return (
        f"These values look like marks for missing readings, and were {fate}: "
        f"{', '.join(named[:6])}. To fill them, give them as missing."
    )
