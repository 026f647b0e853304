"""FLAC, which holds only integers. The library codes the samples; tags and pictures are copied."""

import math
import shutil
from pathlib import Path
from typing import IO

from largeframes.files.base import Loaded, Output, ReadOptions
from largeframes.files.recording import (
    BITS,
    check_recording,
    excess,
    read_recording,
    write_recording,
)

#: Of the kinds of metadata block, these describe the coded stream: its form, padding, seek points.
_STREAM_BLOCKS = (0, 1, 3)
_LAST_BLOCK_FLAG = 0x80


def read(file: Loaded, options: ReadOptions) -> None:
    read_recording(file)
    file.metadata.append("any tags and pictures")


def check(output: Output) -> None:
    check_recording(output, most_channels=8)


def gain(output: Output) -> float:
    """Return the factor that makes the peaks fit. A power of two keeps 16-bit samples exact."""
    over = excess(output.values, BITS[_subtype(output)])
    return 0.5 ** math.ceil(math.log2(over)) if over > 1 else 1.0


def _subtype(output: Output) -> str:
    source = output.source
    own = source.details[1] if source and source.path.suffix.lower() == ".flac" else None
    return own if own in ("PCM_S8", "PCM_16") else "PCM_24"


def write(path: Path, output: Output) -> list[str]:
    notes, subtype, source = [], _subtype(output), output.source
    if (factor := gain(output)) < 1:
        subtype = "PCM_24"
        notes.append(
            f"lowered the gain by {-20 * math.log10(factor):.2f} dB (a factor of {factor:g}) and "
            "wrote 24 bits, so that the peaks fit"
        )
    elif not (source and source.full_scale and source.full_scale <= 1 - 2.0**-23):
        notes.append("rounded to 24 bits")
    write_recording(path, output, "FLAC", subtype, factor)
    return notes


def rewrite(path: Path, output: Output) -> list[str]:
    source, _ = output.restoration()
    notes = write(bare := path.with_suffix(".bare"), output)
    with source.path.open("rb") as old, bare.open("rb") as new, path.open("wb") as out:
        found = _blocks(old)
        blocks = _blocks(new)[:1] + [block for block in found if block[0] not in _STREAM_BLOCKS]
        out.write(b"fLaC")
        for number, (kind, content) in enumerate(blocks, 1):
            flag = _LAST_BLOCK_FLAG if number == len(blocks) else 0
            out.write(bytes([kind | flag]) + len(content).to_bytes(3) + content)
        shutil.copyfileobj(new, out)
    return notes if found else [*notes, "did not keep the tags"]


def _blocks(stream: IO[bytes]) -> list[tuple[int, bytes]]:
    """Return the kind and content of each metadata block, and leave the stream at the samples."""
    blocks, more = [], stream.read(4) == b"fLaC"
    while more:
        header = stream.read(4)
        blocks.append((header[0] & ~_LAST_BLOCK_FLAG, stream.read(int.from_bytes(header[1:]))))
        more = not header[0] & _LAST_BLOCK_FLAG
    return blocks
