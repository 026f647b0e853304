"""What WAV and FLAC share. Samples run from -1 to 1, with one column for each channel."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from largeframes.files.base import Loaded, Output, require_matrix, require_real
from largeframes.files.limits import require_room
from largeframes.support.packing import Packing

BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}

#: The greatest samples of the encodings that are not linear. Other integer ones decode to 16 bits.
_FULL_SCALES = {"ULAW": 32124 / 2**15, "ALAW": 32256 / 2**15, "FLOAT": None, "DOUBLE": None}

_PIECE_SIZE = 1 << 20


def read_recording(file: Loaded, valid_bits: int | None = None) -> None:
    """Read the samples, of whose bits a header may say that fewer are in use."""
    with soundfile.SoundFile(file.path) as sound:
        dtype = "float64" if sound.subtype in ("PCM_32", "DOUBLE") else "float32"
        require_room((sound.frames, sound.channels), np.dtype(dtype).itemsize)
        file.values = sound.read(sound.frames, dtype)
        if len(file.values) < sound.frames or not sound.frames:
            raise ValueError("it is truncated, or has no samples")
        file.rate, file.details = sound.samplerate, (sound.format, sound.subtype)
        bits = BITS.get(sound.subtype, 16)
        if sound.subtype in BITS:
            bits = min(valid_bits or bits, bits)
            file.packing = Packing(np.dtype(np.int32), 2.0 ** (1 - bits))
        file.full_scale = _FULL_SCALES.get(sound.subtype, 1 - 2.0 ** (1 - bits))
    file.channel_axis = 1 if file.values.ndim == 2 else None


def check_recording(output: Output, most_channels: int) -> None:
    require_matrix(output)
    require_real(output)
    if output.values.ndim == 2 and output.values.shape[1] > most_channels:
        raise ValueError(f"it holds at most {most_channels} channels, which must be the columns")
    if not output.rate:
        raise ValueError("the number of samples per second is unknown; give --rate")


def excess(values: np.ndarray, bits: int) -> float:
    """Return by what factor `values` exceed the range of integers, once they are rounded."""
    half_step = 2.0**-bits
    highest, lowest = float(values.max(initial=0)), float(values.min(initial=0))
    return max(highest / (1 - 1.01 * half_step), -lowest / (1 + half_step))


def write_recording(
    path: Path, output: Output, container: str, subtype: str, gain: float = 1
) -> None:
    values = output.values
    if not np.isfinite(values).all():
        raise ValueError("some samples are still missing; write .npy instead")
    channels, rate = math.prod(values.shape[1:]), round(output.rate or 0)
    with soundfile.SoundFile(path, "w", rate, channels, subtype, format=container) as sound:
        for start in range(0, len(values), _PIECE_SIZE):
            piece: Any = values[start : start + _PIECE_SIZE] * np.float64(gain)
            if bits := BITS.get(subtype):  # the library's own scaling would change good samples
                piece = np.rint(piece * 2.0 ** (bits - 1)).astype(np.int32) << (32 - bits)
            sound.write(np.ascontiguousarray(piece))
