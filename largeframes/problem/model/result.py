"""What `reconstruct` and `frame_bounds` return."""

import enum
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np


class ConvergenceWarning(UserWarning):
    """An answer was returned that should not be trusted; the text names a remedy.

    Examples
    --------
    >>> import warnings, largeframes as lf
    >>> with warnings.catch_warnings(action="ignore", category=lf.ConvergenceWarning):
    ...     lf.reconstruct([[1.0, 1.0]], [2.0]).converged
    False
    """


class ModelWarning(UserWarning):
    """There is a doubt that the frame, the loss or the prior describes the data.

    The text is that of the notes in `Reconstruction.notes` for which ``is_doubt`` is true.

    Examples
    --------
    >>> import warnings, numpy as np, largeframes as lf
    >>> unrelated = np.random.default_rng(0).standard_normal((200, 4))
    >>> with warnings.catch_warnings(action="ignore", category=lf.ModelWarning):
    ...     result = lf.reconstruct(unrelated[:, 1:], unrelated[:, 0], prior="auto")
    >>> any(note.is_doubt for note in result.notes)
    True
    """


class Note(NamedTuple):
    """Something to know about a result, beside its status."""

    code: str  #: stays the same in every release, unlike the text
    text: str
    is_doubt: bool = False  #: whether the model may not describe the data


class Status(enum.Enum):
    """Why a reconstruction ended, from the best outcome to the worst.

    Examples
    --------
    >>> import largeframes as lf
    >>> lf.reconstruct([[2.0]], [1.0]).status is lf.Status.CONVERGED
    True
    """

    CONVERGED = "converged"  #: ``rtol`` or ``accuracy`` was reached
    NOISE_LEVEL = "noise_level"  #: the misfit fell to ``noise``
    COMPLETED = "completed"  #: a method with no test of convergence ran its whole schedule
    STOPPED = "stopped"  #: the callback asked to stop
    MAX_ITERATIONS = "max_iterations"  #: ``maxiter`` was reached
    STALLED = "stalled"  #: ``rtol`` or ``accuracy`` is out of reach
    NOT_A_FRAME = "not_a_frame"  #: the surviving vectors do not determine the signal
    DIVERGED = "diverged"  #: the steps are too long, or the operator is faulty


