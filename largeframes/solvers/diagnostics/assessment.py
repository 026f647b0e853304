"""Each signal's final outcome and error estimate, from all that a solve has learnt."""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import evaluate, sum_of_penalties
from largeframes.problem.model import notes, outcomes
from largeframes.problem.model.options import PRIOR_RTOL, Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.model.result import SUCCESSES, Note, Status
from largeframes.solvers.base import Estimate, Knowledge, Method
from largeframes.solvers.diagnostics.frame_check import Finding
from largeframes.solvers.loop import Run
from largeframes.solvers.proximal import ROUND_OFF

#: An error estimate that is this share of the signal gets a note. It can be a few times
#: too low, and an error of 1% must not pass without a word.
_LARGE_ERROR = 1e-3

#: So does a solve of this many iterations.
_SLOW = 100

_MEANINGLESS = "But the error may be as large as the signal: see error_estimate."


class Assessment(NamedTuple):
    overall: Outcome
    statuses: tuple[Status, ...]
    errors: np.ndarray
    notes: tuple[Note, ...]
    misfits: np.ndarray  #: ``‖r‖`` over the norm of the data, or 0 where the solve has failed


@dataclass(frozen=True)
class Assessor:
    problem: Problem
    method: Method
    findings: list[Finding]

    def shortfalls(self, chosen: np.ndarray, fresh: bool) -> np.ndarray:
        """Return by what factor each chosen signal's gradient must still fall for ``accuracy``.

        It is at most 1 where that is met, or where more iterations would gain little.
        """
        accuracy = self.method.options.accuracy or math.inf
        norms, factors = self._norms(), np.zeros(len(chosen))
        for signal in chosen.nonzero()[0].tolist():
            if not self.findings[signal].objection:
                lower, norm = self.findings[signal].lower, norms[signal]
                known = Knowledge(norm, self._noise(signal), lower, fresh)
                factors[signal] = _shortfall(
                    self.method.estimate_error(signal, known), norm, accuracy
                )
        return factors

    def assess(self, run: Run) -> Assessment:
        """Judge every signal of a finished run."""
        norms, scales = self._norms(), self.problem.data.scales.tolist()
        judged = [self._judge(run, signal, norm) for signal, norm in enumerate(norms)]
        overall = outcomes.combine([outcome for outcome, _ in judged])
        own = self._notes(judged, norms)
        could_be_faster = (
            self.method.takes_preconditioner and not self.method.options.preconditioned
        )
        if could_be_faster and overall.status in SUCCESSES and len(run.steps) >= _SLOW:
            own += (notes.SLOW,)
        statuses, backend = tuple(outcome.status for outcome, _ in judged), self.method.backend
        misfits = np.sqrt(ratio(np.maximum(backend.misfit, 0), backend.misfit_at_zero))
        return Assessment(
            overall,
            statuses,
            np.array([each.total / scale for (_, each), scale in zip(judged, scales, strict=True)]),
            own,
            np.where([status in SUCCESSES for status in statuses], misfits, 0),
        )

    def _norms(self) -> list[float]:
        return np.sqrt(self.method.squared_signal()).tolist()

    def _judge(self, run: Run, signal: int, norm: float) -> tuple[Outcome, Estimate]:
        """Return the outcome and the error of one signal, whose scaled norm is `norm`."""
        outcome, finding = run.outcomes[signal], self.findings[signal]
        self._check_range(signal, norm / float(self.problem.data.scales[signal]))
        if outcome.status is Status.DIVERGED:
            return outcome, Estimate(math.inf)
        if finding.objection:
            return finding.objection, Estimate(math.inf)
        noise, misfit = self._noise(signal), math.sqrt(max(self.method.backend.misfit[signal], 0))
        best_fit = outcome.status is Status.CONVERGED and self.problem.regularizer is None
        noisier = best_fit and self.method.options.stops_at_noise and misfit > 2 * noise > 0
        known = Knowledge(norm, misfit if noisier else noise, finding.lower, run.fresh)
        estimate = Estimate(math.inf)
        if self.problem.objective.loss.is_squares:
            estimate = self.method.estimate_error(signal, known)
        outcome = self._against_accuracy(outcome, estimate, norm)
        outcome = outcome.plus(estimate.note)
        if math.inf > estimate.total > norm > 0 and outcome.status in SUCCESSES:
            outcome = outcome.plus(_MEANINGLESS)
        return outcome, estimate

    def _against_accuracy(self, outcome: Outcome, estimate: Estimate, norm: float) -> Outcome:
        """Let the error estimate decide an outcome that ``accuracy`` has a say in."""
        accuracy = self.method.options.accuracy
        if accuracy is None or not (outcome.status in SUCCESSES or outcome is outcomes.STALLED):
            return outcome
        if estimate.total > accuracy * norm:
            return outcomes.out_of_reach(by_noise=estimate.noise > estimate.rounding)
        return outcome if outcome is outcomes.NOISE_LEVEL else outcomes.ACCURATE

    def _notes(
        self, judged: list[tuple[Outcome, Estimate]], norms: list[float]
    ) -> tuple[Note, ...]:
        """Return what a caller should know about signals that succeeded, of the worst of them."""
        shares = [
            (estimate.iteration + estimate.rounding) / norm
            for (outcome, estimate), norm in zip(judged, norms, strict=True)
            if outcome.status is Status.CONVERGED and norm and estimate.iteration < math.inf
        ]
        is_large = max(shares, default=0) > _LARGE_ERROR and self.method.options.accuracy is None
        return (notes.large_error(max(shares)),) if is_large else ()

    def _check_range(self, signal: int, norm: float) -> None:
        """The solve may have gone on in a wider precision than the caller's."""
        dtype = np.dtype(f"f{self.method.options.precision}")
        if norm > float(np.finfo(dtype).max):
            with np.errstate(over="ignore"):
                fits = np.isfinite(self.method.signals()[signal].astype(dtype)).all()
            if not fits:
                raise ValueError(f"the signal overflows {dtype}; rescale frame or coefficients")

    def _noise(self, signal: int) -> float:
        """Return the noise that was declared, scaled as the data is."""
        declared = self.method.options.noise
        if declared is None:
            return 0.0
        scale = self.problem.data.scales[signal]
        return float(declared.flat[signal % declared.size]) * float(scale)


