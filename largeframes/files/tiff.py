"""TIFF images and stacks, with the tags of ImageJ, OME and GeoTIFF.

GDAL marks a GeoTIFF's gaps by a nodata value, a mask, or an alpha band.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from largeframes.files import tiff_tags
from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.limits import require_room
from largeframes.files.pictures import ORIENTATION, bit_depth, note_orientation, upright
from largeframes.support.packing import Packing

_NODATA_TAG = 42113

#: Pixel scale, tie points, transformation, geographic keys and sensor model.
_GEOGRAPHIC_TAGS = (33550, 33922, 34264, 34735, 50844, _NODATA_TAG)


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
        page = tiff.pages.first
        geo = any(code in page.tags for code in _GEOGRAPHIC_TAGS)
        orientation = 1 if geo else int(page.tags.valueof(ORIENTATION, 1))  # maps ignore it
        stored = upright(stored, orientation, axes.rfind("Y")) if "YX" in axes else stored
        note_orientation(file, orientation)
        packing = _packing(file, page, stored.dtype)
        file.unpack(stored, packing)
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            file.values, file.notes[-1] = file.values.astype(stored.dtype), "white is zero in it"
        _find_channels(file, page, axes)
        has_mask = _add_masks(file, tiff, axes)
        if alpha_marks_gaps := geo and bool(file.passive):
            _add_gaps(file, file.values.take(file.passive[-1:], axes.index("S")) == 0)
        tags = tiff_tags.read_tags(tiff, axes, orientation)
        file.axes = axes
        file.spacing, file.spacing_unit = tiff_tags.read_spacing(tiff, orientation)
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
        pages = (_lerc_pixels(page.aspage()) for page in series.pages)
        return np.stack(list(pages)).reshape(series.shape)
    return series.asarray()


def _packing(file: Loaded, page: Any, dtype: np.dtype) -> Packing:
    packing = Packing(dtype, fills=_nodata(file.path, page), near_fills=True)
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
    values, planes, colour = np.atleast_2d(values), None, "minisblack"
    if source and values.ndim >= 3 and (axis := source.channel_axis) is not None:
        planes = {values.ndim - 1: "contig", values.ndim - 3: "separate"}.get(axis)
        colour = "rgb" if planes and values.shape[axis] in (3, 4) else colour
    tifffile.imwrite(path, values, photometric=colour, planarconfig=planes)
    return notes


def _new_pixels(output: Output) -> tuple[np.ndarray, list[str]]:
    """Few viewers open colours in floating point, so those keep their integers if they fit."""
    source = output.source
    given = source.values if source and source.channel_axis is not None else None
    if given is not None and given.dtype.kind == "u" and output.keeps_integers:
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
    fits = output.keeps_integers and (output.may_clip or packing.fits(output.values[mended]))
    if packing.dtype.kind in "fc" or fits:
        stored, notes = output.repack(details.stored, packing)
    else:
        stored = np.where(mended, output.values, source.values).astype(_float_type(output))
        tags = tags.for_floats(stored.dtype)
        notes = [f"wrote {stored.dtype} in place of {packing.dtype}"]
    remaining = np.zeros_like(mended) if source.gaps is None else source.gaps & ~mended
    if details.alpha_marks_gaps:
        _make_opaque(stored, source, mended, packing.dtype)
    is_big = stored.nbytes >= 2**32 - 2**25
    with tifffile.TiffWriter(path, bigtiff=is_big, ome=False, byteorder=tags.byte_order) as tiff:
        tiff.write(stored, **tags.arguments)
        if details.has_mask:
            axis = source.channel_axis
            valid = ~(remaining if axis is None else remaining.any(axis))
            tiff.write(valid, photometric="mask", subfiletype=4, metadata=None, compression="zlib")
    return notes + tags.losses + _sidecar_notes(source.path)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _nodata(path: Path, page: Any) -> tuple[float, ...]:
    """Return the nodata value, if there is one. A sidecar's comes first."""
    texts = {page.tags.valueof(_NODATA_TAG)} - {None}
    if (sidecar := _beside(path, ".aux.xml")).is_file():
        texts = set(re.findall(r"<NoDataValue[^>]*>([^<]*)<", sidecar.read_text("utf-8"))) or texts
    values = {float(text.replace(",", ".")) for text in texts}
    if len(values := {value for value in values if np.isfinite(value)}) > 1:
        raise ValueError("its bands have different nodata values; split it")
    return tuple(values)


def _lerc_pixels(page: Any) -> np.ndarray:
    """Decode a page whose NaNs are kept as a mask, which tifffile would turn into zeros."""
    import imagecodecs

    pixels = np.full(page.shaped, np.nan, page.dtype)
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for segment, number in segments:
        _, (plane, depth, row, column, _), (_, height, width, bands) = page.decode(None, number)
        if segment:
            values, valid = imagecodecs.lerc_decode(segment, masks=True)
            if valid is not None:
                values[~valid] = np.nan
            if valid is not None and valid.ndim == 3:  # each band has its own mask, and comes whole
                values = np.moveaxis(values, 0, -1)
            target = pixels[plane, depth, row : row + height, column : column + width]
            target[...] = values.reshape(-1, width, bands)[: len(target), : target.shape[1]]
    return pixels


def _add_masks(file: Loaded, tiff: Any, axes: str) -> bool:
    """Add the gaps of a mask in the file or beside it, and return whether there is one."""
    pages = [page for page in tiff.pages if page.keyframe.is_mask and not page.keyframe.is_reduced]
    if pages:
        valid = _checked(pages[0])
    elif (sidecar := _beside(file.path, ".msk")).is_file():
        with tifffile.TiffFile(sidecar) as masks:
            valid = _checked(masks.pages.first)
    else:
        return False
    band = tuple(n for n, letter in zip(file.values.shape, axes, strict=True) if letter != "S")
    if valid.shape != band:
        raise ValueError("its mask does not have the shape of one band")
    _add_gaps(file, np.expand_dims(valid == 0, axes.index("S")) if "S" in axes else valid == 0)
    return True


def _checked(page: Any) -> np.ndarray:
    require_room(page.shape, 2)
    return page.asarray()


def _add_gaps(file: Loaded, gaps: np.ndarray) -> None:
    gaps = np.broadcast_to(gaps, file.values.shape)
    file.gaps = gaps if file.gaps is None else file.gaps | gaps


def _make_opaque(stored: np.ndarray, source: Loaded, mended: np.ndarray, dtype: np.dtype) -> None:
    """Show the mended pixels that the alpha band hid."""
    assert source.channel_axis is not None
    alpha = np.moveaxis(stored, source.channel_axis, 0)[source.passive[-1]]
    opaque = np.iinfo(dtype).max if dtype.kind in "iu" else 255
    alpha[(alpha == 0) & mended.any(source.channel_axis)] = opaque


def _sidecar_notes(path: Path) -> list[str]:
    sidecars = [_beside(path, ending) for ending in (".aux.xml", ".ovr")]
    sidecars += map(path.with_suffix, (".tfw", ".prj", ".wld"))
    return [f"did not copy {each.name}" for each in sidecars if each.is_file()]
