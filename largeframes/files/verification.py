"""Comparing a file that was just written, as its reader sees it, with what it should hold."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from largeframes.files.base import Loaded, Output
from largeframes.files.variables import computed, regions
from largeframes.support.packing import Packing

_PIECE_SIZE = 1 << 20

#: The share of the values' range by which a mended one may be rounded in text.
_TEXT_ROUNDING = 1e-8
_FILTER_ROUNDING = 0.05  #: likewise, by a lossy filter of a NetCDF, HDF5 or Zarr variable


class _Piece(NamedTuple):
    found: np.ndarray
    gaps: np.ndarray  #: among those found, besides NaN
    wanted: np.ndarray
    original: np.ndarray | None = None  #: the source's, if those not mended must keep their bits
    mended: np.ndarray | None = None


def verify(found: Loaded, output: Output, is_rewritten: bool, gain: float) -> None:
    """Raise unless the good values have their bits, and the others are only rounded."""
    shapes = [[n for n in each.shape if n != 1] for each in (found.values, output.values)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"it reads back with the shape {found.values.shape}, not {output.values.shape}"
        )
    packing, share = found.packing or Packing(found.values.dtype), 0.0
    if is_rewritten:
        share = _TEXT_ROUNDING if found.variable is None else _FILTER_ROUNDING
    for piece in _pieces(found, output, is_rewritten and gain == 1):
        with np.errstate(all="ignore"):
            _compare(piece, packing, gain, share)


def _pieces(found: Loaded, output: Output, keeps_bits: bool) -> Iterator[_Piece]:
    source = output.source
    if source and source.in_parts:
        for region in regions(source.values):
            own, wanted = computed(found.values, region), computed(output.values, region)
            original = computed(source.values, region) if keeps_bits else None
            mended = np.isfinite(wanted) & (wanted != original) if keeps_bits else None
            yield _Piece(own, np.zeros(own.shape, bool), wanted, original, mended)
        return
    arrays: list[Any] = [found.values, found.gaps, output.values]
    if source and keeps_bits:
        is_sparse = scipy.sparse.issparse(source.values)
        arrays += [source.values.toarray() if is_sparse else source.values, output.mended]
    shape = output.values.shape
    arrays = [False if each is None else np.reshape(each, shape) for each in arrays]
    for piece in np.nditer(arrays, ["external_loop", "buffered"], buffersize=_PIECE_SIZE):
        yield _Piece(*piece)


def _compare(piece: _Piece, packing: Packing, gain: float, share: float) -> None:
    found, gaps, wanted, original, mended = piece
    if original is not None and mended is not None:
        if (changed := ~(mended | _same(found, original))).any():
            raise ValueError(
                f"a good value, {original[changed][0]}, reads back as {found[changed][0]}; "
                "if its compression is lossy, write another format"
            )
        checked = mended
    else:
        checked = ~(gaps & np.isnan(wanted))
    if not (doubtful := checked & (gaps | ~_same(found, gain * wanted))).any():
        return
    finite = wanted[np.isfinite(wanted)].real
    slack = share * max(np.ptp(finite), np.abs(finite).max()) if finite.size else 0.0
    found, wanted = found[doubtful], gain * wanted[doubtful]
    if (wrong := gaps[doubtful] | ~_is_rounded(found, wanted, packing, slack)).any():
        seen = "a gap" if gaps[doubtful][wrong][0] else found[wrong][0]
        raise ValueError(f"the value {wanted[wrong][0]} reads back as {seen}")


def _same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one == other) | (np.isnan(one) & np.isnan(other))


def _is_rounded(found: np.ndarray, wanted: np.ndarray, packing: Packing, slack: float) -> Any:
    """Return where `found` is `wanted`, but for the stored type's range, steps and fill values."""
    target = packing.unrounded(wanted)
    if target.dtype.kind != "c":
        target = target.clip(*packing.stored_range())
    if packing.dtype.kind in "fc":
        limits = np.finfo(packing.dtype)
        step = 32 * limits.eps * np.abs(target) + limits.tiny
    else:
        step = 1.5 + len(packing.fills) + 1e-6 * np.abs(target)
    return np.abs(packing.unrounded(found) - target) <= step + slack / abs(packing.scale)
