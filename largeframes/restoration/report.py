"""One result for the many solves that restore an array."""

from dataclasses import replace

import numpy as np

from largeframes.jobs.merging import merged
from largeframes.problem.model import outcomes
from largeframes.problem.model.result import Reconstruction, Status

UNDAMAGED = Reconstruction(
    np.empty(0),
    Status.CONVERGED,
    "Nothing was damaged.",
    0,
    0,
    np.zeros(1),
    np.zeros(0),
    0.0,
    (Status.CONVERGED,),
)


def combine(restored: np.ndarray, results: list[Reconstruction]) -> Reconstruction:
    """Return the result of all channels, with the history of the one that took longest."""
    outcome = outcomes.combine([outcomes.Outcome(each.status, each.message) for each in results])
    return replace(merged(results, restored), message=outcome.message)
