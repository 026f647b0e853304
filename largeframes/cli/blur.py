"""Deconvolving a file: which of its axes are blurred, and by which kernel."""

import math
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from largeframes.cli.frames import Piece, Setup, has_arrays_of_the_signal
from largeframes.cli.inputs import Inputs
from largeframes.cli.psf import doubts_about_orientation, examined
from largeframes.files.base import Loaded
from largeframes.operators.convolution import ConvolutionFrame, shortened
from largeframes.problem.model.result import Note
from largeframes.restoration.damage import broadcast
from largeframes.solvers.planner.plan import WORKSPACE_FACTOR
from largeframes.support import checks, memory

#: Signals with one kernel are solved as a batch, if together they have no more values than this.
_LARGEST_BATCH = 1 << 22

#: Distances that differ by less than this factor count as the same.
_SAME_DISTANCE = 1.05

#: A signal that needs more bytes than this is solved in tiles,
_LARGEST_WORKSPACE = 4 << 30
#: unless one of these flags is given.
_OF_THE_WHOLE = "noise", "outliers", "accuracy", "time_limit"

#: Data are suspected of being clipped if this share of them are at their type's limit.
_CLIPPED = 0.02

_Index = tuple[Any, ...]


def read_blur(arguments: Namespace, inputs: Inputs) -> Setup:
    values = inputs.dense(arguments.coefficients)
    is_told = arguments.saturation or inputs.files[0].passive  # alpha is mostly at its limit
    clipped = [] if is_told else _on_clipping(values)
    if values.dtype.kind in "iu" and values.itemsize <= 2:
        values = values.astype(np.float32)  # which holds them, and is twice as fast
    source = inputs.files[0]
    kernels = [each for name in arguments.psf for each in _read_kernels(name, inputs, values.ndim)]
    kernel_files = inputs.files[1:]
    if arguments.dark:
        values = _above_dark(values, arguments, inputs)
    if len({each.ndim for each in kernels}) > 1:
        raise ValueError("the kernels of the channels must have the same number of axes")
    blurred = _blurred_axes(arguments.psf[0], kernels[0].shape, values.shape, source)
    others = [axis for axis in range(values.ndim) if axis not in blurred]
    pieces = _pieces(arguments, values, kernels, (blurred, others), source)
    firsts = {id(each.frame): each for each in reversed(pieces)}.values()
    notes = [note for each in firsts for note in _on_orientation(each, values)]
    notes += clipped + _on_voxel_sizes(source, kernel_files, blurred)
    spacing = _spacing(arguments, source, blurred)
    signal_axis = others[0] if len(others) == 1 else None
    return Setup(values, pieces, values.shape, signal_axis, source, None, spacing, tuple(notes))


def _on_clipping(values: np.ndarray) -> list[Note]:
    if values.dtype.kind not in "iu":
        return []
    limit = np.iinfo(values.dtype).max
    share = np.count_nonzero(values == limit) / values.size
    text = (
        f"{share:.0%} of the values are {limit}, the most that their type holds. If they were "
        f"clipped, give --saturation none {limit}."
    )
    return [Note("clipped-values", text, is_doubt=True)] if share > _CLIPPED else []


def _above_dark(values: np.ndarray, arguments: Namespace, inputs: Inputs) -> np.ndarray:
    """A camera's offset adds no shot noise, so it must not be taken for a background of light."""
    dark = broadcast("--dark", np.asarray(inputs.number_or_array(arguments.dark)), values.shape)
    values = np.subtract(values, dark, dtype=checks.working_dtype(values.dtype))
    if arguments.loss and arguments.loss[0] == "Poisson" and (count := np.sum(values < 0)):
        inputs.files[0].notes.append(f"raised {count:,} values that were below --dark to it")
        return np.maximum(values, 0)
    return values


def _read_kernels(name: str, inputs: Inputs, data_axes: int) -> list[np.ndarray]:
    """Return a file's kernel, or one for each of its channels if they differ."""
    values, file = inputs.array(name), inputs.files[-1]
    channels = [values]
    if (axis := file.channel_axis) is not None:
        channels = [c for n, c in enumerate(np.moveaxis(values, axis, 0)) if n not in file.passive]
    if len(channels) > 1 and all(np.array_equal(each, channels[0]) for each in channels):
        channels = channels[:1]
        file.notes.append("grey, so it serves every channel")
    kernels = []
    for each in channels:
        is_column = each.ndim < 2 or (each.ndim == 2 and 1 in each.shape[data_axes > 1 :])
        kernel, done = examined(each.ravel() if is_column else each)
        file.notes += [note for note in done if note not in file.notes]
        kernels.append(kernel)
    return kernels


def _blurred_axes(
    name: str, kernel: tuple[int, ...], shape: tuple[int, ...], source: Loaded
) -> list[int]:
    """They are the last that are neither channels nor times. A table's are its rows."""
    letters = source.axes if len(source.axes) == len(shape) else "?" * len(shape)
    places = [a for a, own in enumerate(letters) if own not in "TCS"]
    if len(shape) > 1:
        places = [axis for axis in places if axis != source.channel_axis]
    if len(places) < len(kernel):
        named = f", whose axes are {letters}" if "?" not in letters else ""
        raise ValueError(
            f"{name} has shape {kernel}, which cannot blur data of shape {shape}{named}"
        )
    return places[:1] if len(kernel) == 1 and len(places) <= 2 else places[-len(kernel) :]


