"""Recover a band-limited photograph from samples at random places, with three methods."""

import numpy as np
import skimage
from common import arguments, save, snr
from matplotlib.figure import Figure

import largeframes as lf

SIDE, ITERATIONS = 128, 60

options, rng = arguments(__doc__, "irregular_samples.png").parse_args(), np.random.default_rng(0)
photograph = skimage.transform.resize(skimage.data.camera(), (SIDE, SIDE), anti_aliasing=True)
modes = np.fft.fftshift(np.fft.fft2(photograph, norm="forward"))

# Four samples per mode, and half as many again around the middle: nobody knows these bounds.
everywhere, crowded = rng.random((4 * SIDE**2, 2)), rng.normal(0.5, 0.15, (2 * SIDE**2, 2))
frame = lf.FourierFrame(np.vstack([everywhere, crowded]), modes.shape)
samples, weights = frame @ modes, frame.density_weights()


def picture(found):
    return np.fft.ifft2(np.fft.ifftshift(found), norm="forward").real


def solve(method):
    """Return the cost and the relative error of each iterate, and the last iterate."""
    errors = [1.0]
    result = lf.reconstruct(
        frame,
        samples,
        weights=weights,
        method=method,
        rtol=0,
        maxiter=ITERATIONS,
        callback=lambda _, y: errors.append(np.linalg.norm(y - modes) / np.linalg.norm(modes)),
    )
    print(f"{method}: {snr(result.x, modes):.1f} dB, {result.applications} applications")
    # Before its first step, "classical" has to spend applications on estimating the bounds.
    return result.applications - 2 * np.arange(ITERATIONS, -1, -1), errors, result.x


figure = Figure(figsize=(13, 3.5), layout="constrained")
scattered, plain, ours, curves = figure.subplots(1, 4)
results = {method: solve(method) for method in ("classical", "greedy", "cg")}
for method, (costs, errors, _) in results.items():
    curves.semilogy(costs, errors, label=method)
curves.set(xlabel="applications of T or T*", ylabel="relative error")
curves.legend()

y, x = (frame.points % 1).T
scattered.scatter(x[::8], y[::8], 1.5, samples.real[::8], cmap="gray", vmin=0, vmax=1.3)
scattered.set(xlim=(0, 1), ylim=(1, 0), aspect=1, title="every eighth sample")
for ax, title, found in (
    (plain, "weighted synthesis", frame.H @ (weights**2 * samples)),
    (ours, f"cg, {ITERATIONS} iterations", results["cg"][2]),
):
    ax.imshow(picture(found), "gray", vmin=0, vmax=1)
    ax.set_title(f"{title}: {snr(found, modes):.0f} dB")
for ax in (scattered, plain, ours):
    ax.set_axis_off()
save(figure, options.output)
