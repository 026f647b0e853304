"""Declipping on the test of Záviška, Rajmic, Ozerov and Rencker's survey (2021).

Each recording is clipped symmetrically to a given signal-to-distortion ratio. The score is by how
much that ratio rises on the clipped samples.
"""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import scipy.optimize
import soundfile
from harness import Row

import largeframes as lf

_INPUTS = (1, 3, 5, 7, 10, 15, 20)

#: FFmpeg is slow, so it gets only one input ratio, and this many seconds of each recording.
_PEER_INPUT, _PEER_SECONDS = 10, 1


def _sdr(true: np.ndarray, found: np.ndarray) -> float:
    return 10 * np.log10(np.sum(true**2) / np.sum((true - found) ** 2))


def _declip(method, true: np.ndarray, rate: int, ratio: float) -> tuple[float, float]:
    """Return the gain in decibels, and the seconds taken for each second of sound."""
    peak = np.abs(true).max()
    level = scipy.optimize.brentq(
        lambda t: _sdr(true, true.clip(-t, t)) - ratio, 1e-6, 0.999 * peak
    )
    clipped, began = true.clip(-level, level), time.perf_counter()
    found, chosen = method(clipped, rate), np.abs(true) >= level
    speed = (time.perf_counter() - began) * rate / len(true)
    return _sdr(true[chosen], found[chosen]) - _sdr(true[chosen], clipped[chosen]), speed


def _ours(clipped: np.ndarray, rate: int) -> np.ndarray:
    return lf.restore(clipped, saturation="auto", model="sound", rate=rate).x


def _adeclip(clipped: np.ndarray, rate: int) -> np.ndarray:
    raw, level = ["-f", "f64le", "-ar", str(rate), "-ac", "1"], np.abs(clipped).max()
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", "adeclip", *raw, "-"]
    done = subprocess.run(
        command, input=(clipped / level).tobytes(), capture_output=True, check=True
    )
    return np.frombuffer(done.stdout)[: len(clipped)] * level


def declipping(quick: bool, folder: Path):
    recordings = {path.stem: soundfile.read(path) for path in sorted(folder.glob("*.wav"))}
    _ours(np.sin(np.arange(999.0)).clip(-0.5, 0.5), 8000)
    inputs, table = _INPUTS[3:4] if quick else _INPUTS, []
    for name, (true, rate) in recordings.items():
        table.append([_declip(_ours, true, rate, ratio) for ratio in inputs])
        gains = [gain for gain, _ in table[-1]]
        yield Row(name, np.mean(gains), "dB", detail=", ".join(f"{gain:.2f}" for gain in gains))
    gains, speeds = np.moveaxis(table, -1, 0)
    yield Row(
        "declipping, mean gain", gains.mean(), "dB", None if quick else 17.4, f"{gains.mean():.2f}"
    )
    detail = "by input ratio: " + ", ".join(f"{each:.2f}" for each in speeds.mean(axis=0))
    detail += f"; the slowest case {speeds.max():.2f}"
    yield Row("declipping, mean time", speeds.mean(), "s per s", 1, detail, at_most=True)
    if shutil.which("ffmpeg"):
        excerpts = [
            (true[rate:][: _PEER_SECONDS * rate], rate) for true, rate in recordings.values()
        ]
        for name, method in (("ours", _ours), ("FFmpeg adeclip", _adeclip)):
            gain, speed = np.mean(
                [_declip(method, *each, _PEER_INPUT) for each in excerpts], axis=0
            )
            yield Row(
                f"{name}, excerpts at {_PEER_INPUT} dB", gain, "dB", detail=f"{speed:.2g} s per s"
            )
