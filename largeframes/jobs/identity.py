"""Telling whether two calls have the same arguments.

An operator is known by what it does to a random vector, since its attributes may be caches or
counters. Those numbers are compared within round-off, which differs between machines.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from largeframes.jobs.digests import digest
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.penalty import Prior
from largeframes.support import checks


def identify(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a description, in JSON's types, of each argument that is not None."""
    return {name: _described(value) for name, value in arguments.items() if value is not None}


def _described(value: Any) -> Any:
    if isinstance(value, pylops.LinearOperator | scipy.sparse.linalg.LinearOperator):
        return _response(value)
    if isinstance(value, Prior | Loss) and is_dataclass(value):
        own = (_described(getattr(value, each.name)) for each in fields(value))
        return [type(value).__name__, *own]
    if isinstance(value, list | tuple) and any(map(is_dataclass, value)):
        return list(map(_described, value))
    return digest(value)


def _response(operator: Any) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    probe = rng.standard_normal(operator.shape[1]).astype(checks.working_dtype(operator.dtype))
    return {"shape": list(map(int, operator.shape))} | summary(operator.matvec(probe), probe, rng)


def summary(image: np.ndarray, probe: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Return the norm of the `image` of a `probe`, and its sum under random signs."""
    image = np.ravel(image)
    along = complex(np.dot(rng.choice([-1.0, 1.0], len(image)), image))
    sums = [float(np.linalg.norm(image)), along.real, along.imag]
    return {"bytes": checks.precision(probe.dtype).itemsize, "sums": sums}


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name the first argument that differs, if any does."""
    names = (name for name in old | new if not agree(old.get(name), new.get(name)))
    return next(names, "")


def agree(old: Any, new: Any) -> bool:
    """Return whether two descriptions are equal, with their summaries within round-off."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(agree, old, new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return bool(old == new)
    tolerance = (1e-5 if old["bytes"] == 4 else 1e-10) * old["sums"][0]
    close = np.allclose(old["sums"], new["sums"], rtol=0, atol=tolerance)
    return close and (old.get("shape"), old["bytes"]) == (new.get("shape"), new["bytes"])
