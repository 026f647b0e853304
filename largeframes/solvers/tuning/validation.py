"""Randomised generalised cross-validation (Girard 1989), for any loss and any damage.

The data are solved for with a small random probe added, and with it subtracted. The share ``h`` of
the probe that reaches the fit is the mean *leverage*: how much each coefficient has helped to
predict itself. Left out, its residual would be larger by ``1 / (1 - h)``. New data would cost

    loss + ‖ρ‖² / 2 · (1 / (1 - h)² - 1)

where ``ρ`` is the standardised residual. For squares that is ``‖r‖² / (2 (1 - h)²)``.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.convolution import Filter
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.model.options import Options
from largeframes.problem.objective.losses.base import LossSums
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.solvers.base import WarmStart
from largeframes.solvers.diagnostics.correlation import patch
from largeframes.solvers.driver import solve_roughly
from largeframes.solvers.tuning.evidence import (
    Whiteness,
    blur_of,
    skewness_of_detail,
    variation,
)
from largeframes.support.checks import read_only
from largeframes.support.kinds import ERASED, EXACT

#: Probes are added until they cover this many values.
_PROBED_VALUES = 2000

_MAX_PROBES = 4

#: The size of a probe, over that of the noise.
_PROBE_SIZE = 0.3

#: Scores differ by chance by about this share of what leverage adds to them.
_RESOLUTION = 0.02

#: A trial ends once what is left to gain is this share of the misfit, times the leverage,
_TRIAL_RTOL = 0.3
#: with the leverage taken to lie between these.
_LEVERAGE_RANGE = 0.02, 0.2

#: With fewer values than `LARGE`, a score is too uncertain to bear any error of the solve.
_SMALL_TRIAL_RTOL = 1e-3
LARGE = 2000

#: As the leverage nears 1 the score levels off, and its least value is a matter of chance. So it
#: is raised there by up to this share.
_CAUTION = 0.3
#: Under a norm, the part of the signal that is not measured wants a heavier weight than the score
#: can see, and adds up to this share.
_CAUTION_IF_UNMEASURED = 1.5

#: Detail that is more skewed than this consists of points, and not of ripples.
_MAX_SKEWNESS = 5.5

#: A residual of so many round-offs of the largest value is none.
_ROUND_OFFS = 10

_FIRST_ITERATIONS = 12
_MAX_ITERATIONS = 600
_MAX_LEVERAGE = 0.999


class Trial(NamedTuple):
    """How one objective fared."""

    score: float  #: the loss per value that is expected on new data
    leverage: float
    noise: float  #: the standard deviation that its residual implies, over the loss's `spread`
    correlation: float = 0.0  #: of neighbouring residuals
    start: WarmStart = WarmStart()  #: where its solve got to, with one row per signal and probe
    whiteness: Whiteness | None = None
    sharpening: float = 0.0  #: the signal's variation over that of its blur, if the frame is one
    errors: np.ndarray | None = None  #: of each signal's predictions, in the caller's units

    @property
    def resolution(self) -> float:
        """The least change in the score that means anything."""
        return _RESOLUTION * self.leverage * self.score / 2


class CrossValidation:
    """Scores objectives on the frame and the data of one `problem`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.applications = problem, 0
        self._blur = blur_of(problem)
        self._data = data = problem.data.gathered()
        self._count = int(np.count_nonzero(data.kinds)) or 1
        self._probes = min(math.ceil(_PROBED_VALUES / self._count), _MAX_PROBES)
        self.is_large = data.exact.sum() >= LARGE
        self._known: dict = {}
        self._context = Context(data, problem.frame.range)
        #: What brings each signal's sums into one unit.
        self._units = (data.scales.min() / data.scales) ** 2
        self._root_units = np.sqrt(self._units)[:, None].astype(data.targets.dtype)
        signs = np.random.default_rng([0x6C5]).integers(2, size=(self._probes, *data.kinds.shape))
        self._spread = problem.objective.loss.spread(data) * (data.kinds != ERASED)
        self._probe = ((2 * signs - 1) * self._spread).astype(data.targets.dtype)

    def first_trial(self, objective: Objective, signals: np.ndarray | None) -> Trial:
        """Return a start for `trial`. It has no score, as a probe's size depends on the noise."""
        problem = replace(self._problem, objective=objective)
        options = replace(self._options(objective, 0), maxiter=_FIRST_ITERATIONS)
        start, spent = solve_roughly(problem, options, WarmStart(signals, known=self._known))
        self.applications += spent + 1
        assert start.signals is not None
        residual = objective.loss.linearised(weighted_image(problem, start.signals), self._context)[
            0
        ]
        start = start.with_rows(lambda each: np.tile(each, (2 * self._probes, 1)))
        return Trial(math.inf, _LEVERAGE_RANGE[1] / 2, self._deviation(residual), start=start)

    def trial(self, objective: Objective, near: Trial) -> Trial:
        """Score an `objective`, from the solve of one that is `near` it."""
        shifts = self._shifts(near.noise)
        problem = replace(self._problem, objective=objective, data=self._shifted(shifts))
        start, spent = solve_roughly(problem, self._options(objective, near.leverage), near.start)
        self.applications += spent
        assert start.signals is not None
        return self._score(problem, start.signals, shifts)._replace(start=start)

    def is_exact(self, trial: Trial) -> bool:
        """Return whether a firm prior has left a residual of only round-off."""
        round_off = _ROUND_OFFS * np.finfo(self._data.targets.dtype).eps
        return bool(trial.noise <= round_off and trial.leverage < _LEVERAGE_RANGE[1])

    def unprobed(self, start: WarmStart) -> WarmStart:
        """Return a trial's start with one row per signal."""
        shape = 2 * self._probes, len(self._data.scales), -1
        return start.with_rows(lambda each: each.reshape(shape).mean(axis=0))

    def _options(self, objective: Objective, leverage: float) -> Options:
        precision = self._data.targets.itemsize
        if objective.is_least_squares:
            rtol = 1e-6 if precision == 4 else 1e-9
        elif self.is_large:
            rtol = _TRIAL_RTOL * float(np.clip(leverage, *_LEVERAGE_RANGE))
        else:
            rtol = _SMALL_TRIAL_RTOL
        return Options(
            rtol, _MAX_ITERATIONS, precision=precision, stops_at_noise=False, is_rough=True
        )

    def _shifts(self, noise: float) -> np.ndarray:
        """Return the probes, in the units of the scaled data."""
        data = self._data
        least = 100 * np.finfo(data.targets.dtype).eps
        sizes = np.maximum(_PROBE_SIZE * noise / np.sqrt(self._units), least)
        shifts = self._probe * sizes[:, None].astype(data.targets.dtype)
        if self._problem.objective.loss.is_for_counts:
            room = np.where(data.kinds == ERASED, 0, data.targets) * data.scales[:, None] / 2
            np.clip(shifts, -room, room, out=shifts, casting="same_kind")
        return shifts

    def _shifted(self, shifts: np.ndarray) -> Measurements:
        data = self._data
        copies = data.of_signals(np.tile(np.arange(len(data.scales)), 2 * self._probes))
        both = np.stack([shifts, -shifts]).reshape(copies.targets.shape)
        targets = copies.targets + both / copies.scales[:, None].astype(both.dtype)
        return self._problem.data.in_place_of(replace(copies, targets=read_only(targets)))

    def _score(self, problem: Problem, signals: np.ndarray, shifts: np.ndarray) -> Trial:
        self.applications += 1
        loss, units = problem.objective.loss, self._units
        above, below = weighted_image(problem, signals).reshape(2, *shifts.shape)
        image = (above + below).mean(axis=0) / 2
        residual, standardised, information = loss.linearised(image, self._context)
        weighted = shifts * information
        response = (above - below) / 2
        seen, sent = (
            np.einsum("psi,psi->s", weighted, each, dtype=float) for each in (response, shifts)
        )
        leverage = float(np.clip(seen @ units / (sent @ units or 1), 0, _MAX_LEVERAGE))
        sharpening = self._sharpening(signals, image)
        value = LossSums(*loss.sums(image, np.zeros_like(image), self._context)).value
        squares, parts = rows.dot(standardised, standardised), problem.frame.range.parts
        products = np.einsum(
            "si,si->s", standardised[:, parts:], standardised[:, :-parts], dtype=float
        )
        correlation = float(products @ units / (squares @ units or 1))
        own_share = min(leverage * (1 + self._mean_over_counts(information)), _MAX_LEVERAGE)
        value += squares / 2 * ((1 - own_share) ** -2 - 1) * leverage / (own_share or 1)
        unmeasured = max(1 - self._count / signals[: len(units)].size, 0)
        more = 0 if problem.objective.relies_on_frame else _CAUTION_IF_UNMEASURED * unmeasured
        value *= 1 + (_CAUTION + more) * leverage**4
        noise = self._deviation(residual) / math.sqrt(1 - leverage)
        trial = Trial(float(value @ units) / self._count, leverage, noise, correlation)
        factors = np.sqrt(information, dtype=image.dtype) * self._root_units
        probed = shifts[0] * factors, response[0] * factors
        patches = (patch(each, problem.grid) for each in (standardised * self._root_units, *probed))
        errors = np.sqrt(rows.ratio(rows.dot(residual, residual), 1.0 * self._data.exact))
        return trial._replace(
            whiteness=Whiteness(*patches),
            sharpening=sharpening,
            errors=errors
            / np.maximum(1 - rows.ratio(seen, sent), 1 - _MAX_LEVERAGE)
            / self._data.scales,
        )

    def _mean_over_counts(self, information: np.ndarray) -> float:
        """Return about one over the mean count, or 0 if the data are not counts.

        Where counts are few, each has made much of the mean by which it is judged.
        """
        loss, data = self._problem.objective.loss, self._data
        if not loss.is_for_counts:
            return 0.0
        counts = data.targets.sum(where=data.kinds != ERASED, dtype=float) / loss.gain
        counts /= 1 if data.weights is None else data.weights.mean()
        return float(np.sum(self._spread**2 * information, dtype=float) / (counts or 1))

    def _pictures(self, signals: np.ndarray, blur: Filter) -> np.ndarray:
        """Return a trial's signals without the probes, in one unit."""
        unit = float(self._data.scales.min())
        return signals.reshape(-1, len(self._units), *blur.grid).mean(axis=0) * unit

    def _sharpening(self, signals: np.ndarray, image: np.ndarray) -> float:
        if self._blur is None:
            return 0.0
        own = variation(self._pictures(signals, self._blur)).sum() * self._blur.kernel.sum()
        blurred = variation(image.reshape(len(image), *self._problem.grid)) @ self._root_units[:, 0]
        return float(own / (blurred or math.inf))

    def has_points(self, trial: Trial) -> bool:
        """Points of light vary far more than their blur, as ripples do, but only to one side."""
        assert self._blur is not None
        assert trial.start.signals is not None
        return skewness_of_detail(self._pictures(trial.start.signals, self._blur)) > _MAX_SKEWNESS

    def _deviation(self, residual: np.ndarray) -> float:
        exact = self._data.kinds == EXACT
        squares, expected = (
            np.square(each * exact, dtype=float).sum(axis=1) for each in (residual, self._spread)
        )
        return math.sqrt(squares @ self._units / (expected.sum() or 1))
