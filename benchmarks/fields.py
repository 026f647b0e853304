"""`restore` on a cube of sea temperatures, and how well cross-validation chooses and predicts."""

from functools import partial
from pathlib import Path

import matplotlib.cbook
import numpy as np
import pywt
import scipy.ndimage
import skimage
import xarray
from harness import Row, against, duration, race
from restoring import biharmonic_race, grey, holes, scattered

import largeframes as lf


def _rms(result, true, lost) -> float:
    return float(np.sqrt(np.mean((result.x - true)[lost] ** 2)))


def temperatures(quick: bool, folder: Path):
    data = xarray.load_dataset(folder / "alboranSST_small.nc")
    cube, sea = data["SST"].values, data["mask"].values == 1
    lf.restore(cube[0], domain=sea)
    days = [
        against("", race(biharmonic_race(day, np.isnan(day)), 3), 1)
        for day in cube[: 2 if quick else None]
    ]
    worst = min(days, key=lambda row: row.figure)
    yield worst._replace(workload="restore, the worst day of the temperatures")
    whole = {"all": partial(lf.restore, cube), "sea": partial(lf.restore, cube, domain=sea)}
    seconds = race(whole, 3)
    detail = f"{duration(seconds['sea'])} with the sea as its domain"
    yield Row("restore, the whole cube", seconds["all"], "s", 10, detail, at_most=True)
    # From the first three days, hide what is cloudy five days later.
    hidden = np.zeros(cube.shape, bool)
    hidden[:3] = np.isnan(cube[5:8]) & np.isfinite(cube[:3])
    for name, domain in (("the sea", sea), ("no domain", None)):
        found = {}

        def fill(model, domain=domain, found=found):
            found[model] = lf.restore(cube, erased=hidden, domain=domain, model=model)

        seconds = race({model: partial(fill, model) for model in ("smooth", "auto")}, 1)
        tested = hidden & np.isfinite(found["auto"].x)
        errors = {model: _rms(result, cube, tested) for model, result in found.items()}
        detail = (
            f"predicted {found['auto'].fill_error:.3f}; the default gives {errors['smooth']:.3f}"
        )
        yield Row(f"auto on hidden clouds, {name}", errors["auto"], "°C", 0.32, detail, True)
        ratio, detail = seconds["auto"] / seconds["smooth"], duration(seconds["auto"])
        yield Row(f"its cost, {name}", ratio, "plain fills", 15, detail, at_most=True)


def _blots(shape, rng) -> np.ndarray:
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 3)
    return noise > np.quantile(noise, 0.8)


def _kinds_of_data() -> dict[str, np.ndarray]:
    sample = matplotlib.cbook.get_sample_data
    return {
        "photograph": grey("coffee"),
        "elevations": sample("jacksboro_fault_dem.npz")["elevation"],
        "sea floor": sample("topobathy.npz")["topo"],
        "microscopy": skimage.data.cell(),
        "ECG": pywt.data.ecg(),
        "share price": sample("goog.npz")["price_data"]["close"],
        "El Niño index": pywt.data.nino()[1],
    }


def validation(quick: bool):
    ratios = {}
    for name, true in _kinds_of_data().items():
        for damage in (scattered, _blots):
            lost = damage(true.shape, np.random.default_rng(0))
            result = lf.restore(true, erased=lost, model="auto")
            ratios.setdefault(name, []).append(result.fill_error / _rms(result, true, lost))
    close = sum(min(pair) >= 0.5 and max(pair) <= 2 for pair in ratios.values())
    detail = ", ".join(f"{name} {a:.2f} and {b:.2f}" for name, (a, b) in ratios.items())
    yield Row("fill_error within a factor of 2", close, f"of {len(ratios)} kinds", 5, detail)
    names = ("camera", "astronaut", "moon", "brick", "chelsea", "coins")[: 2 if quick else None]
    for title, damage in (("half missing", scattered), ("blots", _blots), ("large holes", holes)):
        yield from _photographs(names, title, damage)


def _photographs(names, title: str, damage):
    losses, costs = {}, []
    for name in names:
        image = grey(name)
        lost = damage(image.shape, np.random.default_rng(0))
        fill, found = partial(lf.restore, image, erased=lost), []
        seconds = race(
            {"plain": fill, "auto": lambda f=fill, r=found: r.append(f(model="auto"))}, 1, 0
        )
        best = min(_rms(fill(tension=tension), image, lost) for tension in (0, 0.1, 0.5, 1))
        losses[name] = 20 * np.log10(_rms(found[0], image, lost) / best)
        costs.append(seconds["auto"] / seconds["plain"])
    detail = ", ".join(f"{name} {loss:+.2f}" for name, loss in losses.items())
    yield Row(
        f"auto behind the best tension, {title}", max(losses.values()), "dB", 0.2, detail, True
    )
    yield Row(f"its greatest cost, {title}", max(costs), "plain fills", 15, at_most=True)
