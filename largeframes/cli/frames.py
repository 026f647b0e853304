"""The frame that the command's flags name, and how files lie in its two spaces."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from largeframes.cli.inputs import Inputs
from largeframes.operators.convolution import ConvolutionFrame
from largeframes.operators.dct import DCTFrame
from largeframes.operators.radon import RadonFrame

_GEOMETRY_FLAGS = "degrees", "shape", "detectors", "spacing", "center", "fan"


class NamedFrame(NamedTuple):
    operator: Any
    #: The coefficients' axis of several signals, if there is one. A solve needs it last.
    signal_axis: int | None = None
    #: Cuts, from the signals, what is written.
    crop: Callable[[np.ndarray], np.ndarray] = np.asarray

    def for_solve(self, values: Any) -> Any:
        """Move the axis of signals of an array like the coefficients."""
        is_like = self.signal_axis is not None and np.ndim(values) > len(self.operator.dimsd)
        return np.moveaxis(values, self.signal_axis or 0, -1) if is_like else values

    def for_file(self, signals: np.ndarray) -> np.ndarray:
        cropped = self.crop(signals)
        return cropped if self.signal_axis is None else np.moveaxis(cropped, -1, self.signal_axis)


def read_frame(arguments: Namespace, inputs: Inputs, shape: tuple[int, ...]) -> NamedFrame:
    """Return the frame for coefficients of this `shape`."""
    if arguments.angles:
        return NamedFrame(_scanner(arguments, inputs, shape))
    for name in _GEOMETRY_FLAGS:
        if (value := getattr(arguments, name)) is not None and value is not False:
            raise ValueError(f"--{name} needs --angles")
    if arguments.frame:
        return NamedFrame(inputs.matrix(arguments.frame))
    if arguments.psf:
        return _blur(arguments.psf, inputs, shape)
    support = inputs.selection(arguments.dct_support, shape)
    grid = support.shape if support.dtype == bool else shape
    return NamedFrame(DCTFrame(grid, support, type=arguments.dct_type))


def _blur(name: str, inputs: Inputs, shape: tuple[int, ...]) -> NamedFrame:
    """Data with one more axis than the PSF are colours or columns, or else a series of pictures."""
    kernel, axis = inputs.dense(name), None
    total = kernel.sum(dtype=float) if np.isrealobj(kernel) else None
    if total is not None and total > np.abs(kernel).sum(dtype=float) / 2:
        kernel = kernel / total
        inputs.files[-1].notes.append("scaled to a sum of 1")
    if len(shape) == kernel.ndim + 1:
        channels = inputs.files[0].channel_axis
        axis = channels if channels is not None else -1 if kernel.ndim == 1 else 0
        shape = tuple(np.delete(shape, axis))
    if len(shape) != kernel.ndim:
        raise ValueError(
            f"{name} has shape {kernel.shape}, which cannot blur data of shape {shape}"
        )
    frame = ConvolutionFrame(kernel, shape)
    return NamedFrame(frame, axis, lambda signals: signals[frame.window])


def _scanner(arguments: Namespace, inputs: Inputs, shape: tuple[int, ...]) -> RadonFrame:
    angles, bins = inputs.dense(arguments.angles), arguments.detectors or shape[-1]
    if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (angles.size, bins):
        raise ValueError(
            f"the sinogram has shape {shape}, but needs (views, bins) or (views, slices, bins), "
            f"with {angles.size} views" + (f" and {bins} bins" if arguments.detectors else "")
        )
    spacing = 1.0 if arguments.spacing is None else arguments.spacing
    source, detector = arguments.fan or (1, 0)
    side = max(round(bins * spacing * source / (source + detector or 1)), 1)
    return RadonFrame(
        (*shape[1:-1], *(arguments.shape or (side, side))),
        np.deg2rad(angles) if arguments.degrees else angles,
        detectors=bins,
        spacing=spacing,
        center=arguments.center,
        fan=arguments.fan,
    )
