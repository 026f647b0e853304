"""From a checked request to a result: set up, iterate, verify, and judge."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.kernels.spans import EXACT
from largeframes.solvers import driver, verdicts
from largeframes.solvers.judge import Judge
from largeframes.solvers.options import DEFAULT_MAXITER, Options, estimate_spectrum, make_method
from largeframes.solvers.paths import build_problem
from largeframes.solvers.problem import Problem
from largeframes.solvers.request import Request
from largeframes.solvers.result import Reconstruction
from largeframes.solvers.verify import Finding, verify_frame

Callback = Callable[[int, np.ndarray], Any]


class Solve:
    """One call of `reconstruct`."""

    def __init__(self, request: Request, options: Options) -> None:
        self._request, self._statement, self._options = request, request.statement, options
        self._applications = request.applications
        self._estimated_lower = math.inf

    def run(self, verify: bool, callback: Callback | None, progress: bool) -> Reconstruction:
        # The test comes first, so that its workspace is gone before the solve's is made.
        findings = self._examine(verify)
        problem = build_problem(self._statement, self._options.needs_misfit)
        reference = driver.start(problem, self._request.x0)
        if np.count_nonzero(problem.misfit[reference == 0]):
            self._statement.frame.check_adjoint()  # as no first iteration will
            self._applications += 2
        method = make_method(self._options, problem, self._spectrum)
        with ExitStack() as stack:
            observe = self._observer(stack, problem, reference, callback, progress)
            run = driver.iterate(method, self._options, reference, observe)
        norms = np.sqrt(problem.signal_squares())
        judge = Judge(self._statement, self._options, problem, run, self._estimated_lower)
        judged = list(map(judge, range(problem.batch), findings, norms.tolist()))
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
        self._estimated_lower = lower
        return lower, upper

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
