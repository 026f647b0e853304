"""The line integrals of tomography."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from largeframes.kernels.runtime import jit
from largeframes.operators.base import FormOperator
from largeframes.operators.forms.radon import Geometry, Radon
from largeframes.support import checks

#: Angles that span more radians than this are taken for degrees.
_MAX_ANGLE_SPAN = 4.1 * math.pi

_GOLDEN_ANGLES = math.pi * (math.sqrt(5) - 1) * np.array([0.5, 1, (math.sqrt(5) - 1) / 2])


class RadonFrame(FormOperator):
    r"""Projections of an image, or of each slice of a stack, along parallel rays or a fan.

    .. math:: c_{\theta j} = \int x(p) \, ds, \qquad
              p \cdot (\cos\theta, \sin\theta) = (j - \mathrm{center}) \cdot \mathrm{spacing}

    Lengths are in pixels, from the middle of the image, with the first coordinate along a row and
    the second upwards. These are ASTRA's conventions. The image is interpolated linearly, by
    Joseph's method, and the adjoint is exact.

    Parameters
    ----------
    shape : tuple of int
        ``(rows, columns)``, with data ``(views, detectors)``; or ``(slices, rows, columns)``, with
        data ``(views, slices, detectors)``.
    angles : array_like
        :math:`\theta` of each view, in radians and in any order.
    detectors : int, optional
        The number of bins. By default they cover the diagonal.
    spacing : float
        The distance between bins.
    center : float, optional
        The bin onto which the axis of rotation falls; ``(detectors - 1) / 2`` by default.
    fan : tuple of float, optional
        ``(s, d)``, for a point source at :math:`s (\sin\theta, -\cos\theta)` and a flat detector
        through :math:`d (-\sin\theta, \cos\theta)`.
    dtype : dtype
        The declared dtype. Results have the precision of the input.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.RadonFrame((2, 2), [0, np.pi / 2], detectors=2) @ np.array([[1.0, 2], [3, 4]])
    array([[4., 6.],
           [7., 3.]])
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: ArrayLike,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        center: float | None = None,
        fan: tuple[float, float] | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        if not jit.ENABLED:
            raise RuntimeError(f"RadonFrame needs compiled kernels, but {jit.DISABLED}")
        dims = checks.shape_tuple("shape", shape)
        if len(dims) not in (2, 3):
            raise ValueError(
                f"shape must be (rows, columns) or (slices, rows, columns), got {dims}"
            )
        self.angles, radius = read_angles(angles), math.hypot(*dims[-2:]) / 2
        self.spacing = checks.number("spacing", spacing, positive=True)
        self.fan = None if fan is None else _read_fan(fan, radius)
        if detectors is None:
            stretch = sum(self.fan) / math.sqrt(self.fan[0] ** 2 - radius**2) if self.fan else 1
            detectors = math.ceil(2 * radius * stretch / self.spacing)
        self.detectors = checks.integer("detectors", detectors, minimum=1)
        self.center = (self.detectors - 1) / 2 if center is None else _read_center(center)
        self._plane_dims = dims
        dimsd = (len(self.angles), *dims[:-2], self.detectors)
        super().__init__(dtype=checks.float_dtype(dtype), dims=dims, dimsd=dimsd, name="RadonFrame")
        if not any(len(rays.numbers) for rays in self.form.geometry.rays):
            raise ValueError("no ray meets the image; check center, spacing and detectors")

    @property
    def form(self) -> Radon:
        def make() -> Radon:
            *_, rows, columns = self._plane_dims
            offsets = (np.arange(self.detectors) - self.center) * self.spacing
            geometry = Geometry((rows, columns), self.angles, offsets, self.fan)
            return Radon(geometry, self._plane_dims)

        return self._remember((id(self.angles), self.spacing, self.center, self.fan), make)


def read_angles(angles: ArrayLike) -> np.ndarray:
    given = np.atleast_1d(checks.numeric_array("angles", angles))
    if given.ndim > 1 or given.dtype.kind in "bc" or not (given.size and np.isfinite(given).all()):
        raise ValueError(
            "angles must be a flat list of finite real numbers, with one for each view"
        )
    values = checks.read_only(given.astype(float))
    steps = np.diff(values)
    # A golden-angle scan also goes round many times.
    is_golden = len(steps) and np.isclose(steps[0], _GOLDEN_ANGLES, rtol=1e-3).any()
    if np.ptp(values) > _MAX_ANGLE_SPAN and not is_golden:
        raise ValueError(
            f"angles run from {values.min():g} to {values.max():g}, which looks like degrees. Give "
            "radians, by numpy.deg2rad or the command's --degrees. If they are radians, take them "
            "modulo 2 pi"
        )
    return values


def _read_center(center: float) -> float:
    is_negative = isinstance(center, int | float | np.number) and center < 0
    return -checks.number("center", -center) if is_negative else checks.number("center", center)


def _read_fan(fan: tuple[float, float], radius: float) -> tuple[float, float]:
    if not (np.iterable(fan) and len(fan) == 2):
        raise TypeError(f"fan must be the distances (source, detector) from the axis, got {fan!r}")
    source, detector = (checks.number("fan", each) for each in fan)
    if source <= radius:
        raise ValueError(
            f"fan puts the source {source:g} from the axis, inside the image, whose corners are "
            f"{radius:g} from it. Distances are in pixels: divide them by the pixel's size"
        )
    return source, detector
