"""What it costs to sync an output, read it back and compare it, beside only writing it."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import Row, duration, race

from largeframes.files.access import save
from largeframes.files.base import Output
from largeframes.files.formats import format_of

_SUFFIXES = (".npy", ".tif", ".fits", ".nc", ".h5", ".zarr", ".wav", ".png", ".csv")


def _only_write(folder: str, suffix: str, output: Output) -> None:
    path = Path(tempfile.mkdtemp(dir=folder), f"x{suffix}")
    format_of(path).code().write(path, output)


def writing(quick: bool):
    side = 500 if quick else 2000
    values = np.random.default_rng(0).integers(256, size=(side, side)).astype(float)
    for suffix in _SUFFIXES:
        output = Output(values.reshape(-1, 2) / 256 if suffix == ".wav" else values, rate=8000)
        with tempfile.TemporaryDirectory() as folder:
            contestants = {
                "checked": partial(save, Path(folder, f"x{suffix}"), output, force=True),
                "written": partial(_only_write, folder, suffix, output),
            }
            seconds = race(contestants, 3)
        detail = "; ".join(f"{name} in {duration(each)}" for name, each in seconds.items())
        ratio = seconds["checked"] / seconds["written"]
        yield Row(
            f"saving {values.size:,} values as {suffix}", ratio, "times as long", None, detail
        )