def _pieces(
    arguments: Namespace,
    values: np.ndarray,
    kernels: list[np.ndarray],
    axes: tuple[list[int], list[int]],
    source: Loaded,
) -> list[Piece]:
    (blurred, others), by_channel = axes, _signals_by_channel(values.shape, axes[1], source)
    if len(kernels) > len(by_channel) == 1:
        raise ValueError(f"there are {len(kernels)} kernels, but the data have one channel")
    if len(kernels) not in (1, len(by_channel)):
        raise ValueError(
            f"there are {len(kernels)} kernels, but {len(by_channel)} channels to blur"
        )
    shape, is_fixed = (
        tuple(values.shape[axis] for axis in blurred),
        has_arrays_of_the_signal(arguments),
    )
    is_batch = (values.size <= _LARGEST_BATCH or is_fixed) and not arguments.scheduler
    if is_batch and len(kernels) == 1:
        by_channel = [sorted(index for own in by_channel for index in own)]
    frames = [
        ConvolutionFrame(each, shape, boundary=arguments.boundary or "free") for each in kernels
    ]
    item, pieces = checks.working_dtype(values.dtype).itemsize, []
    for channel, indices in enumerate(by_channel):
        frame = frames[channel % len(frames)]
        short = frame if is_fixed else shortened(frame)
        is_in_tiles = _needs_tiles(arguments, short.shape[1] * WORKSPACE_FACTOR * item)
        frame = frame if is_in_tiles else short
        for own in [indices] if is_batch and not is_in_tiles else [[each] for each in indices]:
            take, put = (
                partial(_take, blurred + others, own),
                partial(_put, blurred + others, own, frame),
            )
            pieces.append(Piece(frame, take, put, channel, is_in_tiles))
    return pieces


def _needs_tiles(arguments: Namespace, workspace: int) -> bool:
    """A long solve is better kept in a store, from which it can go on, even if it would fit."""
    is_whole = arguments.boundary == "periodic" or has_arrays_of_the_signal(arguments)
    is_whole |= any(getattr(arguments, name) for name in _OF_THE_WHOLE) or not arguments.prior
    is_large = workspace > _LARGEST_WORKSPACE or not memory.fits(workspace)
    return bool(arguments.scheduler) or (is_large and not is_whole)


def _signals_by_channel(
    shape: tuple[int, ...], others: list[int], source: Loaded
) -> list[list[_Index]]:
    """Return each signal's index on the `others` axes. A channel such as alpha is not blurred."""
    indices = list(np.ndindex(*(shape[axis] for axis in others)))
    if source.channel_axis not in others or source.groups:
        return [indices]
    at = others.index(source.channel_axis)
    channels = [n for n in range(shape[source.channel_axis]) if n not in source.passive]
    return [[index for index in indices if index[at] == channel] for channel in channels]


def _take(order: list[int], indices: list[_Index], array: np.ndarray) -> np.ndarray:
    signals = [array.transpose(order)[(..., *index)] for index in indices]
    return signals[0] if len(signals) == 1 else np.stack(signals, axis=-1)


def _put(
    order: list[int],
    indices: list[_Index],
    frame: ConvolutionFrame,
    output: np.ndarray,
    signals: Any,
) -> None:
    cropped = np.asarray(signals[frame.window]).reshape(*frame.dimsd, -1)
    for number, index in enumerate(indices):
        output.transpose(order)[..., *index] = cropped[..., number]


def _on_orientation(piece: Piece, values: np.ndarray) -> tuple[Note, ...]:
    data = piece.take(values).reshape(*piece.frame.dimsd, -1)[..., 0]
    return doubts_about_orientation(piece.frame.kernel, data)


def _distances(file: Loaded, axes: list[int]) -> np.ndarray | None:
    known = [file.spacing.get(file.axes[axis]) for axis in axes] if file.spacing else [None]
    return None if None in known else np.array(known)


def _on_voxel_sizes(source: Loaded, kernels: list[Loaded], blurred: list[int]) -> list[Note]:
    """If the files name different units, only the shapes of the voxels are compared."""
    own = _distances(source, blurred)
    for file in kernels if own is not None else ():
        theirs = [file.spacing.get(source.axes[axis], math.nan) for axis in blurred]
        logs = np.log(own / np.array(theirs))
        is_comparable = source.spacing_unit == file.spacing_unit
        if (np.abs(logs).max() if is_comparable else np.ptp(logs)) > math.log(_SAME_DISTANCE):
            text = f"the voxels of {file.path} and of the data differ. Resample the kernel."
            return [Note("other-voxel-size", text, is_doubt=True)]
    return []


def _spacing(arguments: Namespace, source: Loaded, blurred: list[int]) -> tuple[float, ...] | None:
    """A file's distances count in units of the shortest, so that a weight keeps its meaning."""
    if arguments.spacing is not None:
        if len(arguments.spacing) not in (1, len(blurred)):
            raise ValueError(
                f"--spacing needs a distance for each of the {len(blurred)} blurred axes"
            )
        return tuple(np.broadcast_to(arguments.spacing, len(blurred)).tolist())
    distances = _distances(source, blurred)
    if distances is None or distances.max() < _SAME_DISTANCE * distances.min():
        return None
    spacing = tuple(float(f"{each:.3g}") for each in distances / distances.min())
    source.notes.append(f"its spacing is {' : '.join(f'{each:g}' for each in spacing)}")
    return spacing