def _shortfall(estimate: Estimate, norm: float, accuracy: float) -> float:
    lasting = estimate.noise + estimate.rounding
    # The norm may still grow. If even that cannot help, go on only while iterating is the limit.
    hopeless = accuracy * (norm + estimate.iteration) <= lasting
    allowed = lasting if hopeless else accuracy * norm - lasting
    return float(estimate.iteration) / max(float(allowed), sys.float_info.min)


def keep_better_start(
    problem: Problem, signals: np.ndarray, x0: np.ndarray | None, ends: list[Outcome]
) -> None:
    """Put the start, within any box, in the place of those `signals` that are worse than it."""
    failed = np.array([end.status not in SUCCESSES for end in ends])
    doubtful = (failed | (x0 is not None)) & [end is not outcomes.STOPPED for end in ends]
    if problem.objective.is_opaque or not doubtful.any():
        return
    parts, (_, *limits) = problem.frame.domain.parts, problem.objective.split(problem.is_complex)[0]
    start = np.broadcast_to(0.0 if x0 is None else x0, signals.shape)
    start = np.clip(start, *(side.repeat(parts) if side.ndim else side for side in limits))
    problem = problem.in_double()
    with np.errstate(all="ignore"):
        (value, misfit), (first, first_misfit) = (evaluate(problem, y) for y in (signals, start))
    is_worse = ~(value <= first)
    if problem.objective.loss.is_constraint:  # meeting it comes first
        allowed = problem.data.scaled_noise(problem.noise) ** 2
        is_further = failed & ~(misfit <= np.maximum(first_misfit, allowed))
        is_worse = is_further | (is_worse & (first_misfit <= allowed))
    signals[doubtful & is_worse] = start[doubtful & is_worse]


def check_rounding(
    problem: Problem, signals: np.ndarray, options: Options, ends: list[Outcome]
) -> list[Outcome]:
    """Withdraw the successes that will not survive a return from double to single precision."""
    narrowed = signals.itemsize > options.precision
    if not narrowed or problem.objective.is_opaque or problem.objective.loss.is_constraint:
        return ends
    problem = problem.in_double()
    with np.errstate(over="ignore", invalid="ignore"):
        exact, rounded = (evaluate(problem, y)[0] for y in (signals, signals.astype(np.float32)))
        errors = ROUND_OFF[4] * signals * np.random.default_rng(0).standard_normal(signals.shape)
        resolution = ROUND_OFF[4] ** 2 * evaluate(problem, 0 * signals)[1] / 2
        resolution += sum_of_penalties(problem, errors)
    is_lost = (rounded > (1 + 2 * max(options.rtol, PRIOR_RTOL)) * exact) & (rounded > resolution)
    pairs = zip(ends, is_lost, strict=True)
    return [
        outcomes.TOO_COARSE if lost and end.status is Status.CONVERGED else end
        for end, lost in pairs
    ]
