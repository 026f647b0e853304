"""One result for many solves: of channels, of tiles, or of the chunks of a stack."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.problem.model.outcomes import severity
from largeframes.problem.model.result import Reconstruction


def merged(parts: Sequence[Reconstruction], x: Any) -> Reconstruction:
    """Return the worst part's status and message, with the history of the one that took longest."""
    worst = max(parts, key=lambda part: (severity(part.status), part.iterations))
    longest = max(parts, key=lambda part: part.iterations)
    by_code = {note.code: note for part in (*parts, worst) for note in part.notes}
    return Reconstruction(
        x=x,
        status=worst.status,
        message=worst.message,
        iterations=longest.iterations,
        applications=sum(part.applications for part in parts),
        residuals=longest.residuals.copy(),
        step_sizes=longest.step_sizes.copy(),
        error_estimate=float(np.hypot.reduce(np.hstack([p.error_estimate for p in parts]))),
        statuses=tuple(part.status for part in parts),
        path=longest.path,
        method=longest.method,
        notes=tuple(by_code.values()),
    )


def side_by_side(parts: Sequence[Reconstruction], x: Any) -> Reconstruction:
    """Merge batches into one. The history of a batch that ended early stays where it ended."""
    whole = merged(parts, x)
    statuses, message = tuple(each for part in parts for each in part.statuses), whole.message
    if len({part.message for part in parts}) > 1:
        worst = [(part.status, part.message) for part in parts].index((whole.status, message))
        first = sum(len(part.statuses) for part in parts[:worst])
        message = (
            f"{statuses.count(whole.status):,} of {len(statuses):,} signals have this status; see "
            f"statuses. In the chunk that counts from signal {first}: {message}"
        )

    def history(name: str, mode: Any) -> np.ndarray:
        rests = (((0, whole.iterations - part.iterations), (0, 0)) for part in parts)
        pairs = zip(parts, rests, strict=True)
        return np.hstack([np.pad(getattr(part, name), rest, mode) for part, rest in pairs])

    return replace(
        whole,
        message=message,
        residuals=history("residuals", "edge"),
        step_sizes=history("step_sizes", "constant"),
        error_estimate=np.concatenate([part.error_estimate for part in parts]),
        statuses=statuses,
    )
