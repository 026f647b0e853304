"""A first signal, a first guess at each weight, and which priors an estimate speaks for."""

from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.base import ONE
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import (
    GUESS_APPLICATIONS,
    forgets_its_start,
    local_means,
    weighted_image,
)
from largeframes.problem.model.options import Options
from largeframes.problem.objective.losses.base import to_residual
from largeframes.problem.objective.penalty import Prior, read_axes
from largeframes.problem.objective.priors.derivatives import HessianNorm, TotalVariation
from largeframes.problem.objective.priors.transforms import Sparsity
from largeframes.problem.objective.statement import Priors
from largeframes.problem.objective.total import Objective
from largeframes.solvers.base import WarmStart
from largeframes.solvers.driver import solve_roughly
from largeframes.support.kinds import ERASED, EXACT

#: So few steps of least squares show the signal, and not yet much of the noise.
_PILOT = Options(rtol=1e-6, maxiter=8, is_rough=True)

#: A guess errs on the heavy side, as solves follow a falling weight far better than a rising one.
_HEAVY = 3.0

#: For that guess, the share of the values that a fit is taken to follow.
_LEVERAGE = 0.15

#: Total variation is worth a trial if no more than this share of the places carry the gradient.
_FEW_EDGES = 0.16

# Each derivative's size is taken over that for white noise.
#: The Hessian alone is worth a trial if it is this much smaller than the gradient.
_SMOOTH = 0.25
#: Priors without derivatives are, unless the signal is this much larger than its gradient.
_ROUGH = 3

#: Axes are weighed if the signal's slopes along them differ by this factor.
_MIN_ANISOTROPY = 2.0
#: A prior evens out the slopes of its estimate, so their ratio is raised to this power,
_ANISOTROPY_POWER = 1.5
#: up to this.
_MAX_ANISOTROPY = 30.0


def flat_signals(problem: Problem) -> np.ndarray:
    """Return the constant signals that fit best, or zero where a constant explains little."""
    data = problem.data.gathered()
    ones = np.ones((len(data.scales), problem.frame.shape[1]), data.targets.dtype)
    image = weighted_image(problem, ones / data.scales[:, None]) * (data.kinds != ERASED)
    targets = problem.objective.loss.offset(data) + np.zeros_like(image)
    misfit = to_residual(targets, data)
    overlap = rows.dot(image, targets)
    levels = rows.ratio(overlap, rows.dot(image, image))
    levels *= problem.objective.loss.is_for_counts | (levels * overlap > misfit / 2)
    return ones * (levels / data.scales)[:, None].astype(ones.dtype)


