"""Short digests of values, which are the same in every process."""

import functools
import hashlib
import inspect
import numbers
from collections.abc import Mapping
from enum import Enum
from pathlib import PurePath
from typing import Any

import numpy as np

from largeframes.support.containers import is_instance

_DEEPEST = 100

#: Digests by the identity of their values, which are held so that no identity is used twice.
_Seen = dict[int, tuple[Any, str]]


def digest(value: Any, seen: _Seen | None = None, depth: int = 0) -> str:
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
    parts = [digest(each, seen, depth + 1) for each in _parts(value)] if depth < _DEEPEST else []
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
    if type(value).__module__.startswith("pyproximal") and "count" in state:
        state = state | {"count": 0}  # of its calls, as it was before the first
    return [(key, state[key]) for key in sorted(kept)]
