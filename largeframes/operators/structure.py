"""What can be known about a frame operator without applying it."""

import numpy as np
import pylops
from pylops.linearoperator import _ScaledLinearOperator

from largeframes.operators.dct import DCTFrame
from largeframes.operators.gabor import GaborFrame


def diagonal_frame_operator(frame: pylops.LinearOperator) -> np.ndarray | None:
    """Return the diagonal of ``S`` (one number for a tight frame) if that is all of ``S``."""
    # Exact types, since a subclass may compute something else.
    kind = type(frame)
    if kind is DCTFrame or (kind is pylops.Identity and frame.shape[0] >= frame.shape[1]):
        return np.ones(())
    if kind is GaborFrame:
        return frame.frame_diagonal()
    if kind is pylops.Diagonal:
        return np.abs(frame.matvec(np.ones(frame.shape[1], frame.dtype))).astype(float) ** 2
    if kind is _ScaledLinearOperator:
        inner, factor = frame.args
        diagonal = diagonal_frame_operator(inner)
        return None if diagonal is None else np.asarray(abs(factor) ** 2 * diagonal)
    if kind is pylops.VStack:
        total = np.zeros(())
        for part in frame.ops:
            if (diagonal := diagonal_frame_operator(part)) is None:
                return None
            total = np.asarray(total + diagonal)
        return total
    return None
