"""The engine for primal-dual methods, which hold a dual variable for each term ``f(K y)``."""

from typing import NamedTuple

import numpy as np

from largeframes.engines.base import Engine
from largeframes.engines.duals import (
    DataDual,
    DataRows,
    Dual,
    ForeignDual,
    NormDual,
    SquareDual,
    VariationDual,
)
from largeframes.engines.split import SplitRows
from largeframes.forms.pointwise import Selection, listed, scaling
from largeframes.kernels import rows
from largeframes.kernels.shrinkage import Shrinkage, reflect, repeated
from largeframes.kernels.spans import AT_LEAST, AT_MOST
from largeframes.model.penalties import Norm
from largeframes.model.problem import Problem
from largeframes.model.split_data import SplitMeasurements
from largeframes.operators.maps import regularizer_map


class Review(NamedTuple):
    """How a signal and its duals stand, and how far they have come since the last review."""

    value: np.ndarray  #: of the objective
    gap: np.ndarray  #: by which the duals fail to match the signal
    imbalance: np.ndarray  #: the norm of the force that is left on the signal
    spread: np.ndarray  #: the signal's norm, less its mean
    moved: np.ndarray
    duals_moved: np.ndarray  #: one row per dual


class SaddleEngine(Engine):
    """The box and a threshold on the signal itself are met exactly. Other terms have duals."""

    def __init__(self, problem: Problem, noise: np.ndarray | None) -> None:
        super().__init__(problem.data)
        data, space, penalties = problem.data, problem.frame.domain, problem.penalties
        self.penalties = penalties
        self.signal, self.point, self._anchor, self._pull = (
            np.zeros((self.batch, space.dimensions), self.dtype) for _ in range(4)
        )
        self.noise = data.scaled_noise(noise) if penalties.constrained else None
        self._space = space
        # A complex threshold and a box have no common proximal map in closed form.
        plain = [norm for norm in penalties.norms if norm.transform is None]
        direct = plain[0] if plain and not (space.parts == 2 and penalties.box) else None
        self._weights = np.zeros(()) if direct is None else direct.weights
        self._paired = direct is not None and space.parts == 2
        self._shrinkage = Shrinkage(*map(self._scaled, (self._weights, *penalties.limits)))
        others = _prior_duals(problem, direct)
        folded = others and not self._paired and self._fold_data(problem)
        self.fit = None if folded else DataDual(problem.frame, _data_rows(problem), self.noise)
        self.duals = [self.fit, *others] if self.fit else others
        mapped = [dual for dual in self.duals[1:] if not isinstance(dual, VariationDual)]
        self._spare = np.zeros_like(self.signal) if mapped else self._pull

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Return one number, or one per entry, as a row in each signal's own units."""
        row = repeated(values, self._space.parts, self._space.dimensions, np.dtype(float))
        return np.outer(self.data.scales, row).astype(self.dtype)

    def _fold_data(self, problem: Problem) -> bool:
        """Make exact measurements of the signal's own entries part of the box, if they are that."""
        form, data, space = problem.frame.form, problem.data, problem.frame.domain
        if self.noise is None or self.noise.any() or data.weights is not None:
            return False
        if not (isinstance(form, Selection) and form.is_one_to_one and form.is_unscaled):
            return False
        if form.rows is not None:
            return False
        columns = listed(form.columns, form.entries)[:, None] * space.parts + np.arange(space.parts)
        targets = data.targets * data.scales[:, None].astype(self.dtype)
        widths = data.widths if data.widths.size else 0
        sides = []
        for own, kind, sign, tighter in (
            (self._shrinkage.lower, AT_LEAST, -1, np.maximum),
            (self._shrinkage.upper, AT_MOST, 1, np.minimum),
        ):
            side = np.full(self.signal.shape, sign * np.inf, self.dtype)
            side[:, columns.ravel()] = np.where(
                data.kinds & kind, targets + sign * widths, sign * np.inf
            )
            sides.append(tighter(side, own if own.shape == side.shape else own[:, :1]))
        if (sides[0] > sides[1]).any():  # left as a dual, it is found to be impossible
            return False
        self._shrinkage = Shrinkage(self._shrinkage.weights, *sides)
        return True

    @property
    def answer(self) -> np.ndarray:
        return self.point

    def start(self, x0: np.ndarray | None = None) -> None:
        self.misfit_at_zero = self.zeros
        if self.fit:
            self.misfit_at_zero = self.fit.rows.misfit(self.signal)
            self.applications += 1
        if x0 is not None:
            self.set_signals(x0)
        self.point[:] = self.signal[:] = self._anchor[:] = self._confined(self.signal)
        self.misfit = self.objective = self.misfit_at_zero

    def _confined(self, signals: np.ndarray) -> np.ndarray:
        sides = (
            each if each.shape == signals.shape else each[:, :1] for each in self._shrinkage[1:]
        )
        return np.clip(signals, *sides)

    def _gather_pull(self) -> None:
        self.applications += self.fit is not None
        self.duals[0].pull(self._pull, None)
        for dual in self.duals[1:]:
            dual.pull(self._pull, self._spare)

    def _reflect(
        self, anchor: np.ndarray, point: np.ndarray, steps: np.ndarray, mix: np.ndarray
    ) -> None:
        reflect(self.signal, self._pull, anchor, point, self._shrinkage, steps, mix, self._paired)

    def step(self, primal: np.ndarray, dual_steps: np.ndarray, mix: np.ndarray) -> None:
        """Take a step, and make every variable the `mix` of its result, itself and its anchor."""
        self._gather_pull()
        self._reflect(self._anchor, self.point, primal, mix)
        self.applications += self.fit is not None
        for dual, steps in zip(self.duals, dual_steps, strict=True):
            dual.ascend(self._pull, steps, mix)

    def review(self, primal: np.ndarray) -> Review:
        """Judge the state after an unmixed step, and make it the anchor."""
        moved = rows.distance(self.point, self._anchor)
        duals_moved = [dual.restart() for dual in self.duals]
        self._gather_pull()
        keep = np.tile([0.0, 1.0, 0.0], (self.batch, 1))
        self._reflect(self.point, self._anchor, primal, keep)  # a trial step, into the anchor
        imbalance = np.sqrt(rows.distance(self._anchor, self.point)) / primal
        self._anchor[:] = self.point
        value, gap = np.sum([dual.standing(self.point) for dual in self.duals], axis=0)
        if self._weights.any():
            moduli = np.abs(self._space.values(self.point))
            value += (moduli * self._weights).sum(axis=1) * self.data.scales
        if self.fit:
            self.misfit, self.applications = self.fit.last_misfit, self.applications + 1
        self.objective = value
        spread = self.point.std(axis=1, dtype=float) * np.sqrt(self.point.shape[1])
        return Review(value, gap, imbalance, spread, np.sqrt(moved), np.sqrt(duals_moved))

    def descent_of_misfit(self, step: float) -> np.ndarray:
        """Return ``‖T* r‖`` in the directions that the box allows, straight after a review."""
        assert self.fit is not None
        self.applications += 1
        self.fit.rows.gradient(self._pull)
        moved = self._confined(self.point + self.dtype.type(step) * self._pull)
        return np.sqrt(rows.distance(moved, self.point)) / step

    def direct_force(self) -> np.ndarray:
        """Return about how hard the threshold on the signal itself pulls."""
        return np.sqrt(np.mean(self._weights**2) * self.signal.shape[1]) * self.data.scales


def _data_rows(problem: Problem) -> DataRows:
    data, frame = problem.data, problem.frame
    return SplitRows(data, frame) if isinstance(data, SplitMeasurements) else DataRows(data, frame)


def _prior_duals(problem: Problem, direct: Norm | None) -> list[Dual]:
    """Return a dual for the regularizer, and for each prior but the `direct` one."""
    data, space, penalties = problem.data, problem.frame.domain, problem.penalties
    identity = scaling(space.size)
    duals: list[Dual] = [
        NormDual(
            data, regularizer_map(norm.transform or identity, space, "transform"), norm.weights
        )
        for norm in penalties.norms
        if norm is not direct
    ]
    if problem.regularizer:
        duals.append(SquareDual(data, problem.regularizer))
    duals += [VariationDual(data, space, term) for term in penalties.variations]
    duals += [ForeignDual(data, regularizer_map(identity, space), f) for f in penalties.foreign]
    return duals
