"""WAV. The library reads and writes the samples; the other chunks are copied as they are."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.recording import (
    BITS,
    check_recording,
    excess,
    read_recording,
    write_recording,
)

#: A program that wrote to a pipe could not go back to fill in the length. It left 0, or about
#: the greatest signed or unsigned one, less at most this.
_UNKNOWN_LENGTH_MARGIN = 1 << 17

#: These describe the samples, and so are taken from the new file.
_SAMPLE_CHUNKS = (b"fmt ", b"fact", b"PEAK", b"data")

#: Where these fields lie in the format chunk.
_BITS = slice(14, 16)
_VALID_BITS = slice(18, 20)
_CHANNEL_MASK = slice(20, 24)


class _Chunk(NamedTuple):
    name: bytes
    start: int  #: of its content
    size: int


def _chunks(stream: IO[bytes]) -> Iterator[_Chunk]:
    end, _ = stream.seek(0, 2), stream.seek(0)
    mark, place, long_size = stream.read(4), 12, None
    while mark in (b"RIFF", b"RIFX", b"RF64") and place + 8 <= end:
        stream.seek(place)
        name, size = struct.unpack(">4sI" if mark == b"RIFX" else "<4sI", stream.read(8))
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", stream.read(16))[0]
        if name == b"data" and _is_unknown(size, end - place - 8):
            size = long_size or end - place - 8
        if place + 8 + size > end:
            if name == b"data":
                raise ValueError(f"it is truncated: its header declares {size:,} bytes of samples")
            return  # such as a tag that some players append
        yield _Chunk(name, place + 8, size)
        place += 8 + size + size % 2


def _is_unknown(size: int, available: int) -> bool:
    is_huge = any(0 <= limit - size <= _UNKNOWN_LENGTH_MARGIN for limit in (2**31, 2**32))
    return size in (0, 2**32 - 1) or (is_huge and size > available)


def read(file: Loaded, options: ReadOptions) -> None:
    with file.path.open("rb") as stream:
        chunks = list(_chunks(stream))
        forms = [_content(stream, each) for each in chunks if each.name == b"fmt "]
        stream.seek(0)
        order: Any = "big" if stream.read(4) == b"RIFX" else "little"
    read_recording(file, _valid_bits(forms[0], order) if forms else None)
    others = [each.name for each in chunks if each.name not in (*_SAMPLE_CHUNKS, b"ds64", b"JUNK")]
    file.metadata += [f"the {name.decode('latin-1').strip()} chunk" for name in others]


def _valid_bits(form: bytes, order: Any = "little") -> int:
    """Return how many of each sample's bits are in use, which the library does not tell."""
    extended = int.from_bytes(form[_VALID_BITS], order) if len(form) >= 40 else 0
    return extended or int.from_bytes(form[_BITS], order)


def check(output: Output) -> None:
    check_recording(output, most_channels=64)


def _container(output: Output, wanted: str) -> str:
    return "RF64" if output.values.nbytes >= 2**32 - 2**24 else wanted


def write(path: Path, output: Output) -> list[str]:
    write_recording(path, output, _container(output, "WAV"), "FLOAT")
    return ["wrote 32-bit floating point"]


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    (container, subtype), notes = source.details, []
    step = source.packing.scale if source.packing else 0.0
    if subtype not in (*BITS, "FLOAT", "DOUBLE"):
        notes.append(f"wrote floating point, as {subtype} would change the samples")
        subtype = "FLOAT"
    elif subtype in BITS and excess(output.values[mended], round(1 - math.log2(step))) > 1:
        peak = max(output.values.max(), -output.values.min())
        notes.append(f"wrote floating point, as the peaks reach {peak:.3g} times full scale")
        subtype = "DOUBLE" if subtype == "PCM_32" else "FLOAT"
    elif subtype in BITS and step > 2.0 ** (1 - BITS[subtype]):  # the unused bits stay zero
        rounded = np.where(mended, step * np.rint(output.values / step), output.values)
        output = output._replace(values=rounded)
    container = _container(output, container if container in ("WAVEX", "RF64") else "WAV")
    with source.path.open("rb") as old:
        if container == "RF64" or old.read(4) != b"RIFF":
            write_recording(path, output, container, subtype)
            lost = [f"did not keep {', '.join(source.metadata)}"] if source.metadata else []
            return notes + lost
        write_recording(bare := path.with_suffix(".bare"), output, container, subtype)
        with bare.open("rb") as new, path.open("wb") as out:
            _merge(old, new, out, keeps_form=subtype == source.details[1])
    return notes


def _merge(old: IO[bytes], new: IO[bytes], out: IO[bytes], keeps_form: bool) -> None:
    """Write the `old` file's chunks, with those that describe samples taken from the `new` one."""
    fresh = {chunk.name: chunk for chunk in _chunks(new)}
    out.write(b"RIFF\0\0\0\0WAVE")
    for chunk in list(_chunks(old)):
        if chunk.name == b"fmt ":
            was, now = _content(old, chunk), bytearray(_content(new, fresh[b"fmt "]))
            if len(was) >= 40 <= len(now):
                now[_CHANNEL_MASK] = was[_CHANNEL_MASK]
            _write_chunk(out, b"fmt ", was if keeps_form else bytes(now))
            if b"fact" in fresh:
                _write_chunk(out, b"fact", _content(new, fresh[b"fact"]))
        elif chunk.name not in _SAMPLE_CHUNKS:
            _write_chunk(out, chunk.name, _content(old, chunk))
        elif chunk.name != b"fact" and chunk.name in fresh:
            _write_chunk(out, chunk.name, _content(new, fresh[chunk.name]))
    size, _ = out.tell() - 8, out.seek(4)
    out.write(struct.pack("<I", size))


def _content(stream: IO[bytes], chunk: _Chunk) -> bytes:
    stream.seek(chunk.start)
    return stream.read(chunk.size)


def _write_chunk(out: IO[bytes], name: bytes, content: bytes) -> None:
    out.writelines([name, struct.pack("<I", len(content)), content, b"\0" * (len(content) % 2)])
