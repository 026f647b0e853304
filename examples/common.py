"""What the examples share: where pictures go, and how errors are scored and shown."""

import argparse
from pathlib import Path

import numpy as np
import pylops
from matplotlib.figure import Figure

import largeframes as lf


def arguments(description: str, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("output", picture), help="the picture to save"
    )
    return parser


def snr(found: np.ndarray, true: np.ndarray) -> float:
    """The signal-to-error ratio in decibels."""
    return 20 * np.log10(np.linalg.norm(true) / np.linalg.norm(found - true))


def scored(results: dict[str, np.ndarray], true: np.ndarray) -> dict[str, np.ndarray]:
    """Print each result's score, and return the results with it in their titles."""
    titled = {f"{name}: {snr(found, true):.1f} dB": found for name, found in results.items()}
    print("\n".join(titled))
    return titled


def ladder(frame, seen, dead, limit, smoothness, weight: float) -> dict[str, np.ndarray]:
    """Reconstruct from a damaged detector, adding one piece of knowledge after another."""
    dropped, edges = {"erased": dead | (seen >= limit)}, {"prior": lf.TotalVariation(weight)}
    smooth = {"regularizer": smoothness * pylops.Gradient(frame.dims, kind="forward"), "rtol": 1e-6}
    steps = {
        "damage ignored": smooth,
        "damage dropped": dropped | smooth,
        "total variation": dropped | edges,
        "+ non-negativity": dropped | edges | {"within": (0, None)},
        "+ inequalities": edges
        | {"within": (0, None), "erased": dead, "saturation": (None, limit)},
    }
    return {name: lf.reconstruct(frame, seen, **options).x for name, options in steps.items()}


def show_images(
    panels: dict[str, np.ndarray], low: float, high: float, cmap: str = "gray"
) -> Figure:
    height, width = next(iter(panels.values())).shape[:2]
    rows = 1 if len(panels) <= 4 else 2
    size = 3.2 * len(panels) / rows, rows * (3.2 * height / width + 0.3)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, len(panels) // rows).flat
    for ax, (title, image) in zip(axes, panels.items(), strict=True):
        ax.imshow(image, cmap, vmin=low, vmax=high, aspect="auto")
        ax.set_title(title, size=10)
        ax.set_axis_off()
    return figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"saved {path}")
