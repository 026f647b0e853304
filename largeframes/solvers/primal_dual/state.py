"""The signal and its duals, one for each term ``f(K y)``."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.shrinkage import Shrinkage, blend, reflect, repeated
from largeframes.operators.forms.pointwise import Selection, listed
from largeframes.operators.forms.split import Split
from largeframes.problem.definition import Problem
from largeframes.problem.objective.losses.base import LossSums, to_residual
from largeframes.problem.objective.states import Dual
from largeframes.solvers.backends.base import Backend
from largeframes.solvers.backends.choose import Outline
from largeframes.solvers.backends.general import NormalOperator
from largeframes.solvers.backends.split import SplitDual
from largeframes.solvers.proximal import spread_out
from largeframes.support.kinds import AT_LEAST, AT_MOST


class NormalDual(Dual):
    """The dual of least squares, for a frame whose ``S`` is quicker than ``T`` and then ``T*``.

    It carries ``T* u`` from step to step, and forms ``u`` itself only at a restart.
    A step averages ``u`` with ``T x - c``. So, with ``m`` an average of the signals since then,

        u = (1 - share) · anchor + share · (T m - c)

    Signals count from the one last judged, so that round-off shrinks with the steps.
    """

    def __init__(self, problem: Problem) -> None:
        data, frame = problem.data, problem.frame
        super().__init__(problem.objective.loss, problem.loss_context, data.weighted(frame))
        self._normal, self._share = NormalOperator(frame, data), np.zeros(len(data.scales))
        shape, dtype = (len(data.scales), frame.shape[1]), data.targets.dtype
        self._origin, self._origin_descent, self._offset, self._total_offset = (
            np.zeros(shape, dtype) for _ in range(4)
        )
        self._adjoint, self._anchor_adjoint, self._image = (
            np.zeros(shape, dtype) for _ in range(3)
        )

    def adjoint(self, total: np.ndarray, spare: np.ndarray | None = None) -> None:
        assert spare is None, "the loss comes first"
        total[:] = self._adjoint

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        new = mix[:, 0] * steps / (1 + steps)
        mix = np.column_stack([new, mix[:, 0] - new + mix[:, 1], mix[:, 2]])
        np.subtract(signals, self._origin, out=self._offset)
        self._normal.apply(self._offset, self._image)
        self._image -= self._origin_descent
        blend(self._adjoint, self._image, self._anchor_adjoint, mix)
        blend(self._total_offset, self._offset, self._offset, mix * [1, 1, 0])
        self._share = new + mix[:, 1] * self._share

    def sums(self, signals: np.ndarray) -> np.ndarray:
        assert not self._share.any(), "only an anchor is judged"
        sums = super().sums(signals)
        self._origin[:] = signals
        self.residual_gradient(self._origin_descent)
        return sums

    def restart(self) -> np.ndarray:
        self._form_dual()
        moved = super().restart()
        self._start_from_anchor()
        return moved

    def _form_dual(self) -> None:
        share = self._share
        divisors = np.where(share != 0, share, 1).astype(self._origin.dtype)
        self._operator.forward(self._origin + self._total_offset / divisors[:, None], self._work)
        to_residual(self._work, self.context.data)
        mix = np.column_stack([-share, np.zeros_like(share), 1 - share])
        blend(self._dual, self._work, self._anchor, mix)

    def _start_from_anchor(self) -> None:
        super().adjoint(self._anchor_adjoint)
        self._adjoint[:] = self._anchor_adjoint
        self._share[:], self._total_offset[:] = 0, 0


class Review(NamedTuple):
    """The state after a plain step. Lengths are in the metric of the primal steps."""

    value: np.ndarray  #: of the objective
    gap: np.ndarray  #: the sum of the terms' Fenchel gaps
    gradient: np.ndarray  #: the norm of the gradient mapping, ``K* u`` less what the box takes
    spread: np.ndarray  #: the signal's norm, less its mean
    moved: np.ndarray  #: since the last review
    moved_by_dual: np.ndarray  #: the same in the metric of each dual's operator, in rows
    duals_moved: np.ndarray


class SaddleState(Backend):
    """The box and a threshold on the signal itself are met exactly. Other terms have duals."""

    loss_sums: LossSums  #: as of the last review

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.data)
        self._space = space = problem.frame.domain
        self.signal, self.point, self._anchor, self._gradient = (
            np.zeros((self.batch, space.dimensions), self.dtype) for _ in range(4)
        )
        terms, others = problem.split()
        self._weights = terms.weights
        self._paired = problem.is_complex and bool(terms.weights.any())
        self._shrinkage = Shrinkage(*map(self._scaled, terms))
        self.duals = [each.dual(space, problem.data) for each in others]
        folded = others and not self._paired and self._fold_data(problem)
        self.fit = None if folded else _loss_dual(problem)
        self.diagonal = None
        if self.fit:
            self.duals.insert(0, self.fit)
            if problem.uneven_diagonal is not None:
                self.diagonal = problem.uneven_diagonal.repeat(space.parts)
        needs_room = any(dual.squared_norm is None for dual in self.duals[1:])
        self._spare = np.zeros_like(self.signal) if needs_room else self._gradient
        #: Each entry's primal step, over the step at the diagonal's median.
        self._shares = np.tile(
            repeated(np.ones(()), 1, space.dimensions, self.dtype), (self.batch, 1)
        )

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Return one number, or one per entry, as a row in each signal's own units."""
        row = repeated(values, self._space.parts, self._space.dimensions, np.dtype(float))
        return np.outer(self.data.scales, row).astype(self.dtype)

    def _fold_data(self, problem: Problem) -> bool:
        """Make exact measurements of the signal's own entries part of the box, if they are that."""
        form, data, space = problem.frame.form, problem.data, problem.frame.domain
        is_exact = problem.objective.loss.is_constraint and not np.any(problem.noise)
        if not (is_exact and data.weights is None and isinstance(form, Selection)):
            return False
        if not (form.is_one_to_one and form.is_unscaled and form.rows is None):
            return False
        columns = listed(form.columns, form.entries)[:, None] * space.parts + np.arange(space.parts)
        targets = data.targets * data.scales[:, None].astype(self.dtype)
        widths = data.widths if data.widths.size else 0
        (_, lower, upper), sides = spread_out(self._shrinkage, space.dimensions), []
        for own, kind, sign, tighter in (
            (lower, AT_LEAST, -1, np.maximum),
            (upper, AT_MOST, 1, np.minimum),
        ):
            side = np.full(self.signal.shape, sign * np.inf, self.dtype)
            side[:, columns.ravel()] = np.where(
                data.kinds & kind, targets + sign * widths, sign * np.inf
            )
            sides.append(tighter(side, own))
        if (sides[0] > sides[1]).any():  # left as a dual, it is found to be impossible
            return False
        self._shrinkage = Shrinkage(self._shrinkage.weights, *sides)
        return True

    @property
    def answer(self) -> np.ndarray:
        return self.point

    def start(self, x0: np.ndarray | None = None) -> None:
        self.misfit = self.zeros
        if self.fit:
            self._keep_loss_sums(self.fit.sums(self.signal))
        self.objective = self.misfit_at_zero = self.misfit
        if x0 is not None:
            self.set_signals(x0)
        self.point[:] = self.signal[:] = self._anchor[:] = self._confined(self.signal)

    def _keep_loss_sums(self, sums: np.ndarray) -> None:
        self.loss_sums, self.applications = LossSums(*sums), self.applications + 1
        self.misfit = self.loss_sums.misfit

    def _confined(self, signals: np.ndarray) -> np.ndarray:
        return np.clip(signals, *spread_out(self._shrinkage, signals.shape[1])[1:])

    def share_steps(self, inverse_steps: np.ndarray) -> None:
        """Give each entry the step that its own column allows (Pock and Chambolle 2011)."""
        if self.diagonal is not None:
            own = inverse_steps[0, :, None] * self.diagonal + inverse_steps[1:].sum(axis=0)[:, None]
            self._shares = (inverse_steps.sum(axis=0)[:, None] / own).astype(self.dtype)

    def _sum_adjoints(self) -> None:
        self.applications += self.fit is not None
        self.duals[0].adjoint(self._gradient)
        for dual in self.duals[1:]:
            dual.adjoint(self._gradient, self._spare)

    def _reflect(
        self, anchor: np.ndarray, point: np.ndarray, steps: np.ndarray, mix: np.ndarray
    ) -> None:
        state, steps = (self.signal, self._gradient, anchor, point), steps[:, None] * self._shares
        reflect(*state, self._shrinkage, steps, mix, self._paired)

    def step(self, primal: np.ndarray, dual_steps: np.ndarray, mix: np.ndarray) -> None:
        """Take a step, and make every variable the `mix` of its result, itself and its anchor."""
        self._sum_adjoints()
        self._reflect(self._anchor, self.point, primal, mix)
        self.applications += self.fit is not None
        for dual, steps in zip(self.duals, dual_steps, strict=True):
            dual.ascend(self._gradient, steps, mix)

    def _distance(
        self, one: np.ndarray, other: np.ndarray, metric: np.ndarray | float
    ) -> np.ndarray:
        if self.diagonal is None:
            return np.sqrt(rows.distance(one, other))
        return np.sqrt((metric * np.square(one - other, dtype=float)).sum(axis=1))

    def review(self, primal: np.ndarray, strictly: bool) -> Review:
        """Judge the state after an unmixed step, and make it the anchor.

        If `strictly`, the gap includes that of the box and the threshold.
        """
        point, anchor, metric = self.point, self._anchor, 1 / self._shares
        moved = self._distance(point, anchor, metric)
        by_dual = np.tile(moved, (len(self.duals), 1))
        if self.diagonal is not None:
            by_dual[:], by_dual[0] = (self._distance(point, anchor, m) for m in (1, self.diagonal))
        duals_moved = np.sqrt([dual.restart() for dual in self.duals])
        self._sum_adjoints()
        adjoints = self._gradient.copy() if strictly else None
        self._reflect(point, anchor, primal, np.tile([0.0, 1.0, 0.0], (self.batch, 1)))
        gradient = self._distance(anchor, point, metric) / primal
        sums = [dual.sums(point) for dual in self.duals]
        if self.fit:
            self._keep_loss_sums(sums[0])
        pairs = zip(self.duals, sums, strict=True)
        value, gap = np.sum([dual.term.fenchel(own, dual.context) for dual, own in pairs], axis=0)
        self.objective = value + (threshold := self._threshold_value(point))
        if adjoints is not None:
            saved = threshold - self._threshold_value(anchor) + rows.dot(adjoints, point - anchor)
            gap += np.maximum(saved - primal * gradient**2, 0)
        anchor[:] = point
        return Review(
            self.objective, gap, gradient, self._spread(metric), moved, by_dual, duals_moved
        )

    def _threshold_value(self, signals: np.ndarray) -> np.ndarray:
        if not self._weights.any():
            return self.zeros
        return (np.abs(self._space.values(signals)) * self._weights).sum(axis=1) * self.data.scales

    def _spread(self, metric: np.ndarray) -> np.ndarray:
        if self.diagonal is None:
            return self.point.std(axis=1, dtype=float) * np.sqrt(self.point.shape[1])
        return self._distance(self.point, self.point.mean(axis=1, keepdims=True), metric)

    def descent_of_misfit(self, step: float) -> np.ndarray:
        """Return ``‖T* r‖`` in the directions that the box allows, straight after a review."""
        assert self.fit is not None
        self.applications += 1
        self.fit.residual_gradient(self._gradient)
        metric = 1.0 if self.diagonal is None else self.diagonal
        moved = self._confined(self.point + step / metric * self._gradient)
        return self._distance(moved, self.point, metric) / step

    def threshold_norm(self) -> np.ndarray:
        """Return about how large the subgradient of the threshold is."""
        weights = self._weights[self._weights > 0]  # the largest only hold their entries at 0
        typical = np.median(weights) * np.sqrt(np.mean(self._weights > 0)) if len(weights) else 0
        return typical * np.sqrt(self.signal.shape[1]) * self.data.scales


def _loss_dual(problem: Problem) -> Dual:
    if isinstance(problem.frame.form, Split):
        return SplitDual(problem)
    if problem.objective.loss.is_smooth and Outline.of(problem).can_use_normal:
        return NormalDual(problem)
    return Dual(problem.objective.loss, problem.loss_context, problem.data.weighted(problem.frame))