SUCCESSES = (Status.CONVERGED, Status.NOISE_LEVEL)


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction:
    r"""A reconstructed signal, and how far it can be trusted.

    For a batch, `x`, `residuals`, `step_sizes` and `error_estimate` have a last axis over the
    signals, and `status` is the worst of `statuses`.

    Attributes
    ----------
    x : numpy.ndarray
        The signal, shaped ``frame.dims``.
    status : Status
        Why the iteration ended.
    message : str
        The same in words, with a remedy after a failure. The text of each of the `notes` follows,
        after "Note:".
    iterations : int
        The number of steps taken.
    applications : int
        How often :math:`T` and :math:`T^*` were applied, together. A batch counts as one.
    residuals : numpy.ndarray
        :math:`\|g\|` relative to its value at :math:`y = 0`, from iteration 0.
    step_sizes : numpy.ndarray
        The step of each iteration.
    error_estimate : float or numpy.ndarray
        An estimate of :math:`\|x - y\|`: a bound if true ``bounds`` were given, and infinite
        when there is too little to go on.
    statuses : tuple of Status
        The status of each signal.
    path : str
        The backend that ran, such as "fused" or "dense"; or "general: " and the reason.
    weight : float, numpy.ndarray, tuple or None
        The prior's weight: as given, or as found, with one for each signal if they differ. It is 0
        if the data were met exactly. Several priors give a tuple, and none gives None.
    labelled : xarray.DataArray, pandas.Series, pandas.DataFrame or None
        From `restore`: `x` in the kind of container that came in, with its labels and attributes.
    fill_error : float or None
        From `restore` with ``model="auto"``: the cross-validated RMS error of a filled value.
    method : str
        The algorithm that gave `x`, by a name that `reconstruct` accepts as its ``method``.
    prior : object, list or None
        The prior with its weight filled in, ready for the next call. One that met the data
        exactly, or found a weight for each signal of a batch, stays without.
    noise : float, numpy.ndarray or None
        The estimated 2-norm of the noise in the values that are not erased, if an "auto" or
        ``outliers`` was asked for.
    outliers : numpy.ndarray or None
        With ``outliers=True``: a mask of those that were erased, shaped like the coefficients.
    notes : tuple
        What else there is to know. Each note has a ``code`` that programs can rely on, its
        ``text``, and ``is_doubt``, which is true if the model may not describe the data.

    Examples
    --------
    >>> import largeframes as lf
    >>> result = lf.reconstruct([[2.0]], [1.0])
    >>> result.x, result.converged, result.method
    (array([0.5]), True, 'direct')
    """

    x: np.ndarray
    status: Status
    message: str
    iterations: int
    applications: int
    residuals: np.ndarray
    step_sizes: np.ndarray
    error_estimate: float | np.ndarray
    statuses: tuple[Status, ...]
    path: str = ""
    weight: float | np.ndarray | tuple | None = None
    labelled: Any = None
    fill_error: float | None = None
    method: str = ""
    prior: Any = None
    noise: float | np.ndarray | None = None
    outliers: Any = None
    notes: tuple[Note, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every signal reached ``rtol``, ``accuracy`` or the noise level."""
        return self.status in SUCCESSES

    def __repr__(self) -> str:
        return (
            f"Reconstruction({self.status.name}, x={self.x.dtype}{list(self.x.shape)}, "
            f"iterations={self.iterations}, error_estimate={np.max(self.error_estimate):.2g})"
        )


_silent = ContextVar("largeframes_silent", default=False)


@contextmanager
def silently() -> Iterator[None]:
    """Keep `reported` from acting in this thread, for a caller that reports by itself.

    Python's filters for warnings would be shared by all threads.
    """
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def with_notes(result: Reconstruction, *notes: Note) -> Reconstruction:
    return replace(result, notes=(*result.notes, *notes))


def full_message(result: Reconstruction) -> str:
    """Return the message of a result that has not been `reported`, with its notes."""
    return " Note: ".join([result.message, *(note.text for note in result.notes)])


def reported(result: Reconstruction, rtol: float) -> Reconstruction:
    """Put the notes into the message, and warn the caller's caller of any doubt or failure.

    What ``rtol=0`` or a callback has asked for is no failure.
    """
    if _silent.get():
        return result
    if result.notes:
        result = replace(result, message=full_message(result))
    if rtol > 0 and result.status not in (*SUCCESSES, Status.COMPLETED, Status.STOPPED):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    if doubts := [note.text for note in result.notes if note.is_doubt]:
        warnings.warn(" ".join(doubts), ModelWarning, stacklevel=3)
    return result


@dataclass(frozen=True)
class FrameBounds:
    r"""The optimal frame bounds of an operator.

    They are the tightest constants in :math:`A \|x\|^2 \le \|T x\|^2 \le B \|x\|^2`. It unpacks as
    ``(lower, upper)``, and `reconstruct` accepts it as ``bounds``.

    Attributes
    ----------
    lower, upper : float
        :math:`A` and :math:`B`. `lower` is 0 if the vectors are not a frame.
    converged : bool
        Whether both are as accurate as was asked. If not, the true bounds lie further apart.
    rtol : float
        The relative accuracy that was asked.

    Examples
    --------
    >>> import largeframes as lf
    >>> lf.FrameBounds(1.0, 3.0).rate
    0.5
    """

    lower: float
    upper: float
    converged: bool = True
    rtol: float = 0.0

    @property
    def rate(self) -> float:
        """The frame algorithm's guaranteed error reduction per step, ``(B - A) / (B + A)``."""
        return (self.upper - self.lower) / (self.upper + self.lower) if self.upper else 1.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))


def enclosure(bounds: FrameBounds) -> tuple[float, float]:
    """Return the bounds widened by their tolerance, as Lanczos approaches them from inside."""
    return bounds.lower * (1 - bounds.rtol), bounds.upper * (1 + bounds.rtol)
