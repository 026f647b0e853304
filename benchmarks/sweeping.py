"""The paper's experiments against a dense loop, and dask's scaling and overhead."""

from functools import partial

import numpy as np
import scipy.fft
from harness import against, race
from spreading import speed_up, workers

import largeframes as lf


def _dense_errors(T, x, c, level, greedy):
    y, image, errors = np.zeros_like(x), np.zeros_like(c), [1.0]
    above, below = (c >= level, c <= -level) if level else (None, None)
    for _ in range(50):
        residual = c - image
        if level:
            active = ~((above & (residual <= 0)) | (below & (residual >= 0)))
            residual *= active
        g = residual @ T
        change, step = T @ g, 1.0
        if greedy:
            seen = change * active if level else change
            step = (g @ g) / (seen @ seen or 1)
        y += step * g
        image += step * change
        errors.append(np.linalg.norm(x - y))
    return errors


def _dense_experiment(n: int, level: float | None):
    rng, basis, errors = (
        np.random.default_rng(0),
        scipy.fft.dct(np.eye(n), axis=0, norm="ortho"),
        [],
    )
    for _ in range(1000):
        T, x = basis[:, rng.choice(n, 100, replace=False)], rng.standard_normal(100)
        x /= np.linalg.norm(x)
        if level:
            c = np.clip(T @ x, -level, level)
        else:
            noise, kept = rng.standard_normal(n), rng.permutation(n)[10:]
            T, c = T[kept], (T @ x + 1e-6 * noise / np.linalg.norm(noise))[kept]
        errors.append([_dense_errors(T, x, c, level, greedy) for greedy in (False, True)])
    return np.array(errors)


def experiments(quick: bool):
    for ours, n, level in (
        (lf.experiments.erasures, 200, None),
        (lf.experiments.saturation, 250, 0.08),
    ):
        dense = partial(_dense_experiment, n, level)
        assert np.allclose(ours().error.mean("trial")[:, :8], dense().mean(axis=0)[:, :8], rtol=0.1)
        seconds = race({"ours": ours, "dense NumPy loop": dense}, 3 if quick else 11)
        yield against(f"the paper's {ours.__name__} experiment", seconds, 20)


def cluster(quick: bool):
    def busy(rng):
        return {"sum": sum(i * i for i in range(300_000)) * rng.random()}

    def one_task(index):
        return {"draw": np.random.default_rng([0, index]).random()}

    busy_trials, tiny_trials = (100, 5_000) if quick else (600, 100_000)
    with workers(1) as one, workers(2) as two:
        sweeps = {
            name: partial(lf.sweep, busy, trials=busy_trials, client=c)
            for name, c in (("one", one), ("two", two))
        }
        race(sweeps, 1)  # workers import on their first task
        yield speed_up("CPU-bound trials", race(sweeps, 3), None if quick else 1.7)
        contestants = {
            "ours": partial(
                lf.sweep, lambda rng: {"draw": rng.random()}, trials=tiny_trials, client=two
            ),
            "one task per trial": lambda: two.gather(two.map(one_task, range(tiny_trials))),
        }
        yield against(
            f"{tiny_trials:,} trivial trials", race(contestants, 1), None if quick else 10
        )
