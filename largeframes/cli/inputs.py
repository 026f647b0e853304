"""Reading a command's files as the vectors, matrices and masks that they stand for."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse

from largeframes import checks, memory
from largeframes.cli.read import Loaded, load
from largeframes.cli.text import TextOptions


class Inputs:
    """Reads files, and remembers them for the report."""

    def __init__(self, arguments: Namespace) -> None:
        self.files: list[Loaded] = []
        self._text = TextOptions(arguments.delimiter, arguments.decimal, arguments.skip_rows)
        self._index_base = arguments.index_base

    def _values(self, name: str) -> Any:
        self.files.append(load(name, self._text))
        return self.files[-1].values

    def matrix(self, name: str) -> Any:
        values = self._values(name)
        return values[:, None] if values.ndim == 1 else values

    def number_or_matrix(self, text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return self.matrix(text)

    def dense(self, name: str, squeeze: bool = True) -> np.ndarray:
        """Return a dense array; with `squeeze`, a single row or column as a vector."""
        values = self._values(name)
        if scipy.sparse.issparse(values):
            memory.require(
                math.prod(values.shape) * values.dtype.itemsize, f"{name} as a dense array"
            )
            values = values.toarray()
        is_vector = values.ndim < 2 or (squeeze and values.ndim == 2 and 1 in values.shape)
        return values.reshape(-1) if is_vector else values

    def selection(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Return a boolean mask, or flat indices that count from 0."""
        values = self.dense(name)
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise ValueError(f"{name} must hold a mask or indices, but has gaps or complex values")
        if (axis := self.files[-1].channel_axis) is not None:
            return _marked_pixels(name, np.moveaxis(values, axis, -1))
        few_levels = len(np.unique(values[values != 0])) <= 1
        fits = values.size in (math.prod(shape), *(math.prod(shape) // n for n in shape[1:]))
        if values.dtype == bool or values.ndim > 1 or (few_levels and (fits or values.size > 2)):
            return values != 0
        return self._indices(name, values)

    def _indices(self, name: str, values: np.ndarray) -> np.ndarray:
        if (values != np.round(values)).any() or np.abs(values).max() >= 2**62:
            raise ValueError(f"{name} holds neither a mask nor whole-number indices")
        if self._index_base is None and self.files[-1].suffix == ".mat":
            raise ValueError(f"{name} holds indices, which MATLAB counts from 1; give --index-base")
        if self._index_base == 1 and values.min() < 1:
            raise ValueError(f"{name} holds the index {values.min():g}, but --index-base is 1")
        return values.astype(np.int64) - (self._index_base or 0)

    def mask(self, name: str, shape: tuple[int, ...], shared_axis: int | None) -> np.ndarray:
        """Return a mask of `shape`, from a file that may leave out `shared_axis`."""
        chosen = self.selection(name, shape)
        lengths = list(shape)
        whole = chosen.dtype == bool and chosen.size == math.prod(shape)
        if (
            shared_axis is not None
            and len(shape) > 1
            and not whole
            and -len(shape) <= shared_axis < len(shape)
        ):
            lengths[shared_axis] = 1
        if chosen.dtype == bool:
            chosen = chosen.squeeze()
        mask = checks.flat_mask(name, chosen, tuple(n for n in lengths if n > 1))
        return np.broadcast_to(mask.reshape(lengths), shape)


def _marked_pixels(name: str, pixels: np.ndarray) -> np.ndarray:
    """Return the pixels of a colour image that are not black."""
    if pixels.shape[-1] in (2, 4):
        if pixels[..., -1].min() != pixels[..., -1].max():
            raise ValueError(
                f"{name} has transparency, which is ambiguous; save it as black and white"
            )
        pixels = pixels[..., :-1]
    return np.asarray(pixels.any(axis=-1))
