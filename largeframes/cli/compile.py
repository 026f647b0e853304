"""``largeframes compile``: small problems that between them use the usual kernels."""

import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.sparse
from tqdm import tqdm

import largeframes as lf
from largeframes.cli.report import show
from largeframes.kernels.passes import run_pass
from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import thread_count
from largeframes.problem.model.result import silently

_IMAGE = (160, 176)


def _random(shape: Any, dtype: str) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape).astype(dtype)


def _solve(frame: Any, dtype: str, *others: dict[str, Any]) -> None:
    """Take some steps with erasures alone, and with each of the `others` set of arguments."""
    signal = _random(getattr(frame, "dims", frame.shape[1]), dtype)
    data = frame @ signal
    lost = _random(data.shape, dtype) > 2
    for options in ({}, *others):
        lf.reconstruct(frame, data, erased=lost, maxiter=30, **options)


def _priors() -> list[dict[str, Any]]:
    kinds = lf.TotalVariation, lf.HessianNorm, lf.Sparsity
    smoothed = {"prior": lf.TotalVariation(0.1, smoothing=0.1)}
    return [{"prior": kind(0.1)} for kind in kinds] + [smoothed, {"within": (0, None)}]


def _dct(dtype: str) -> None:
    others: Any = {"saturation": 1}, {"regularizer": 0.1}, {"prior": lf.Sparsity(0.1)}
    for size in (1000, 1 << 14, 1 << 18):
        _solve(lf.DCTFrame.random(size, size // 4, rng=0), dtype, *others)


def _matrices(dtype: str) -> None:
    dense = _random((900, 300), dtype)
    for matrix in (dense, scipy.sparse.csr_array(dense * (dense > 2))):
        _solve(matrix, dtype, {"saturation": 1}, *_priors())


def _convolution(dtype: str) -> None:
    for side in (3, 15):
        _solve(lf.ConvolutionFrame(np.ones((side, side)), _IMAGE, dtype=dtype), dtype, *_priors())


def _tomography(dtype: str) -> None:
    _solve(lf.RadonFrame(_IMAGE, np.linspace(0, 3, 30), dtype=dtype), dtype, *_priors())


def _wavelets(dtype: str) -> None:
    for undecimated in (False, True):
        _solve(lf.WaveletFrame(_IMAGE, undecimated=undecimated, dtype=dtype), dtype)


def _sound(dtype: str) -> None:
    tone = np.sin(np.arange(1 << 15, dtype=dtype) / 20).clip(-0.9, 0.9)
    lf.restore(tone, saturation=0.9, model="sound", maxiter=20)
    _solve(lf.GaborFrame(len(tone), np.hanning(512), 128, dtype=dtype), dtype)


def _fields(dtype: str) -> None:
    image = _random(_IMAGE, dtype)
    image[20:90, 20:90] = np.nan
    lf.restore(image, saturation=2)
    lf.restore(image, model="edges", maxiter=30)


GROUPS: dict[str, Callable[[str], None]] = {
    "dct": _dct,
    "convolution": _convolution,
    "sound": _sound,
    "tomography": _tomography,
    "matrices": _matrices,
    "wavelets": _wavelets,
    "fields": _fields,
}


def _compile(group: str, dtype: str) -> str:
    """Return why the group was skipped, if it was."""
    try:
        with silently(), lf.threads(1):
            GROUPS[group](dtype)
    except ImportError as error:
        return f"skipped {group}: {error}"
    return ""


def _cache_folder() -> str:
    """Return where numba keeps the kernels, and refuse if that is not where it was told to."""
    if not jit.ENABLED:
        raise RuntimeError(f"nothing can be compiled, as {jit.DISABLED}")
    used, asked = run_pass.stats.cache_path, numba.config.CACHE_DIR  # type: ignore[attr-defined]
    if used is None or (asked and not Path(used).resolve().is_relative_to(Path(asked).resolve())):
        raise OSError("the cache cannot be written; set NUMBA_CACHE_DIR to a writable folder")
    return asked or str(Path(used).parent)


def run(arguments: Namespace) -> int:
    if unknown := [name for name in arguments.groups if name not in GROUPS]:
        raise ValueError(f"{unknown[0]!r} is none of {', '.join(GROUPS)}")
    folder = _cache_folder()
    groups, began = arguments.groups or list(GROUPS), time.perf_counter()
    tasks = [(group, dtype) for group in groups for dtype in arguments.dtype]
    with ProcessPoolExecutor(min(thread_count(), len(tasks)), get_context("spawn")) as pool:
        futures = {pool.submit(_compile, group, dtype): group for group, dtype in tasks}
        done = tqdm(as_completed(futures), "compiling", len(tasks), disable=arguments.json)
        skipped = {futures[future]: future.result() for future in done if future.result()}
    groups, notes = [name for name in groups if name not in skipped], list(skipped.values())
    if not groups:
        raise ImportError(notes[0])
    report = {"groups": groups, "cache": folder, "seconds": time.perf_counter() - began}
    line = f"The kernels for {', '.join(groups)} are in {folder}, after {report['seconds']:.0f} s."
    show(report | {"notes": notes}, [line, *notes], arguments.json)
    return 0
