"""Every way in which one signal's reconstruction can end, with what to tell the user."""

from collections import defaultdict
from typing import NamedTuple

from largeframes.problem.model.result import Status
from largeframes.support import checks


class Outcome(NamedTuple):
    status: Status
    message: str

    def plus(self, sentence: str) -> "Outcome":
        return Outcome(self.status, f"{self.message} {sentence}") if sentence else self


CONVERGED = Outcome(Status.CONVERGED, "Converged: the gradient fell to rtol.")
ACCURATE = Outcome(Status.CONVERGED, "Converged: the error estimate fell to accuracy.")
NOISE_LEVEL = Outcome(Status.NOISE_LEVEL, "Converged: the misfit fell to the noise level.")
PROVED = Outcome(
    Status.CONVERGED, "Converged: a duality gap proves the objective within rtol of its least."
)
STATIONARY = Outcome(
    Status.CONVERGED,
    "Converged: the optimality conditions put the objective within rtol of its least. That is an "
    "estimate, which no duality gap has proved.",
)
VANISHED = Outcome(Status.CONVERGED, "Converged: the objective fell to the level of round-off.")
FIXED_POINT = Outcome(
    Status.CONVERGED,
    "Converged: the steps fell to rtol, at a fixed point of the prior's proximal map. Nothing "
    "more was checked, as that map may be inexact or belong to no function.",
)
DRIFTING = Outcome(Status.STALLED, "The signal only crept towards the answer. Raise maxiter.")
TOO_COARSE = Outcome(
    Status.STALLED,
    "Single precision cannot hold a signal whose objective is within rtol of its least. Subtract "
    "any offset, loosen rtol, or give the coefficients in double precision.",
)
DOMINATED = Outcome(
    Status.STALLED,
    "A few huge values make up so much of the objective that round-off hides the rest. Erase "
    "them, or pass outliers=True.",
)
NOT_YET_OPTIMAL = Outcome(
    Status.MAX_ITERATIONS,
    "Reached maxiter before the objective was within rtol of its least. Raise maxiter or rtol; "
    "with weight=None, check that noise is not too small.",
)
IMPOSSIBLE = Outcome(
    Status.STALLED,
    "The constraints cannot be met: no signal, within any limits given, fits the coefficients to "
    "within noise. x fits them about as well as any. Raise noise, widen within, or set the prior's "
    "weight='auto'.",
)
TOO_WILD = Outcome(
    Status.STALLED,
    "The outliers cannot be told from the good values: too many are wild, too few are redundant, "
    "or they shade into the noise. Erase the damage that you know of, or add a prior.",
)
NOT_FITTING = Outcome(
    Status.STALLED,
    "The fit has all but stopped gaining, far from the coefficients, as it does on noisy ones. "
    "Set the prior's weight='auto', or use prior='auto'. To go on instead, give maxiter.",
)
STOPPED = Outcome(Status.STOPPED, "Stopped by the callback.")
OUT_OF_TIME = Outcome(
    Status.MAX_ITERATIONS, "Reached time_limit before converging. x is the best signal so far."
)
SEARCH_OUT_OF_TIME = Outcome(
    Status.MAX_ITERATIONS,
    "The search used up its share of time_limit, so x comes from the best choice so far.",
)
WITHIN_NOISE = Outcome(
    Status.CONVERGED,
    "Converged: further change would be small beside the noise. Give rtol to go on.",
)
RAN_ITS_COURSE = Outcome(Status.MAX_ITERATIONS, "Ran maxiter iterations, as rtol=0 asks.")
OUT_OF_ITERATIONS = Outcome(
    Status.MAX_ITERATIONS,
    "Reached maxiter before converging. Raise maxiter, or add a regularizer.",
)
STALLED = Outcome(
    Status.STALLED,
    "Progress ended above rtol, as it does at the level of round-off. Loosen rtol, or use "
    "double precision for the coefficients and the frame.",
)
TOO_UNEVEN = Outcome(
    Status.STALLED,
    "The frame's columns or the weights are of such unlike size that round-off hides the small "
    "ones, and the residual may still be far from its least. Use method='auto' and double "
    "precision, or even them out.",
)
OSCILLATES = Outcome(
    Status.STALLED,
    "method='greedy-euclidean' oscillates without converging, as it does on noisy "
    "coefficients. Use method='greedy' or 'cg'.",
)
STEP_TOO_LONG = Outcome(
    Status.DIVERGED,
    "Diverging: relaxation is above 2/B, or the upper of the bounds is too small. Lower "
    "relaxation, correct bounds (see frame_bounds), or use method='greedy' or 'cg'.",
)
WRONG_ADJOINT = Outcome(Status.DIVERGED, checks.WRONG_ADJOINT)
NOT_FINITE = Outcome(
    Status.DIVERGED,
    "An operator returned NaN or infinity. Check the frame, regularizer, preconditioner and prior.",
)

_SPAN_REMEDY = (
    "x is one of many signals that fit. Add a regularizer or a prior, such as prior='auto'; "
    "measure more coefficients; or reduce the signal's dimension."
)
DOES_NOT_SPAN = Outcome(
    Status.NOT_A_FRAME,
    f"Not a frame: the unerased, unsaturated vectors do not span the signal space. {_SPAN_REMEDY}",
)
UNVERIFIED = Outcome(
    Status.MAX_ITERATIONS,
    "verify could not tell within maxiter whether the surviving vectors form a frame; at best "
    "they form a very ill-conditioned one. Raise maxiter, or add a regularizer.",
)


def too_few(surviving: int, dimensions: int) -> Outcome:
    return Outcome(
        Status.NOT_A_FRAME,
        f"Not a frame: only {surviving:,} real values are neither erased nor saturated, and the "
        f"signal has {dimensions:,} real dimensions. {_SPAN_REMEDY}",
    )


def too_narrow(determined: int, dimensions: int) -> Outcome:
    return Outcome(
        Status.NOT_A_FRAME,
        "Not a frame: by the way the operator is composed, its surviving values can determine at "
        f"most {determined:,} of the signal's {dimensions:,} real dimensions. {_SPAN_REMEDY}",
    )


def out_of_reach(by_noise: bool) -> Outcome:
    """Return the outcome of a signal that cannot get to ``accuracy``."""
    cause = (
        "the noise alone accounts for more. Loosen accuracy, or measure more coefficients."
        if by_noise
        else "round-off ends progress first. Loosen accuracy, use double precision, or add a "
        "regularizer."
    )
    return Outcome(Status.STALLED, f"accuracy is out of reach: {cause} See error_estimate.")


def severity(status: Status) -> int:
    return list(Status).index(status)


def combine(outcomes: list[Outcome]) -> Outcome:
    """Return the worst status of a batch, with a message that says which signals had which."""
    groups = defaultdict(list)
    for signal, outcome in enumerate(outcomes):
        groups[outcome].append(signal)
    if len(groups) == 1:
        return outcomes[0]
    ranked = sorted(groups, key=lambda outcome: -severity(outcome.status))
    sentences = [f"{_name_signals(groups[outcome])}: {outcome.message}" for outcome in ranked[:4]]
    if len(ranked) > len(sentences):
        sentences.append("See statuses for the others.")
    return Outcome(ranked[0].status, " ".join(sentences))


def _name_signals(signals: list[int]) -> str:
    more = f" and {len(signals) - 8} more" if len(signals) > 8 else ""
    noun = "Signals" if len(signals) > 1 else "Signal"
    return f"{noun} {', '.join(map(str, signals[:8]))}{more}"
