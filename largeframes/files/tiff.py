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
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from largeframes.files import geotiff, tiff_tags
from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import require_room
from largeframes.files.pictures import ORIENTATION, bit_depth, note_orientation, upright
from largeframes.support.packing import Packing


class _Details(NamedTuple):
    stored: np.ndarray  #: upright
    packing: Packing
    tags: tiff_tags.Tags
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
        file.unpack(stored, packing)
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            file.values, file.notes[-1] = file.values.astype(stored.dtype), "white is zero in it"
        _find_channels(file, page, axes)
        has_mask = geotiff.add_masks(file, tiff, axes)
        alpha_marks_gaps = geo and geotiff.add_alpha_gaps(file, axes)
        tags = tiff_tags.read_tags(tiff, axes, orientation)
    file.metadata += ["the georeferencing"] * geo + ["the tags"] * tags.is_described
    is_usual = page.photometric in (*tiff_tags.GREY, PHOTOMETRIC.RGB)
    if not is_usual and tags.colour == page.photometric:
        file.metadata.append(f"the colour model {PHOTOMETRIC(page.photometric).name}")
    file.details = _Details(stored, packing, tags, has_mask, alpha_marks_gaps)


def _pixels(tiff: Any) -> tuple[np.ndarray, str]:
    """Return the image or the stack, without masks and overviews, and a letter for each axis."""
    first, *others = (s for s in tiff.series if not (s.keyframe.is_mask or s.keyframe.is_reduced))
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
        what = held.get(colour, "signed Lab colours")
        raise ValueError(f"it holds {what}; save it as grey or RGB")
    if others:
        return np.stack([_decoded(each) for each in (first, *others)]), "Q" + first.axes
    return _decoded(first), first.axes


def _decoded(series: Any) -> np.ndarray:
    require_room(series.keyframe.chunks, series.dtype.itemsize)  # a tile may exceed the image
    if series.keyframe.compression == COMPRESSION.LERC and series.dtype.kind == "f":
        pages = (geotiff.lerc_pixels(page.aspage()) for page in series.pages)
        return np.stack(list(pages)).reshape(series.shape)
    return series.asarray()


def _packing(file: Loaded, page: Any, dtype: np.dtype) -> Packing:
    packing = Packing(dtype, fills=geotiff.nodata(file.path, page), near_fills=True)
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
    (values, notes), source = _new_pixels(output), output.source
    values = np.atleast_2d(values)
    axis = None if source is None or values.ndim < 3 else source.channel_axis
    if axis is None:
        tifffile.imwrite(path, values, photometric="minisblack")
    else:
        colour = "rgb" if values.shape[axis] in (3, 4) else "minisblack"
        planes = {values.ndim - 1: "contig", values.ndim - 3: "separate"}.get(axis)
        photometric = colour if planes else "minisblack"
        tifffile.imwrite(path, values, photometric=photometric, planarconfig=planes)
    return notes


def _new_pixels(output: Output) -> tuple[np.ndarray, list[str]]:
    """Few viewers open colours in floating point, so those keep their integers if they fit."""
    source = output.source
    given = source.values if source and source.channel_axis is not None else None
    if given is not None and given.dtype.kind == "u":
        packing = Packing(given.dtype)
        if np.isfinite(output.values).all() and (output.may_clip or packing.fits(output.values)):
            return packing.pack(output.values, output.may_clip)
    return output.values.astype(_float_type(output), copy=False), []


def _float_type(output: Output) -> np.dtype:
    """Single precision holds an image of up to 16 bits exactly, and more viewers open it."""
    given = output.source and output.source.values
    if not isinstance(given, np.ndarray):
        return output.values.dtype
    if given.itemsize <= 2 or (bit_depth(given) and np.array_equal(given, given.round(), True)):
        return np.dtype(np.float32)
    return output.values.dtype


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    details: _Details = source.details
    packing, tags = details.packing, details.tags
    fits = output.may_clip or packing.fits(output.values[mended])
    if packing.dtype.kind in "fc" or fits:
        stored, notes = output.repack(details.stored, packing)
    else:
        stored = np.where(mended, output.values, source.values).astype(_float_type(output))
        tags = tags.for_floats(stored.dtype)
        notes = [f"wrote {stored.dtype} in place of {packing.dtype}"]
    remaining = np.zeros_like(mended) if source.gaps is None else source.gaps & ~mended
    if details.alpha_marks_gaps:
        geotiff.make_opaque(stored, source, mended, packing.dtype)
    is_big = stored.nbytes >= 2**32 - 2**25
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=False, byteorder=tags.byte_order) as tiff:
        tiff.write(stored, **tags.arguments)
        if details.has_mask:
            axis = source.channel_axis
            valid = ~(remaining if axis is None else remaining.any(axis))
            tiff.write(valid, photometric="mask", subfiletype=4, metadata=None, compression="zlib")
    return notes + tags.losses + geotiff.sidecar_notes(source.path)
