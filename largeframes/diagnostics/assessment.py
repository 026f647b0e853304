"""Each signal's final outcome and error estimate, from all that a solve has learnt."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeframes.diagnostics.frame_check import Finding
from largeframes.methods.base import Knowledge, Method
from largeframes.methods.loop import Run
from largeframes.model import outcomes
from largeframes.model.outcomes import Outcome
from largeframes.model.problem import Problem
from largeframes.model.result import SUCCESSES, Status

_NOISIER = "The misfit is well above noise, so noise may be too small."
_MEANINGLESS = "But the error may be as large as the signal: see error_estimate."


class Assessment(NamedTuple):
    overall: Outcome
    statuses: tuple[Status, ...]
    errors: np.ndarray


@dataclass(frozen=True)
class Assessor:
    problem: Problem
    method: Method
    findings: list[Finding]

    def assess(self, run: Run) -> Assessment:
        """Judge every signal of a finished run."""
        norms = np.sqrt(self.method.engine.squared_signal()).tolist()
        judged = [self._judge(run, signal, norm) for signal, norm in enumerate(norms)]
        return Assessment(
            outcomes.combine([outcome for outcome, _ in judged]),
            tuple(outcome.status for outcome, _ in judged),
            np.array([error for _, error in judged]),
        )

    def _judge(self, run: Run, signal: int, norm: float) -> tuple[Outcome, float]:
        """Return the outcome and the error of one signal, whose scaled norm is `norm`."""
        outcome, finding = run.outcomes[signal], self.findings[signal]
        scale = float(self.problem.data.scales[signal])
        self._check_range(signal, norm / scale)
        if outcome.status is Status.DIVERGED:
            return outcome, math.inf
        if finding.objection:
            return finding.objection, math.inf
        outcome, noise = self._noise(outcome, signal, scale)
        known = Knowledge(norm, noise, finding.lower, run.fresh)
        estimate = self.method.estimate_error(signal, known)
        outcome = outcome.plus(estimate.note)
        if math.inf > estimate.total > norm > 0 and outcome.status in SUCCESSES:
            outcome = outcome.plus(_MEANINGLESS)
        return outcome, estimate.total / scale

    def _check_range(self, signal: int, norm: float) -> None:
        engine = self.method.engine
        if norm > float(np.finfo(engine.dtype).max):
            with np.errstate(over="ignore"):
                fits = np.isfinite(engine.signals()[signal]).all()
            if not fits:
                raise ValueError(
                    f"the signal overflows {engine.dtype}; rescale frame or coefficients"
                )

    def _noise(self, outcome: Outcome, signal: int, scale: float) -> tuple[Outcome, float]:
        """Return the scaled noise to allow for, which is more than was given if that is false."""
        engine, declared = self.method.engine, self.method.options.noise
        if declared is None:
            return outcome, 0.0
        noise = float(np.resize(declared, engine.batch)[signal]) * scale
        misfit = math.sqrt(engine.misfit[signal])
        best_fit = outcome.status is Status.CONVERGED and self.problem.regularizer is None
        if best_fit and misfit > 2 * noise > 0:
            return outcome.plus(_NOISIER), misfit
        return outcome, noise
