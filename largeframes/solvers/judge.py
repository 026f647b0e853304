"""A signal's final verdict and error estimate, from all that a solve has learnt."""

import math
from dataclasses import dataclass

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.solvers import trust
from largeframes.solvers.driver import Run
from largeframes.solvers.options import Options
from largeframes.solvers.problem import Problem, Statement
from largeframes.solvers.result import SUCCESSES, Status
from largeframes.solvers.verdicts import Verdict
from largeframes.solvers.verify import Finding

_NOISIER = "The misfit is well above noise, so noise may be too small."
_FALSE_BOUND = "The lower of the bounds is too large, and was not relied on."
_MEANINGLESS = "But the error may be as large as the signal: see error_estimate."


@dataclass(frozen=True)
class Judge:
    statement: Statement
    options: Options
    problem: Problem
    run: Run
    estimated_lower: float  #: from estimating the method's own bounds, or infinity

    def __call__(self, signal: int, finding: Finding, norm: float) -> tuple[Verdict, float]:
        """Judge one signal, whose scaled norm is `norm`."""
        verdict, scale = self.run.verdicts[signal], float(self.problem.data.scales[signal])
        self._check_range(signal, norm / scale)
        if verdict.status is Status.DIVERGED:
            return verdict, math.inf
        if finding.objection:
            return finding.objection, math.inf
        verdict, noise = self._noise(verdict, signal, scale)
        lower, upper, contradicted = self._bounds(signal, finding)
        if contradicted:
            verdict = verdict.plus(_FALSE_BOUND)
        if not 0 < lower < math.inf:
            solved_by_zero = norm == 0 and self.problem.objective[signal] == 0 and noise == 0
            return verdict, 0.0 if solved_by_zero else math.inf
        error = trust.error_estimate(self.run, self.problem, signal, lower, upper, norm, noise)
        if error > norm > 0 and verdict.status in SUCCESSES:
            verdict = verdict.plus(_MEANINGLESS)
        return verdict, error / scale

    def _check_range(self, signal: int, norm: float) -> None:
        dtype = self.problem.dtype
        if norm > float(np.finfo(dtype).max):
            with np.errstate(over="ignore"):
                fits = np.isfinite(self.problem.signals()[signal]).all()
            if not fits:
                raise ValueError(f"the signal overflows {dtype}; rescale frame or coefficients")

    def _noise(self, verdict: Verdict, signal: int, scale: float) -> tuple[Verdict, float]:
        """Return the scaled noise to allow for, which is more than was given if that is false."""
        if self.options.noise is None:
            return verdict, 0.0
        noise = float(np.resize(self.options.noise, self.problem.batch)[signal]) * scale
        misfit = math.sqrt(self.problem.misfit[signal])
        best_fit = verdict.status is Status.CONVERGED and self.statement.regularizer is None
        if best_fit and misfit > 2 * noise > 0:
            return verdict.plus(_NOISIER), misfit
        return verdict, noise

    def _bounds(self, signal: int, finding: Finding) -> tuple[float, float, bool]:
        """Return the frame bounds to use (infinite if unknown), and whether the given are false."""
        problem, history = self.problem, self.run.history
        observed, reliable = trust.observed_bound(self.run, problem, self.options.method, signal)
        quotients = ratio(history.curvature[:, signal], history.descent[:, signal])
        stretch, linear = problem.stretch[signal] or 1, not problem.data.saturated
        upper = float(np.maximum.reduce(quotients, initial=0)) / stretch
        if self.options.bounds:
            lower, upper = self.options.bounds[0], max(upper, self.options.bounds[1])
            # A preconditioned iteration sees another spectrum, and so cannot contradict them.
            preconditioned = linear and self.statement.preconditioner is not None
            if preconditioned or not 0 < observed < lower * (1 - math.sqrt(problem.eps)):
                return lower, upper, False
            return observed, upper, linear and observed < 0.9 * lower
        known = min(finding.lower, self.estimated_lower / stretch if linear else math.inf)
        return min(known, observed) if reliable or known < math.inf else math.inf, upper, False
