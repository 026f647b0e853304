"""Projections and wavelets against ASTRA and PyWavelets, and real scans with nothing tuned."""

import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pywt
import scipy.io
import scipy.ndimage
import skimage
from harness import Row, against, duration, race
from matplotlib.figure import Figure

import largeframes as lf

#: The Matthews correlations that the Core Imaging Library publishes for the training discs.
_PUBLISHED = {90: 0.961, 60: 0.933, 30: 0.868}

#: Real scans are solved to this share of their objective, by when the pictures no longer change.
_RTOL = 3e-3


def astra_projector(side: int, angles: np.ndarray, detectors: int, spacing=1.0, fan=None) -> int:
    import astra

    kind, projector = ("fanflat", "line_fanflat") if fan else ("parallel", "linear")
    geometry = astra.create_proj_geom(kind, spacing, detectors, angles, *(fan or ()))
    return astra.create_projector(projector, geometry, astra.create_vol_geom(side, side))


def projections(quick: bool):
    import astra

    side, views = (128, 180) if quick else (512, 720)
    x = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side)).astype("f4")
    for name, fan, target in (("parallel", None, 10), ("fan", (3 * side, side), 6)):
        angles = np.linspace(0, 2 * np.pi if fan else np.pi, views, endpoint=False)
        frame = lf.RadonFrame(x.shape, angles, spacing=4 / 3 if fan else 1, fan=fan)
        peer = astra.OpTomo(astra_projector(side, angles, frame.detectors, frame.spacing, fan))
        ours, theirs = frame @ x, peer.FP(x)
        assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
        frame.H @ ours
        contestants = {
            "ours": lambda frame=frame: frame.H @ (frame @ x),
            "ASTRA": lambda peer=peer: peer.BP(peer.FP(x)),
        }
        title = f"a {name}-beam projection and its adjoint, {side} × {side}, {views} views"
        yield against(title, race(contestants, 3), None if quick else target)


def wavelets(quick: bool):
    x, levels = np.random.default_rng(0).standard_normal((256, 256) if quick else (1024, 1024)), 4

    def decimated():
        bands = pywt.wavedec2(x, "db4", "periodization", levels)
        return pywt.waverec2(bands, "db4", "periodization")

    def undecimated():
        return pywt.iswt2(
            pywt.swt2(x, "db4", levels, trim_approx=True, norm=True), "db4", norm=True
        )

    for peer, target, rounds in ((decimated, 4, 21), (undecimated, 8, 5)):
        frame = lf.WaveletFrame(x.shape, "db4", levels, undecimated=peer is undecimated)
        ours = partial(lambda frame: frame.H @ (frame @ x), frame)
        assert np.allclose(ours(), x)
        title = f"{peer.__name__} wavelets there and back, {len(x)} × {len(x)}"
        yield against(
            title, race({"ours": ours, "PyWavelets": peer}, rounds), None if quick else target
        )


def disc(data: Path, name: str, degrees: int, side: int = 256) -> tuple[dict, np.ndarray]:
    """Return the geometry in pixels, and the sinogram, of a Helsinki disc's first views."""
    file = scipy.io.loadmat(data / "ct" / f"htc2022_{name}_full.mat", simplify_cells=True)
    scan, views = file["CtDataFull"]["parameters"], slice(2 * degrees + 1)
    pixel, source = scan["effectivePixelSizePost"] * 512 / side, scan["distanceSourceOrigin"]
    geometry = {
        "angles": np.deg2rad(scan["angles"][views]),
        "detectors": scan["numDetectorsPost"],
        "spacing": scan["pixelSizePost"] / pixel,
        "fan": (source / pixel, (scan["distanceSourceDetector"] - source) / pixel),
    }
    return geometry, file["CtDataFull"]["sinogram"][views].astype(np.float32)


def correlation(image: np.ndarray, true: np.ndarray) -> float:
    """For two masks, Pearson's correlation is Matthews'."""
    image = skimage.transform.resize(image, true.shape)
    return np.corrcoef((image > skimage.filters.threshold_otsu(image)).ravel(), true.ravel())[0, 1]


