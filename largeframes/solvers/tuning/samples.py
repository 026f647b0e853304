"""The part of a problem that stands for the whole in a search: some signals, or some windows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.convolution import (
    Filter,
    core_margins,
    valid_convolution,
    with_margins,
)
from largeframes.operators.forms.pointwise import Selection
from largeframes.operators.maps import frame_map
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.statement import Statement
from largeframes.solvers.backends.cosine_system import in_cosine_order
from largeframes.support.checks import read_only
from largeframes.support.kinds import ERASED

#: A sample has about this many values.
_SAMPLED_VALUES = 1 << 16

_MIN_SIGNALS = 3
_MAX_SIGNALS = 16
_WINDOWS = 4

#: A window spans at least so many cores of the kernel, or its margins would take up the fit.
_KERNELS_PER_WINDOW = 3

#: One window will do if it has to have more unknowns than this.
_LARGE_WINDOW = 2 * _SAMPLED_VALUES
#: To get below that size, it may span as few cores as this.
_KERNELS_PER_LARGE_WINDOW = 2

#: Windows are used if, with their margins, they have at most this share of the unknowns.
_MAX_WINDOWED_SHARE = 0.5


def sampled_signals(batch: int, values: int) -> np.ndarray:
    """Return the evenly spaced signals that stand for a batch, of so many `values` each."""
    count = min(batch, max(_MIN_SIGNALS, min(_SAMPLED_VALUES // values, _MAX_SIGNALS)))
    return (2 * np.arange(count) + 1) * batch // (2 * count)


def sample_of(problem: Problem, statement: Statement) -> tuple[Problem, Statement]:
    """Return the `problem` itself if no part of it would be much quicker."""
    data = problem.data
    chosen = sampled_signals(len(data.scales), problem.frame.range.size)
    if len(chosen) < len(data.scales):
        problem = problem.of_signals(chosen)
    return _in_windows(problem, statement) or (problem, statement)


def fits_shape(prior: Any, dims: tuple[int, ...]) -> bool:
    """Return whether a prior has no transform that was made for another shape."""
    transform = getattr(prior, "transform", None)
    return transform is None or np.shape(transform)[1] == math.prod(dims)


def _in_windows(problem: Problem, statement: Statement) -> tuple[Problem, Statement] | None:
    """A blur is local, so windows of its data are a batch for the same kernel."""
    *outer, blur = problem.frame.form.factors
    is_selected = len(outer) == 1 and isinstance(outer[0], Selection) and outer[0].is_one_to_one
    if not (isinstance(blur, Filter) and blur.grid == statement.dims and statement.is_uniform):
        return None
    if (outer and not is_selected) or problem.frame.range.parts != problem.frame.domain.parts:
        return None
    margins = core_margins(blur.kernel)
    sides = _window_sides(blur.output_grid, tuple(sum(own) + 1 for own in margins))
    dims = with_margins(sides, margins)
    count = _WINDOWS if math.prod(dims) <= _LARGE_WINDOW else 1
    if count * math.prod(dims) > _MAX_WINDOWED_SHARE * len(problem.data.scales) * blur.shape[1]:
        return None
    data = in_cosine_order(problem.data, outer[0]) if outer else problem.data  # type: ignore[arg-type]
    frame = frame_map(valid_convolution(sides, blur.kernel, margins), problem.frame.range.dtype)
    statement = replace(statement, dims=dims)
    windows = _windows(data, blur.output_grid, sides, count)
    objective = statement.objective(statement.candidates[0])
    return Problem(frame, windows, objective, grid=sides), statement


def _window_sides(grid: tuple[int, ...], kernel: tuple[int, ...]) -> tuple[int, ...]:
    """Halve the longest sides, as far as the kernel allows, until the window is small enough."""
    sides = list(grid)
    while _WINDOWS * math.prod(sides) > 1.5 * _SAMPLED_VALUES:
        is_large = math.prod(sides) > _LARGE_WINDOW
        fewest = _KERNELS_PER_LARGE_WINDOW if is_large else _KERNELS_PER_WINDOW
        able = [a for a, side in enumerate(sides) if side // 2 >= fewest * kernel[a]]
        if not able:
            break
        sides[max(able, key=sides.__getitem__)] //= 2
    return tuple(sides)


def _windows(
    data: Measurements, grid: tuple[int, ...], sides: tuple[int, ...], count: int
) -> Measurements:
    """Take windows of all levels of contrast, with a chance that grows with that level."""
    counts = [n // side for n, side in zip(grid, sides, strict=True)]
    places = [(row, at) for row in range(len(data.scales)) for at in np.ndindex(*counts)]

    def cut(values: np.ndarray, place: tuple) -> np.ndarray:
        row, at = place
        window = tuple(slice(n * side, (n + 1) * side) for n, side in zip(at, sides, strict=True))
        return values[row % len(values)].reshape(*grid, -1)[window].ravel()

    def spread(place: tuple) -> float:
        kept = cut(data.targets, place)[cut(data.kinds, place) != ERASED]
        return (
            math.sqrt(len(kept)) * float((kept * data.scales[place[0]]).std()) if len(kept) else 0
        )

    spreads = np.array(list(map(spread, places)))
    order = np.argsort(spreads, kind="stable")
    totals = spreads[order].cumsum()
    levels = (np.arange(count) + 0.5) / count * totals[-1]
    chosen = [places[each] for each in np.unique(order[np.searchsorted(totals, levels)])]
    targets, kinds, weights, halves = (
        None if values is None else np.stack([cut(values, place) for place in chosen])
        for values in (data.targets, data.kinds, data.weights, data.half_steps)
    )
    assert targets is not None
    assert kinds is not None
    targets, scales = read_only(targets), data.scales[[row for row, _ in chosen]]
    exact = rows.survey(targets, kinds)[1]
    return Measurements(targets, kinds, scales, exact, data.piecewise, weights, halves)
