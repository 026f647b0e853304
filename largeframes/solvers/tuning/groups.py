"""Signals of a batch that are too unlike to share a weight: finding them, and joining results."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from largeframes.problem.model.measurements import Measurements
from largeframes.problem.model.merging import side_by_side
from largeframes.problem.model.result import Reconstruction
from largeframes.support.kinds import ERASED

#: Signals are alike if the errors of their predictions are within this factor,
_LIKE_ERRORS = 2.0
#: and the spreads of their data within this one.
_LIKE_SPREADS = 5.0

#: A spread leaves out this share of the values on each side.
_TAIL = 0.1

#: By chance, the logarithm of either spans this much more, over the root of the number of values.
_CHANCE = 6.0


def like_signals(data: Measurements, errors: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """Return the numbers of the signals in each group, or nothing if all are alike."""
    spreads = np.array(list(map(_spread, data.targets, data.kinds)))
    if data.weights is not None:  # a prior sees the signal, which the weights do not change
        spreads /= np.maximum(data.weights.mean(axis=1), np.finfo(float).tiny)
    errors = np.zeros_like(spreads) if errors is None else errors
    chance = _CHANCE / math.sqrt(max(data.exact.min(), 1))
    levels = [
        _levels(values, math.log(factor) + chance)
        for values, factor in ((errors, _LIKE_ERRORS), (spreads, _LIKE_SPREADS))
    ]
    kinds, labels = np.unique(np.transpose(levels), axis=0, return_inverse=True)
    groups = tuple(np.flatnonzero(labels.ravel() == kind) for kind in range(len(kinds)))
    return groups if len(groups) > 1 else ()


def _spread(values: np.ndarray, kinds: np.ndarray) -> float:
    """Return a range that wild values do not change, unless it would be empty."""
    if not len(kept := values[kinds != ERASED]):
        return 0.0
    return float(np.ptp(np.quantile(kept, [_TAIL, 1 - _TAIL])) or np.ptp(kept))


def _levels(values: np.ndarray, width: float) -> np.ndarray:
    """Cut the range of the logarithms into equal parts. Any weight suits a value of 0."""
    if not values.any():
        return np.zeros(len(values), int)
    logs = np.log(np.where(values > 0, values, values.max()))
    count = math.ceil(np.ptp(logs) / width) or 1
    return np.minimum((logs - logs.min()) / (np.ptp(logs) or 1) * count, count - 1).astype(int)


def joined(results: Sequence[Reconstruction], groups: Sequence[np.ndarray]) -> Reconstruction:
    """Return the result of the whole batch, with a weight for each signal."""
    order = np.argsort(np.concatenate(groups))
    whole = side_by_side(results, np.concatenate([each.x for each in results], axis=-1)[..., order])
    pairs = zip(results, groups, strict=True)
    weights = np.concatenate(
        [np.broadcast_to(np.array(each.weight), len(own)) for each, own in pairs]
    )
    worst = next(each for each in results if each.status is whole.status)
    own = groups[results.index(worst)]
    numbers = ", ".join(map(str, own[:8])) + ", ..." * (len(own) > 8)
    masks = [each.outliers for each in results if each.outliers is not None]
    preface = f"Unlike signals got their own weights; see weight. For signal {numbers}: "
    return replace(
        whole,
        message=worst.message if isinstance(worst.weight, np.ndarray) else preface + worst.message,
        residuals=whole.residuals[:, order],
        step_sizes=whole.step_sizes[:, order],
        error_estimate=np.asarray(whole.error_estimate)[order],
        statuses=tuple(whole.statuses[each] for each in order),
        weight=weights[order],
        outliers=np.concatenate(masks, axis=-1)[..., order] if masks else None,
        noise=np.concatenate([np.asarray(each.noise) for each in results])[order],
    )
