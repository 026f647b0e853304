"""Calls with priors, as users make them, against the last release.

The search's constants were chosen on blurs of scikit-image's camera, astronaut, coins, brick,
chelsea and Hubble deep field, and on smaller stacks of cells with other seeds.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as imageio
import instruments
import numpy as np
import scipy.io
import scipy.ndimage
import scipy.signal
import skimage
import tifffile
import untuned
from harness import SETTLE, Row, duration
from releases import COMMIT, earlier_package

import largeframes as lf


class Case(NamedTuple):
    solve: Callable[..., lf.Reconstruction]
    score: Callable[[np.ndarray], float]


class Outcome(NamedTuple):
    seconds: float
    applications: int
    score: float


def _decibels(true: np.ndarray, window, found: np.ndarray) -> float:
    """Return the PSNR for a peak of 1."""
    return -10 * np.log10(np.mean((found - true)[window] ** 2))


def _blurred(data: Path, number: int, kind: str, **options) -> Case:
    true = imageio.imread(data / "photographs" / f"set12_0{number}.png") / 255
    bell = scipy.signal.windows.gaussian(11, 1.6)
    shake = imageio.imread(data / "shake" / f"kernel{1 + number % 4}.png", mode="L")
    kernel = shake if kind == "shaken" else np.outer(bell, bell)
    shape = tuple(np.subtract(true.shape, kernel.shape) + 1)
    frame = lf.ConvolutionFrame(kernel / kernel.sum(), shape)
    seen = frame @ true + 0.01 * np.random.default_rng(number).standard_normal(shape)
    solve = partial(lf.reconstruct, frame, seen, **options)
    return Case(solve, partial(_decibels, true, frame.window))


def widefield(shape=(24, 64, 64), seed=7) -> tuple[lf.ConvolutionFrame, np.ndarray, np.ndarray]:
    """Return a cone of 17³, the counts, and textured cells of 200 with spots on a level of 10."""
    rng, (z, y, x) = np.random.default_rng(seed), np.indices((17, 17, 17)) - 8
    width = 1 + 0.45 * np.abs(z)
    cone = np.exp(-(x**2 + y**2) / (2 * width**2) - z**2 / 50) / width**2
    frame = lf.ConvolutionFrame(cone / cone.sum(), shape)
    true = np.zeros(frame.dims)
    for _ in range(max(3, np.prod(shape) // 14_000)):
        centre, radii = 8 + rng.random(3) * shape, rng.uniform([4, 7, 7], [7, 13, 13])
        box = tuple(
            slice(max(int(c) - 14, 0), min(int(c) + 15, n))
            for c, n in zip(centre, true.shape, strict=True)
        )
        offsets = zip(np.ogrid[box], centre, radii, strict=True)
        true[box][sum(((at - c) / r) ** 2 for at, c, r in offsets) < 1] = 200
    texture = scipy.ndimage.gaussian_filter(rng.standard_normal(frame.dims), 1.5)
    spots = scipy.ndimage.gaussian_filter(1.0 * (rng.random(frame.dims) < 3e-4), 1)
    true = true * np.maximum(1 + 0.3 * texture / texture.std(), 0)
    true += 10 + 1300 * (2 * np.pi) ** 1.5 * spots
    return frame, rng.poisson(frame @ true).astype(float), true


def signal_to_noise(true: np.ndarray, window, found: np.ndarray) -> float:
    return _decibels(true, window, found) + 10 * np.log10(np.mean(true[window] ** 2))


def _stack(_: Path) -> Case:
    frame, counts, true = widefield()
    solve = partial(lf.reconstruct, frame, counts, loss=lf.Poisson(), prior="auto")
    return Case(solve, partial(signal_to_noise, true, frame.window))


def _best_of_richardson_lucy() -> float:
    """It has the same model of the edges as we have."""
    frame, counts, true = widefield()
    estimate, scores = np.full(frame.dims, counts.mean()), []
    sensitivity = np.maximum(frame.H @ np.ones(frame.dimsd), 1e-9)
    while len(scores) < 50 or max(scores[-50:]) == max(scores):
        estimate *= np.maximum(frame.H @ (counts / (frame @ estimate)), 0) / sensitivity
        scores.append(signal_to_noise(true, frame.window, estimate))
    return max(scores)


def _bars(data: Path) -> Case:
    names = "bars", "bars_psf", "bars_truth"
    seen, kernel, true = (tifffile.imread(data / "microscopy" / f"{n}.tif") for n in names)
    frame = lf.ConvolutionFrame(kernel / kernel.sum(), seen.shape)
    solve = partial(lf.reconstruct, frame, seen.astype("f4"), loss=lf.Poisson(), prior="auto")
    return Case(solve, lambda x: np.corrcoef(x[frame.window].ravel(), true.ravel())[0, 1])


def _missed(frame, values: np.ndarray, hidden: np.ndarray, found: np.ndarray) -> float:
    errors = frame.matvec(found.ravel()).reshape(values.shape) - values
    return np.linalg.norm(errors[hidden]) / np.linalg.norm(values[hidden])


def _tooth(data: Path, outliers: bool = False) -> Case:
    """A tenth of the views are hidden. For outliers, 3% of the channels are dead."""
    angles, sinogram = instruments.tooth_scan(data)
    frame = lf.RadonFrame((320, 320), angles, detectors=sinogram.shape[1], center=296, spacing=0.5)
    hidden = np.broadcast_to(np.arange(len(angles))[:, None] % 10 == 5, sinogram.shape)
    dead = outliers & (np.random.default_rng(0).random(frame.detectors) < 0.03)
    options = {"erased": hidden, "prior": "auto", "within": (0, None), "outliers": outliers}
    solve = partial(lf.reconstruct, frame, np.where(dead, np.float32(3), sinogram), **options)
    return Case(solve, partial(_missed, frame, sinogram, hidden))


def _disc(data: Path, name: str) -> Case:
    geometry, sinogram = instruments.disc(data, name, 90, side=512)
    frame = lf.RadonFrame((512, 512), **geometry)
    file = scipy.io.loadmat(data / "ct" / f"htc2022_{name}_full_recon_fbp_seg.mat")
    solve = partial(lf.reconstruct, frame, sinogram, prior="auto", within=(0, None))
    return Case(solve, partial(instruments.correlation, true=file["reconFullFbpSeg"] > 0))


def _brain(data: Path) -> Case:
    frame, samples = untuned.brain_scan(data)
    seen = samples.any(axis=0)
    radii = np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in seen.shape)))
    hidden = seen & (radii > 20) & (np.random.default_rng(0).random(seen.shape) < 0.1)
    erased, hidden = (np.broadcast_to(each, samples.shape) for each in (~seen | hidden, hidden))
    solve = partial(lf.reconstruct, frame, samples, erased=erased, prior="auto")
    return Case(solve, partial(_missed, frame, samples, hidden))


def _phantom(_: Path) -> Case:
    true = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (192, 192))
    frame = lf.RadonFrame(true.shape, np.linspace(0, np.pi, 60, endpoint=False))
    seen = frame @ true + 0.5 * np.random.default_rng(0).standard_normal(frame.dimsd)
    solve = partial(lf.reconstruct, frame, seen, prior=lf.TotalVariation(1.5), within=(0, None))
    return Case(solve, partial(_decibels, true, ...))


def _basis_pursuit(_: Path) -> Case:
    rng = np.random.default_rng(0)
    matrix, true = rng.standard_normal((200, 1000)), np.zeros(1000)
    true[rng.choice(1000, 70, replace=False)] = rng.standard_normal(70)
    solve = partial(lf.reconstruct, matrix, matrix @ true, prior=lf.Sparsity())
    return Case(solve, lambda x: np.abs(x).sum())


_BLURS = {
    f"{kind} {number}": partial(_blurred, number=number, kind=kind, prior="auto")
    for kind in ("shaken", "Gaussian")
    for number in range(1, 8)
}
_GIVEN = {
    "camera shake": partial(_blurred, number=3, kind="shaken", prior=lf.HessianNorm(3e-4, slope=2)),
    "a Gaussian blur": partial(_blurred, number=3, kind="Gaussian", prior=lf.TotalVariation(5e-4)),
    "CT with a box": _phantom,
}

#: Each with the gain that is aimed at.
_SCANS = {
    "the tooth; error on hidden views": (_tooth, 6),
    "the tooth with outliers=True; likewise": (partial(_tooth, outliers=True), 6),
    "disc ta over 90°; correlation": (partial(_disc, name="ta"), 6),
    "disc tb over 90°; correlation": (partial(_disc, name="tb"), 6),
    "the brain; error on hidden samples": (_brain, 3),
}
_CASES = _BLURS | _GIVEN | {name: case for name, (case, _) in _SCANS.items()}
_CASES |= {"stack": _stack, "bars": _bars, "basis pursuit": _basis_pursuit}


@contextmanager
def _racers(data: Path):
    """Yield a function that has this checkout, and then the release, solve a case in turn."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, str(data)],
                    env=os.environ | {"PYTHONPATH": str(package)},
                    **pipes,
                )
            )
            for package in (Path(__file__).resolve().parents[1], earlier_package())
        ]

        def ask(process, name: str) -> Outcome:
            time.sleep(SETTLE)
            print(name, file=process.stdin, flush=True)
            return Outcome(*json.loads(process.stdout.readline()))

        def race(name: str, rounds: int = 1, racers: int = 2) -> list[Outcome]:
            runs = [[ask(each, name) for each in processes[:racers]] for _ in range(rounds)]
            return [Outcome(*each) for each in np.median(runs, axis=0)]

        yield race


