"""FITS images, in any extension. The first row is the one that viewers show at the bottom."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from largeframes.files.base import Loaded, Output, ReadOptions, require_real
from largeframes.files.limits import require_room
from largeframes.support.packing import Packing

check = require_real

_SCALING_KEYWORDS = ("BSCALE", "BZERO", "BLANK")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield the file's units with their stored numbers. Astropy only warns of a truncated one."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*(truncated|Error validating header|extra padding).*")
        options = {"do_not_scale_image_data": True, "memmap": False, "lazy_load_hdus": False}
        with path.open("rb") as stream, fits.open(stream, **options) as units:
            yield units


def _holds_image(unit: Any) -> bool:
    return unit.is_image and unit.header.get("NAXIS") and not isinstance(unit, fits.GroupsHDU)


def read(file: Loaded, options: ReadOptions) -> None:
    with _opened(file.path) as units:
        images = [number for number, unit in enumerate(units) if _holds_image(unit)]
        names = [units[number].name for number in images]
        places = {
            name if name and names.count(name) == 1 else str(n): n
            for name, n in zip(names, images, strict=True)
        }
        file.variable = file.variable and file.variable.upper()
        choices = places | {str(number): number for number in images}
        number = choices[file.choose(list(choices), places)]
        header = units[number].header
        require_room(units[number].shape, 16)
        stored = np.array(units[number].data)
        blanks = (header["BLANK"],) if "BLANK" in header and stored.dtype.kind != "f" else ()
        packing = Packing(stored.dtype, header.get("BSCALE", 1), header.get("BZERO", 0), blanks)
        file.metadata += ["the header", "the other extensions"][: 1 + (len(units) > 1)]
    file.unpack(stored, packing)
    file.details = number, packing, stored


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    number, packing, stored = source.details
    with _opened(source.path) as units:
        unit = units[number]
        header = unit.header.copy()
        is_kept = output.keeps_integers or stored.dtype.kind == "f"
        if is_kept and (output.may_clip or packing.fits(output.values[mended])):
            stored, notes = output.repack(stored, packing)
        else:
            exact = stored.itemsize <= 2 and packing.scale == 1
            stored = output.values.astype(np.float32 if exact else float)
            notes = [f"wrote {stored.dtype}, as the new values do not fit {packing.dtype.name}"]
            for key in _SCALING_KEYWORDS:
                header.remove(key, ignore_missing=True)
        _widen_range(header, output.values[mended])
        if isinstance(unit, fits.CompImageHDU):
            notes.append("wrote the image without its tile compression, which may be lossy")
        units[number] = _image(stored, header, primary=number == 0)
        if "CHECKSUM" in header or "DATASUM" in header:
            units[number].add_checksum()
        units.writeto(path, output_verify="ignore")
    return notes


def _widen_range(header: Any, values: np.ndarray) -> None:
    for key, extreme in (("DATAMIN", np.min), ("DATAMAX", np.max)):
        if isinstance(header.get(key), int | float):
            header[key] = float(extreme(values, initial=header[key]))


def _image(stored: np.ndarray, header: Any, primary: bool) -> Any:
    """Return a unit with these stored numbers. Astropy would drop their scale."""
    kind = fits.PrimaryHDU if primary else fits.ImageHDU
    unit = kind(stored, header, do_not_scale_image_data=True)
    for place, card in enumerate(header.cards):
        if card.keyword in (*_SCALING_KEYWORDS, "EXTEND") and card.keyword not in unit.header:
            unit.header.insert(place, card)
    return unit


def write(path: Path, output: Output) -> list[str]:
    fits.writeto(path, output.values)
    return []
