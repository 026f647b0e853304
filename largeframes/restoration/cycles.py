"""Axes that wrap round, and values that do. Each becomes a problem that any model can take."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.restoration.damage import Damage
from largeframes.restoration.fields import Filled
from largeframes.restoration.grid import Axis, Grid
from largeframes.restoration.labels import Samples
from largeframes.support import checks

FillArray = Callable[[Damage, Grid], Filled]

#: Half a turn is added at each end of an axis, and at least so many samples.
_MIN_OVERLAP = 16

#: Only damage this close to an end of the axis depends on whether the axis wraps round.
_STENCIL_RADIUS = 2


def read_periodic(periodic: Any, samples: Samples, apart: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes that wrap round: those given, or else those whose coordinates do."""
    count = len(samples.names)
    if periodic is None or isinstance(periodic, bool):
        chosen = samples.periodic if periodic is None else range(count if periodic else 0)
        return tuple(axis for axis in chosen if axis not in apart)
    axes = []
    for each in [periodic] if isinstance(periodic, str) or not np.iterable(periodic) else periodic:
        if each in samples.names:
            axes.append(list(samples.names).index(each))
        elif isinstance(each, int | np.integer) and -count <= each < count:
            axes.append(int(each) % count)
        else:
            raise ValueError(f"periodic has {each!r}, which is none of {list(samples.names)}")
        if axes[-1] in apart:
            raise ValueError(f"periodic has {each!r}, along which slices are not filled together")
    return tuple(sorted(set(axes)))


def read_modulus(modulus: Any, samples: Samples, is_clipped: bool) -> float | None:
    """Return the period of the values: that given, or else that of their attributes."""
    is_plain = samples.values.dtype.kind != "c" and not is_clipped
    if modulus is None or modulus is False:
        return samples.modulus if modulus is None and is_plain else None
    if not is_plain:
        raise ValueError("modulus cannot be used with saturation or with complex samples")
    return checks.number("modulus", modulus, positive=True)


def fill_periodic(fill: FillArray, axis: int, damage: Damage, grid: Grid) -> Filled:
    """Fill an array that continues beyond the ends of `axis`, and keep its middle turn."""
    length = damage.samples.shape[axis]
    ends = damage.taken(np.arange(-_STENCIL_RADIUS, _STENCIL_RADIUS) % length, axis)
    if length == 1 or ends.exact().all():
        return fill(damage, grid)
    overlap, axes = max(length // 2, _MIN_OVERLAP), list(grid.axes)
    turns, cells = np.divmod(np.arange(-overlap, length + overlap), length)
    centres = axes[axis].centres
    period = centres[-1] - centres[0] + (axes[axis].widths[0] + axes[axis].widths[-1]) / 2
    axes[axis] = Axis.through(centres[cells] + turns * period, axes[axis].weight)
    longer = replace(grid, axes=tuple(axes), inside=grid.inside.take(cells, axis))
    filled = fill(damage.taken(cells, axis), longer)
    values = filled.values.take(np.flatnonzero(turns == 0), axis)
    stranded = [round(count * length / len(cells)) for count in filled.stranded]
    return filled._replace(values=values, stranded=stranded)


def fill_angles(fill: FillArray, modulus: float, damage: Damage, grid: Grid) -> Filled:
    """Fill values as points on a circle. They come back from 0 up, unless some are negative."""
    gaps, radius = damage.gaps(), modulus / math.tau
    points = radius * np.exp(1j * np.where(gaps, 0, damage.samples) / radius)
    filled = fill(Damage(points, (gaps,)), grid)
    least = -modulus / 2 if (damage.samples[~gaps] < 0).any() else 0
    values = damage.samples.astype(checks.working_dtype(damage.samples.dtype), "C")
    chosen = gaps & grid.inside
    values[chosen] = (radius * np.angle(filled.values[chosen]) - least) % modulus + least
    values[chosen & (values == least + modulus)] = least  # by rounding
    # The cosine and the sine each have half of the angle's squared error.
    results = [
        replace(each, fill_error=each.fill_error and math.sqrt(2) * each.fill_error)
        for each in filled.results
    ]
    stranded = [count * (1 - part % 2) for part, count in enumerate(filled.stranded)]
    return filled._replace(values=values, results=results, stranded=stranded)
