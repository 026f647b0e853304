"""The terms ``f(K y)`` of an objective, each with the dual variable that stands for it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows, variation
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import blend, confine, repeated
from largeframes.kernels.spans import ERASED
from largeframes.model.measurements import Measurements
from largeframes.model.penalties import Variation
from largeframes.model.priors import Proximable
from largeframes.operators.maps import Map, OperatorMap, Space, Weighted


class Standing(NamedTuple):
    """How one term stands at a signal and its dual. Each has one entry per signal."""

    value: np.ndarray  #: ``f(K y)``, or 0 for a constraint
    gap: np.ndarray  #: how far the two are from matching, in the units of the objective


class Dual(ABC):
    """A term's dual variable ``u``, and where it stood when the method last restarted."""

    #: The operator whose norm limits the steps, or an upper bound for that norm's square.
    operator: OperatorMap | float

    def __init__(self, data: Measurements, size: int) -> None:
        self.data = data
        self.dual, self.anchor = (
            np.zeros((len(data.targets), size), data.targets.dtype) for _ in range(2)
        )

    @abstractmethod
    def pull(self, total: np.ndarray, spare: np.ndarray | None) -> None:
        """Write ``K* u`` into `total`; or, if given `spare` room, add it."""

    @abstractmethod
    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        """Make ``u`` the `mix` of ``prox(u + step K y)``, itself and its anchor."""

    @abstractmethod
    def standing(self, signals: np.ndarray) -> Standing: ...

    def restart(self) -> np.ndarray:
        """Make ``u`` the anchor, and return its squared distance from the last one."""
        return _move_anchor(self.dual, self.anchor)

    def expected_norm(self) -> np.ndarray | None:
        """Return about how large ``u`` will become, if that is known."""
        return None


