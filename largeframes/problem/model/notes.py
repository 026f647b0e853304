"""the notes that a result of `reconstruct` can carry. ``docs/trust.md`` lists their codes."""

from largeframes.problem.model.result import Note

#: A misfit that is this share of the data gets a note, unless noise was declared.
_LARGE_MISFIT = 0.1

#: A search measures the noise, so only a fit that leaves half of the energy is in doubt.
_UNEXPLAINED = 0.7

LARGE_MISFIT = "large-misfit"

SLOW = Note("slow-convergence", "that took many iterations; preconditioner='auto' may need fewer.")
SMOOTH_RESIDUAL = Note(
    "smooth-residual",
    "the residual is smooth, and not like noise, so the weight was lowered no further. The frame "
    "may not describe the data: check any point-spread function, geometry and background.",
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
LITTLE_REDUNDANCY = Note(
    "little-redundancy",
    "the data have little redundancy, so the prior decided what is wild, and may have taken thin "
    "details for that. Look at the mask.",
)


def on_misfit(share: float) -> tuple[Note, ...]:
    """Return any note on a fit that misses by this share of the coefficients' norm."""
    if not share > _LARGE_MISFIT:
        return ()
    text = (
        f"the fit misses the coefficients by {share:.0%} of their norm. If that is noise, pass "
        "noise; if not, check that they come from this frame."
    )
    return (Note(LARGE_MISFIT, text),)


def on_misfit_after_search(share: float) -> tuple[Note, ...]:
    if not share > _UNEXPLAINED:
        return ()
    text = (
        f"the best fit that was found misses the coefficients by {share:.0%} of their norm. Unless "
        "they are mostly noise, they do not come from this frame: check its geometry and units."
    )
    return (Note("unexplained-data", text, is_doubt=True),)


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
