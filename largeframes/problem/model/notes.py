"""The notes that a result of `reconstruct` can carry. ``docs/trust.md`` lists their codes."""

from largeframes.problem.model.result import Note

LARGE_MISFIT = "large-misfit"

_ANY_FRAME = "Check that the coefficients come from this frame, with its units and any offset."


def smooth_residual(advice: str = "") -> Note:
    text = "the residual is smooth, and not like noise. The frame, or any limits, may be wrong."
    return Note("smooth-residual", f"{text} {advice or _ANY_FRAME}", is_doubt=True)


SLOW = Note("slow-convergence", "that took many iterations; preconditioner='auto' may need fewer.")
SMOOTH_RESIDUAL = smooth_residual()
WILD_VALUES = Note(
    "wild-values",
    "a few values are missed by far more than the others, and have pulled the fit towards them. "
    "Erase them, or pass outliers=True.",
    is_doubt=True,
)
LOWEST_WEIGHT = Note(
    "weight-at-lower-limit",
    "the weight is at the low end of its range, where the fit all but follows the data. They may "
    "be exact, or too few to tell noise from signal.",
)
HIGHEST_WEIGHT = Note(
    "weight-at-upper-limit",
    "the weight is at the high end of its range, where the prior alone decides. The data may be "
    "all noise, or the prior may not suit them.",
    is_doubt=True,
)
FLAT_SCORE = Note(
    "flat-score", "the score is flat around this weight, so the data say little about it."
)
CORRELATED_ERRORS = Note(
    "correlated-errors",
    "the errors are not white noise, so the weight was raised to where the signal is steadiest.",
)
NO_MINIMUM = Note(
    "score-without-minimum",
    "the errors are not white noise, and cross-validation takes them for signal, so the weight is "
    "uncertain. Compression, resampling, denoising and a wrong frame all do that. Use the raw "
    "data if you have them, and compare a few weights by eye.",
    is_doubt=True,
)
RINGING = Note(
    "ringing",
    "at the weight that predicts best the signal rings, so a heavier one was taken. The kernel is "
    "probably wider than the true blur: check its width and its pixel size.",
    is_doubt=True,
)
#: After these, the scores of other priors would mislead as well.
MISLEADING_SCORES = {SMOOTH_RESIDUAL, CORRELATED_ERRORS, NO_MINIMUM, RINGING}

LITTLE_REDUNDANCY = Note(
    "little-redundancy",
    "the data have little redundancy, so the prior decided what is wild, and may have taken thin "
    "details for that. Look at the mask.",
)


def large_misfit(share: float) -> Note:
    text = (
        f"the fit misses the coefficients by {share:.0%} of their norm. If that is more than their "
        "noise and any prior explain, check that they come from this frame."
    )
    return Note(LARGE_MISFIT, text)


def unexplained(share: float, is_in_few_values: bool, advice: str) -> Note:
    cause = (
        "Most of that lies in a few values. If those are wild or clipped, pass outliers=True or "
        "saturation."
        if is_in_few_values
        else "Unless they are mostly noise, the frame is wrong."
    )
    text = f"the fit misses the coefficients by {share:.0%} of their norm. {cause}"
    return Note("unexplained-data", f"{text} {advice or _ANY_FRAME}", is_doubt=True)


def above_noise(factor: float, advice: str) -> Note:
    text = (
        f"the misfit is well above noise, by a factor of {factor:.2g}. The frame may be wrong, or "
        "noise may be too small: it is the 2-norm over all values."
    )
    return Note("misfit-above-noise", f"{text} {advice or _ANY_FRAME}", is_doubt=True)


def large_error(share: float) -> Note:
    return Note(
        "large-error",
        f"the error may still be {share:.2g} times the signal's norm, as a small gradient hides a "
        "larger error in an ill-conditioned frame. Pass accuracy to go on.",
    )


def null_space(dimensions: int) -> Note:
    return Note(
        "null-space",
        f"in working precision, the coefficients leave {dimensions:,} of the signal's dimensions "
        "undetermined, so x is one of many that fit. A regularizer or a prior would choose one.",
    )
