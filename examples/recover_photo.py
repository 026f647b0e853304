"""Recover a photograph from millions of noisy, erased and saturated frame coefficients."""

import time
from pathlib import Path

import numpy as np
import PIL.Image
import skimage
from common import arguments, save, snr
from matplotlib.figure import Figure

import largeframes as lf

METHODS = ("classical", "greedy", "cg")
NOISE, ERASED, SATURATED = 1e-4, 0.05, 0.2  # as shares of the coefficients' norm and number


def load(path: Path | None) -> np.ndarray:
    if path is None:
        return skimage.data.stereo_motorcycle()[0] / 255
    with PIL.Image.open(path) as image:
        if image.mode.startswith(("I", "F")):  # more than 8 bits of grey
            return np.dstack([np.asarray(image, float) / np.max(image)] * 3)
        return np.asarray(image.convert("RGB")) / 255


def measure(photo: np.ndarray, rng: np.random.Generator):
    """Return a random frame, the damaged coefficients, and what is known of the damage."""
    n = max(2**22, 2 ** int(np.ceil(np.log2(2.5 * photo.size))))
    # In a random order, the photograph's energy spreads evenly over the coefficients.
    frame = lf.DCTFrame(
        n, rng.permutation(lf.DCTFrame.random(n, photo.size, rng=rng).support), dims=photo.shape
    )
    exact = frame @ photo
    noise = NOISE * exact.std() * rng.standard_normal(n)
    level = np.quantile(np.abs(exact), 1 - SATURATED)
    erased = rng.random(n) < ERASED
    damaged = np.where(erased, 0, np.clip(exact + noise, -level, level))
    saturated = np.mean(np.abs(damaged) >= level)
    print(f"{photo.size:,} values in {n:,} coefficients", end=": ")
    print(f"{erased.mean():.0%} erased, {saturated:.0%} saturated")
    return frame, damaged, {"erased": erased, "saturation": level}


def draw(
    photo: np.ndarray,
    plain: np.ndarray,
    results: dict[str, lf.Reconstruction],
    seconds: dict[str, float],
) -> Figure:
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    *image_axes, curves = figure.subplots(2, 2).flat
    panels = {
        "original": photo,
        f"plain synthesis: {snr(plain, photo):.0f} dB": plain,
        f"reconstruction: {snr(results['cg'].x, photo):.0f} dB": results["cg"].x,
    }
    for ax, (title, image) in zip(image_axes, panels.items(), strict=True):
        ax.imshow(image.clip(0, 1), interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    for method, result in results.items():
        curves.semilogy(result.residuals, label=f"{method}, {seconds[method]:.1f} s")
    curves.set(title="convergence", xlabel="iteration", ylabel="relative gradient")
    curves.legend()
    return figure


def main() -> None:
    parser = arguments(__doc__, "recover_photo.png")
    parser.add_argument("photo", nargs="?", type=Path, help="a photograph of your own")
    options = parser.parse_args()
    try:
        photo = load(options.photo)
    except OSError as error:
        parser.error(f"cannot read {options.photo}: {error}")
    frame, damaged, damage = measure(photo, np.random.default_rng(0))
    lf.reconstruct(frame, damaged, **damage, rtol=0.1)  # compiles the kernels, off the clock

    plain, results, seconds = frame.H @ damaged, {}, {}
    print(f"{'method':<16}{'iterations':>10}{'seconds':>9}{'relative error':>16}")
    print(f"{'plain synthesis':<35}{10 ** (-snr(plain, photo) / 20):>16.1e}")
    for method in METHODS:
        began = time.perf_counter()
        # Only the classical method needs a step size; 1 suits a Parseval frame.
        step = 1.0 if method == "classical" else None
        result = results[method] = lf.reconstruct(
            frame, damaged, **damage, method=method, relaxation=step
        )
        seconds[method] = time.perf_counter() - began
        error = 10 ** (-snr(result.x, photo) / 20)
        print(f"{method:<16}{result.iterations:>10}{seconds[method]:>9.2f}{error:>16.1e}")
    save(draw(photo, plain, results, seconds), options.output)


if __name__ == "__main__":
    main()
