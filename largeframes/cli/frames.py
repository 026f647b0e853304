"""What the command is to solve: frames, and where their arrays lie in the files."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from largeframes.cli.inputs import Inputs
from largeframes.files.base import Loaded
from largeframes.operators.dct import DCTFrame
from largeframes.problem.model.result import Note


class Piece(NamedTuple):
    """One call of `reconstruct`."""

    frame: Any
    #: Cuts its part from an array like the coefficients, with any axis of signals last.
    take: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: Puts its signals into the output.
    put: Callable[[np.ndarray, Any], None] = np.copyto
    channel: int = 0  #: the pieces of a channel share the prior that the first one finds
    is_in_tiles: bool = False


class Setup(NamedTuple):
    coefficients: np.ndarray  #: with NaN for gaps
    pieces: list[Piece]
    shape: tuple[int, ...]  #: of the output
    #: The coefficients' axis that a mask may leave out, as all signals along it share that.
    signal_axis: int | None = None
    source: Loaded | None = None  #: the file of which the output is a sharper copy, if it is
    weights: np.ndarray | None = None
    spacing: tuple[float, ...] | None = None
    notes: tuple[Note, ...] = ()


def read_plain(arguments: Namespace, inputs: Inputs) -> Setup:
    """Read the coefficients of a matrix or of a DCT frame."""
    coefficients = inputs.dense(arguments.coefficients)
    if arguments.frame:
        frame = inputs.matrix(arguments.frame)
    else:
        support = inputs.selection(arguments.dct_support, coefficients.shape)
        grid = support.shape if support.dtype == bool else coefficients.shape
        frame = DCTFrame(grid, support, type=arguments.dct_type)
    signals, dims = coefficients.size // frame.shape[0], getattr(frame, "dims", frame.shape[1:])
    shape, axis = ((*dims, signals), -1) if signals > 1 else (dims, None)
    return Setup(coefficients, [Piece(frame, put=_put_reshaped)], shape, axis)


def _put_reshaped(output: np.ndarray, signals: np.ndarray) -> None:
    output[...] = signals.reshape(output.shape)


def has_arrays_of_the_signal(arguments: Namespace) -> bool:
    """Return whether a flag's file fixes the shape of the signal."""
    regularizer = arguments.regularizer or "0"
    try:
        float(regularizer)
    except ValueError:
        return True
    return bool(arguments.x0 or arguments.transform or arguments.preconditioner or arguments.bounds)
