"""Reading a TIFF's tags into the arguments that write them again."""

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF

GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)

#: Tags that the writer sets itself, or that describe the old range, coding or orientation.
_NOT_COPIED = re.compile(
    r"ImageDescription|[XY]Resolution|ResolutionUnit|Software|Orientation|S?M(in|ax)SampleValue"
    r"|T[46]Options|JPEGTables|YCbCr.*|ReferenceBlackWhite|LercParameters"
)

#: These point to directories of further tags, which are not copied.
_DIRECTORIES = {34665: "EXIF data", 34853: "GPS data"}

_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3}
_IMAGEJ_MICROMETRE = "um", "micron", "microns", "\\u00B5m"

_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_.*?</Item>', re.DOTALL)


class Tags(NamedTuple):
    arguments: dict[str, Any]  #: of `tifffile.TiffWriter.write`
    losses: list[str]
    is_described: bool  #: whether they say more than how the pixels are stored
    byte_order: Any  #: which the bytes of some tags follow

    @property
    def colour(self) -> int:
        return self.arguments["photometric"]

    def for_floats(self, dtype: np.dtype) -> "Tags":
        """Return the tags for the displayed values, as floating point."""
        arguments = self.arguments | {"predictor": None}
        if self.colour == PHOTOMETRIC.MINISWHITE:
            arguments["photometric"] = PHOTOMETRIC.MINISBLACK
        if description := arguments["description"]:
            name = b"float" if dtype.itemsize == 4 else b"double"
            pixel_type = rb'(<Pixels[^>]* Type=")\w+'
            arguments["description"] = re.sub(pixel_type, rb"\g<1>" + name, description)
        return self._replace(arguments=arguments)


def read_tags(tiff: Any, axes: str, orientation: int) -> Tags:
    page, losses = tiff.pages.first, []
    own = (tag for tag in page.tags if tag.code not in (*TIFF.TAG_FILTERED, *_DIRECTORIES))
    copied = [tag for tag in own if not _NOT_COPIED.fullmatch(tag.name)]
    description = b"" if tiff.is_shaped else _raw(tiff, page.tags.get(270))
    arguments = {
        "description": description.rstrip(b"\0") or None,
        "metadata": _shaped_metadata(tiff, axes, bool(description)),
        "software": page.software or False,
        "resolution": _resolution(page, swapped=orientation > 4),
        "resolutionunit": page.resolutionunit if 282 in page.tags else None,
        "extratags": [_copy(tiff, tag) for tag in copied],
        **_storage(page),
    }
    if page.compression not in _LOSSLESS:
        name = COMPRESSION(page.compression).name
        losses.append(f"compressed with Deflate, as {name} may be lossy")
    losses += [f"did not keep the {what}" for tag, what in _DIRECTORIES.items() if tag in page.tags]
    if page.subifds or any(each.keyframe.is_reduced for each in tiff.pages):
        losses.append("did not keep the overviews")
    if len(tiff.series) > 1 and len({each.keyframe.description for each in tiff.series} - {""}) > 1:
        losses.append("kept the tags of the first page only")
    is_described = bool(copied or description or page.resolution != (1, 1))
    return Tags(arguments, losses, is_described, tiff.byteorder)


def read_spacing(tiff: Any, orientation: int) -> tuple[dict[str, float], str]:
    """Return the distances that ImageJ or OME records, by the axes' letters, and their unit."""
    found: dict[str, Any] = {}
    unit = "µm"
    if tiff.is_ome:
        sizes = re.findall(r'PhysicalSize([XYZ])="([0-9.eE+-]+)"', tiff.ome_metadata)
        units = dict(re.findall(r'PhysicalSize([XYZ])Unit="([^"]*)"', tiff.ome_metadata))
        for letter, text in reversed(sizes):
            with suppress(ValueError, KeyError):
                found[letter] = float(text) * _MICROMETRES[units.get(letter, "µm")]
    elif tiff.is_imagej and "unit" in tiff.imagej_metadata:
        own = tiff.imagej_metadata
        unit = unit if own["unit"] in _IMAGEJ_MICROMETRE else str(own["unit"])
        per_unit = tiff.pages.first.resolution[:: -1 if orientation > 4 else 1]
        found = {letter: 1 / each for letter, each in zip("XY", per_unit, strict=True) if each}
        if own.get("zunit", own["unit"]) == own["unit"]:
            found["Z"] = own.get("spacing")
    numbers = {letter: float(n) for letter, n in found.items() if isinstance(n, int | float)}
    return {letter: n for letter, n in numbers.items() if 0 < n < math.inf}, unit


def _shaped_metadata(tiff: Any, axes: str, described: bool) -> dict[str, Any] | None:
    """Return what tifffile is to record of the array's shape, unless a description does so."""
    if described or not (tiff.is_shaped or len(axes.replace("S", "")) > 2):
        return None
    own = dict(tiff.shaped_metadata[0]) if tiff.is_shaped and len(tiff.series) == 1 else {}
    return {key: value for key, value in own.items() if key != "shape"}


def _storage(page: Any) -> dict[str, Any]:
    lossless = page.compression in _LOSSLESS
    decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and not lossless
    return {
        "photometric": PHOTOMETRIC.RGB if decoded_to_rgb else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "compression": page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor if lossless and page.predictor != 1 else None,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
    }


def _resolution(page: Any, swapped: bool) -> Any:
    pair = page.tags.valueof(282), page.tags.valueof(283)
    return None if None in pair else pair[::-1] if swapped else pair


def _raw(tiff: Any, tag: Any) -> bytes:
    if tag is None:
        return b""
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(tag.valuebytecount)


def _copy(tiff: Any, tag: Any) -> tuple:
    """Return a tag as its stored numbers, which tifffile would otherwise interpret."""
    content, code = _raw(tiff, tag), TIFF.DATA_FORMATS[tag.dtype][-1]
    if code in "sB":
        content = _STATISTICS.sub(b"", content) if tag.name == "GDAL_METADATA" else content
        return tag.code, tag.dtype, len(content), content, True
    numbers = np.frombuffer(content, tiff.byteorder + code).tolist()
    return tag.code, tag.dtype, tag.count, numbers, True