def _gain(title: str, ours: Outcome, earlier: Outcome, target: float | None) -> Row:
    sides = (("ours", ours), (COMMIT, earlier))
    detail = "; ".join(
        f"{name} {duration(each.seconds)}, {each.applications:.0f} applications, {each.score:.4g}"
        for name, each in sides
    )
    return Row(title, earlier.seconds / ours.seconds, target=target, detail=detail)


def blurs(quick: bool, data: Path):
    with _racers(data) as race:
        runs = np.array(
            [race(name, 1 if quick else 3) for name in list(_BLURS)[:: 7 if quick else 1]]
        )
    (ours, earlier), title = (Outcome(*each) for each in runs.mean(axis=0)), f"{len(runs)} blurs"
    losses = runs[:, 1, 2] - runs[:, 0, 2]
    yield _gain(f'prior="auto" on {title}, in the mean', ours, earlier, 10)
    yield Row(
        "their applications", ours.applications, "", 400, f"at most {runs[:, 0, 1].max():.0f}", True
    )
    yield Row("their loss of PSNR", losses.mean(), "dB", 0.1, f"at most {losses.max():.2f}", True)


def stacks(quick: bool, data: Path):
    with _racers(data) as race:
        ours, earlier = race("stack")
        yield _gain('prior="auto" on a widefield stack of counts', ours, earlier, None)
        yield Row("its applications", ours.applications, "", 900, "", True)
        peer = _best_of_richardson_lucy()
        yield Row(
            "its lead over Richardson-Lucy", ours.score - peer, "dB", 0, f"which has {peer:.2f}"
        )
        (ours,) = race("bars", racers=1)
        detail = f"{duration(ours.seconds)}, {ours.applications:.0f} applications"
        yield Row("the bars with their whole kernel", ours.score, "correlation", 0.72, detail)


