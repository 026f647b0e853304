"""Series as pieces laid end to end, their gaps, and the straight lines across those."""

from typing import NamedTuple

import numpy as np

from largeframes.restoration.grid import Axis, Grid
from largeframes.restoration.models.base import Plane
from largeframes.support.kinds import ERASED, EXACT

#: Unrelated slices share a model with their neighbours, so that there are at most this many.
_MAX_MODELS = 64


class Series(NamedTuple):
    """Pieces that do not bear on each other. Each has some sample that is no gap."""

    values: np.ndarray
    kinds: np.ndarray
    places: np.ndarray  #: in typical steps; they rise within a piece
    bounds: np.ndarray  #: where each piece starts, and then the length

    @property
    def gaps(self) -> np.ndarray:
        return self.kinds == ERASED

    def piece_of(self, indices: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, indices, "right") - 1

    def per_sample(self, of_pieces: np.ndarray) -> np.ndarray:
        return np.repeat(of_pieces, np.diff(self.bounds))

    def runs(self, indices: np.ndarray) -> np.ndarray:
        """Return where each run of neighbours starts among rising `indices`, and their number."""
        ends = (np.diff(indices) != 1) | (np.diff(self.piece_of(indices)) != 0)
        return np.unique(np.concatenate([[0], np.flatnonzero(ends) + 1, [len(indices)]]))

    def part(self, indices: np.ndarray) -> tuple["Series", np.ndarray]:
        """Return the samples at rising `indices`, less any piece of gaps alone; and which."""
        runs = self.runs(indices)
        useful = np.logical_or.reduceat(self.kinds[indices] != ERASED, runs[:-1])
        lengths = np.diff(runs)
        kept, bounds = indices[np.repeat(useful, lengths)], np.append(0, lengths[useful].cumsum())
        return Series(self.values[kept], self.kinds[kept], self.places[kept], bounds), kept

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each piece's least and greatest value that is no gap."""
        known, starts = np.where(self.gaps, np.nan, self.values), self.bounds[:-1]
        return np.fmin.reduceat(known, starts), np.fmax.reduceat(known, starts)

    def as_plane(self) -> Plane:
        """Return the pieces with a sample outside the domain between each two."""
        seams = self.bounds[1:-1]
        steps = np.diff(self.places, prepend=self.places[0])
        steps[seams] = 1
        values = np.insert(np.where(self.gaps, 0, self.values), seams, 0)
        kinds = np.insert(self.kinds, seams, EXACT)
        inside = np.insert(np.ones(len(steps), bool), seams, False)
        axis = Axis.through(np.insert(steps, seams, 1).cumsum())
        return Plane(values, kinds, Grid((axis,), inside))


def straight_lines(series: Series, gaps: np.ndarray) -> np.ndarray:
    """Return the values at the indices `gaps`. At a piece's end they are level."""
    runs = series.runs(gaps)
    before, after = gaps[runs[:-1]] - 1, gaps[runs[1:] - 1] + 1
    piece = series.piece_of(before + 1)
    before = np.where(before < series.bounds[piece], after, before)
    after = np.where(after == series.bounds[piece + 1], before, after)
    before, after = (np.repeat(each, np.diff(runs)) for each in (before, after))
    places, values = series.places, series.values
    spans = np.where(before == after, np.inf, places[after] - places[before])
    shares = (places[gaps] - places[before]) / spans
    return values[before] + shares * (values[after] - values[before])


def with_straight_lines(series: Series) -> Series:
    values, gaps = series.values.copy(), np.flatnonzero(series.gaps)
    values[gaps] = straight_lines(series, gaps)
    return series._replace(values=values)


def series_of(plane: Plane) -> list[tuple[Series, np.ndarray]]:
    """Return the damaged series of a plane with one coupled axis.

    Each comes with the places of its damaged samples among the plane's, in C order.
    """
    (axis,), shape = plane.grid.coupled, plane.kinds.shape
    arrays = plane.targets, plane.kinds, plane.grid.inside
    values, kinds, inside = (np.moveaxis(a, axis, -1).reshape(-1, shape[axis]) for a in arrays)
    cells = np.nonzero(plane.damaged)
    order = np.lexsort((cells[axis], *(cells[:axis] + cells[axis + 1 :])[::-1]))
    damaged, found, done = np.flatnonzero((kinds != EXACT).any(axis=1)), [], 0
    for rows in np.array_split(damaged, min(len(damaged), _MAX_MODELS)):
        own = slice(rows[0], rows[0] + 1) if len(rows) == 1 else rows  # which copies nothing
        places = np.broadcast_to(plane.grid.axes[axis].centres, (len(rows), shape[axis]))
        bounds = shape[axis] * np.arange(len(rows) + 1)
        series = Series(values[own].ravel(), kinds[own].ravel(), places.ravel(), bounds)
        if not inside[own].all():
            series = series.part(np.flatnonzero(inside[own]))[0]
        count = int(np.count_nonzero(series.kinds != EXACT))
        found.append((series, order[done : done + count]))
        done += count
    return found
