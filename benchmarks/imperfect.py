"""Untuned calls on data that the model does not quite describe, and on data that it does.

The rules and their constants were chosen on scikit-image's camera, astronaut, coins, brick and
chelsea, spoilt in the same ways, and on the four captures of the first scene. They were then
adjusted on the cases below that they had failed, so these are no independent test.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as imageio
import instruments
import numpy as np
import pylops
import scipy.ndimage
import scipy.signal
import untuned
from harness import Row

import largeframes as lf

#: A capture is scored without this border, at the best shift up to `_MAX_SHIFT`.
_BORDER = 15
_MAX_SHIFT = 5


class Case(NamedTuple):
    frame: pylops.LinearOperator
    seen: np.ndarray
    score: Callable[[np.ndarray], float]
    loss: lf.Poisson | None = None

    def solve(self, prior, **options) -> lf.Reconstruction:
        with warnings.catch_warnings(action="ignore"):
            return lf.reconstruct(self.frame, self.seen, prior=prior, loss=self.loss, **options)


def _psnr(true: np.ndarray, found: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((found - true) ** 2)))


def _bell(width: float) -> np.ndarray:
    line = scipy.signal.windows.gaussian(15, width)
    return np.outer(line, line) / line.sum() ** 2


def _case(kernel, seen, true, peak=1.0, loss=None) -> Case:
    frame = lf.ConvolutionFrame(kernel, seen.shape)
    return Case(frame, seen, lambda x: _psnr(true[frame.window], x[frame.window] / peak), loss)


def _blurred(true, rng, kernel, noise=0.01) -> np.ndarray:
    clean = scipy.signal.fftconvolve(true, kernel, "valid")
    return clean + noise * rng.standard_normal(clean.shape)


def white(true, rng, kernel, noise=0.01) -> Case:
    return _case(kernel, _blurred(true, rng, kernel, noise), true)


def jpeg(true, rng, kernel, quality) -> Case:
    seen = np.uint8(np.clip(np.rint(255 * _blurred(true, rng, kernel, 0.004)), 0, 255))
    file = imageio.imwrite("<bytes>", seen, extension=".jpg", quality=quality)
    return _case(kernel, imageio.imread(file) / 255, true)


def resampled(true, rng, kernel, order) -> Case:
    """The picture is moved by half a pixel after it was taken, as in registration."""
    seen = scipy.ndimage.shift(_blurred(true, rng, kernel), 0.5, order=order, mode="nearest")
    return _case(kernel, seen, scipy.ndimage.shift(true, 0.5, order=5, mode="nearest"))


def smoothed_noise(true, rng, kernel, width, noise=0.01) -> Case:
    clean = _blurred(true, rng, kernel, 0)
    errors = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), width)
    return _case(kernel, clean + noise * errors / errors.std(), true)


def wrong_kernel(true, rng, _, factor) -> Case:
    return _case(_bell(1.6 * factor), _blurred(true, rng, _bell(1.6), 0.005), true)


def photons(true, rng, kernel, mean, gain=1.0, background=0.0) -> Case:
    peak = gain * mean / true.mean()
    means = np.maximum(peak * _blurred(true, rng, kernel, 0) + background, 0)
    return _case(kernel, gain * rng.poisson(means / gain), true, peak, lf.Poisson(gain, background))


SPOILERS = {
    "JPEG at 75": partial(jpeg, quality=75),
    "JPEG at 92": partial(jpeg, quality=92),
    "moved, linearly": partial(resampled, order=1),
    "moved, by splines": partial(resampled, order=3),
    "noise smoothed over 0.7": partial(smoothed_noise, width=0.7),
    "noise smoothed over 1.5": partial(smoothed_noise, width=1.5),
    "a kernel 20% too wide": partial(wrong_kernel, factor=1.2),
    "a kernel 20% too narrow": partial(wrong_kernel, factor=0.8),
    "a kernel 50% too wide": partial(wrong_kernel, factor=1.5),
    "0.09 photons": partial(photons, mean=0.09),
    "2 photons": partial(photons, mean=2),
    "200 photons on a background": partial(photons, mean=200, gain=2.0, background=100.0),
}


def shake_kernel(data: Path, number: int) -> np.ndarray:
    kernel = imageio.imread(data / "shake" / f"kernel{number}.png", mode="L").astype(float)
    return kernel / kernel.sum()


def _score_at_best_shift(true: np.ndarray, window, x: np.ndarray) -> float:
    inner, found = (slice(_BORDER, -_BORDER),) * 2, x[window]

    def score(shift) -> float:
        return _psnr(true[inner], scipy.ndimage.shift(found, shift, order=1)[inner])

    whole = max(product(range(-_MAX_SHIFT, _MAX_SHIFT + 1), repeat=2), key=score)
    return max(score(np.add(whole, each)) for each in product(np.arange(-3, 4) / 4, repeat=2))


def capture(data: Path, scene: int, number: int) -> Case:
    true, seen = (
        imageio.imread(data / "shake" / name, mode="L") / 255
        for name in (f"im{scene}.png", f"im{scene}_kernel{number}_img.png")
    )
    kernel = shake_kernel(data, number)  # of which the first three are stored turned by 180°
    frame = lf.ConvolutionFrame(kernel if number == 4 else kernel[::-1, ::-1], seen.shape)
    return Case(frame, seen, partial(_score_at_best_shift, true, frame.window))


def _picture(data: Path, number: int) -> np.ndarray:
    return imageio.imread(data / "photographs" / f"set12_0{1 + number % 7}.png") / 255


def _imperfect_cases(data: Path) -> Iterator[tuple[str, Case]]:
    """Each spoiler meets four pictures, two with a Gaussian blur and two with a shaken one."""
    for number, ((name, spoil), draw) in enumerate(product(SPOILERS.items(), range(4))):
        kernel = shake_kernel(data, 1 + number // 2 % 4) if draw % 2 else _bell(1.6)
        rng = np.random.default_rng([33, number])
        yield f"{name}, picture {1 + number % 7}", spoil(_picture(data, number), rng, kernel)
    for scene, number in product((1, 2), range(1, 5)):
        yield f"capture {number} of scene {scene}", capture(data, scene, number)


def _best_score(case: Case, prior) -> float:
    """Step by factors of 1.6 to either side, while the true score rises."""

    def score(step: int) -> float:
        other = replace(prior, weight=prior.weight * 1.6**step)
        return case.score(case.solve(other, rtol=1e-3, maxiter=400).x)

    best = score(0)
    for sign in (1, -1):
        for step in range(sign, 40 * sign, sign):
            if (found := score(step)) < best + 0.005:
                break
            best = found
    return best


def _has_doubt(result: lf.Reconstruction) -> bool:
    return any(note.is_doubt for note in result.notes)


def imperfect(quick: bool, data: Path):
    losses, doubts = {}, {}
    for name, case in list(_imperfect_cases(data))[:: 11 if quick else 1]:
        result = case.solve("auto")
        losses[name] = max(_best_score(case, result.prior) - case.score(result.x), 0)
        doubts[name] = _has_doubt(result)
    title, worst = f'prior="auto" on {len(losses)} imperfect problems', max(losses, key=losses.get)
    detail = f"at most {losses[worst]:.1f}, for {worst}; {sum(doubts.values())} with a doubt"
    yield Row(f"{title}, behind the best", np.mean(list(losses.values())), "dB", 0.5, detail, True)
    silent = [name for name, loss in losses.items() if loss > 3 and not doubts[name]]
    quiet = max(loss for name, loss in losses.items() if not doubts[name])
    detail = f"the worst without one is {quiet:.1f} dB behind"
    yield Row("those over 3 dB behind with no doubt", len(silent), "", 0, detail, True)
    alarms = [name for name in losses if name.startswith("capture") and doubts[name]]
    yield Row("doubts on the captures", len(alarms), "", 0, ", ".join(alarms), True)


def _right_problems(data: Path, number: int) -> Iterator[tuple[str, Callable]]:
    """Yield calls whose frame, loss and noise are as stated, on one picture."""
    rng, true = np.random.default_rng([34, number]), _picture(data, number)[40:203, 50:221]
    kernels = {"Gaussian": _bell(rng.uniform(1, 2.5)), "box": np.ones((5, 7)) / 35}
    kernels |= {"shake": shake_kernel(data, 1 + number % 4), "no": np.ones((1, 1))}
    for (name, kernel), noise in product(kernels.items(), (0.002, 0.01, 0.05)):
        case = white(true, rng, kernel, noise)
        yield f"{name} blur at {noise}", partial(case.solve, "auto")
        if noise == 0.01:
            yield f"{name} blur, a heavy weight", partial(case.solve, lf.TotalVariation(0.02))
            yield f"{name} blur, 30 photons", partial(photons(true, rng, kernel, 30).solve, "auto")
    small, lost = true[:96, :96], rng.random((96, 96)) < 0.5
    frames = {
        "CT": lf.RadonFrame(small.shape, np.linspace(0, np.pi, 50, endpoint=False)),
        "a DCT": lf.DCTFrame.random(3 * small.size, small.size, rng=rng, dims=small.shape),
        "samples": pylops.Identity(small.shape),
    }
    for (name, frame), share in product(frames.items(), (0, 0.003, 0.05)):
        clean = frame @ small
        case = Case(frame, clean + share * clean.std() * rng.standard_normal(clean.shape), None)
        prior, erased = None if name == "a DCT" else "auto", lost if name == "samples" else None
        yield f"{name} with {share:.1%} of noise", partial(case.solve, prior, erased=erased)
    matrix = np.vander(np.linspace(0, 1, 300), 2 + number)
    case = Case(matrix, matrix.sum(axis=1) + 0.1 * rng.standard_normal(300), None)
    yield "a regression", partial(case.solve, None)


def alarms(quick: bool, data: Path):
    calls = {
        f"{name}, picture {1 + number}": call
        for number in range(1 if quick else 7)
        for name, call in _right_problems(data, number)
    }
    doubted = [name for name, call in calls.items() if _has_doubt(call())]
    title = f"doubts on {len(calls)} rightly stated problems"
    yield Row(title, 100 * len(doubted) / len(calls), "%", 2, "; ".join(doubted), True)
    angles, sinogram = instruments.tooth_scan(data)
    frame, samples = untuned.brain_scan(data)
    results = {"the brain": Case(frame, samples, None).solve("auto", erased=samples == 0)}
    for center in (296,) if quick else (296, 299, 319.5):
        frame = lf.RadonFrame((320, 320), angles, detectors=640, center=center, spacing=0.5)
        results[center] = Case(frame, sinogram, None).solve("auto", within=(0, None))
    doubted = [name for name, result in results.items() if _has_doubt(result)]
    wrong = {"the brain", 296}.intersection(doubted)
    detail = f"of these, and the tooth's axis at 299 and 319.5, the doubts are on {doubted}"
    yield Row("doubts on the brain, and the tooth with its axis", len(wrong), "", 0, detail, True)
