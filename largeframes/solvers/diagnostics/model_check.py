"""Checking a finished solve's model against its residual.

A heavy prior or regularizer leaves part of the signal in the residual, and that is no fault of the
frame. So if the caller has chosen one, a residual that raises a doubt is first given to a few steps
of plain least squares. The doubt stands only if they cannot take it away.
"""

import math

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.split import Split
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import weighted_image
from largeframes.problem.model.measurements import Measurements, scales_for
from largeframes.problem.model.result import Note
from largeframes.problem.objective.losses.base import Linearised
from largeframes.solvers.backends.choose import build_backend
from largeframes.solvers.conjugate_gradients import ConjugateDirections
from largeframes.solvers.diagnostics.residual import (
    Residual,
    doubt_about,
    is_worth_a_look,
    on_size,
)
from largeframes.support.checks import read_only
from largeframes.support.kinds import ERASED, EXACT

_STEPS = 6

#: The frame is to blame if those steps leave this share of the residual's norm.
_LASTING = 0.5


class ModelCheck:
    def __init__(self, problem: Problem, is_searched: bool) -> None:
        """After a search the noise is known, and no prior is heavier than the data call for."""
        self._problem, self._is_searched, self.applications = problem, is_searched, 0

    def notes(self, signals: np.ndarray, shares: np.ndarray) -> tuple[Note, ...]:
        """Judge the signal whose fit misses its data by the largest of these `shares`."""
        problem, worst = self._problem, int(shares.argmax())
        share, loss = float(shares[worst]), problem.objective.loss
        is_known = self._is_searched or np.any(problem.noise) or not loss.is_squares
        is_tight = problem.is_tight and problem.objective.is_least_squares
        is_noisy = problem.noise is not None and share > 0
        if not isinstance(problem.frame.form, Split) and (
            is_noisy or is_worth_a_look(share, is_tight)
        ):
            one = problem.of_signals(slice(worst, worst + 1))
            if doubt := self._doubt(one, signals[worst : worst + 1]):
                return (doubt,)
        return () if is_known else on_size(share)

    def _doubt(self, problem: Problem, signal: np.ndarray) -> Note | None:
        self.applications += 1
        objective, advice = problem.objective, problem.frame.form.advice
        fit = objective.loss.linearised(weighted_image(problem, signal), problem.loss_context)
        residual = _described(problem, fit)
        doubt = doubt_about(residual, advice)
        is_held_back = objective.penalties or objective.loss.is_constraint
        if doubt is None or self._is_searched or not is_held_back:
            return doubt
        rest = self._after_plain_steps(problem, fit)
        left = _norm(rest) / _norm(fit.standardised)
        residual = residual._replace(values=rest, share=left * residual.share)
        return doubt_about(residual, advice) if left > _LASTING else None

    def _after_plain_steps(self, problem: Problem, fit: Linearised) -> np.ndarray:
        real, parts = fit.standardised.dtype, problem.frame.range.parts
        kinds, weights = (fit.information > 0) * np.uint8(EXACT), problem.data.weights
        if problem.objective.loss.is_for_counts:
            roots = np.sqrt(fit.information[:, ::parts], dtype=real)
            weights = roots / float(roots.max() or 1) * (1 if weights is None else weights)
        peaks, exact = rows.survey(targets := read_only(fit.standardised.copy()), kinds)
        data = Measurements(targets, kinds, scales_for(peaks, real), exact, False, weights)
        plain = Problem(problem.frame, data)
        backend = build_backend(plain, keeps_residual=False)
        backend.start()
        directions = ConjugateDirections(backend)
        for _ in range(_STEPS):
            backend.set_direction(directions.momenta())
            backend.advance(backend.line_search())
        self.applications += backend.applications + 1
        image = weighted_image(plain, backend.signals()) / data.scales[:, None]
        return np.where(kinds == ERASED, 0, targets - image)


def _described(problem: Problem, fit: Linearised) -> Residual:
    data, objective = problem.data, problem.objective
    values = np.where(data.kinds == ERASED, 0, data.targets) * data.scales.astype(
        data.targets.dtype
    )
    count, size = int(np.count_nonzero(data.kinds)) or 1, _norm(values) or 1
    mean = float(values.sum(dtype=float)) / count / size
    is_alone = objective.relies_on_frame and not objective.penalties
    missed = fit.residual if objective.loss.is_for_counts else fit.standardised
    unit = float(data.scales[0]) * (1 if data.weights is None else float(np.median(data.weights)))
    dispersion = (_norm(fit.standardised) / (unit or 1)) ** 2 / count
    return Residual(
        fit.standardised,
        problem.grid or (problem.frame.range.size,),
        _norm(missed) / size,
        math.sqrt(max(1 - count * mean**2, 0)),
        problem.frame.shape[1] / count if is_alone else 0.0,
        float(data.scaled_noise(problem.noise)[0]) / size * objective.loss.is_squares,
        dispersion if objective.loss.is_for_counts else None,
    )


def _norm(row: np.ndarray) -> float:
    return math.sqrt(np.einsum("ij,ij", row, row, dtype=float))
