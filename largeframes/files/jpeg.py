"""JPEG, which is only read: writing it would change every good pixel."""

import numpy as np
from PIL import JpegImagePlugin

from largeframes.files.base import Loaded, ReadOptions
from largeframes.files.limits import require_room
from largeframes.files.pictures import ORIENTATION, note_orientation, upright

_METADATA = {
    "exif": "the EXIF data",
    "icc_profile": "the colour profile",
    "xmp": "the XMP data",
    "comment": "the comment",
    "dpi": "the resolution",
}


def read(file: Loaded, options: ReadOptions) -> None:
    with JpegImagePlugin.JpegImageFile(file.path) as image:
        require_room((image.height, image.width, 4), 4)
        orientation = image.getexif().get(ORIENTATION, 1)
        file.metadata += [words for key, words in _METADATA.items() if key in image.info]
        if image.mode == "CMYK":
            file.notes.append("converted from CMYK to RGB")
        pixels = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
    file.values, file.channel_axis = upright(pixels, orientation), 2 if pixels.ndim == 3 else None
    note_orientation(file, orientation)
