"""From a checked request to a result: set up, iterate, verify, and judge."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.kernels.spans import EXACT
from largeframes.solvers import driver, trust, verdicts
from largeframes.solvers.options import DEFAULT_MAXITER, Options, estimate_spectrum, make_method
from largeframes.solvers.paths import build_problem
from largeframes.solvers.problem import Problem
from largeframes.solvers.request import Request
from largeframes.solvers.result import SUCCESSES, Reconstruction, Status
from largeframes.solvers.verdicts import Verdict
from largeframes.solvers.verify import Finding, verify_frame

Callback = Callable[[int, np.ndarray], Any]

_HOPELESS = (Status.NOT_A_FRAME, Status.DIVERGED)


class Solve:
    """One call of `reconstruct`."""

    def __init__(self, request: Request, options: Options) -> None:
        self._request, self._statement, self._options = request, request.statement, options
        self._applications = request.applications
        self._estimated: tuple[float, float] | None = None

    def run(self, verify: bool, callback: Callback | None, progress: bool) -> Reconstruction:
        # The test comes first, so that its workspace is gone before the solve's is made.
        findings = self._examine(verify)
        problem = build_problem(self._statement, self._options.needs_misfit)
        reference = driver.start(problem, self._request.x0)
        method = make_method(self._options, problem, self._spectrum)
        with ExitStack() as stack:
            observe = self._observer(stack, problem, reference, callback, progress)
            run = driver.iterate(method, self._options, reference, observe)
        norms = np.sqrt(problem.signal_squares())
        judged = [
            self._judge(run, problem, *each)
            for each in zip(range(problem.batch), findings, norms, strict=True)
        ]
        overall = verdicts.combine([verdict for verdict, _ in judged])
        errors = np.array([error for _, error in judged])
        steps = run.history.steps
        signals = slice(None) if self._request.batched else 0
        return Reconstruction(
            x=self._request.shaped(problem.signals(last=True)),
            status=overall.status,
            message=overall.message,
            iterations=len(steps),
            applications=self._applications + problem.applications,
            residuals=run.residuals[:, signals],
            step_sizes=steps[:, signals].copy(),
            error_estimate=errors if self._request.batched else float(errors[0]),
            statuses=tuple(verdict.status for verdict, _ in judged),
        )

    def _spectrum(self) -> tuple[float, float]:
        """Return the bounds of the operator that the method iterates on."""
        statement = self._statement
        if self._options.bounds and not (statement.regularizer or statement.preconditioner):
            return self._options.bounds
        lower, upper, applications = estimate_spectrum(statement)
        self._applications += applications
        self._estimated = lower, upper
        return self._estimated

    def _examine(self, verify: bool) -> list[Finding]:
        """Count each signal's surviving vectors, and with `verify` test their span."""
        statement, dimensions = self._statement, self._statement.frame.shape[1]
        tested: dict[bytes, Finding] = {}
        findings = []
        for surviving, kinds in zip(statement.data.exact, statement.data.kinds, strict=True):
            if surviving < dimensions and statement.regularizer is None:
                findings.append(Finding(verdicts.too_few(int(surviving), dimensions), 0.0, 0))
            elif verify:
                kept = kinds == EXACT
                if (key := np.packbits(kept).tobytes()) not in tested:
                    tested[key] = verify_frame(
                        statement, kept, max(self._options.maxiter, DEFAULT_MAXITER)
                    )
                    self._applications += tested[key].applications
                findings.append(tested[key])
            else:
                findings.append(Finding(None, math.inf, 0))
        return findings

    def _observer(
        self,
        stack: ExitStack,
        problem: Problem,
        reference: np.ndarray,
        callback: Callback | None,
        progress: bool,
    ) -> Callable[[int], Any] | None:
        if not progress and callback is None:
            return None
        bar = None
        if progress:
            from tqdm.auto import tqdm

            total = None if self._options.rtol else self._options.maxiter
            bar = stack.enter_context(tqdm(desc=self._options.method, total=total))

        def observe(iteration: int) -> Any:
            if bar is not None:
                residual = math.sqrt(ratio(problem.squares, reference).max())
                bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
                bar.update()
            return callback is not None and callback(
                iteration, self._request.shaped(problem.signals())
            )

        return observe

    def _judge(
        self, run: driver.Run, problem: Problem, signal: int, finding: Finding, norm: float
    ) -> tuple[Verdict, float]:
        """Return a signal's final verdict and its error estimate."""
        verdict, scale = run.verdicts[signal], float(problem.data.scales[signal])
        if (
            norm / scale > np.finfo(problem.dtype).max
            and not np.isfinite(problem.signals()[signal]).all()
        ):
            raise ValueError(f"the signal overflows {problem.dtype}; rescale frame or coefficients")
        if finding.objection and verdict.status is not Status.DIVERGED:
            verdict = finding.objection
        if finding.objection or verdict.status in _HOPELESS:
            return verdict, math.inf
        noise = 0.0
        if self._options.noise is not None:
            noise = float(np.resize(self._options.noise, problem.batch)[signal]) * scale
            misfit = math.sqrt(problem.misfit[signal])
            if (
                verdict.status is Status.CONVERGED
                and misfit > 2 * noise > 0
                and not self._statement.regularizer
            ):
                verdict = verdict.plus("The misfit is well above noise, so noise may be too small.")
                noise = misfit
        lower, upper, contradicted = self._bounds(run, problem, signal, finding)
        if contradicted:
            verdict = verdict.plus("The lower of the bounds is too large, and was not relied on.")
        if not 0 < lower < math.inf:
            solved_by_zero = norm == 0 and problem.objective[signal] == 0 and noise == 0
            return verdict, 0.0 if solved_by_zero else math.inf
        error = trust.error_estimate(run, problem, signal, lower, upper, norm, noise)
        if error > norm > 0 and verdict.status in SUCCESSES:
            verdict = verdict.plus(
                "But the error may be as large as the signal: see error_estimate."
            )
        return verdict, error / scale

    def _bounds(
        self, run: driver.Run, problem: Problem, signal: int, finding: Finding
    ) -> tuple[float, float, bool]:
        """Return the frame bounds to use (infinite if unknown), and whether the given are false."""
        observed, reliable = trust.observed_bound(run, problem, self._options.method, signal)
        history = run.history
        quotients = ratio(history.curvature[:, signal], history.descent[:, signal])
        stretch = problem.stretch[signal] or 1
        upper = float(np.maximum.reduce(quotients, initial=0)) / stretch
        linear = not problem.data.saturated
        if self._options.bounds:
            lower, upper = self._options.bounds[0], max(upper, self._options.bounds[1])
            if self._statement.preconditioner is not None and linear:
                return lower, upper, False
            if observed >= lower * (1 - math.sqrt(problem.eps)) or observed <= 0:
                return lower, upper, False
            return observed, upper, linear and observed < 0.9 * lower
        known = finding.lower
        if self._estimated and linear:
            known = min(known, self._estimated[0] / stretch)
        if reliable or known < math.inf:
            return min(known, observed), upper, False
        return math.inf, upper, False
