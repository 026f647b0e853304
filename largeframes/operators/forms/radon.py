"""Projections of planes along parallel rays, or along a fan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from largeframes.kernels.projection import FRACTION_BITS, MARGIN, Rays, trace
from largeframes.operators.forms.base import Form, Gram, Stationary
from largeframes.operators.forms.foreign import by_parts
from largeframes.support import checks

#: Planes are traced side by side until a pixel takes so many bytes.
_PIXEL_BYTES = 32

#: The mean of ``f² + (1 - f)²``, for the fraction ``f`` at which a ray passes between two pixels.
_MEAN_SQUARE = 2 / 3


@dataclass(frozen=True, eq=False)
class Geometry:
    """In pixels and radians, from the middle of the plane. `RadonFrame` has the conventions."""

    plane: tuple[int, int]
    angles: np.ndarray
    offsets: np.ndarray  #: of the bins along the detector
    fan: tuple[float, float] | None = None

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a point of each ray and its direction, as (row, column) in the first axis."""
        cos, sin = np.cos(self.angles)[:, None], np.sin(self.angles)[:, None]
        across, ahead = np.array([-sin, cos]), np.array([-cos, -sin])
        points, directions = self.offsets * across, ahead + 0 * self.offsets
        if self.fan:
            source, detector = self.fan
            directions = (source + detector) * ahead + points
            points = points * source / (source + detector)
        middle = (np.array(self.plane)[:, None] - 1) / 2
        return points.reshape(2, -1) + middle, directions.reshape(2, -1)

    @cached_property
    def rays(self) -> tuple[Rays, Rays]:
        """Those that cross the rows, and those that cross the columns."""
        points, directions = self.lines()
        is_steep = np.abs(directions[0]) >= np.abs(directions[1])
        steep = _crossing(self.plane, points, directions, is_steep)
        return steep, _crossing(self.plane[::-1], points[::-1], directions[::-1], ~is_steep)


def _crossing(plane: tuple, points: np.ndarray, directions: np.ndarray, chosen: np.ndarray) -> Rays:
    (rows, columns), numbers = plane, np.flatnonzero(chosen)
    slopes = directions[1, numbers] / directions[0, numbers]
    origins = points[1, numbers] - slopes * points[0, numbers]
    # A ray counts while it is within one pixel of the outermost ones.
    ends = (np.array([[-1], [columns]]) - origins) / np.where(slopes == 0, 1e-100, slopes)
    firsts, lasts = np.ceil(ends.min(axis=0)).clip(0, rows), np.ceil(ends.max(axis=0)).clip(0, rows)
    meets, unit = firsts < lasts, 2.0**FRACTION_BITS
    return Rays(
        numbers[meets],
        np.rint((origins[meets] + MARGIN) * unit).astype(np.int64),
        np.rint(slopes[meets] * unit).astype(np.int64) + ((columns + 2 * MARGIN) << FRACTION_BITS),
        (firsts[meets] // 2 * 2).astype(np.int32),
        (-(-lasts[meets] // 2) * 2).astype(np.int32),
        np.hypot(1, slopes[meets]),
    )


class Radon(Form):
    """From (slices, rows, columns) to (views, slices, bins)."""

    transforms = ("projection",)
    advice = (
        "Check the axis of rotation (center), the angles and their unit, that the data are line "
        "integrals, and that the picture holds the whole object."
    )

    def __init__(self, geometry: Geometry, dims: tuple[int, ...]) -> None:
        self.geometry, self.dims, self._slices = geometry, dims, math.prod(dims[:-2])
        self._sinogram = len(geometry.angles), len(geometry.offsets)
        self.shape = self._slices * math.prod(self._sinogram), math.prod(dims)

    def forward(self, x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "c":
            return by_parts(self.forward, x)
        working = x.astype(checks.working_dtype(x.dtype), copy=False)
        planes = working.reshape(-1, *self.geometry.plane)
        sinograms = np.zeros((len(planes), math.prod(self._sinogram)), planes.dtype)
        for own, rays, view, image in self._passes(planes):
            _inner(image, view)[:] = np.moveaxis(view, 0, -1)
            values = np.zeros((len(rays.numbers), image.shape[-1]), image.dtype)
            trace(rays, image, values, adjoint=False)
            for sinogram, found in zip(sinograms[own], values.T, strict=False):
                sinogram[rays.numbers] = found * rays.lengths
        stacks = sinograms.reshape(len(x), self._slices, *self._sinogram)
        return stacks.swapaxes(1, 2).reshape(len(x), -1)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        if c.dtype.kind == "c":
            return by_parts(self.adjoint, c)
        stacks = c.reshape(len(c), self._sinogram[0], self._slices, -1).swapaxes(1, 2)
        sinograms = stacks.reshape(len(c) * self._slices, -1)
        planes = np.zeros((len(sinograms), *self.geometry.plane), checks.working_dtype(c.dtype))
        for own, rays, view, image in self._passes(planes):
            values = np.zeros((len(rays.numbers), image.shape[-1]), image.dtype)
            for sinogram, sent in zip(sinograms[own], values.T, strict=False):
                sent[:] = sinogram[rays.numbers] * rays.lengths
            trace(rays, image, values, adjoint=True)
            view += np.moveaxis(_inner(image, view), -1, 0)
        return planes.reshape(len(c), -1)

    def _passes(self, planes: np.ndarray) -> Iterator[tuple[slice, Rays, np.ndarray, np.ndarray]]:
        """Yield some planes' place, rays, the planes as those cross them, and a padded image."""
        lanes = min(1 << (len(planes) - 1).bit_length(), _PIXEL_BYTES // planes.itemsize)
        for first in range(0, len(planes), lanes):
            own = slice(first, first + lanes)
            views = planes[own], planes[own].swapaxes(1, 2)
            for rays, view in zip(self.geometry.rays, views, strict=True):
                shape = view.shape[1] + 1, view.shape[2] + 2 * MARGIN, lanes
                if len(rays.numbers):
                    yield own, rays, view, np.zeros(shape, planes.dtype)

    def gram(self, weights: np.ndarray) -> Gram:
        lengths = np.zeros(math.prod(self._sinogram))
        for rays in self.geometry.rays:
            lengths[rays.numbers] = rays.lengths
        each = np.repeat(lengths.reshape(self._sinogram[0], 1, -1), self._slices, axis=1).ravel()
        return Gram(_MEAN_SQUARE * self.adjoint((each * weights)[None])[0], whole=False)

    def stationary(self, weights: np.ndarray) -> Stationary:
        """Return the response to a point, were all rays like those through the middle."""
        geometry = self.geometry
        plane = 2 * geometry.plane[0] - 1, 2 * geometry.plane[1] - 1
        near = Radon(replace(geometry, plane=plane, offsets=np.linspace(-1, 1, 9), fan=None), plane)
        point = np.zeros((1, near.shape[1]))
        point[0, near.shape[1] // 2] = 1
        spacing = np.ptp(geometry.offsets) / max(len(geometry.offsets) - 1, 1) or 1
        spacing *= geometry.fan[0] / sum(geometry.fan) if geometry.fan else 1
        by_view = np.broadcast_to(weights, self.shape[0]).reshape(len(geometry.angles), -1).mean(1)
        lags = near.adjoint(near.forward(point) * by_view.repeat(9)) / (4 * spacing)
        return Stationary(self.dims, lags.reshape(*[1] * (len(self.dims) - 2), *plane))


def _inner(image: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return the part of a padded `image` that holds the planes of `view`."""
    return image[:-1, MARGIN:-MARGIN, : len(view)]
