"""Recover an electrocardiogram from Gabor coefficients with lost and clipped cells."""

import numpy as np
import pywt
from common import arguments, save, scored
from matplotlib.figure import Figure

import largeframes as lf

options, rng = arguments(__doc__, "ecg.png").parse_args(), np.random.default_rng(0)
beats = pywt.data.ecg() - np.median(pywt.data.ecg())
gabor = lf.GaborFrame(len(beats), "hann", hop=16, channels=64)

exact = gabor @ beats + 0.2 * rng.standard_normal((*gabor.dimsd, 2)) @ [1, 1j]
limit, lost = np.quantile(np.abs(exact), 0.93), rng.random(gabor.dimsd) < 0.2
seen = np.where(
    lost, 0, np.clip(exact.real, -limit, limit) + 1j * np.clip(exact.imag, -limit, limit)
)

unsaturated = lf.SaturationMask(seen, limit) @ gabor
results = {
    "damage ignored": lf.reconstruct(gabor, seen).x,
    "damaged cells dropped": lf.reconstruct(unsaturated, seen, erased=lost).x,
    "ours": lf.reconstruct(gabor, seen, erased=lost, saturation=limit).x,
}

figure = Figure(figsize=(10, 5.5), layout="constrained")
axes = figure.subplots(3, sharex=True, sharey=True)
for ax, (title, found) in zip(axes, scored(results, beats).items(), strict=True):
    ax.plot(beats, color="0.7", linewidth=2.5, label="recording")
    ax.plot(found, linewidth=1, label="reconstruction")
    ax.set_title(title, size=10)
axes[0].legend(loc="upper left")
axes[-1].set_xlabel("sample")
save(figure, options.output)
