"""Declip a plucked arpeggio, or a recording of your own that is clipped here for the test."""

from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
from common import arguments, save, scored
from matplotlib.figure import Figure

import largeframes as lf


def arpeggio(rate: int) -> np.ndarray:
    """Six strings, whose overtones are slightly sharp and die the sooner the higher they are."""
    rng, time = np.random.default_rng(0), np.arange(3 * rate) / rate
    sound = 1e-4 * rng.standard_normal(len(time))
    for string, pitch in enumerate((82.4, 123.5, 164.8, 207.7, 246.9, 329.6)):
        age = np.maximum(time - 0.3 * string, 0)
        for k in range(1, 13):
            wave = np.sin(2 * np.pi * k * pitch * (1 + 1e-4 * k**2) * age + rng.uniform(0, 6))
            sound += 0.15 * k**-1.3 * (1 - np.exp(-200 * age)) * np.exp(-0.4 * k * age) * wave
    return sound


parser = arguments(__doc__, "declip.png")
parser.add_argument("recording", nargs="?", type=Path, help="its first ten seconds are used")
options, rate = parser.parse_args(), 16000
if options.recording:
    channels, rate = soundfile.read(options.recording, always_2d=True)
    true = channels[: 10 * rate, 0]
else:
    true = arpeggio(rate)

limit = np.quantile(np.abs(true), 0.7)
clipped = true.clip(-limit, limit)
result = lf.restore(clipped, saturation="auto", model="sound", rate=rate)
print(result.message)
sounds = {"original": true} | scored({"clipped": clipped, "restored": result.x}, true)

figure = Figure(figsize=(11, 6.5), layout="constrained")
axes = figure.subplot_mosaic([["waves"] * 3, list(sounds)], height_ratios=[2, 3])
loudest = int(np.abs(true).argmax())
shown = np.arange(max(loudest - rate // 50, 0), min(loudest + rate // 50, len(true)))
stft = scipy.signal.ShortTimeFFT.from_window("hann", rate, rate // 10, rate // 12)
top = 10 * np.log10(stft.spectrogram(true).max())
for (title, sound), colour, width in zip(
    sounds.items(), ("0.75", "C0", "C1"), (4, 1.5, 1), strict=True
):
    axes["waves"].plot(shown / rate, sound[shown], color=colour, linewidth=width, label=title)
    decibels = 10 * np.log10(stft.spectrogram(sound) + 1e-30) - top
    axes[title].imshow(
        decibels,
        "magma",
        vmin=-85,
        vmax=0,
        origin="lower",
        aspect="auto",
        extent=stft.extent(len(true)),
    )
    axes[title].set(title=title, xlabel="seconds", ylim=(0, min(6000, rate / 2)))
axes["original"].set_ylabel("hertz")
axes["waves"].legend(loc="lower right", ncols=3)
axes["waves"].set_xlabel("seconds")
save(figure, options.output)