def scans(quick: bool, data: Path):
    with _racers(data) as race:
        for name, (_, target) in list(_SCANS.items())[-1 if quick else 0 :]:
            yield _gain(f'prior="auto" on {name}', *race(name), target)


def given(quick: bool, data: Path):
    with _racers(data) as race:
        rows = [
            _gain(f"a given weight: {name}", *race(name, 1 if quick else 5), 1) for name in _GIVEN
        ]
        yield from rows
        mean = np.exp(np.log([row.figure for row in rows]).mean())
        yield Row("a given weight, the geometric mean", mean, target=3)
        yield _gain("basis pursuit, 200 × 1000", *race("basis pursuit", 1 if quick else 3), 10)


def _compile() -> None:
    """Solve small problems of each kind, so that no clock sees the compiler."""
    image, rng = skimage.data.camera()[::3, ::3] / 255, np.random.default_rng(0)
    frames = [lf.ConvolutionFrame(np.ones((k, k)) / k**2, (172 - k, 172 - k)) for k in (3, 9)]
    frames.append(lf.RadonFrame(image.shape, np.linspace(0, 3, 20)))
    for frame in frames:
        counts = rng.poisson(np.abs(frame @ image) * 100)
        for dtype in ("f4", "f8"):
            for loss, prior in product(
                (None, lf.Poisson()), (lf.TotalVariation(1), lf.Sparsity(1))
            ):
                lf.reconstruct(frame, counts.astype(dtype), prior=prior, loss=loss, maxiter=20)
            lf.reconstruct(frame, counts.astype(dtype), prior="auto", maxiter=20)


def _serve(data: Path) -> None:
    warnings.simplefilter("ignore")
    _compile()
    for line in sys.stdin:
        case = _CASES[line.strip()](data)
        began = time.perf_counter()
        result = case.solve()
        seconds = time.perf_counter() - began
        print(json.dumps([seconds, result.applications, float(case.score(result.x))]), flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
