"""Short digests that tell a sweep's arguments, and its code, from those of another."""

import functools
import hashlib
import inspect
import numbers
import sys
from collections.abc import Mapping
from enum import Enum
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np

from largeframes.containers import is_instance
from largeframes.sweeps.job import BatchedTrial, Job

_DEEPEST = 100

#: Digests by the identity of their values, which are held so that no identity is used twice.
_Seen = dict[int, tuple[Any, str]]


def fingerprints(job: Job) -> dict[str, Any]:
    """Return digests of the bound arguments, of the code, and of each grid value by its label."""
    trial, bound = job.trial, []
    while isinstance(trial, functools.partial):
        bound.append((trial.args, trial.keywords))
        trial = trial.func
    grid = {
        name: dict(zip(map(str, labels.tolist()), map(_digest, job.grid.values[name]), strict=True))
        for name, labels in job.grid.labels.items()
        if labels.dtype.kind == "U"  # a number is its own label
    }
    return {"arguments": _digest(bound), "grid": grid, "code": _code_digests(trial)}


def _digest(value: Any, seen: _Seen | None = None, depth: int = 0) -> str:
    seen = {} if seen is None else seen
    if id(value) not in seen:
        seen[id(value)] = value, ""  # which is all that it sees of itself, if it holds itself
        seen[id(value)] = value, hashlib.sha256(_content(value, seen, depth)).hexdigest()[:16]
    return seen[id(value)][1]


def _content(value: Any, seen: _Seen, depth: int) -> bytes:
    """Return what a value holds, the same in every process. Functions count by their names."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, numbers.Number | str | bytes | range | PurePath | Enum):
        return repr(value).encode()
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__qualname__", value.__name__).encode()
    if hasattr(value, "__array__") and not (array := np.asarray(value)).dtype.hasobject:
        return f"{array.dtype}{array.shape}".encode() + array.tobytes()
    parts = [_digest(each, seen, depth + 1) for each in _parts(value)] if depth < _DEEPEST else []
    is_unordered = isinstance(value, Mapping | set | frozenset)
    return repr((type(value).__name__, sorted(parts) if is_unordered else parts)).encode()


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if hasattr(value, "__array__"):
        return np.asarray(value).flat
    if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        entries = value.tocsr().sorted_indices()
        return entries.shape, entries.indptr, entries.indices, entries.data
    # Others' private attributes are often caches, and PyLops counts its calls.
    is_ours = type(value).__module__.startswith("largeframes.operators")
    state = value.__getstate__() if is_ours else getattr(value, "__dict__", {})
    kept = (
        key for key in state if (is_ours or not key.startswith("_")) and not key.endswith("_count")
    )
    return [(key, state[key]) for key in sorted(kept)]


def _code_digests(trial: Any) -> dict[str, str]:
    """Return the digest of the trial's own bytecode, under the Python that compiled it."""
    function = trial if inspect.isroutine(trial) else type(trial).__call__
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None or isinstance(trial, BatchedTrial):
        return {}
    return {sys.implementation.cache_tag: _digest(_bytecode(code))}


def _bytecode(code: CodeType) -> tuple:
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_code, code.co_names, _digest(constants)
