"""The preconditioner that conjugate gradients build for any objective, from the terms' forms.

Each term curves about like ``κ K* K``, with ``κ`` the typical curvature of its function. Where the
forms are close to convolutions, the sum of those is inverted by its symbol. Otherwise its diagonal
is. Under a loss for counts each entry is scaled by its own value, as in Richardson-Lucy's method.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from largeframes.kernels.shrinkage import for_broadcast, repeated
from largeframes.operators.forms.base import ONE, Stationary
from largeframes.operators.forms.inverse_symbol import Circle, along, is_worthwhile
from largeframes.operators.forms.split import Split
from largeframes.operators.maps import OperatorMap, preconditioner_map
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.states import Carrier, LossCarrier
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.problem.preconditioners import final_weights, operator_diagonal, whole_diagonal

#: One symbol cannot stand for a frame whose columns' squared norms span more than this factor.
_UNEVEN = 30

#: A smaller signal is not worth compiling the FFT for, unless its frame needs that anyway.
_MIN_COMPILED = 1 << 14

#: A frame with no symbol of its own gets one from a point's response, up to this distance.
_MAX_REACH = 16
#: Fewer coefficients than this for each lag would leave too much to chance.
_VALUES_PER_LAG = 50

#: This share of its mean is added to a symbol before it is inverted.
_FLOOR = 1e-4

#: Entries that the frame barely sees get a filter of their own, if they are this share of all.
_MIN_UNSEEN = 0.005

#: A gap that is narrower than this is no hole.
_SMALL_GAP = 5

#: In that filter, the frame counts by this share.
_FRAME_SHARE_IF_UNSEEN = 0.015

#: An envelope at first curves this much more than the loss.
_FIRST_STIFFNESS = 8.0

#: This share of the mean is added to each entry's sensitivity to counts.
_SENSITIVITY_FLOOR = 0.2

#: An entry that wants to rise is scaled as if it were at least this share of the mean.
_MIN_RISING = 0.01


class _Periodic(NamedTuple):
    circle: Circle
    symbol: np.ndarray  #: of ``S``
    unseen: np.ndarray | None


class FrameCurvature:
    """What is known of ``S``. It is kept from solve to solve, while the same values are erased."""

    def __init__(self, problem: Problem) -> None:
        data = problem.data.derived(Measurements.envelope)
        self._problem = replace(problem, data=data, objective=Objective())
        self.diagonal, self.applications = whole_diagonal(self._problem, frugal=True)
        self.mean = float(self.diagonal.mean()) or 1.0
        self._responses: dict[tuple[int, ...], Stationary | None] = {}
        self._circles: dict[tuple, _Periodic] = {}

    @cached_property
    def convolution(self) -> Stationary | None:
        frame = self._problem.frame
        if isinstance(frame.form, Split):
            return None
        return frame.form.stationary(final_weights(frame, self._problem.data))

    @cached_property
    def level(self) -> float:
        """The diagonal at the entries that are seen well."""
        seen = self.diagonal[self.diagonal > 1e-6 * self.diagonal.max()]
        return float(np.median(seen[:: 1 + len(seen) // 1000])) if len(seen) else 1.0

    @cached_property
    def is_even(self) -> bool:
        """Whether nearly all entries are seen about equally, or else not at all."""
        shares = self.diagonal / self.level
        return bool(
            shares.max() < _UNEVEN and np.mean((shares > 0) & (shares * _UNEVEN < 1)) < 0.05
        )

    def unseen(self, grid: tuple[int, ...]) -> np.ndarray | None:
        """Return a window over the entries that are barely seen: a blur's margins, or holes."""
        if not self.diagonal.ndim:
            return None
        coverage = self.diagonal / self.level
        if self.convolution is None:  # scattered gaps have neighbours that stand in for them
            coverage = scipy.ndimage.maximum_filter(coverage.reshape(grid), _SMALL_GAP).ravel()
        window = np.square(np.maximum(1 - coverage, 0))
        return window if np.mean(window > 0.5) >= _MIN_UNSEEN else None

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """How much of each entry the weighted coefficients collect."""
        total = np.maximum(sum(self._problem.each_part(_sensitivity)), 0)
        return total + _SENSITIVITY_FLOOR * (total.mean() or 1)

    def _response(self, grid: tuple[int, ...]) -> Stationary | None:
        """Return the convolution that a point in the middle suggests, if that is a typical one.

        A taper keeps what is not a convolution from making its symbol ragged.
        """
        problem = self._problem
        if grid in self._responses or problem.frame.form.diagonal_gram is not None:
            return self._responses.get(grid)
        longest = (problem.frame.shape[0] / _VALUES_PER_LAG) ** (1 / len(grid)) // 2
        reaches = [int(min(longest, _MAX_REACH, (n - 1) // 4)) for n in grid]
        point = np.zeros((1, *grid), problem.frame.domain.dtype)
        point[0, *(n // 2 for n in grid)] = 1
        total = sum(problem.each_part(_normal_image, point.reshape(1, -1).view(point.real.dtype)))
        around = tuple(
            slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(grid, reaches, strict=True)
        )
        lags = np.asarray(total).view(point.dtype).reshape(grid)[around]
        for axis, reach in enumerate(reaches):
            lags = lags * along(np.bartlett(2 * reach + 3)[1:-1], axis, len(grid))
        is_typical = self.level / 2 < lags[*reaches].real < 2 * self.level
        self._responses[grid] = Stationary(grid, lags) if is_typical else None
        return self._responses[grid]

    def on_circle(self, others: Sequence[Stationary]) -> _Periodic | None:
        """Return a circle for the frame and `others`, and the frame's symbol on it."""
        own = self.convolution
        grids = {each.grid for each in ([own, *others] if own else others)}
        if len(grids) != 1 or not (own or self.is_even):
            return None
        own = own or self._response(*grids)
        known = [own, *others] if own else others
        key = tuple(np.max([each.lags.shape for each in known], axis=0))
        if key not in self._circles:
            frame = self._problem.frame.form
            has_fft = not {"convolution", "FFT"}.isdisjoint(frame.transforms)
            is_compiled = has_fft or frame.shape[1] >= _MIN_COMPILED
            circle = Circle(known, not self._problem.is_complex, is_compiled)
            symbol = circle.symbol(own) if own else ONE * self.mean
            self._circles[key] = _Periodic(circle, symbol, self.unseen(circle.grid))
        return self._circles[key]


def _normal_image(frame: OperatorMap, data: Measurements, signal: np.ndarray) -> np.ndarray:
    image = np.empty_like(signal)
    LossCarrier(Squares(), Context(data, frame.range), frame).normal(signal, image)
    return image


def _sensitivity(frame: OperatorMap, data: Measurements) -> np.ndarray:
    weights = np.broadcast_to(final_weights(frame, data), data.kinds.shape)
    total = np.empty((1, frame.shape[1]), data.targets.dtype)
    frame.adjoint(weights.astype(total.dtype, order="C"), total)
    return total[0]


class Preconditioner:
    """The identity. Among the signals that fit equally well, its steps stay nearest the start."""

    #: The inverse of the whole diagonal, with a row for each signal that may repeat a constant.
    inverse_curvatures: np.ndarray
    #: Whether the frame's columns, or a norm's weights, are known to be of very unlike sizes.
    is_uneven = False
    #: In the diagonal's metric, more curvature than this is a kink, and no sign of round-off.
    max_curvature = np.inf

    def __init__(self, signals: np.ndarray) -> None:
        row = repeated(ONE, 1, signals.shape[1], signals.dtype)
        self.inverse_curvatures = np.tile(row, (len(signals), 1))

    def renew(self) -> None:
        """Catch up with the curvatures of the terms."""

    def follow(self, signals: np.ndarray, gradient: np.ndarray) -> None:
        """Catch up with a step."""

    def apply(self, gradient: np.ndarray, image: np.ndarray) -> None:
        np.multiply(gradient, for_broadcast(self.inverse_curvatures, image.shape[1]), out=image)


class CurvaturePreconditioner(Preconditioner):
    """Follows the frame, and the curvatures of the penalties' `carriers`."""

    def __init__(
        self, problem: Problem, frame: FrameCurvature, carriers: Sequence[Carrier]
    ) -> None:
        self._frame, self._carriers, self._space = frame, carriers, problem.frame.domain
        self._loss, self._data = problem.objective.loss, problem.data
        self._loss_curvature = float(np.median(self._loss.typical_curvature(self._data)))
        penalties = problem.objective.beside_box
        self.max_curvature = self._space.dimensions  # which bounds a matrix with a unit diagonal
        weights = [np.asarray(getattr(each, "weights", 1)) for each in penalties]
        self.is_uneven = any(each.max() > _UNEVEN * each.min() for each in weights)
        self.is_uneven |= frame.convolution is None and not frame.is_even
        operators = [each.operator(self._space) for each in penalties]
        convolutions = [each.form.stationary(ONE) for each in operators]
        self._diagonals = list(map(_diagonal_of, operators, convolutions))
        self._filters: list[OperatorMap] = []
        self._periodic = None
        if not self._loss.is_for_counts:
            self._periodic = frame.on_circle([each for each in convolutions if each])
        if self._periodic:
            circle, _, unseen = self._periodic
            pairs = zip(convolutions, self._diagonals, strict=True)
            self._symbols = [circle.symbol(own) if own else level.mean() for own, level in pairs]
            self._unseen = None if unseen is None else self._row(unseen)

    def _row(self, values: np.ndarray) -> np.ndarray:
        return repeated(values, self._space.parts, self._space.dimensions, self._data.targets.dtype)

    def first_curvatures(self) -> list[float]:
        """Return the curvature at which each penalty's envelope is in balance with the loss."""
        stiffness = _FIRST_STIFFNESS * self._loss_curvature * self._frame.level
        return [stiffness / (float(diagonal.mean()) or 1) for diagonal in self._diagonals]

    def renew(self) -> None:
        curvatures = [each.typical_curvature() for each in self._carriers]
        self._of_penalties = sum(map(np.multiply, curvatures, self._diagonals), 0 * ONE)
        diagonal = self._loss_curvature * self._frame.diagonal + self._of_penalties
        diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1)
        self.inverse_curvatures = np.tile(self._row(1 / diagonal), (len(self._data.scales), 1))
        if self._periodic:
            of_penalties = sum(map(np.multiply, curvatures, self._symbols), 0 * ONE)
            symbols = self._symbols_to_invert(self._periodic.symbol, of_penalties)
            filters = (self._periodic.circle.filter(1 / each) for each in symbols)
            self._filters = [preconditioner_map(each, self._space) for each in filters]

    def _symbols_to_invert(self, of_loss: np.ndarray, of_penalties: np.ndarray) -> list[np.ndarray]:
        total = of_loss + of_penalties
        if not is_worthwhile(total):
            return []
        floor = _FLOOR * total.mean()
        if self._unseen is None:
            return [total + floor]
        return [total + floor, of_penalties + _FRAME_SHARE_IF_UNSEEN * of_loss + floor]

    def follow(self, signals: np.ndarray, gradient: np.ndarray) -> None:
        """Scale counts by the signal. An entry at zero must still be able to leave it."""
        if not self._loss.is_for_counts:
            return
        means, real = signals.mean(axis=1, keepdims=True), signals.dtype
        typical = np.where(means > 0, means, 1)
        inverse = np.multiply(gradient > 0, _MIN_RISING * typical)
        inverse += np.abs(signals)  # round-off may have taken a step just past zero
        inverse += np.finfo(real).eps * typical
        inverse *= (self._loss.gain / self._data.scales[:, None]).astype(real)
        inverse /= self._frame.sensitivity + inverse * self._of_penalties.astype(real)
        self.inverse_curvatures = inverse

    def apply(self, gradient: np.ndarray, image: np.ndarray) -> None:
        if not self._filters:
            super().apply(gradient, image)
            return
        self._filters[0].forward(gradient, image)
        if self._unseen is not None:
            self._filters[1].forward(self._unseen * gradient, own := np.empty_like(image))
            own *= self._unseen
            image += own


def _diagonal_of(operator: OperatorMap, convolution: Stationary | None) -> np.ndarray:
    if convolution:
        return ONE * convolution.lags.flat[convolution.lags.size // 2].real
    return operator_diagonal(operator, ONE, frugal=True)[0]
