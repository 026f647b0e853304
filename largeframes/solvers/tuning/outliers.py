"""Erasures at unknown places: fit, erase what the fit cannot explain, and fit again.

With the leverage ``h``, a fitted residual is smaller than the noise by ``√(1 - h)``, and that of an
erased value larger by as much. Both are corrected, so every value is judged afresh in each round,
and one that was erased by mistake comes back.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from largeframes.kernels import rows
from largeframes.operators.forms.convolution import Filter
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model.options import Options
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.solvers.base import WarmStart
from largeframes.solvers.driver import solve_roughly
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.tuning.readings import rounding_step, spikes, without_features
from largeframes.solvers.tuning.regression import Regression
from largeframes.solvers.tuning.validation import LARGE
from largeframes.support.kinds import ERASED, EXACT

#: The share of good values that are erased while the noise's estimate still falls. It is not used
#: under a prior, as a value that the prior cannot predict would never come back.
_EARLY_FALSE_RATE = 0.012
#: The share that are erased in the end.
_FINAL_FALSE_RATE = 2e-4

#: That estimate has stopped falling once a round leaves this share of it.
_NO_DECREASE = 0.85

#: A wild value spoils its neighbours' residuals, so a round erases only down to this share of the
#: largest one,
_SHARE_OF_PEAK = 0.25
#: or down to this multiple of the threshold.
_SURELY_WILD = 30

#: The search ends once a round changes this share of the verdicts on outliers.
_SETTLED = 0.01

#: The noise is estimated from about so many values.
_SAMPLE = 1 << 15

#: The tail of the residuals is followed through bins, each wider than the last by this factor.
_BIN_RATIO = 1.5
_BINS = 8

#: A trimmed fit first erases what it misses by so many deviations.
_FIRST_LIMIT = 3.5

#: For other frames, values are first erased if they lie so many median deviations from the median,
_HUGE = 15
#: and if the fit to the others then has no more than this share of the noise.
_CAPTURED = 0.5

#: Rounding to a step counts as noise of this share of it.
_ROUNDING = 0.4

_MAX_ITERATIONS = 300
_MAX_ITERATIONS_OF_SQUARES = 1000

_MAX_ROUNDS = 60
_MAX_FINAL_ROUNDS = 6

#: No more than this share of the values can be outvoted by the others.
_MAX_WILD_SHARE = 0.4


class Verdict(NamedTuple):
    """Each field has one entry per signal."""

    deviation: np.ndarray  #: of the noise, in the caller's units
    unsure: np.ndarray


class OutlierSearch:
    """Holds the `mask` of outliers, with one row per signal and one column per coefficient."""

    def __init__(self, problem: Problem) -> None:
        self._whole, self._data, self.applications = problem, problem.data.gathered(), 0
        self._parts, data = problem.frame.range.parts, self._data
        self.problem = problem  #: with the outliers erased
        self.mask = np.zeros((len(data.scales), problem.frame.range.size), bool)
        self.start = WarmStart()
        self._measured = (data.kinds[:, :: self._parts] != ERASED).sum(axis=1)
        stride = self.mask.shape[1] // _SAMPLE
        places = np.random.default_rng(0).integers(stride or 1, size=_SAMPLE)
        self._sample = np.arange(_SAMPLE) * stride + places if stride else slice(None)
        self._informative = self._tells_of_noise()
        self._regression: Regression | None = None
        form = problem.frame.form
        #: Whether a feature of the signal shows in only a patch of the values.
        self._is_local = form.is_pointwise or isinstance(form.factors[-1], Filter)
        self._steps = self._rounding_steps()

    @cached_property
    def _single_round_off(self) -> float:
        """That of values which were once stored in single precision, and else 0."""
        values = self._data.targets[:, :: self._parts][:, self._sample][self._informative]
        with np.errstate(over="ignore"):
            return float(np.finfo(np.float32).eps) * np.array_equal(
                values.astype(np.float32), values
            )

    def _rounding_steps(self) -> np.ndarray:
        """Return the scaled step to which each signal's values seem to be rounded, or 0."""
        data = self._data
        if self._whole.objective.loss.is_for_counts:
            return np.zeros(len(self.mask))
        weights = np.ones((1, self.mask.shape[1])) if data.weights is None else data.weights
        weights = np.broadcast_to(weights[:, self._sample], self._informative.shape)
        values = data.targets[:, :: self._parts][:, self._sample]
        own = zip(values, weights, self._informative, strict=True)
        return data.scales * [
            rounding_step(v[at] / w[at]) * np.median(w[at]) if at.any() else 0 for v, w, at in own
        ]

    def start_robustly(self) -> None:
        """Erase at first whatever could capture a fit, for a frame that needs no prior."""
        if Regression.suits(self._whole):
            self._regression = regression = Regression(self._whole)
            sizes = np.array([regression.trimmed_residuals(s) for s in range(len(self.mask))])
            self.applications += 1
            self._erase(sizes > _FIRST_LIMIT * self._deviation(sizes)[:, None])
        elif (huge := self._huge_values()).any():
            whole = self._deviation_of_a_fit()
            self._erase(huge)
            self._erase(huge & (self._deviation_of_a_fit() < _CAPTURED * whole)[:, None])

    def _huge_values(self) -> np.ndarray:
        values = self._whole.frame.range.values(self._data.targets)
        is_measured, huge = self._data.kinds[:, :: self._parts] != ERASED, np.zeros_like(self.mask)
        for signal, row in enumerate(values):
            if len(sample := row[self._sample][self._informative[signal]]):
                centre = np.median(sample.real)
                limit = _HUGE * np.median(np.abs(sample - centre))
                with np.errstate(over="ignore", invalid="ignore"):  # erased values can be anything
                    huge[signal] = is_measured[signal] & (np.abs(row - centre) > limit)
        return huge & (_counts(huge) < self._max_outliers(None))[:, None]

    def _deviation_of_a_fit(self) -> np.ndarray:
        self._fit(np.full(len(self.mask), np.inf))
        return self._deviation(self._sizes(self._leverages(None)))

    def _tells_of_noise(self) -> np.ndarray:
        """Return which of the sampled values have a residual that is never 0 by its kind."""
        kinds, targets = (
            each[:, :: self._parts][:, self._sample]
            for each in (self._data.kinds, self._data.targets)
        )
        return (kinds == EXACT) & ((targets > 0) | (not self._whole.objective.loss.is_for_counts))

    def run(self, objective: Objective, leverage: float | None, start: WarmStart) -> Verdict:
        """Go on from the present `mask`. Without a `leverage`, it is that of least squares."""
        self.problem, self.start = replace(self.problem, objective=objective), start
        deviation, finals = np.full(len(self.mask), np.inf), 0
        for _ in range(_MAX_ROUNDS):
            self._fit(deviation)
            leverages = self._leverages(leverage)
            sizes, last = self._sizes(leverages), deviation
            deviation = self._deviation(sizes)
            has_settled = finals > 0 or bool((deviation > _NO_DECREASE * last).all())
            is_early = leverage is None and not has_settled
            limits = deviation * self._quantiles(is_early, leverages)
            if leverage is not None:
                limits = np.array(list(map(_end_of_tail, sizes, limits)))
            peaks = rows.survey(sizes, (~self.mask).view(np.uint8))[0]
            thresholds = np.maximum(
                limits, np.minimum(_SHARE_OF_PEAK * peaks, _SURELY_WILD * limits)
            )
            mask = sizes > thresholds[:, None].astype(sizes.dtype)
            if self._is_local and any(each.is_prior for each in objective.penalties):
                mask = without_features(mask, self._spikes, self._whole.grid)
            if (_counts(mask) > 1.5 * self._max_outliers(leverage)).any():
                break
            is_settled = np.count_nonzero(mask != self.mask) <= _SETTLED * np.count_nonzero(mask)
            self._erase(mask)
            if current_monitor().is_out_of_time:
                break
            if has_settled and (thresholds == limits).all():
                finals += 1
                if is_settled or finals == _MAX_FINAL_ROUNDS:
                    break
        unsure = (_counts(mask) > self._max_outliers(leverage)) | (finals == 0)
        unsure |= leverages >= 1
        unsure |= self._shade_into_noise(sizes, limits) | self._all_seems_noise(
            deviation, leverages
        )
        return Verdict(deviation / self._data.scales, unsure)

    @cached_property
    def _spikes(self) -> np.ndarray:
        values = np.where(self._data.kinds == ERASED, np.nan, self._data.targets)
        return spikes(self._whole.frame.range.values(values), self._whole.grid)

    def _fit(self, deviation: np.ndarray) -> None:
        """Solve until the error is well below the noise."""
        problem, precision = self.problem, self._data.targets.itemsize
        is_large = self._data.exact.sum() >= LARGE
        rtol, gram = 0.02 if is_large else 1e-3, problem.frame.form.diagonal_gram
        if problem.objective.is_least_squares and (gram is None or gram.ndim):
            rtol = 1e-6 if precision == 4 else 1e-10  # a small gradient may hide a large misfit
        elif problem.objective.is_least_squares and np.isfinite(deviation).all():
            rtol = min(0.01 * float((deviation / self._typical()).min()), 0.01)
        is_rough = is_large and not problem.objective.is_least_squares
        maxiter = (
            _MAX_ITERATIONS_OF_SQUARES if problem.objective.is_least_squares else _MAX_ITERATIONS
        )
        options = Options(
            rtol, maxiter, precision=precision, stops_at_noise=False, is_rough=is_rough
        )
        self.start, spent = solve_roughly(problem, options, self.start)
        self.applications += spent + 1

    def _typical(self) -> np.ndarray:
        """Return the root mean square of the scaled values that are kept."""
        kept = self._informative & ~self.mask[:, self._sample]
        values = self._whole.frame.range.values(self._data.targets)[:, self._sample]
        scaled = np.abs(np.where(kept, values, 0)).astype(float) * self._data.scales[:, None]
        return np.maximum(
            np.sqrt(rows.ratio(rows.dot(scaled, scaled), 1.0 * kept.sum(axis=1))), 1e-300
        )

    def _leverages(self, known: float | None) -> np.ndarray:
        if known is not None:
            return np.full(len(self.mask), known)
        return self.problem.frame.shape[1] / np.maximum(self.problem.data.exact, 1)

    def _max_outliers(self, leverage: float | None) -> np.ndarray:
        """Return how many outliers can be told from the good values: half of the redundancy."""
        if leverage is not None:
            return _MAX_WILD_SHARE * self._measured
        return (self._data.exact - self.problem.frame.shape[1]) / (2 * self._parts)

    def _sizes(self, leverages: np.ndarray) -> np.ndarray:
        """Return the size of each value's residual, as its own noise would make it."""
        assert self.start.signals is not None
        space, image = self._whole.frame.range, weighted_image(self._whole, self.start.signals)
        deviances = self._whole.objective.loss.deviances(image, Context(self._data, space))
        sizes = (
            np.abs(deviances, out=deviances)
            if self._parts == 1
            else np.abs(space.values(deviances))
        )
        if self._regression:
            for signal, (row, erased) in enumerate(zip(sizes, self.mask, strict=True)):
                own = self._regression.leverages(signal, ~erased)
                row /= np.sqrt(np.where(erased, 1 + own, np.maximum(1 - own, 1e-3)))
            return sizes
        for row, erased, share in zip(
            sizes, self.mask, np.maximum(1 - leverages, 1e-3), strict=True
        ):
            row *= float(share) ** -0.5
            row[np.flatnonzero(erased)] *= float(share)  # many times faster than by the mask
        return sizes

    def _deviation(self, sizes: np.ndarray) -> np.ndarray:
        """Return the noise's standard deviation, from the median of what is not far out."""
        median, found = np.sqrt(chdtri(self._parts, 0.5)), np.zeros(len(sizes))
        for signal, row in enumerate(sizes[:, self._sample]):
            if len(own := row[self._informative[signal]]):
                step = self._steps[signal]
                own = own[own <= 6 * max(np.median(own), step / 2)]
                found[signal] = np.median(own) / median
                if step > found[signal]:  # then most may be 0, and a step is no outlier
                    found[signal] = np.hypot(np.sqrt(np.mean(own**2)), _ROUNDING * step)
        if self._whole.objective.loss.is_for_counts:  # their deviances cannot be smaller
            weights = self._data.weights
            found = np.maximum(
                found, self._data.scales * (1 if weights is None else np.median(weights))
            )
        share = float(np.finfo(self._data.targets.dtype).eps) ** (2 / 3)
        round_off = max(share, self._single_round_off) * self._typical()
        if self._whole.noise is not None:
            declared = self._data.scaled_noise(self._whole.noise)
            found = np.maximum(
                found, declared / np.sqrt(self._parts * np.maximum(self._measured, 1))
            )
        steps = self._data.summary.width_norms / np.sqrt(3 * self._data.summary.columns)
        return np.maximum(np.hypot(found, steps), round_off)

    def _quantiles(self, is_early: bool, leverages: np.ndarray) -> np.ndarray:
        """Return the multiple of the deviation that a round's share of good values exceed."""
        if is_early:
            return np.sqrt(chdtri(self._parts, _EARLY_FALSE_RATE))
        freedom = np.maximum(self.problem.data.exact * (1 - leverages), 3)
        return np.sqrt(self._parts * fdtri(self._parts, freedom, 1 - _FINAL_FALSE_RATE))

    def _erase(self, mask: np.ndarray) -> None:
        columns = mask if self._parts == 1 else mask.repeat(2, axis=1)
        data = self._whole.data.in_place_of(self._data.without(columns))
        # A fit to values that were so much larger holds nothing of the others.
        is_spoilt = (data.scales > 1e3 * self.problem.data.scales).any()
        self.start = WarmStart() if is_spoilt else self.start._replace(known=None)
        self.mask, self.problem = mask, replace(self.problem, data=data)

    def _shade_into_noise(self, sizes: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return whether there are many outliers, most of which barely stand out from the noise."""
        sampled = sizes[:, self._sample]
        beyond, far = (_counts(sampled > factor * limits[:, None]) for factor in (1, 1.5))
        return (beyond > 3 + 0.005 * self._informative.sum(axis=1)) & (far < beyond / 2)

    def _all_seems_noise(self, deviation: np.ndarray, leverages: np.ndarray) -> np.ndarray:
        """Return whether all is noise, as it seems once the outliers have spoilt every fit."""
        is_comparable = not self._whole.objective.loss.is_for_counts
        noise = self._parts * deviation**2
        return is_comparable & (noise * (1 + leverages) > self._typical() ** 2)


def _end_of_tail(sizes: np.ndarray, limit: float) -> float:
    """Return where the sizes beyond `limit` stop becoming rarer.

    A prior misses a picture's finest details. Those residuals have a long tail, but unlike
    outliers they do not stand apart from the others.
    """
    places = np.log(sizes[sizes > limit] / limit) / np.log(_BIN_RATIO)
    counts = np.bincount(np.minimum(places, _BINS).astype(int), minlength=_BINS + 1)
    has_settled = counts[1:] >= _NO_DECREASE * counts[:-1]
    return limit * _BIN_RATIO ** int(np.append(has_settled, True).argmax())


def _counts(masks: np.ndarray) -> np.ndarray:
    return np.array([np.count_nonzero(row) for row in masks])
