"""What the image formats share: their orientation, and the depth of their integers."""

import numpy as np

from largeframes.files.base import Loaded

ORIENTATION = 274  #: the number of the tag, in TIFF and in EXIF


def upright(pixels: np.ndarray, orientation: int, rows: int = 0) -> np.ndarray:
    """Return `pixels` as they are displayed. Their columns are the axis after `rows`."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(rows, rows + 1)
    flips = [rows] if orientation in (3, 4, 7, 8) else []
    flips += [rows + 1] if orientation in (2, 3, 6, 7) else []
    return np.flip(pixels, tuple(flips))


def note_orientation(file: Loaded, orientation: int) -> None:
    if 2 <= orientation <= 8:
        file.notes.append(f"turned upright from orientation {orientation}")


def bit_depth(values: np.ndarray) -> int | None:
    """Return 8 or 16 if the finite `values` are, to within round-off, such an image's."""
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return 8 * values.itemsize
    if values.dtype.kind not in "iuf":
        return None
    finite = values[np.isfinite(values)]
    whole = np.round(finite)
    if np.abs(finite - whole).max(initial=0) > 1e-3 or whole.min(initial=0) < 0:
        return None
    top = whole.max(initial=0)
    return None if not 0 < top < 2**16 else 8 if top < 2**8 else 16
