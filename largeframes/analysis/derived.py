"""Operators that are functions of a frame's frame operator ``S``."""

import math

import numpy as np
import pylops
import scipy.fft

from largeframes.analysis.bounds import find_bounds, known_diagonal
from largeframes.operators.base import BatchOperator, FormOperator, on_columns
from largeframes.operators.convert import OperatorLike, as_operator, shape_of
from largeframes.operators.forms.base import Field, Form, is_real
from largeframes.operators.simplify import simplify
from largeframes.problem.call import Call
from largeframes.problem.model.options import DEFAULT_MAXITER
from largeframes.problem.model.result import enclosure
from largeframes.problem.request import read_operators
from largeframes.support import checks

_BOUNDS_RTOL = 0.05
_MAX_DEGREE = 1_000_000


class _Simplified(FormOperator):
    """A frame that is applied as a solve applies it, which PyLops cannot for every composition."""

    def __init__(self, frame: pylops.LinearOperator) -> None:
        self.frame = frame
        super().__init__(
            dtype=frame.dtype,
            dims=shape_of(frame.dims),
            dimsd=shape_of(frame.dimsd),
            clinear=frame.clinear,
            forceflat=frame.forceflat,
        )

    @property
    def form(self) -> Form:
        return self._remember(None, lambda: simplify(self.frame))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return np.array(super()._matvec(x))  # a form may return a buffer of someone else's


class _FunctionOfS(BatchOperator):
    """A self-adjoint operator on the signals of `frame`; this base class is ``S`` itself."""

    def __init__(self, frame: pylops.LinearOperator) -> None:
        self.frame = frame
        dims = shape_of(frame.dims)
        super().__init__(dtype=frame.dtype, dims=dims, dimsd=dims, clinear=frame.clinear)

    def _structure(self) -> tuple[Form, np.ndarray]:
        """Return the frame's form, and where its signals are real."""

        def read() -> tuple[Form, np.ndarray]:
            form = simplify(self.frame)
            return form, is_real(form.input_field(Field.ANY))

        return self._remember(None, read)

    def _project(self, x: np.ndarray) -> np.ndarray:
        """Drop imaginary parts that no signal has, on which ``S`` is no frame operator."""
        real = self._structure()[1]
        if x.dtype.kind != "c" or not real.any():
            return x
        return x.real if real.all() else np.where(real, x.real.T, x.T).T

    def _normal(self, x: np.ndarray) -> np.ndarray:
        form = self._structure()[0]
        return self._project(on_columns(lambda rows: form.adjoint(form.forward(rows)), x))

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return self._normal(x)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._apply(self._project(x)))

    _rmatvec = _matvec


class _NeumannSum(_FunctionOfS):
    def __init__(self, frame: pylops.LinearOperator, relaxation: float, terms: int) -> None:
        super().__init__(frame)
        self.relaxation, self.terms = relaxation, terms

    def _apply(self, x: np.ndarray) -> np.ndarray:
        total = x * (self.relaxation if self.terms else 0.0)
        for _ in range(self.terms - 1):
            total = total + self.relaxation * (x - self._normal(total))
        return total


class _DiagonalPower(_FunctionOfS):
    def __init__(self, frame: pylops.LinearOperator, values: np.ndarray) -> None:
        super().__init__(frame)
        self.values = values

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return (x.T * self.values.astype(checks.precision(x.dtype))).T


class _ChebyshevPower(_FunctionOfS):
    """``S ** power`` as a fixed polynomial: unlike an inner solve, that is exactly linear."""

    def __init__(
        self, frame: pylops.LinearOperator, power: float, lower: float, upper: float
    ) -> None:
        super().__init__(frame)
        self.centre, self.radius = (upper + lower) / 2, (upper - lower) / 2
        # The series converges like ((√B - √A) / (√B + √A)) ** degree.
        eps = float(np.finfo(checks.precision(frame.dtype)).eps)
        count = math.ceil(-math.log(eps) / (2 * math.atanh(math.sqrt(lower / upper)))) + 2
        if count > _MAX_DEGREE:
            raise ValueError(f"T is too ill-conditioned for this: B/A is about {upper / lower:.1e}")
        half_angles = np.pi / (2 * count) * (np.arange(count) + 0.5)
        nodes = lower + 2 * self.radius * np.cos(half_angles) ** 2
        self.weights = (scipy.fft.dct(nodes**power) / count).tolist()

    def _apply(self, x: np.ndarray) -> np.ndarray:
        def shifted(v: np.ndarray) -> np.ndarray:
            return (self._normal(v) - self.centre * v) / self.radius

        current, later = self.weights[-1] * x, 0.0  # Clenshaw's recurrence
        for weight in self.weights[-2:0:-1]:
            current, later = weight * x + 2 * shifted(current) - later, current
        return self.weights[0] / 2 * x + shifted(current) - later


