"""How well the error estimate tracks the true error, over seeded problems of every kind."""

import itertools
import warnings

import numpy as np
import pylops
from harness import Row

import largeframes as lf


def _frame(kind: str, condition: float, rng: np.random.Generator):
    """Return a frame whose B/A is about `condition` before any damage."""
    d = int(rng.integers(40, 160))
    gains = np.sqrt(np.geomspace(1 / condition, 1, d))
    if kind == "dense":
        left, right = (np.linalg.qr(rng.standard_normal((rows, d)))[0] for rows in (3 * d, d))
        return pylops.MatrixMult((left * gains) @ right)
    if kind == "dct":
        frame = lf.DCTFrame.random(3 * d, d, rng=rng)
        return frame if condition == 1 else frame @ pylops.Diagonal(rng.permutation(gains))
    # A window whose overlapping squares sum to a profile that spans the condition number.
    profile = np.sqrt(np.geomspace(1 / condition, 1, 8))
    return lf.GaborFrame(d, np.sin(np.pi * (np.arange(32) + 0.5) / 32) * np.tile(profile, 4), 8)


def _parts(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def _ratios(seed: int, kind: str, condition: float, damage: str, method: str):
    """Return estimate / error without bounds and with true ones, or None if not converged."""
    rng = np.random.default_rng(seed)
    frame = _frame(kind, condition, rng)
    x = rng.standard_normal(frame.shape[1])
    c = frame.matvec(x)
    if damage == "erasures":
        options = {"erased": rng.random(len(c)) < rng.uniform(0, 0.2)}
        kept = np.resize(~options["erased"], len(_parts(c)))
    else:
        options = {"saturation": np.quantile(np.abs(_parts(c)), rng.uniform(0.75, 0.95))}
        kept = np.abs(_parts(c)) < options["saturation"]
    matrix = np.column_stack([_parts(frame.matvec(unit)) for unit in np.eye(len(x))])
    bounds = np.linalg.svd(matrix[kept], compute_uv=False)[[-1, 0]] ** 2
    options |= {"method": method, "rtol": 10 ** rng.uniform(-10, -5), "maxiter": 30_000}
    results = [lf.reconstruct(frame, c, bounds=given, **options) for given in (None, tuple(bounds))]
    errors = [max(np.linalg.norm(result.x - x), 1e-300) for result in results]
    guessed, bounded = (
        result.error_estimate / error for result, error in zip(results, errors, strict=True)
    )
    return guessed if results[0].converged else np.nan, bounded


def _large_ratio(seed: int) -> float:
    """Return estimate / error for "auto" on a DCT frame that it solves in mixed precision."""
    rng, n = np.random.default_rng(seed), 2**17
    d, kind = round(n * rng.uniform(0.1, 0.6)), seed % 4
    frame = lf.DCTFrame(n, np.arange(d), type=3) if kind == 0 else lf.DCTFrame.random(n, d, rng=rng)
    if kind == 1:
        frame = frame @ pylops.Diagonal(np.geomspace(10 ** rng.uniform(-1.5, 0), 1, d))
    x = rng.standard_normal(d)
    c = frame @ x
    options = {"erased": rng.random(n) < rng.uniform(0, 0.1 if kind == 0 else 0.35)}
    if kind == 2:
        options = {"saturation": np.quantile(np.abs(c), rng.uniform(0.75, 0.95))}
    result = lf.reconstruct(frame, c, rtol=10 ** rng.uniform(-13, -5), **options)
    return result.error_estimate / np.linalg.norm(result.x - x) if result.converged else np.nan


def _mixed_precision(count: int) -> Row:
    with warnings.catch_warnings(action="ignore", category=lf.ConvergenceWarning):
        ratios = np.array([_large_ratio(seed) for seed in range(count)])
    ratios = ratios[~np.isnan(ratios)]
    detail = f"{len(ratios)} of {count} converged; the estimate is {ratios.min():.2g} to "
    detail += f"{ratios.max():.2g} times the error, with a median of {np.median(ratios):.2g}"
    share = 100 * np.mean(ratios >= 1 / 3)
    return Row("the same in mixed precision, n = 2^17", share, "% of runs", 99, detail)


def calibration(quick: bool):
    conditions = (1, 10, 100) if quick else (1, 10, 100, 1e3, 1e4)
    kinds = itertools.product(
        range(2 if quick else 10),
        ("dct", "gabor", "dense"),
        conditions,
        ("erasures", "saturation"),
        ("cg", "greedy"),
    )
    with warnings.catch_warnings(action="ignore", category=lf.ConvergenceWarning):
        guessed, bounded = np.array([_ratios(seed, *kind[1:]) for seed, kind in enumerate(kinds)]).T
    guessed = guessed[~np.isnan(guessed)]
    detail = f"{len(guessed)} of {len(bounded)} problems converged"
    detail += f"; {np.isinf(guessed).sum()} estimates were infinite"
    yield Row(
        "true error within 3 times the estimate",
        100 * np.mean(guessed >= 1 / 3),
        "% of runs",
        99,
        detail,
    )
    yield _mixed_precision(20 if quick else 200)
    worst = f"the worst underestimate is {1 / guessed.min():.2g} times"
    yield Row("median overestimate", np.median(guessed), "times", 30, worst, at_most=True)
    yield Row(
        "estimates exceeded, given true bounds",
        np.sum(bounded < 1),
        "runs",
        0,
        f"of {len(bounded)}",
        at_most=True,
    )
