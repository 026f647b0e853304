"""The models for arrays with one axis to fill along."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.fields import pooled_error
from largeframes.restoration.models.base import UNDAMAGED, Model, Plane, Solver
from largeframes.restoration.models.smooth import Smooth, restore_smooth
from largeframes.restoration.series.autoregression import calm_prediction, predict
from largeframes.restoration.series.pieces import Series, series_of, straight_lines
from largeframes.restoration.series.validation import AUTOREGRESSIVE, LINE, SMOOTH, Choice, choose
from largeframes.restoration.spacing import is_series
from largeframes.support.kinds import ERASED, EXACT


@dataclass(frozen=True)
class _ForSeries(Model):
    keep_range: bool | None = None

    is_for_series = True
    leaves_out_suspects = True
    fills_slices_together = True

    def first_guess(self) -> Model:
        return Smooth(tension=1.0)

    def refill(self, plane: Plane, solve: Solver) -> Reconstruction:
        """A gap that spans tiles is far too long to predict, and keeps its straight line."""
        return self.first_guess().refill(plane, solve)

    def _limited(self, series: Series, values: np.ndarray, keeps_range: bool) -> np.ndarray:
        """Hold the damaged samples' `values` to what their piece could have."""
        if self.keep_range is False:
            return values
        damaged = np.flatnonzero(series.kinds != EXACT)
        low, high = (each[series.piece_of(damaged)] for each in series.ranges())
        if not (keeps_range or self.keep_range):
            low, high = np.where(low < 0, -np.inf, 0), np.inf
        return np.where(series.kinds[damaged] == ERASED, values.clip(low, high), values)


@dataclass(frozen=True)
class Autoregressive(_ForSeries):
    """Least squares, with the series' own prediction filter as the regularizer."""

    name = AUTOREGRESSIVE
    also_takes = ("spacing", "domain", "verify")

    def check(self, shape: tuple[int, ...], dtype: Any, apart: tuple[int, ...]) -> None:
        if not is_series(shape, apart):
            raise ValueError(
                f"model='autoregressive' is for series, but samples of shape {shape} have several "
                "axes to fill across; give channel_axis, or dims with one dimension"
            )

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        filled, order, unreached = np.empty(np.count_nonzero(plane.damaged)), 0, 0
        for series, places in series_of(plane):
            found = predict(series)
            filled[places] = self._limited(series, found.values, keeps_range=False)
            order, unreached = max(order, found.order), unreached + found.unreached
        message = f"Filled by an autoregressive model of order {order}." if order else ""
        if unreached:
            message += (
                f" {unreached:,} samples got straight lines, or stayed at their limit, as their "
                "gap is too long or their series too short, too uneven or itself straight."
            )
        path = AUTOREGRESSIVE if order else LINE
        return replace(UNDAMAGED, x=filled, message=message.strip(), path=path)


@dataclass(frozen=True)
class ValidatedSeries(_ForSeries):
    """Clipped peaks are smooth. For gaps, the model that best fills hidden samples."""

    name = "auto"
    also_takes = Smooth.also_takes

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        smooth = cache(partial(restore_smooth, plane, solve, 0, keep_range=False))
        is_gap = plane.kinds[plane.damaged] == ERASED
        filled = np.empty(len(is_gap)) if is_gap.all() else smooth().x.copy()
        choices, counts = [], []
        for damaged, places in series_of(plane):
            series, places = _with_peaks(damaged, filled[places]), places[is_gap[places]]
            if len(places):
                choices.append(choice := choose(series, solve))
                counts.append(len(places))
                values = smooth().x[places] if choice.model == SMOOTH else _filled(series, choice)
                filled[places] = self._limited(series, values, choice.keeps_range)
        result = smooth() if smooth.cache_info().currsize else replace(UNDAMAGED, message="")
        error = pooled_error([choice.error for choice in choices], counts)
        message = f"{result.message} {_described(choices)}".strip()
        path = ", ".join(sorted({choice.model for choice in choices})) or SMOOTH
        fill_error = math.inf if error is None else error
        return replace(result, x=filled, message=message, path=path, fill_error=fill_error)


def _with_peaks(series: Series, filled: np.ndarray) -> Series:
    """Return the series with its clipped samples as good ones, from all the damaged samples."""
    damaged = np.flatnonzero(series.kinds != EXACT)
    if not (is_clipped := series.kinds[damaged] != ERASED).any():
        return series
    values, kinds = series.values.copy(), series.kinds.copy()
    values[damaged[is_clipped]], kinds[damaged[is_clipped]] = filled[is_clipped], EXACT
    return series._replace(values=values, kinds=kinds)


def _filled(series: Series, choice: Choice) -> np.ndarray:
    line = straight_lines(series, np.flatnonzero(series.gaps))
    if choice.model == LINE:
        return line
    return line + choice.share * (calm_prediction(series, choice.period) - line)


def _described(choices: list[Choice]) -> str:
    if len(choices) != 1:
        models = [choice.model for choice in choices]
        counts = [f"{name} for {models.count(name)}" for name in sorted(set(models))]
        return f"Series, or groups of them, chose: {', '.join(counts)}." if choices else ""
    (choice,) = choices
    model = "straight lines" if choice.model == LINE else f"the {choice.model} model"
    if not choice.hidden:
        return f"There are too few good samples to cross-validate, so the gaps got {model}."
    if choice.period:
        model += f" about a cycle of {choice.period:,} steps"
    if choice.share < 0.95:
        model += f", drawn {1 - choice.share:.0%} of the way to straight lines"
    return (
        f"Cross-validation on {choice.hidden:,} hidden samples chose {model}, with an RMS error "
        f"of {choice.error:.3g}."
    )
