"""PNG, in the file's own units: a 4-bit image runs to 15, and 12 significant bits to 4095."""

import io
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import png
from PIL import Image, PngImagePlugin

from largeframes.files.base import Loaded, Output, ReadOptions, require_real
from largeframes.files.limits import require_room
from largeframes.files.pictures import ORIENTATION, bit_depth, note_orientation, upright
from largeframes.support.packing import Packing

_PIXEL_CHUNKS = (b"IHDR", b"IDAT", b"IEND")
_PALETTE_CHUNKS = (b"PLTE", b"tRNS", b"bKGD", b"hIST", b"sBIT")

_PIECE_BYTES = 1 << 24

_Chunks = list[tuple[bytes, bytes]]


class _Details(NamedTuple):
    stored: np.ndarray  #: upright, with an axis of channels
    depth: int
    significant: tuple[int, ...]  #: each channel's bits
    chunks: _Chunks
    notes: list[str]


def read(file: Loaded, options: ReadOptions) -> None:
    with file.path.open("rb") as stream:
        width, height, rows, info = png.Reader(file=stream).read()
        require_room((height, width, 4), 4)
        chunks = list(png.Reader(bytes=file.path.read_bytes()).chunks())
        _refuse_excess(chunks, height * (1 + width * info["planes"] * -(-info["bitdepth"] // 8)))
        chunks = [chunk for chunk in chunks if chunk[0] not in _PIXEL_CHUNKS]
        if b"acTL" in dict(chunks):
            raise ValueError("it is animated; save the frames as a TIFF stack")
        paletted = "palette" in info and info["planes"] == 1
        depth = 8 if paletted else info["bitdepth"]
        if depth == 16 and info["planes"] > 1:  # Pillow would drop the low bytes
            stored = np.array([np.asarray(row) for row in rows], np.uint16)
        else:
            stored = _by_pillow(file.path, depth)
    kept = [c for c in chunks if not (paletted and c[0] in _PALETTE_CHUNKS)]
    chunks, orientation = _without_orientation(kept)
    stored = upright(stored.reshape(height, width, -1), orientation)
    note_orientation(file, orientation)
    significant = tuple(dict(chunks).get(b"sBIT", [depth] * stored.shape[2]))
    notes = ["wrote colours in place of the palette"] * paletted
    _describe(file, _Details(stored, depth, significant, chunks, notes))


def _refuse_excess(chunks: _Chunks, declared: int) -> None:
    """Interlacing, and some writers, add a little to the `declared` bytes of the rows."""
    inflater, room = zlib.decompressobj(), 2 * declared + _PIECE_BYTES
    for pending in (content for name, content in chunks if name == b"IDAT"):
        while pending and not inflater.eof:
            room -= len(inflater.decompress(pending, _PIECE_BYTES))
            pending = inflater.unconsumed_tail
            if room < 0:
                raise ValueError("its pixels expand to over twice the size that it declares")


def _by_pillow(path: Path, depth: int) -> np.ndarray:
    image: Any = PngImagePlugin.PngImageFile(path)
    with image:
        colours = "RGBA" if image.has_transparency_data else "RGB"
        mode = {"1": "L", "P": colours}.get(image.mode)
        pixels = np.asarray(image.convert(mode) if mode else image)
    return pixels // (255 // (2**depth - 1)) if depth < 8 else pixels


def _without_orientation(chunks: _Chunks) -> tuple[_Chunks, int]:
    exif = Image.Exif()
    exif.load(dict(chunks).get(b"eXIf", b""))
    if (orientation := exif.get(ORIENTATION, 1)) == 1:
        return chunks, 1
    exif[ORIENTATION] = 1
    changed = {b"eXIf": exif.tobytes().removeprefix(b"Exif\0\0")}
    if orientation > 4 and (sizes := dict(chunks).get(b"pHYs")):
        changed[b"pHYs"] = sizes[4:8] + sizes[:4] + sizes[8:]
    return [(name, changed.get(name, content)) for name, content in chunks], orientation


def _describe(file: Loaded, details: _Details) -> None:
    stored, planes = details.stored, details.stored.shape[2]
    values = stored >> (details.depth - np.array(details.significant)).astype(stored.dtype)
    if min(details.significant) not in (8, 16):
        file.notes.append(f"its values have {min(details.significant)} bits")
    file.packing = Packing(values.dtype, valid=(0, 2 ** max(details.significant) - 1))
    file.values, file.details = values if planes > 1 else values[..., 0], details
    file.channel_axis = 2 if planes > 1 else None
    file.passive = [planes - 1] if planes in (2, 4) else []
    file.metadata += sorted({f"the {name.decode()} chunk" for name, _ in details.chunks})
    if (key := _transparent_colour(details)) is not None:
        visible = (stored != key).any(axis=2, keepdims=True)
        file.domain = np.broadcast_to(visible, stored.shape).reshape(file.values.shape)


def _transparent_colour(details: _Details) -> np.ndarray | None:
    key = dict(details.chunks).get(b"tRNS")
    return None if key is None else np.frombuffer(key, ">u2")


def check(output: Output) -> None:
    require_real(output)
    shape = output.values.shape
    if len(shape) > 3 or (len(shape) == 3 and shape[2] > 4):
        raise ValueError(f"it cannot hold an array of shape {shape}; write .npy or .tif instead")


def write(path: Path, output: Output) -> list[str]:
    source = output.source
    given = source and (source.values if source.gaps is None else source.values[~source.gaps])
    own_depth = bit_depth(given) if isinstance(given, np.ndarray) else None
    if (depth := own_depth or bit_depth(output.values)) is None or np.isnan(output.values).any():
        raise ValueError(
            "the values do not fit PNG's integers from 0 to 65535; write .npy or .tif instead"
        )
    stored, notes = Packing(np.dtype(f"u{depth // 8}")).pack(output.values, output.may_clip)
    _save(path, np.atleast_3d(stored), depth, [])
    return notes


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    details: _Details = source.details
    stored, top = details.stored.copy(), 2**details.depth - 1
    values, mended = output.values.reshape(stored.shape), mended.reshape(stored.shape)
    notes = list(details.notes)
    for bits in set(details.significant):
        chosen = mended & (np.array(details.significant) == bits)
        packing = Packing(stored.dtype, valid=(0, 2**bits - 1))
        packed, more = packing.pack(values[chosen], output.may_clip)
        stored[chosen] = np.rint(packed * (top / (2**bits - 1)))
        notes += more
    if (key := _transparent_colour(details)) is not None:  # a mended pixel must stay visible
        stored[(stored == key).all(axis=2) & mended.any(axis=2), 0] ^= 1
    _save(path, stored, details.depth, details.chunks)
    return notes


def _save(path: Path, stored: np.ndarray, depth: int, chunks: _Chunks) -> None:
    (height, width, planes), bare = stored.shape, io.BytesIO()
    writer = png.Writer(width, height, greyscale=planes < 3, alpha=planes in (2, 4), bitdepth=depth)
    if depth < 8:
        writer.write(bare, stored.reshape(height, -1).tolist())
    else:
        rows = stored.astype(f">u{depth // 8}", "C").reshape(height, -1).view(np.uint8)
        writer.write_packed(bare, rows)
    header, *pixels = png.Reader(bytes=bare.getvalue()).chunks()
    with path.open("wb") as stream:
        png.write_chunks(stream, [header, *chunks, *pixels])
