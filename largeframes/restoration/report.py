"""One result for the many solves that restore an array."""

import math

import numpy as np

from largeframes.model import outcomes
from largeframes.model.result import Reconstruction, Status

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
    longest = max(results, key=lambda each: each.iterations)
    return Reconstruction(
        x=restored,
        status=outcome.status,
        message=outcome.message,
        iterations=longest.iterations,
        applications=sum(each.applications for each in results),
        residuals=longest.residuals.copy(),
        step_sizes=longest.step_sizes.copy(),
        error_estimate=math.hypot(*(float(each.error_estimate) for each in results)),
        statuses=tuple(each.status for each in results),
        path=longest.path,
    )
