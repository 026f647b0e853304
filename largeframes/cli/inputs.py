"""Reading a command's files as the vectors, matrices and masks that they stand for."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from largeframes.files.access import check_apart, load
from largeframes.files.base import Loaded, ReadOptions
from largeframes.files.formats import TEXT, format_of
from largeframes.restoration.damage import broadcast
from largeframes.support import checks, memory


class Inputs:
    """Reads files, and remembers them for the report."""

    def __init__(self, arguments: Namespace) -> None:
        self.files: list[Loaded] = []
        self._arguments = arguments
        self._options = ReadOptions(arguments.delimiter, arguments.decimal, arguments.skip_rows)

    def _load(self, name: str, options: ReadOptions) -> Loaded:
        self.files.append(file := load(name, options))
        check_apart(self._arguments.output, file.path)
        if plot := getattr(self._arguments, "plot", None):
            check_apart(plot, file.path)
            if plot.resolve() == file.path.resolve():
                raise ValueError(f"--plot would replace the input {file.path}")
        return file

    def _values(self, name: str) -> Any:
        """Return a file's values, with NaN for its gaps."""
        file = self._load(name, self._options)
        return file.values if file.gaps is None else np.where(file.gaps, np.nan, file.values)

    def samples(self, name: str, in_parts: Callable[[int], bool]) -> np.ndarray:
        """Return the array to restore. The rest of what is known of it is in `files`."""
        arguments = self._arguments
        own = {key: getattr(arguments, key) for key in ("columns", "by", "along")}
        words = [each for each in arguments.missing or () if isinstance(each, str)]
        options = self._options._replace(
            **own,
            date_order=arguments.date_order,
            missing=words,
            series=True,
            bare_series=_has_bare_series(arguments),
            in_parts=in_parts,
        )
        file = self._load(name, options)
        if file.unfit:
            raise ValueError(f"cannot restore {name}: {file.unfit}")
        for flag, value in (own | {"missing with a word": words}).items():
            if value and format_of(file.path) is not TEXT:
                raise ValueError(f"--{flag} is for tables of text, which {name} is not")
        return file.values if file.in_parts else np.atleast_1d(_dense(name, file.values))

    def matrix(self, name: str) -> Any:
        values = self._values(name)
        return values[:, None] if values.ndim == 1 else values

    def number_or_matrix(self, text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return self.matrix(text)

    def number_or_array(self, text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return self.dense(text)

    def array(self, name: str) -> np.ndarray:
        return _dense(name, self._values(name))

    def dense(self, name: str) -> np.ndarray:
        """Return a dense array, and a single row or column as a vector."""
        values = self.array(name)
        is_vector = values.ndim < 2 or (values.ndim == 2 and 1 in values.shape)
        return values.reshape(-1) if is_vector else values

    def selection(
        self, name: str, shape: tuple[int, ...], indexed: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """Return a boolean mask, or flat indices from 0 into `indexed` (by default `shape`)."""
        values = self.dense(name)
        if (gaps := self.files[-1].gaps) is not None:  # a mask's fill value marks nothing
            values = np.where(gaps.reshape(values.shape), 0, values)
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise ValueError(f"{name} must hold a mask or indices, but has gaps or complex values")
        if (axis := self.files[-1].channel_axis) is not None:
            return _marked_pixels(name, np.moveaxis(values, axis, -1))
        few_levels = len(np.unique(values[values != 0])) <= 1
        fits = values.size in (math.prod(shape), *(math.prod(shape) // n for n in shape[1:]))
        if values.dtype == bool or values.ndim > 1 or (few_levels and (fits or values.size > 2)):
            return values != 0
        return self._indices(name, values, indexed or shape)

    def _indices(self, name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        base = self._arguments.index_base
        if (values != np.round(values)).any() or np.abs(values).max() >= 2**62:
            raise ValueError(f"{name} holds neither a mask nor whole-number indices")
        if base is None and _is_matlab(self.files[-1]):
            raise ValueError(f"{name} holds indices, which MATLAB counts from 1; give --index-base")
        if base == 1 and values.min() < 1:
            raise ValueError(f"{name} holds the index {values.min():g}, but --index-base is 1")
        indices = values.astype(np.int64) - (base or 0)
        if sum(length > 1 for length in shape) < 2 or self._index_order(name) == "C":
            return indices
        indices = checks.flat_indices(name, indices, math.prod(shape))
        return np.ravel_multi_index(np.unravel_index(indices, shape, "F"), shape)

    def _index_order(self, name: str) -> str:
        """Languages that count from 1 also count down the columns first."""
        file, order = self.files[-1], self._arguments.index_order
        if order or self._arguments.index_base != 1:
            return order or "C"
        if _is_matlab(file):
            file.notes.append("counted down the columns first, as MATLAB's find does")
            return "F"
        if _is_matlab(self.files[0]):
            raise ValueError(
                f"does {name} count down columns, as MATLAB's find does? Give --index-order F or C"
            )
        file.notes.append(
            "counted along the rows first; for MATLAB's, R's or Julia's give --index-order F"
        )
        return "C"

    def region(self, name: str, shape: tuple[int, ...], shared_axis: int | None) -> np.ndarray:
        """Return a mask of `shape`, from a file that may leave out that axis or leading ones."""
        chosen = self.selection(name, shape)
        if chosen.dtype != bool:
            raise ValueError(f"{name} must hold a mask, of zeros and one other value")
        names, own_names = _dimension_names(self.files[0]), _dimension_names(self.files[-1])
        if own_names and set(own_names) <= set(names):
            order = np.argsort([names.index(each) for each in own_names])
            absent = [axis for axis, each in enumerate(names) if each not in own_names]
            ordered = chosen.reshape(self.files[-1].values.shape).transpose(order)
            chosen = np.expand_dims(ordered, absent)
        elif shared_axis is not None and chosen.ndim == len(shape) - 1:
            chosen = np.expand_dims(chosen, shared_axis)
        return broadcast(name, chosen, shape)

    def mask(self, name: str, shape: tuple[int, ...], shared_axis: int | None) -> np.ndarray:
        """Return a mask of `shape`, from a file that may leave out `shared_axis`."""
        shared = list(shape)
        if shared_axis is not None and len(shape) > 1 and -len(shape) <= shared_axis < len(shape):
            shared[shared_axis] = 1
        chosen = self.selection(name, shape, tuple(shared))
        is_whole = chosen.dtype == bool and chosen.size == math.prod(shape)
        lengths = list(shape) if is_whole else shared
        if chosen.dtype == bool:
            chosen = chosen.squeeze()
        mask = checks.flat_mask(name, chosen, tuple(n for n in lengths if n > 1))
        return np.broadcast_to(mask.reshape(lengths), shape)


def _has_bare_series(arguments: Namespace) -> bool | None:
    """Return whether columns without names are series, or None if the flags leave that open."""
    if arguments.channel_axis is not None or arguments.model == "autoregressive":
        return arguments.channel_axis in (None, 1, -1)
    for_images = arguments.tension, arguments.bandwidth, arguments.spacing, arguments.keep_range
    is_open = arguments.model in (None, "auto") and all(each is None for each in for_images)
    return None if is_open else False


def _dimension_names(file: Loaded) -> list[str]:
    return [each.name for each in file.dimensions or ()]


def _is_matlab(file: Loaded) -> bool:
    return file.path.suffix.lower() == ".mat"


def _dense(name: str, values: Any) -> np.ndarray:
    if not scipy.sparse.issparse(values):
        return values
    memory.require(math.prod(values.shape) * values.dtype.itemsize, f"{name} as a dense array")
    return values.toarray()


def _marked_pixels(name: str, pixels: np.ndarray) -> np.ndarray:
    """Return the pixels of a colour image that are not black."""
    if pixels.shape[-1] in (2, 4):
        if pixels[..., -1].min() != pixels[..., -1].max():
            raise ValueError(
                f"{name} has transparency, which is ambiguous; save it as black and white"
            )
        pixels = pixels[..., :-1]
    return np.asarray(pixels.any(axis=-1))
