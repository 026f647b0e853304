"""Short digests that tell a sweep's arguments, and its code, from those of another."""

import functools
import inspect
import sys
from types import CodeType
from typing import Any

from largeframes.stores.digests import digest
from largeframes.sweeps.job import BatchedTrial, Job


def fingerprints(job: Job) -> dict[str, Any]:
    """Return digests of the bound arguments, of the code, and of each grid value by its label."""
    trial, bound = job.trial, []
    while isinstance(trial, functools.partial):
        bound.append((trial.args, trial.keywords))
        trial = trial.func
    grid = {
        name: dict(zip(map(str, labels.tolist()), map(digest, job.grid.values[name]), strict=True))
        for name, labels in job.grid.labels.items()
        if labels.dtype.kind == "U"  # a number is its own label
    }
    return {"arguments": digest(bound), "grid": grid, "code": _code_digests(trial)}


def _code_digests(trial: Any) -> dict[str, str]:
    """Return the digest of the trial's own bytecode, under the Python that compiled it."""
    function = trial if inspect.isroutine(trial) else type(trial).__call__
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None or isinstance(trial, BatchedTrial):
        return {}
    return {sys.implementation.cache_tag: digest(_bytecode(code))}


def _bytecode(code: CodeType) -> tuple:
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_code, code.co_names, digest(constants)
