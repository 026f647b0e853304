"""The ways in which GDAL marks a GeoTIFF's gaps: a nodata value, a mask, or an alpha band."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from largeframes.files.base import Loaded
from largeframes.files.limits import require_room

_NODATA_TAG = 42113

#: Pixel scale, tie points, transformation, geographic keys and sensor model.
_GEOGRAPHIC_TAGS = (33550, 33922, 34264, 34735, 50844, _NODATA_TAG)


def is_geographic(page: Any) -> bool:
    return any(code in page.tags for code in _GEOGRAPHIC_TAGS)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def nodata(path: Path, page: Any) -> tuple[float, ...]:
    """Return the nodata value, if there is one. A sidecar's comes first."""
    texts = {page.tags.valueof(_NODATA_TAG)} - {None}
    if (sidecar := _beside(path, ".aux.xml")).is_file():
        texts = set(re.findall(r"<NoDataValue[^>]*>([^<]*)<", sidecar.read_text("utf-8"))) or texts
    values = {float(text.replace(",", ".")) for text in texts}
    if len(values := {value for value in values if np.isfinite(value)}) > 1:
        raise ValueError("its bands have different nodata values; split it")
    return tuple(values)


def lerc_pixels(page: Any) -> np.ndarray:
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


def add_masks(file: Loaded, tiff: Any, axes: str) -> bool:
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


def add_alpha_gaps(file: Loaded, axes: str) -> bool:
    """Add the gaps where an alpha band is zero, and return whether there is such a band."""
    if file.passive:
        _add_gaps(file, file.values.take(file.passive[-1:], axes.index("S")) == 0)
    return bool(file.passive)


def _add_gaps(file: Loaded, gaps: np.ndarray) -> None:
    gaps = np.broadcast_to(gaps, file.values.shape)
    file.gaps = gaps if file.gaps is None else file.gaps | gaps


def make_opaque(stored: np.ndarray, source: Loaded, mended: np.ndarray, dtype: np.dtype) -> None:
    """Show the mended pixels that the alpha band hid."""
    assert source.channel_axis is not None
    alpha = np.moveaxis(stored, source.channel_axis, 0)[source.passive[-1]]
    opaque = np.iinfo(dtype).max if dtype.kind in "iu" else 255
    alpha[(alpha == 0) & mended.any(source.channel_axis)] = opaque


def sidecar_notes(path: Path) -> list[str]:
    sidecars = [_beside(path, ending) for ending in (".aux.xml", ".ovr")]
    sidecars += map(path.with_suffix, (".tfw", ".prj", ".wld"))
    return [f"did not copy {each.name}" for each in sidecars if each.is_file()]
