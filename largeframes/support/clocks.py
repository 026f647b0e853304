"""Times from a clock that was set back, as when summer time ends."""

import numpy as np

_HOUR = 3600

#: A clock is set back about twice a year. A long table whose groups share their times repeats them
#: far more often than this share of the steps.
_MAX_SETBACK_SHARE = 0.01


def without_setbacks(times: np.ndarray, are_seconds: bool = True) -> tuple[np.ndarray, int]:
    """Return the times with a typical step for each rare one that goes back by up to an hour.

    Also return the number of those. Times that are in no order come back as they are. In a unit
    that is unknown, they may only repeat.
    """
    if not (times[1:] <= times[:-1]).any():
        return times, 0
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known])
    is_back = steps <= 0
    count = int(np.count_nonzero(is_back))
    is_rare = count <= 1 + _MAX_SETBACK_SHARE * len(steps) and 2 * count < len(steps)
    if not is_rare or steps.min() < (-_HOUR if are_seconds else 0):
        return times, 0
    steps[is_back] = np.quantile(steps[~is_back], 0.5, method="lower")
    mended = times.copy()
    mended[known[1:]] = times[known[0]] + steps.cumsum()
    return mended, count
