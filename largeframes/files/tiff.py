"""TIFF images and stacks, with the tags of ImageJ, OME and GeoTIFF."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from largeframes.files import geotiff, tiff_tags
from largeframes.files.base import Loaded, Output, ReadOptions, require_room
from largeframes.files.packing import Packing
from largeframes.files.pictures import ORIENTATION, bit_depth, note_orientation, upright


class _Details(NamedTuple):
    stored: np.ndarray  #: upright
    packing: Packing
    tags: tiff_tags.Tags
    keeps_type: bool  #: whether the tags depend on the type, so that integers stay integers
    has_mask: bool
    alpha_marks_gaps: bool


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    logger, complaints = logging.getLogger("tifffile"), BufferingHandler(capacity=1 << 30)
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            yield tiff
    finally:
        logger.removeHandler(complaints)
    for record in complaints.buffer:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"it is truncated or damaged: {record.getMessage()}")


def read(file: Loaded, options: ReadOptions) -> None:
    with _opened(file.path) as tiff:
        stored, axes = _pixels(tiff)
        page, geo = tiff.pages.first, geotiff.is_geographic(tiff.pages.first)
        orientation = 1 if geo else int(page.tags.valueof(ORIENTATION, 1))  # maps ignore it
        stored = upright(stored, orientation, axes.rfind("Y")) if "YX" in axes else stored
        note_orientation(file, orientation)
        packing = _packing(file, page, stored.dtype)
        packing.unpack(stored, file)
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            file.values, file.notes[-1] = file.values.astype(stored.dtype), "white is zero in it"
        _find_channels(file, page, axes)
        has_mask = geotiff.add_masks(file, tiff, axes)
        alpha_marks_gaps = geo and geotiff.add_alpha_gaps(file, axes)
        tags = tiff_tags.read_tags(tiff, axes, orientation)
        special = geo or tiff.is_imagej or tiff.is_ome or packing.scale < 0
    file.metadata += ["the georeferencing"] * geo + ["the tags"] * tags.is_described
    if (
        page.photometric not in (*tiff_tags.GREY, PHOTOMETRIC.RGB)
        and tags.colour == page.photometric
    ):
        file.metadata.append(f"the colour model {PHOTOMETRIC(page.photometric).name}")
    file.details = _Details(stored, packing, tags, special, has_mask, alpha_marks_gaps)


def _pixels(tiff: Any) -> tuple[np.ndarray, str]:
    """Return the image or the stack, without masks and overviews, and a letter for each axis."""
    first, *others = (
        each for each in tiff.series if not (each.keyframe.is_mask or each.keyframe.is_reduced)
    )
    if any(other.shape != first.shape for other in others):
        raise ValueError("it holds several images of different shapes")
    require_room((1 + len(others), *first.shape), first.dtype.itemsize)
    for page in tiff.pages:
        if np.add(page.dataoffsets, page.databytecounts).max(initial=0) > tiff.filehandle.size:
            raise ValueError("it is truncated")
    if any(page is None for page in first.pages):
        raise ValueError("some of its planes are missing, or are in other files")
    colour = first.keyframe.photometric
    if colour in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.CFA, PHOTOMETRIC.CIELAB):
        held = {PHOTOMETRIC.PALETTE: "palette indices", PHOTOMETRIC.CFA: "a raw colour mosaic"}
        raise ValueError(
            f"it holds {held.get(colour, 'signed Lab colours')}; save it as grey or RGB"
        )
    if others:
        return np.stack([each.asarray() for each in (first, *others)]), "Q" + first.axes
    return first.asarray(), first.axes


def _packing(file: Loaded, page: Any, dtype: np.dtype) -> Packing:
    packing = Packing(dtype, fills=geotiff.nodata(file.path, page, dtype))
    if page.photometric != PHOTOMETRIC.MINISWHITE:
        return packing
    if dtype.kind not in "bu" or page.extrasamples:
        raise ValueError("white is zero in it, but it has no one value for black; invert it first")
    top = 2**page.bitspersample - 1
    return replace(packing, scale=-1, offset=top, valid=(0, top))


def _find_channels(file: Loaded, page: Any, axes: str) -> None:
    channels = [axis for axis, letter in enumerate(axes) if letter in "SC"]
    file.channel_axis = channels[-1] if channels else None
    first_extra = page.samplesperpixel - len(page.extrasamples)
    extras = enumerate(page.extrasamples, first_extra) if "S" in axes else ()
    file.passive = [place for place, kind in extras if kind != EXTRASAMPLE.UNSPECIFIED]


def write(path: Path, output: Output) -> list[str]:
    values, source = np.atleast_2d(_as_float(output)), output.source
    axis = None if source is None or values.ndim < 3 else source.channel_axis
    if axis is None:
        tifffile.imwrite(path, values, photometric="minisblack")
    else:
        colour = "rgb" if values.shape[axis] in (3, 4) else "minisblack"
        planes = {values.ndim - 1: "contig", values.ndim - 3: "separate"}.get(axis)
        tifffile.imwrite(
            path, values, photometric=colour if planes else "minisblack", planarconfig=planes
        )
    return []


def _as_float(output: Output) -> np.ndarray:
    """Single precision holds an image of up to 16 bits exactly, and more viewers open it."""
    given = output.source and output.source.values
    small = isinstance(given, np.ndarray) and (bit_depth(given) or given.itemsize <= 2)
    return output.values.astype(np.float32) if small else output.values


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    details: _Details = source.details
    packing, tags = details.packing, details.tags
    fits = output.may_clip or packing.fits(output.values[mended])
    if packing.dtype.kind in "fc" or (details.keeps_type and fits):
        stored, notes = packing.repack(details.stored, output)
    else:
        stored = _as_float(output)
        stored = np.where(np.isnan(stored), source.values, stored).astype(stored.dtype)
        tags, notes = (
            tags.for_floats(stored.dtype),
            [f"wrote {stored.dtype} in place of {packing.dtype}"],
        )
    remaining = np.zeros_like(mended) if source.gaps is None else source.gaps & ~mended
    if details.alpha_marks_gaps:
        geotiff.make_opaque(stored, source, mended, packing.dtype)
    with tifffile.TiffWriter(
        path, bigtiff=stored.nbytes >= 2**32 - 2**25, ome=False, byteorder=tags.byte_order
    ) as tiff:
        tiff.write(stored, **tags.arguments)
        if details.has_mask:
            valid = ~(
                remaining if source.channel_axis is None else remaining.any(source.channel_axis)
            )
            tiff.write(valid, photometric="mask", subfiletype=4, metadata=None, compression="zlib")
    return notes + tags.losses + geotiff.sidecar_notes(source.path)
