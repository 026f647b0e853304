"""Where an array's samples lie, and which of them are neighbours."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from largeframes.kernels.laplacian import LONGEST_RUN, Mesh

#: Runs begin and end at multiples of this, so that they are long enough to vectorise.
_RUN_ALIGNMENT = 16


class Axis(NamedTuple):
    """Cells along one axis, measured in its typical sample distance."""

    centres: np.ndarray
    widths: np.ndarray
    #: Of its differences: 1 over that distance squared. At 0, the slices stand apart.
    weight: float = 1.0

    @classmethod
    def through(cls, centres: np.ndarray, weight: float = 1.0) -> "Axis":
        """Return the axis whose cells meet halfway between rising `centres`."""
        return cls(centres, np.gradient(centres), weight)

    @classmethod
    def even(cls, length: int, weight: float = 1.0) -> "Axis":
        return cls(np.arange(float(length)), np.broadcast_to(1.0, length), weight)

    @property
    def is_even(self) -> bool:
        return bool((self.widths == 1).all())

    @property
    def is_coupled(self) -> bool:
        return self.weight > 0 and len(self.centres) > 1

    def couplings(self) -> np.ndarray:
        """Return the Laplacian's weights for the cell before and the cell after; 0 at the ends."""
        between = np.concatenate([[0], self.weight / np.diff(self.centres), [0]])
        return np.array([between[:-1], between[1:]]) / self.widths


class Ruler(NamedTuple):
    """An axis of any length. An even one holds no array, as it may be too long for that."""

    weight: float
    uneven: Axis | None = None

    def axis(self, span: slice) -> Axis:
        """Return the cells in a `span`, which are measured from its `origin`."""
        if self.uneven is None:
            return Axis.even(span.stop - span.start, self.weight)
        return Axis(self.uneven.centres[span], self.uneven.widths[span], self.weight)

    def origin(self, span: slice) -> float:
        return span.start if self.uneven is None else 0.0

    def edges(self, indices: np.ndarray) -> np.ndarray:
        """Return where the cells with these `indices` begin; one past the last is its end."""
        if self.uneven is None:
            return indices - 0.5
        centres, widths = self.uneven[:2]
        return centres[0] - widths[0] / 2 + np.append(0, np.cumsum(widths))[indices]


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    inside: np.ndarray  #: the domain; nothing flows across its edge
    names: tuple[str, ...] = ()  #: of the axes, for messages

    @property
    def coupled(self) -> tuple[int, ...]:
        return tuple(number for number, axis in enumerate(self.axes) if axis.is_coupled)

    @property
    def is_plain(self) -> bool:
        """Whether all neighbours are equally far apart."""
        return all(axis.is_even and axis.weight == 1 for axis in self.axes if axis.is_coupled)

    @property
    def unused_note(self) -> str:
        """What a model that knows only even grids must add to its message."""
        even = all(axis.is_even for axis in self.axes)
        return "" if even else " The coordinates are uneven, but this model took them as even."

    def sliced(self, index: tuple[int | slice, ...]) -> "Grid":
        """Return the grid of a slice that takes each axis whole or at one place."""
        kept = [number for number, each in enumerate(index) if isinstance(each, slice)]
        axes, names = tuple(self.axes[n] for n in kept), tuple(self.names[n] for n in kept)
        return Grid(axes, self.inside[index], names)

    def weighted(self, weights: np.ndarray) -> "Grid":
        """Return the grid with the axes' weights in these proportions; the largest is 1."""
        largest = max((weights[number] for number in self.coupled), default=1)
        pairs = zip(self.axes, weights, strict=True)
        return replace(self, axes=tuple(axis._replace(weight=w / largest) for axis, w in pairs))

    def volumes(self) -> np.ndarray:
        """Return each cell's volume, in an array that broadcasts."""
        widths = [axis.widths[:1] if axis.is_even else axis.widths for axis in self.axes]
        return reduce(np.multiply, np.ix_(*widths))

    def around(self, chosen: np.ndarray) -> np.ndarray:
        """Return the `chosen` cells and their neighbours, within the domain."""
        grown = chosen.copy()
        for axis in self.coupled:
            source, target = np.moveaxis(chosen, axis, 0), np.moveaxis(grown, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        return grown & self.inside

    def reachable(self, chosen: np.ndarray) -> np.ndarray:
        """Return the cells that a path within the domain joins to a `chosen` one."""
        if self.inside.all():
            return np.broadcast_to(chosen.any(axis=self.coupled, keepdims=True), chosen.shape)
        cross = np.zeros((3,) * chosen.ndim, bool)
        for axis in self.coupled:
            cross[(1,) * axis + (slice(None),) + (1,) * (chosen.ndim - 1 - axis)] = True
        labels, count = scipy.ndimage.label(self.inside, cross)
        reached = np.zeros(count + 1, bool)
        reached[labels[chosen & self.inside]] = True
        return reached[labels]

    def mesh(self, visited: np.ndarray) -> Mesh:
        """Return the kernels' tables, with runs that cover the `visited` cells."""
        cells = np.hstack([np.vstack([axis.couplings(), axis.widths]) for axis in self.axes])
        inside = np.empty(0, bool) if self.inside.all() else self.inside.ravel()
        return Mesh(np.array(visited.shape), cells, inside.astype(np.uint8), _runs(visited))


def _runs(visited: np.ndarray) -> np.ndarray:
    width = visited.shape[-1]
    lines = np.pad(visited.reshape(-1, width), ((0, 0), (0, -width % _RUN_ALIGNMENT)))
    halves = np.ascontiguousarray(lines).view(np.uint64)
    used = (halves[:, ::2] | halves[:, 1::2]) != 0
    joined = used & np.roll(used, 1, axis=1)  # whether a block continues the run before it
    joined[:, :: LONGEST_RUN // _RUN_ALIGNMENT] = False
    line, first = (used & ~joined).nonzero()
    last = (used & ~np.roll(joined, -1, axis=1)).nonzero()[1]
    lengths = np.minimum((last + 1) * _RUN_ALIGNMENT, width) - first * _RUN_ALIGNMENT
    return np.column_stack([line * width + first * _RUN_ALIGNMENT, lengths])