class Pilot:
    """A rough fit with no prior."""

    def __init__(self, problem: Problem, dims: tuple[int, ...]) -> None:
        self._dims = dims
        plain = replace(problem, objective=Objective(), preconditioner=None)
        flat = flat_signals(problem)
        found, spent = solve_roughly(plain, _PILOT, WarmStart(flat))
        assert found.signals is not None
        self._problem, self.signals, self.applications = problem, found.signals, spent + 3
        #: Where the first trial starts.
        self.start = flat if problem.objective.loss.is_for_counts else self.signals
        if forgets_its_start(problem) and (means := local_means(problem)) is not None:
            self.start, self.applications = means, self.applications + GUESS_APPLICATIONS
        data, loss = problem.data.gathered(), problem.objective.loss
        self._probe = np.random.default_rng(0).standard_normal(self.signals.shape)
        kept = data.kinds == EXACT
        variances = np.broadcast_to(loss.spread(data) ** 2, kept.shape)[kept]
        variance = float(variances.mean()) if variances.any() else 1.0
        image = weighted_image(problem, self._probe / data.scales[:, None]) * kept
        self._curvature = rows.dot(image, image) / variance
        self._misfit = to_residual(weighted_image(problem, self.signals), data) / variance

    def first_weight(self, prior: Prior) -> float:
        """Return a weight that scales with the data as the best one does.

        At it, the `prior` curves as much as the loss, or else costs as much as fitting the noise
        would save, whichever is more.
        """
        term = prior.as_term(self._dims, ONE)
        own, lengths = (
            self._lengths(prior, self._probe),
            self._lengths(prior, self._scaled(self.signals)),
        )
        own, size = (np.square(each).sum(axis=1, dtype=float) for each in (own, lengths))
        scales = self._problem.data.scales
        value = size / 2 if term.is_squares else lengths.sum(axis=1, dtype=float) * scales
        cost = np.maximum(self._curvature * rows.ratio(size, own), _LEVERAGE * self._misfit)
        weights = _HEAVY * rows.ratio(cost, value)
        return float(np.median(weights[weights > 0])) if weights.any() else 1.0

    def suggested(self, candidates: list[Priors], estimate: np.ndarray) -> list[Priors]:
        """Return those `candidates` that an `estimate` under the first one speaks for."""
        scaled, axes = self._scaled(estimate), getattr(candidates[0][0], "axes", None)
        priors = Sparsity(), TotalVariation(axes=axes), HessianNorm(axes=axes)
        lengths = [self._lengths(each, scaled) for each in priors]
        values, slopes, bends = (
            own.mean(dtype=float) / self._lengths(prior, self._probe).mean(dtype=float)
            for own, prior in zip(lengths, priors, strict=True)
        )
        means, squares = (each.mean(axis=1, dtype=float) for each in (lengths[1], lengths[1] ** 2))
        evidence: dict[type, bool] = {
            TotalVariation: rows.ratio(means**2, squares).mean() < _FEW_EDGES,
            HessianNorm: bends < _SMOOTH * slopes,
        }
        return [
            each for each in candidates if evidence.get(type(each[0]), values < _ROUGH * slopes)
        ]

    def even_spacing(self, prior: Any, estimate: np.ndarray) -> tuple[float, ...] | None:
        """Return a spacing that evens out the slopes of an `estimate`, unless the prior's does."""
        if not isinstance(prior, TotalVariation | HessianNorm):
            return None
        ndim = len(self._dims)
        if len(axes := list(read_axes(prior.axes, ndim))) < 2:
            return None
        values = np.where(self._seen(), estimate, np.nan).reshape(len(estimate), *self._dims, -1)
        steps = np.array([_mean_size(np.diff(values, axis=axis + 1)) for axis in axes])
        if not steps.max() > _MIN_ANISOTROPY * steps.min():
            return None
        steps = np.maximum((steps / steps.max()) ** _ANISOTROPY_POWER, 1 / _MAX_ANISOTROPY)
        changes = steps / np.broadcast_to(prior.spacing or 1, ndim)[axes]
        if changes.max() < _MIN_ANISOTROPY * changes.min():
            return None
        spacing = np.ones(ndim)
        spacing[axes] = steps / np.exp(np.log(steps).mean())
        return tuple(float(f"{each:.2g}") for each in spacing)

    def _seen(self) -> np.ndarray:
        """Return where a frame of samples has any. Elsewhere an estimate shows only its prior."""
        frame, data = self._problem.frame, self._problem.data
        if not frame.form.is_pointwise:
            return np.array(True)
        seen = np.empty_like(self.signals)
        frame.adjoint((data.kinds != ERASED).astype(seen.dtype), seen)
        return seen != 0

    def _scaled(self, signals: np.ndarray) -> np.ndarray:
        return signals * self._problem.data.scales[:, None]

    def _lengths(self, prior: Prior, scaled: np.ndarray) -> np.ndarray:
        space, data = self._problem.frame.domain, self._problem.data
        return prior.as_term(self._dims, ONE).lengths(
            scaled.astype(data.targets.dtype), space, data
        )


def _mean_size(values: np.ndarray) -> float:
    """Return it for those that are not NaN, or NaN if there are none."""
    known = np.abs(values[~np.isnan(values)])
    return float(known.mean(dtype=float)) if len(known) else np.nan