def _limits(frame, sinogram: np.ndarray) -> np.ndarray:
    """Return the density within the disc's outline, and 0 outside, from the sinogram alone.

    The outline is the circle that touches each view's outermost shadowed rays. The density is what
    a few bins' chords through it show at the most, as some rays miss every hole.
    """
    shadow = sinogram > 0.06 * sinogram.max()
    ends = np.array([shadow.argmax(axis=1), frame.detectors - 1 - shadow[:, ::-1].argmax(axis=1)])
    source, offsets = frame.fan[0], (np.arange(frame.detectors) - frame.center) * frame.spacing
    tilts = np.arctan(offsets / sum(frame.fan))
    normals, distances = frame.angles[:, None] - tilts, source * np.sin(tilts)
    touching = np.take_along_axis(normals, ends.T, axis=1).T
    signs = np.broadcast_to([[-1], [1]], ends.shape)
    system = np.column_stack([each.ravel() for each in (np.cos(touching), np.sin(touching), signs)])
    x, y, radius = np.linalg.lstsq(system, distances[ends].ravel())[0]
    rows, columns = np.indices(frame.dims) - (frame.dims[0] - 1) / 2
    inside = np.hypot(columns - x, -rows - y) <= radius + 0.5
    chords = frame @ (1.0 * inside)
    long = chords > radius
    return inside * np.quantile(sinogram[long] / chords[long], 0.95)


def _save(panels: dict[str, np.ndarray], columns: int, name: str) -> None:
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(2.4 * columns, 2.6 * rows), layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns))
    for ax, (title, image) in zip(axes, panels.items(), strict=True):
        ax.imshow(image, "gray")
        ax.set_title(title, size=9)
        ax.set_axis_off()
    Path("output").mkdir(exist_ok=True)
    figure.savefig(Path("output", name), dpi=90)


def discs(quick: bool, data: Path):
    panels, prior = {}, lf.TotalVariation("auto")
    for degrees in [30] if quick else _PUBLISHED:
        scores, began = {"non-negativity": [], "its outline and density": []}, time.perf_counter()
        for name in ("ta", "tb"):
            geometry, sinogram = disc(data, name, degrees)
            frame = lf.RadonFrame((256, 256), **geometry)
            file = scipy.io.loadmat(data / "ct" / f"htc2022_{name}_full_recon_fbp_seg.mat")
            for own, upper in zip(scores.values(), (None, _limits(frame, sinogram)), strict=True):
                x = lf.reconstruct(frame, sinogram, prior=prior, within=(0, upper), rtol=_RTOL).x
                own.append(correlation(x, file["reconFullFbpSeg"] > 0))
                panels[
                    f"{name}, {degrees}°{'' if upper is None else ', outline'}: {own[-1]:.2f}"
                ] = x
        seconds = duration((time.perf_counter() - began) / 4)
        targets = (0.88 if degrees == 90 else None), _PUBLISHED[degrees]
        for (limits, own), target in zip(scores.items(), targets, strict=True):
            detail = f"{own[0]:.3f} and {own[1]:.3f}; {seconds} each"
            yield Row(f"discs over {degrees}°, with {limits}", np.mean(own), "", target, detail)
    _save(panels, 4, "discs.png")


def tooth_scan(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles and the line integrals of the first slice."""
    with h5py.File(data / "ct" / "tooth.h5") as file:
        counts, dark, flat = (file[f"exchange/data{n}"][:, 0] for n in ("", "_dark", "_white"))
        angles = np.deg2rad(file["exchange/theta"][:])
    return angles, -np.log((counts - dark.mean(0)) / (flat - dark.mean(0)).mean(0)).astype("f4")


def tooth(quick: bool, data: Path):
    angles, sinogram = tooth_scan(data)
    geometry = {"detectors": sinogram.shape[1], "spacing": 0.5, "center": 296}
    whole, quarter = (lf.RadonFrame((220, 220), angles[::k], **geometry) for k in (1, 4))
    options = {"prior": lf.TotalVariation("auto"), "within": (0, None), "rtol": _RTOL}
    dead = np.broadcast_to(np.random.default_rng(0).random(quarter.detectors) < 0.03, quarter.dimsd)
    seen = np.where(dead, np.float32(3), sinogram[::4])
    told = lf.reconstruct(quarter, seen, erased=dead, **options)
    found = lf.reconstruct(quarter, seen, outliers=True, **options)
    options["prior"] = told.prior
    ignored = lf.reconstruct(quarter, seen, **options).x
    full = lf.reconstruct(whole, sinogram, x0=told.x, **options).x
    errors = [np.linalg.norm(x - full) / np.linalg.norm(full) for x in (found.x, told.x, ignored)]
    detail = (
        f"{errors[1]:.3f} if told the dead channels, and {errors[2]:.2f} if ignored; found "
        f"{found.outliers[dead].mean():.1%}; flagged {found.outliers[~dead].mean():.2%} of the rest"
    )
    yield Row("a tooth from a quarter of its views", errors[0], "from the full scan", None, detail)
    panels = {"all views": full, "a quarter, dead channels": ignored, "outliers=True": found.x}
    _save(panels | {"the mask": found.outliers.repeat(14, axis=0)}, 4, "tooth.png")
