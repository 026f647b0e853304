"""Keeping least squares independent of its units.

A small gradient can hide a large misfit, if columns or weights are of unlike size or the frame is
ill-conditioned. So a solve goes on while its residual could still fall. Plain conjugate gradients
go first, as most problems need nothing else. If they are slow, or end in doubt, the columns are
scaled, or the matrix is factorised, and they start again with that preconditioner.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.operators.forms.foreign import Explicit
from largeframes.problem import conditioning
from largeframes.problem.definition import Problem
from largeframes.problem.model import notes, outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.model.outcomes import Outcome
from largeframes.problem.model.result import Note, Status
from largeframes.problem.preconditioners import uneven_diagonal
from largeframes.solvers.conjugate_gradients import ConjugateGradients
from largeframes.solvers.line import LineMethod
from largeframes.solvers.loop import Observer, Run, Shortfalls, iterate
from largeframes.solvers.planner.plan import Plan, plan_for
from largeframes.support import memory

#: A residual of this multiple of rtol, as a share of the data's spread, has fallen far enough.
_SMALL_RESIDUAL = 10
#: A larger one must be at right angles to the frame's columns, to within this multiple.
_ORTHOGONAL = 100

#: Columns or weights count as even while their sizes span no more than this factor.
_EVEN = 100

#: A gradient of so many round-offs cannot be made much smaller.
_FLOOR = 8

#: Columns are scaled if their squared norms span this factor,
_UNEVEN = 1e3
#: once the solve has taken so many iterations.
_PATIENCE = 30

#: A matrix is factorised if its condition number is over this.
_ILL_CONDITIONED = 30

#: However ill-conditioned it is, a fit that may still change by this share is no success.
_COARSEST = 1e-6

#: Up to so many unknowns, finding that out costs about as much as a solve.
_FEW_UNKNOWNS = 96
_FEW_UNKNOWNS_OF_A_MATRIX = 256

#: The most rows times squared columns that are factorised, unless an iteration is a dense product.
_AFFORDABLE = 4e9
_AFFORDABLE_IF_DENSE = 5e10

#: With a looser rtol or a lower maxiter, stopping early may be meant to keep the noise out.
_LOOSEST_RTOL = 1e-5
_MIN_MAXITER = 1000


class Watch:
    """Follows the solves of one problem, from their first `plan` on."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self._problem = problem = plan.problem
        self._options, self.applications = options, 0
        self.notes: tuple[Note, ...] = ()
        is_determined = (
            problem.regularizer is not None or problem.data.exact.min() >= problem.frame.shape[1]
        )
        is_free = problem.preconditioner is None and options.bounds is None
        self._is_tight = problem.is_tight
        #: Whether a small gradient has to be confirmed by the residual.
        self._is_strict = options.has_default_rtol and is_determined and not self._is_tight
        may_change = plan.is_automatic and is_determined and is_free
        self._may_scale = may_change and not self._is_tight
        self._may_factorise = may_change and options.rtol <= _LOOSEST_RTOL
        self._is_scaled, self._resolution = problem.preconditioner is not None, 0.0

    def iterate(
        self,
        method: LineMethod,
        observe: Observer | None,
        shortfalls: Shortfalls | None,
        before: Run | None,
    ) -> tuple[Run, Plan | None]:
        """Run the `method` as `loop.iterate` does, and return any plan that should take over."""
        following = None

        def interrupts(iteration: int) -> object:
            nonlocal following
            return (observe and observe(iteration)) or (following := self._plan_during(iteration))

        if self._is_strict:
            shortfalls = partial(self._shortfalls, method)
        run = iterate(method, interrupts, shortfalls, before)
        run = run._replace(outcomes=self._verdicts(method, run.outcomes))
        if following or (following := self._plan_after(method, run.outcomes)):
            run = run._replace(outcomes=[outcomes.OUT_OF_ITERATIONS] * len(run.outcomes))
        return run, following

    @cached_property
    def _diagonal(self) -> np.ndarray | None:
        diagonal, spent = uneven_diagonal(self._problem, _UNEVEN)
        self.applications += spent
        return diagonal

    @cached_property
    def _lightest_weight(self) -> float:
        return conditioning.lightest_needed_weight(self._problem)

    @cached_property
    def _spreads(self) -> np.ndarray:
        return conditioning.spreads_of_data(self._problem)

    def _is_worth_a_look(self, method: LineMethod) -> bool:
        """Someone else's operator is probed only if the residual has not vanished."""
        if not self._problem.frame.form.is_foreign:
            return True
        backend, small = method.backend, _SMALL_RESIDUAL * self._options.rtol
        return bool((backend.objective > small**2 * backend.misfit_at_zero).any())

    def _evenness(self, method: LineMethod) -> float:
        """Return the least size of a weight or a column that `method` meets, over the largest."""
        least = self._lightest_weight
        if not self._is_scaled and self._is_worth_a_look(method) and self._diagonal is not None:
            least = min(least, math.sqrt(self._diagonal.min() / self._diagonal.max()))
        return least if _EVEN * least < 1 else 1.0

    def _shortfalls(self, method: LineMethod, chosen: np.ndarray, fresh: bool) -> np.ndarray:
        """Return by what factor each chosen signal's gradient must still fall."""
        backend = method.backend
        if not (fresh or backend.keeps_residual) or self._has_a_better_plan(method):
            return backend.zeros
        tolerance = self._options.rtol * self._evenness(method)
        squares = np.maximum(backend.objective, 0)
        small = _SMALL_RESIDUAL * tolerance * self._spreads
        size = ratio(squares, backend.misfit_at_zero) / small**2
        angle = ratio(backend.descent, method.largest_curvatures() * squares)
        factors = np.sqrt(np.minimum(size, angle / (_ORTHOGONAL * tolerance) ** 2))
        if self._options.noise is not None and self._options.stops_at_noise:
            chosen = chosen & (backend.misfit > backend.data.scaled_noise(self._options.noise) ** 2)
        floor = min(_FLOOR * backend.eps, self._enough(method))
        return factors * (chosen & (method.optimality > floor**2 * method.reference))

    def _has_a_better_plan(self, method: LineMethod) -> bool:
        return self._may_scale and self._is_worth_a_look(method) and self._diagonal is not None

    def _enough(self, method: LineMethod) -> float:
        """Return the share of the gradient that may be left where round-off ends progress."""
        if self._resolution:
            return max(self._options.rtol, self._resolution)
        return self._options.rtol * min(_EVEN * self._evenness(method), 1) ** 2

    def _verdicts(self, method: LineMethod, ends: list[Outcome]) -> list[Outcome]:
        """Judge the signals that stalled, as they may have been asked for more than rtol."""
        if not (self._is_strict or self._resolution) or outcomes.STALLED not in ends:
            return ends
        verdicts, shares = [], np.sqrt(ratio(method.optimality, method.reference))
        for end, share in zip(ends, shares, strict=True):
            if end is outcomes.STALLED and share <= self._enough(method):
                end = outcomes.CONVERGED
            elif end is outcomes.STALLED and self._evenness(method) < 1:
                end = outcomes.TOO_UNEVEN
            verdicts.append(end)
        return verdicts

    def _plan_during(self, iteration: int) -> Plan | None:
        """Return any plan for which a solve should be given up after this `iteration`."""
        options, unknowns = self._options, self._problem.frame.shape[1]
        # Without round-off, conjugate gradients would end within as many steps as there are those.
        if iteration not in (_PATIENCE, max(unknowns, _PATIENCE)):
            return None
        if options.maxiter < _MIN_MAXITER or (options.noise is not None and options.stops_at_noise):
            return None
        return self._better_plan(is_slow=iteration >= unknowns)

    def _plan_after(self, method: LineMethod, ends: list[Outcome]) -> Plan | None:
        """Return any plan that should do better than the solve which came to these `ends`."""
        statuses = {end.status for end in ends}
        if not (self._may_scale or self._may_factorise) or statuses == {Status.NOISE_LEVEL}:
            return None
        if not statuses <= {Status.CONVERGED, Status.NOISE_LEVEL, Status.STALLED}:
            return None
        is_slow = Status.STALLED in statuses
        if self._may_factorise and self._is_affordable and not is_slow:
            is_slow = method.observed_condition() > _ILL_CONDITIONED
        is_in_doubt = is_slow or (not self._is_tight and self._is_worth_a_look(method))
        return self._better_plan(is_slow) if is_in_doubt else None

    @cached_property
    def _is_affordable(self) -> bool:
        frame, regularizer = self._problem.frame, self._problem.regularizer
        (height, width), form = frame.shape, frame.form
        height += regularizer.shape[0] if regularizer else 0
        is_dense = isinstance(form, Explicit) and form.is_dense
        is_quick = height * width**2 <= (_AFFORDABLE_IF_DENSE if is_dense else _AFFORDABLE)
        return is_quick and frame.domain.held is None and memory.fits(40 * height * width)

    def _better_plan(self, is_slow: bool) -> Plan | None:
        frame = self._problem.frame
        few = _FEW_UNKNOWNS_OF_A_MATRIX if isinstance(frame.form, Explicit) else _FEW_UNKNOWNS
        is_due = is_slow or (frame.shape[1] <= few and not self._is_tight)
        if self._may_factorise and is_due and self._is_affordable and (plan := self._factorised()):
            return plan
        may_scale, self._may_scale = self._may_scale, False
        if not may_scale or self._diagonal is None:
            return None
        self._is_scaled = True
        problem = conditioning.with_scaled_columns(self._problem, self._diagonal)
        return self._plan(problem, self._options.rtol, "its columns are of unlike size")

    def _factorised(self) -> Plan | None:
        self._may_factorise = False
        factors = conditioning.factorise(self._problem, self._options.precision)
        self.applications += 1  # to a batch of all unit vectors
        if factors and factors.nullity:
            self.notes = (notes.null_space(factors.nullity),)
        # In double precision, the factors also keep the digits that an offset would take.
        if not factors or max(factors.condition, 1 / self._spreads.min()) <= _ILL_CONDITIONED:
            return None
        round_off = _FLOOR * float(np.finfo(float).eps)
        self._is_scaled, self._may_scale = True, False
        self._resolution = min(round_off * factors.condition, _COARSEST)
        problem = conditioning.with_factors(self._problem, factors)
        # Each further step refines the answer, so they go on until near round-off.
        refined = round_off * max(math.sqrt(factors.condition) * self._lightest_weight, 1)
        rtol = self._options.rtol if problem.data.piecewise else min(refined, self._options.rtol)
        return self._plan(problem, rtol, "it is small and ill-conditioned, so it was factorised")

    def _plan(self, problem: Problem, rtol: float, reason: str) -> Plan:
        plan = plan_for(ConjugateGradients, problem, self._options, reason)
        return replace(plan, preconditioned_rtol=rtol)