def _move_anchor(dual: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    moved = rows.distance(dual, anchor)
    anchor[:] = dual
    return moved


class _MappedDual(Dual):
    operator: OperatorMap

    def __init__(self, data: Measurements, operator: OperatorMap) -> None:
        super().__init__(data, operator.shape[0])
        self.operator, self._work = operator, np.zeros_like(self.dual)

    def pull(self, total: np.ndarray, spare: np.ndarray | None) -> None:
        self.operator.adjoint(self.dual, total if spare is None else spare)
        if spare is not None:
            total += spare

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        self.operator.forward(signals, self._work)
        blend(self._work, self.dual, self.dual, _columns(1 / steps, 1, 0))
        factors = self._resolve(self._work, steps)
        blend(self.dual, self._work, self.anchor, mix * _columns(factors, 1, 1))

    @abstractmethod
    def _resolve(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Turn ``u / step + K y`` into the next ``u`` in place, but for the factors returned."""

    def _image(self, signals: np.ndarray) -> np.ndarray:
        self.operator.forward(signals, self._work)
        return self._work


class NormDual(_MappedDual):
    """``Σ weights · |K y|``, whose dual lies within the weights."""

    def __init__(self, data: Measurements, operator: OperatorMap, weights: np.ndarray) -> None:
        super().__init__(data, operator)
        self._weights, self._space = weights, operator.range
        self._radii = repeated(weights, self._space.parts, operator.shape[0], self.dual.dtype)

    def _resolve(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        confine(values, self._radii, self.data.scales / steps, self._space.parts == 2)
        return steps

    def standing(self, signals: np.ndarray) -> Standing:
        image = self._image(signals)
        moduli = np.abs(self._space.values(image))
        value = (moduli * self._weights).sum(axis=1, dtype=float) * self.data.scales
        return Standing(value, np.abs(value - rows.dot(image, self.dual)))

    def expected_norm(self) -> np.ndarray:
        return np.sqrt(np.mean(self._weights**2) * self._space.size) * self.data.scales


class SquareDual(_MappedDual):
    """``‖K y‖² / 2``."""

    def _resolve(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return steps / (1 + steps)

    def standing(self, signals: np.ndarray) -> Standing:
        image = self._image(signals)
        return Standing(rows.dot(image, image) / 2, rows.distance(image, self.dual) / 2)


class ForeignDual(_MappedDual):
    """A function that is known only by its proximal map. Its operator is the identity."""

    def __init__(self, data: Measurements, identity: OperatorMap, prior: Proximable) -> None:
        super().__init__(data, identity)
        self._prior, self._space, self._steps = prior, identity.domain, np.ones(len(self.dual))

    def _resolve(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self._steps = steps
        values -= foreign_prox(self._prior, self._space, values, 1 / steps, self.data.scales)
        return steps

    def standing(self, signals: np.ndarray) -> Standing:
        # Its value is not to be had, as an indicator's is true or false. This is of its size.
        shifted = signals + self.dual / self._steps[:, None].astype(signals.dtype)
        matched = foreign_prox(self._prior, self._space, shifted, 1 / self._steps, self.data.scales)
        gap = np.sqrt(rows.distance(signals, matched) * rows.dot(self.dual, self.dual))
        return Standing(np.abs(rows.dot(signals, self.dual)), gap)


class DataRows:
    """The data's dual variable on some rows of the frame. It returns only sums over them."""

    def __init__(self, data: Measurements, frame: OperatorMap) -> None:
        self._data = data
        self._map: Map = frame if data.weights is None else Weighted(frame, data.weights)
        self._dual, self._anchor, self._work, self._deviation = (
            np.zeros_like(data.targets) for _ in range(4)
        )

    def misfit(self, signals: np.ndarray) -> np.ndarray:
        """Return ``‖r‖²``, and leave ``r`` in the work array."""
        self._map.forward(signals, self._work)
        return self._to_residual()

    def overshoot(self, signals: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Like `misfit`, with ``u / step + T y`` in the place of ``T y``."""
        self._map.forward(signals, self._work)
        blend(self._work, self._dual, self._dual, _columns(1 / steps, 1, 0))
        return self._to_residual()

    def _to_residual(self) -> np.ndarray:
        data, image = self._data, self._work
        rows.deviate(self._deviation, data.targets, data.scales, image)
        return rows.update(self._deviation, image, data.kinds, data.widths, np.zeros(len(image)))

    def settle(self, factors: np.ndarray, mix: np.ndarray) -> None:
        """Make ``u`` the `mix` of that residual times `factors`, itself and its anchor."""
        blend(self._dual, self._work, self._anchor, mix * _columns(factors, 1, 1))

    def pull(self, total: np.ndarray) -> None:
        """Write ``T* u``."""
        self._map.adjoint(self._dual, total)

    def gradient(self, target: np.ndarray) -> None:
        """Write ``T* r``, straight after `misfit` or `sums`."""
        self._map.adjoint(self._work, target)

    def restart(self) -> np.ndarray:
        return _move_anchor(self._dual, self._anchor)

    def squared_norm(self) -> np.ndarray:
        return rows.dot(self._dual, self._dual)

    def sums(self, signals: np.ndarray) -> np.ndarray:
        """Return ``‖r‖²``, ``‖u‖²``, ``<u, r>``, and the slack."""
        misfit = self.misfit(signals)
        slack = self._slack() if self._data.piecewise else 0 * misfit
        return np.array([misfit, self.squared_norm(), rows.dot(self._dual, self._work), slack])

    def _slack(self) -> np.ndarray:
        """Return how much the dual pushes on ends of intervals that ``T y`` does not touch."""
        inside = np.where(self._data.kinds == ERASED, 0, self._deviation - self._work)
        slack = self._dual * inside
        if self._data.widths.size:
            slack += np.abs(self._dual) * self._data.widths
        return np.abs(slack).sum(axis=1, dtype=float)


class DataDual(Dual):
    """Half the squared distance from the data's intervals or, given `noise`, a limit on it."""

    def __init__(self, frame: OperatorMap, held: DataRows, noise: np.ndarray | None) -> None:
        self.operator, self.rows, self._noise = frame, held, noise

    def pull(self, total: np.ndarray, spare: np.ndarray | None) -> None:
        assert spare is None, "the data's dual comes first"
        self.rows.pull(total)

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        distance = np.sqrt(self.rows.overshoot(signals, steps))
        if self._noise is None:
            self.rows.settle(-steps / (1 + steps), mix)
        else:
            self.rows.settle(-steps * ratio(np.maximum(distance - self._noise, 0), distance), mix)

    def restart(self) -> np.ndarray:
        return self.rows.restart()

    def standing(self, signals: np.ndarray) -> Standing:
        misfit, size, product, gap = self.rows.sums(signals)
        self.last_misfit = misfit
        if self._noise is None:
            return Standing(misfit / 2, gap + np.abs(size / 2 + product + misfit / 2))
        excess = np.maximum(np.sqrt(misfit) - self._noise, 0)
        gap += np.abs(self._noise * np.sqrt(size) + product) + excess * np.sqrt(size)
        return Standing(0 * misfit, gap)


class VariationDual(Dual):
    """Total variation, whose differences are never stored."""

    def __init__(self, data: Measurements, space: Space, term: Variation) -> None:
        super().__init__(data, len(term.axes) * space.dimensions)
        self.operator, self._size = 4.0 * len(term.axes), space.size
        self._grid = variation.make_grid(term.dims, term.axes, space.parts)
        self._radii = term.weight * data.scales

    def _run(self, action: int, signals: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return variation.run(action, self._grid, signals, self.dual, self.anchor, factors)

    def pull(self, total: np.ndarray, spare: np.ndarray | None) -> None:
        self._run(variation.DIVERGE, total, np.full((len(total), 1), float(spare is not None)))

    def ascend(self, signals: np.ndarray, steps: np.ndarray, mix: np.ndarray) -> None:
        self._run(variation.ASCEND, signals, np.column_stack([steps, self._radii, mix]))

    def standing(self, signals: np.ndarray) -> Standing:
        total, product = self._run(variation.MEASURE, signals, np.zeros((len(signals), 1)))
        return Standing(self._radii * total, np.abs(self._radii * total - product))

    def expected_norm(self) -> np.ndarray:
        return self._radii * np.sqrt(self._size)


def foreign_prox(
    prior: Proximable, space: Space, signals: np.ndarray, steps: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Return a foreign proximal map of scaled real rows. It sees them in the caller's units."""
    result = signals.copy()
    for row in steps.nonzero()[0]:
        values = space.values(signals[row : row + 1])[0] / float(scales[row])
        found = np.asarray(prior.prox(values, float(steps[row])))
        if found.size != values.size:
            raise ValueError(f"prior returned {found.size} values for a signal of {values.size}")
        space.store(found.reshape(1, -1) * float(scales[row]), result[row : row + 1])
    return result


def _columns(first: np.ndarray, *constants: float) -> np.ndarray:
    table = np.empty((len(first), 1 + len(constants)))
    table[:, 0], table[:, 1:] = first, constants
    return table