def _times_power(T: OperatorLike, power: float) -> pylops.LinearOperator:
    frame = as_operator("T", T)
    operators = read_operators(Call(frame))
    bounds = find_bounds(operators, _BOUNDS_RTOL, DEFAULT_MAXITER, np.random.default_rng(0))
    if bounds.lower == 0 or not bounds.converged:
        raise ValueError(
            "T is not a frame, or is too ill-conditioned to tell: its lower bound is at most "
            f"{bounds.lower:.2g}, against an upper bound of {bounds.upper:.2g}"
        )
    if (diagonal := known_diagonal(operators)) is not None:
        return _Simplified(frame) @ _DiagonalPower(frame, np.asarray(diagonal**power))
    if bounds.lower == bounds.upper:
        return _Simplified(frame) @ _DiagonalPower(frame, np.asarray(bounds.upper**power))
    return _Simplified(frame) @ _ChebyshevPower(frame, power, *enclosure(bounds))


def frame_operator(T: OperatorLike) -> pylops.LinearOperator:
    """Return the frame operator :math:`S = T^* T`.

    Parameters
    ----------
    T : operator, sparse matrix or array_like
        The frame.

    Returns
    -------
    pylops.LinearOperator

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.frame_operator([[1.0, 0.0], [1.0, 1.0]]) @ np.array([1.0, 0.0])
    array([2., 1.])
    """
    return _FunctionOfS(as_operator("T", T))


def neumann_inverse(T: OperatorLike, relaxation: float, terms: int) -> pylops.LinearOperator:
    r"""Return a partial sum of the Neumann series for :math:`S^{-1}`.

    .. math:: F_k = \alpha \sum_{i<k} (I - \alpha S)^i

    :math:`F_k S x` is the k-th iterate of the classical frame algorithm.

    Parameters
    ----------
    T : operator, sparse matrix or array_like
        The frame.
    relaxation : float
        :math:`\alpha`. The series converges if it is below :math:`2/B`.
    terms : int
        :math:`k`.

    Returns
    -------
    pylops.LinearOperator

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> lf.neumann_inverse([[1.0]], 0.5, 3) @ np.ones(1)
    array([0.875])
    """
    relaxation = checks.number("relaxation", relaxation, positive=True)
    return _NeumannSum(as_operator("T", T), relaxation, checks.integer("terms", terms))


def dual_frame(T: OperatorLike) -> pylops.LinearOperator:
    r"""Return the canonical dual frame :math:`T S^{-1}`, whose adjoint is the pseudo-inverse of T.

    Where :math:`S` is known to be diagonal this is a scaling. Otherwise each application
    costs about :math:`18 \sqrt{B/A}` applications of :math:`S` in double precision.

    Parameters
    ----------
    T : operator, sparse matrix or array_like
        The frame. A `ValueError` is raised if it is not one.

    Returns
    -------
    pylops.LinearOperator

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> T = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> (lf.dual_frame(T).H @ (T @ [1.0, 2.0])).round(12)
    array([1., 2.])
    """
    return _times_power(T, -1.0)


def tight_frame(T: OperatorLike) -> pylops.LinearOperator:
    r"""Return the canonical tight frame :math:`T S^{-1/2}`, the nearest Parseval frame.

    It costs what `dual_frame` does.

    Parameters
    ----------
    T : operator, sparse matrix or array_like
        The frame. A `ValueError` is raised if it is not one.

    Returns
    -------
    pylops.LinearOperator

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> tight = lf.tight_frame([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> np.allclose(lf.frame_operator(tight).todense(), np.eye(2))
    True
    """
    return _times_power(T, -0.5)
